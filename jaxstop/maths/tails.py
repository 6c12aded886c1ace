"""Logarithms of normal probabilities that are too small for their own sake."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxstop.maths import comparisons, gaussian

FARTHEST = 1e4
"""In standard errors. Beyond it lie only closed arms, and squares would soon overflow."""
_SERIES_FROM = 10.0
"""From here on, four terms of the asymptotic series have a relative error of 1e-6."""
_SWITCH = 2e-3
"""Around this probability, an absolute error of 2e-5 becomes worse than the tail formula's."""


def log_tail(z: Array) -> Array:
    """log Φ(−z). Unlike that of JAX's ``log_ndtr``, its slope stays right far out."""
    near, far = jnp.minimum(z, _SERIES_FROM), jnp.maximum(z, _SERIES_FROM)
    u = 1 / far**2
    series = (1 - u * (1 - u * (3 - 15 * u))) / (far * math.sqrt(2 * math.pi))
    is_near, plain = z < _SERIES_FROM, 0.5 * jax.lax.erfc(near * math.sqrt(0.5))
    return jnp.log(jnp.where(is_near, plain, series)) - jnp.where(is_near, 0, far**2 / 2)


def _log_rival_probabilities(means: Array, variances: Array) -> Array:
    """For one context, with a small relative error for arms that are well behind the leader."""
    leader, variances = jnp.argmax(means), gaussian.at_least(variances, 1e-8 * variances.max())
    rival, variances = jnp.arange(len(means)) != leader, gaussian.at_least(variances)
    spreads = jnp.sqrt(variances + variances[leader])
    leads = jnp.minimum(means[leader] - means, FARTHEST * spreads) / spreads
    # Far out, an arm that passes the leader passes the rest too, so nearer leads tell as much.
    nearer = leads / jnp.maximum(jnp.where(rival, leads, FARTHEST).min() / 8, 1)
    _, passes_rest = comparisons.rivals_passing(nearer, variances, rival, leader)
    return log_tail(leads) + jnp.log(gaussian.at_least(passes_rest, 1e-12))


def log_best_probabilities(means: Array, variances: Array) -> Array:
    """The log of each independent normal value's probability of being the largest, as (K, n).

    Two arms come as one row, as ``gaussian.predictions`` gives them.
    """
    if len(means) == 1:
        z = means[0] * jax.lax.rsqrt(gaussian.at_least(variances[0], 1e-20))
        return log_tail(jnp.clip(jnp.stack([z, -z]), -FARTHEST, FARTHEST))
    central = gaussian.at_least(gaussian.best_probabilities(means, variances), 1e-9)
    far = jax.vmap(_log_rival_probabilities, 1, 1)(means, variances)
    weight = 1 / (1 + (central / _SWITCH) ** 4)
    return jax.nn.log_softmax(weight * far + (1 - weight) * jnp.log(central), 0)
