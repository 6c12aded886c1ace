"""Integrals over independent normal values of the arms, one row an arm and one column a context.

Two arms come as one row, the second arm's lead, as :func:`predictions` gives them.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.maths import meshes
from jaxstop.maths.best_of_many import best_of_many
from jaxstop.maths.linalg import linear_forms, quadratic_forms

_REACH = 5.0
"""Standard deviations beyond which a normal's mass is below 3e-7."""


def cdf(z: Array) -> Array:
    """Φ with a small absolute error, at half the price of a small relative one."""
    return 0.5 + 0.5 * jax.lax.erf(z * math.sqrt(0.5))


def pdf(z: Array) -> Array:
    return jnp.exp(-0.5 * z * z) / math.sqrt(2 * math.pi)


def _mean_excess(z: Array) -> Array:
    """E[max(Z − z, 0)] for a standard normal Z."""
    return jnp.maximum(pdf(z) - z * 0.5 * jax.lax.erfc(z * math.sqrt(0.5)), 0)


def unit_nodes(count: int) -> tuple[list[float], list[float]]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return ((nodes + 1) / 2).tolist(), (weights / 2).tolist()


def at_least(values: Array, floor: Array | float = 1e-30) -> Array:
    # The slope of a root overflows at the floor. A selection drops it; a maximum would give NaN.
    return jnp.where(values < floor, jax.lax.stop_gradient(floor), values)


def _positive(variances: Array) -> Array:
    """A certain arm becomes a narrow one, which keeps values finite."""
    return at_least(variances, 1e-8 * variances.max(0, keepdims=True) + 1e-30)


def _best_of_three(means: Array, variances: Array) -> Array:
    # Beating two rivals is a bivariate normal orthant (Drezner and Wesolowsky's integral over
    # the correlation). Only the widest arm's correlation can pass 1/√2, where few nodes would
    # not do, so that arm gets what the other two leave.
    chances = []
    for own, one, other in ((0, 1, 2), (1, 0, 2), (2, 0, 1)):
        first, second = (jax.lax.rsqrt(variances[own] + variances[r]) for r in (one, other))
        h = jnp.clip((means[own] - means[one]) * first, -30, 30)
        k = jnp.clip((means[own] - means[other]) * second, -30, 30)
        correlation = jnp.minimum(variances[own] * first * second, 0.75)
        chance = cdf(h) * cdf(k)
        for node, weight in zip(*unit_nodes(4), strict=True):
            r = correlation * node
            scale = jax.lax.rsqrt(1 - r * r)
            density = jnp.exp((h * k * r - (h * h + k * k) / 2) * scale * scale) * scale
            chance += weight / (2 * math.pi) * correlation * density
        chances.append(chance)
    widest = first_largest(variances)
    narrow = jnp.stack(chances) * (1 - widest)
    return narrow + widest * jnp.maximum(1 - narrow.sum(0), 0)[None]


def _grid(means: Array, spreads: Array) -> tuple[Array, Array]:
    """Quadrature points and weights over the likely values of the maximum, as (nodes, n).

    Above the lower end, each arm varies at a distance in proportion to its own spread. So points
    that spread out geometrically resolve arms of very different widths.
    """
    low = (means - _REACH * spreads).max(0)
    span = (means - low[None] + _REACH * spreads).max(0)
    in_reach = means + _REACH * spreads >= low[None]
    knee = -2 * jnp.where(in_reach, -spreads, -jnp.inf).max(0)
    stretch = jnp.log1p(span / knee)
    nodes, weights = (jnp.asarray(part)[:, None] for part in unit_nodes(32))
    growth = jnp.expm1(nodes * stretch[None])
    return low[None] + knee[None] * growth, weights * (knee * stretch)[None] * (growth + 1)


def best_probabilities(means: Array, variances: Array) -> Array:
    """Each arm's chance of having the largest value."""
    if len(means) == 1:
        tilt = jax.lax.erf(means * jax.lax.rsqrt(at_least(2 * variances)))
        return 0.5 + jnp.array([[-0.5], [0.5]]) * tilt
    variances = _positive(variances)
    if len(means) == 3:
        return _best_of_three(means, variances)
    return best_of_many(means, variances)


def expected_regret(means: Array, variances: Array) -> Array:
    """The expected best value, less the value of the arm with the best mean."""
    if len(means) == 1:
        spread = jnp.sqrt(at_least(variances[0]))
        return spread * _mean_excess(jnp.minimum(jnp.abs(means[0]) / spread, 30))
    means, spreads = means - means.max(0)[None], jnp.sqrt(_positive(variances))
    chosen = first_largest(means)
    chosen_spread = (chosen * spreads).sum(0)

    # Regret is the length of the stretch that lies above the chosen arm and below a rival.
    def add_point(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        below = cdf(jnp.minimum((node[0][None] - means) / spreads, 30))
        rival_above = 1 - jnp.where(chosen > 0, 1, below).prod(0)
        return total + node[1] * (chosen * below).sum(0) * rival_above, None

    low = (means - _REACH * spreads).max(0)
    under_grid = chosen_spread * _mean_excess(-low / chosen_spread)
    return meshes.scan(add_point, under_grid, _grid(means, spreads))[0]


def first_largest(scores: Array) -> Array:
    """1 in each column's largest row, the first of them on a tie, and 0 elsewhere."""
    return jax.nn.one_hot(scores.argmax(0), len(scores), dtype=scores.dtype, axis=0)


def predictions(coefficients: Array, covariance: Array, columns: Array) -> tuple[Array, Array]:
    """Means and variances at contexts (d, n)."""
    if len(coefficients) == 2:
        coefficients = coefficients[1:] - coefficients[:1]
        covariance = covariance[1:] + covariance[:1]
    return linear_forms(coefficients, columns), quadratic_forms(covariance, columns)
