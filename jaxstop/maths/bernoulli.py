"""The likelihood ratio between two arms with 0/1 rewards."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxstop.maths import meshes

_LOG_ODDS, _HALVINGS = 24.0, 20
"""The search covers rates from 4e-11, to five digits. The ratio's error is the square of that."""


def _divergence(rate: Array, other: Array, complement: Array) -> Array:
    """KL(rate, other), where ``complement`` is 1 − other. It keeps its digits for close rates."""
    gap = jnp.where(other < 0.5, rate - other, complement - (1 - rate))
    ones, zeros = (jnp.log1p(jnp.maximum(x, 1e-7 - 1)) for x in (gap / other, -gap / complement))
    return rate * ones + (1 - rate) * zeros


def log_likelihood_ratio(
    rate: Array, count: Array, rival_rate: Array, rival_count: Array, epsilon: Array | float
) -> Array:
    """Of the best fit, against the best one in which the rival is ahead by ``epsilon``."""
    epsilon = jnp.minimum(epsilon, 1 - 1e-6)

    def candidates(log_odds: Array) -> tuple[Array, Array, Array, Array]:
        """The two arms' rates, each with its complement."""
        below, above = ((1 - epsilon) * jax.nn.sigmoid(side) for side in (log_odds, -log_odds))
        return below, above + epsilon, below + epsilon, above

    def halve(log_odds: Array, step: Array) -> tuple[Array, None]:
        low, not_low, high, not_high = candidates(log_odds)
        slope = count * (low - rate) / (low * not_low)
        slope += rival_count * ((1 - rival_rate) / not_high - rival_rate / high)
        return log_odds - step * jnp.sign(slope), None

    steps = _LOG_ODDS / 2.0 ** jnp.arange(1, _HALVINGS + 1)
    # At a minimum, the slope through the minimiser is 0.
    best = jax.lax.stop_gradient(meshes.scan(halve, jnp.zeros_like(rival_rate), steps)[0])
    low, not_low, high, not_high = candidates(best)
    ratio = count * _divergence(rate, low, not_low)
    return jnp.maximum(ratio + rival_count * _divergence(rival_rate, high, not_high), 0)
