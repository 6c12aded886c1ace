"""Quantiles of Student's t, which JAX lacks."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxstop.maths import meshes

_MOST_STEPS = 20
_GRID = np.arange(-80, 81) / 24
_NODES = (1 + np.tanh(np.pi / 2 * np.sinh(_GRID))) / 2
_WEIGHTS = np.cosh(_GRID) / np.cosh(np.pi / 2 * np.sinh(_GRID)) ** 2


def _mass(angle: Array, freedom: Array) -> tuple[Array, Array]:
    """In proportion, the chance beyond t = √freedom / tan(angle), and its slope in the angle.

    The tanh-sinh rule compiles several times faster than the incomplete beta function.
    """
    nodes, weights = (
        jnp.asarray(part, float).reshape(-1, *[1] * angle.ndim)
        for part in (_NODES, _WEIGHTS / _WEIGHTS.sum())
    )
    heights = jnp.sin(angle[None] * nodes) ** (freedom[None] - 1)
    return angle * (weights * heights).sum(0), heights[-1]


def upper_quantile(tail: ArrayLike, freedom: Array) -> Array:
    """The t that is exceeded with probability ``tail`` < ½. ``freedom`` may be infinite."""
    z = -ndtri(jnp.asarray(tail, float))
    # Fisher's expansion: Abramowitz and Stegun, 26.7.5.
    s = z**2
    terms = [
        (s + 1) / 4 / freedom,
        ((5 * s + 16) * s + 3) / 96 / freedom**2,
        (((3 * s + 19) * s + 17) * s - 15) / 384 / freedom**3,
        ((((79 * s + 776) * s + 1482) * s - 1920) * s - 945) / 92160 / freedom**4,
    ]
    resolution = jnp.finfo(z.dtype).eps
    rough = ((s + 4) / (4 * freedom)) ** 5 > resolution
    small = jnp.where(rough, freedom, 1)

    def refine(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # Newton's step on logarithms, where a heavy tail is a straight line.
        t, going, steps = state
        angle = jnp.arctan(jnp.sqrt(small) / t)
        (beyond, half), (slope, _) = _mass(
            jnp.stack([angle, jnp.full_like(angle, np.pi / 2)]), small[None]
        )
        elasticity = slope * jnp.sin(2 * angle) / (2 * beyond)
        step = jnp.where(going, jnp.log(beyond / (2 * half * tail)) / elasticity, 0)
        return t * jnp.exp(step), jnp.abs(step) > jnp.sqrt(resolution), steps + 1

    start = (z * (1 + sum(terms)), rough, jnp.int32(0))
    quantile: Array = meshes.while_loop(
        lambda state: state[1].any() & (state[2] < _MOST_STEPS), refine, start
    )[0]
    return quantile
