"""Each of four or more normal values' chance of being the largest, as (K, n).

Arm a's chance is the integral of its density times the others' distribution functions. Thompson
sampling needs it for every unit, so both functions are polynomials, within 2e-5 of the truth.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

_NODES = 24
_BELOW, _ABOVE, _EDGE = 3.8, 4.2, 4.4
"""In standard deviations: how far the integral reaches each way, and the polynomials."""
_KNEE = 2.5
"""In the narrowest arm's standard deviations: where the nodes begin to spread out."""
_FIRST = -math.asinh(_BELOW / _KNEE)


@functools.cache
def _coefficients() -> tuple[list[Any], list[Any]]:
    """Of (Φ(z) − ½)/z and of the fourth root of exp(−z²/2), in powers of z²."""
    z = _EDGE * np.cos(np.linspace(0, np.pi / 2, 100, endpoint=False))
    rise = np.array([math.erf(own / math.sqrt(2)) / 2 for own in z])
    fits = (
        np.polynomial.Polynomial.fit(z**2, rise / z, 8, w=z),
        np.polynomial.Polynomial.fit(z**2, np.exp(-(z**2) / 8), 6),
    )
    return fits[0].convert().coef.tolist(), fits[1].convert().coef.tolist()


def _polynomial(coefficients: list[float], x: Array) -> Any:
    return functools.reduce(lambda value, own: value * x + own, coefficients[::-1])  # type: ignore[arg-type,return-value]


def _below(z: Array) -> Any:
    z = jnp.minimum(z, _EDGE)
    return 0.5 + z * _polynomial(_coefficients()[0], z * z)


def _density(z: Array) -> Array:
    root = _polynomial(_coefficients()[1], jnp.square(jnp.minimum(z, _EDGE)))
    return jnp.where(z < _EDGE, jnp.square(jnp.square(root)), 0)


def _grid(means: Array, variances: Array) -> tuple[Array, Array, Array]:
    """Arm a stands at z = offset + 2·slope·sinh(u), and u takes even steps from ``_FIRST`` on.

    The nodes are closest where the narrowest arm can lie. Further up only wider arms vary, each at
    a distance in proportion to its own spread, so there the nodes spread out geometrically.
    """
    spreads = jnp.sqrt(variances)
    low = (means - _BELOW * spreads).max(0, keepdims=True)
    reach = means - low + _ABOVE * spreads
    # An arm that lies wholly under the lower end is simply below every node.
    scale = jnp.where(reach > 0, 1 / spreads, 0)
    narrowest = 1 / scale.max(0, keepdims=True)
    offset = jnp.where(scale == 0, _EDGE, (low - means + _BELOW * narrowest) * scale)
    top = (reach.max(0, keepdims=True) / narrowest - _BELOW) / _KNEE
    last = jnp.log(top + jnp.sqrt(top * top + 1))
    return offset, _KNEE / 2 * narrowest * scale, (last - _FIRST) / _NODES


def best_of_many(means: Array, variances: Array) -> Array:
    """``variances`` must be positive."""
    offset, slope, step = (part[..., None] for part in _grid(means, variances))
    # A block of nodes shares one exponential. The kernel writes out blocks, and up to 16 contexts
    # too, so both together would make too long a program.
    block = 4 if means.shape[1] > 16 else 1
    firsts = np.arange(0, _NODES, block, dtype=step.dtype)[None, None] + 0.5
    rising, up = jnp.exp(_FIRST + step * firsts), jnp.exp(step)
    falling, down, heights = 1 / rising, 1 / up, jnp.zeros_like(rising)
    for _ in range(block):
        z = offset + slope * (rising - falling)
        below = _below(z)
        heights += (rising + falling) * below.prod(0, keepdims=True) * _density(z) / below
        rising, falling = rising * up, falling * down
    chances = slope[..., 0] * heights.sum(2)
    return chances / chances.sum(0, keepdims=True)
