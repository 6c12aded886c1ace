"""Each of four or more normal values' chance of being the largest, as (K, n).

Arm a's chance is the integral of its density times the others' distribution functions. Thompson
sampling needs it for every unit, so both functions are polynomials, within 2e-5 of the truth.
"""

import functools
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxstop.base.component import PyTree
from jaxstop.numerics import unrolled
from jaxstop.numerics.layout import (
    UNROLL_LIMIT,
    each_row,
    max_rows,
    runs_side_by_side,
    stored,
    sum_rows,
)
from jaxstop.numerics.platform import by_platform

_NODES = 24
_BELOW, _ABOVE, _EDGE = 3.8, 4.2, 4.4
"""In standard deviations: how far the integral reaches each way, and the polynomials."""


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


def _product(rows: Any) -> Array:
    return rows.prod(0) if len(rows) > 4 * UNROLL_LIMIT else functools.reduce(operator.mul, rows)


def _grid(means: Array, variances: Array) -> tuple[Array, Array, Array]:
    """Arm a stands at z = offset + slope·exp(j·step) at node j, for j = ½, 1½, and so on.

    Above the lower end, each arm varies at a distance in proportion to its own spread. So nodes
    that spread out geometrically resolve arms of very different widths.
    """
    means, spreads = stored((means, each_row(jnp.sqrt, variances)))
    low = stored(max_rows(each_row(lambda mean, spread: mean - _BELOW * spread, means, spreads)))
    reach = each_row(lambda mean, spread: mean - low + _ABOVE * spread, means, spreads)
    # An arm that lies wholly under the lower end is simply below every node.
    scale = each_row(lambda own, spread: jnp.where(own > 0, 1 / spread, 0), reach, spreads)
    knee = stored(1.5 / max_rows(scale))

    def offset(mean: Array, scale: Array) -> Array:
        return jnp.where(scale == 0, _EDGE, (low - mean - knee) * scale)

    step = jnp.log1p(max_rows(reach) / knee) / _NODES
    return each_row(offset, means, scale), each_row(lambda own: knee * own, scale), step


def _node_by_node(means: Array, variances: Array) -> Array:
    offset, slope, step = stored(_grid(means, variances))

    def add_node(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        total, growth = carry
        below = stored(_below(offset + slope * growth[None]))
        weight = stored(growth * _product(below))
        total += weight[None] * _density(offset + slope * growth[None]) / below
        return (total, growth * ratio), None

    first = jnp.exp(step / 2)
    ratio = first * first
    return slope * lax.scan(add_node, (jnp.zeros_like(slope), first), None, _NODES)[0][0]


def _in_one_pass(means: Array, variances: Array) -> Array:
    offset, slope, step = _grid(means, variances)
    growth = jnp.exp(step[:, None] * (np.arange(_NODES, dtype=step.dtype)[None] + 0.5))
    z = [own[:, None] + rise[:, None] * growth for own, rise in zip(offset, slope, strict=True)]
    below = [_below(own) for own in z]
    weight = growth * _product(below)
    terms = [weight * _density(own) / under for own, under in zip(z, below, strict=True)]
    return each_row(jnp.multiply, slope, jnp.stack(unrolled.sums(terms)))


def _integrals(means: Array, variances: Array, in_loop: Any = _node_by_node) -> Array:
    if len(means) > 2 * UNROLL_LIMIT:
        return _node_by_node(means, variances)
    found: Array = by_platform(means, variances, cpu=in_loop, gpu=_in_one_pass)
    return found


@jax.custom_jvp
def _quick_integrals(means: Array, variances: Array) -> Array:
    return _integrals(means, variances, runs_side_by_side(lambda *both: _node_by_node(*both)))


@functools.partial(_quick_integrals.defjvp, symbolic_zeros=True)
def _quick_integrals_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    """Joining the runs has no reverse derivative of its own.

    Inputs that stay still are left out, since JAX 0.12 cannot transpose a barrier around zeros.
    """
    moving = {at: own for at, own in enumerate(tangents) if not isinstance(own, SymbolicZero)}

    def integrals(moved: dict[int, Array]) -> Array:
        return _integrals(*(moved.get(at, own) for at, own in enumerate(primals)))

    return jax.jvp(integrals, ({at: primals[at] for at in moving},), (moving,))


def best_of_many(means: Array, variances: Array) -> Array:
    """``variances`` must be positive."""
    chances = stored(_quick_integrals(means, variances))
    scale = stored(1 / sum_rows(chances))
    return each_row(lambda row: row * scale, chances)
