"""Chances about independent normal means, one an arm, that stay accurate far into the tails."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxstop.maths.gaussian import at_least, best_probabilities, cdf, pdf, unit_nodes

_REACH = 5.5
_UNDERFLOW = 12.0
"""Beyond this many standard errors a tail is too small for single precision."""
FARTHEST = 1e4
"""In standard errors. Beyond it lie only closed arms, and squares would soon overflow."""
_SERIES_FROM = 10.0
"""From here on, four terms of the asymptotic series have a relative error of 1e-6."""
_SWITCH = 2e-3
"""Around this probability, an absolute error of 2e-5 becomes worse than the tail formula's."""


def _tail(z: Array) -> Array:
    """Φ(−z), with a small relative error."""
    return 0.5 * jax.lax.erfc(z * math.sqrt(0.5))


def _rivals_below(points: Array, means: Array, spreads: Array, counted: Array) -> Array:
    """The chance that the arms counted in row a of (K, K) all lie below row a of ``points``."""
    below = cdf(jnp.clip((points[:, None] - means[None, :, None]) / spreads[None, :, None], -9, 9))
    return jnp.where(counted[..., None], below, 1).prod(1)


def _nodes() -> tuple[Array, Array]:
    nodes, weights = unit_nodes(32)
    return jnp.asarray(nodes)[None], jnp.asarray(weights)[None]


def lead_as_z(means: Array, variances: Array, is_open: Array, leader: Array) -> Array:
    """Φ⁻¹ of the chance that arm ``leader`` is the best, accurate however near 1 that is."""
    variances, is_leader = at_least(variances), jnp.arange(len(means)) == leader
    rival = is_open & ~is_leader
    means = jnp.where(rival, means - means[leader], 0)
    leads = -means * jax.lax.rsqrt(variances + variances[leader])
    nearest = jnp.where(rival, leads, 1e4).min()
    if len(means) == 2:
        return nearest

    passes_leader, passes_rest = _rivals_passing(leads, variances, rival, leader)
    doubt = jnp.clip(jnp.where(rival, passes_leader * passes_rest, 0).sum(), 1e-35, 1 - 1e-6)
    z = jnp.where(
        nearest > 1, -ndtri(doubt), ndtri(_chance_of_leader(means, variances, rival, leader))
    )
    return jnp.where(nearest < _UNDERFLOW - 1, z, nearest)


def _chance_of_leader(means: Array, variances: Array, rival: Array, leader: Array) -> Array:
    """With a small absolute error. ``means`` are measured from the leader's."""
    spreads, (nodes, weights) = jnp.sqrt(variances), _nodes()
    own = spreads[leader]
    low = jnp.maximum(jnp.where(rival, means - _REACH * spreads, -1e30).max(), -_REACH * own)
    span = jnp.maximum(_REACH * own - low, 0)
    points = low + span * nodes
    below = _rivals_below(points, means, spreads, rival[None])
    return jnp.clip((weights * span * pdf(points / own) / own * below).sum(), 1e-12, 1 - 1e-6)


def _rivals_passing(
    leads: Array, variances: Array, rival: Array, leader: Array
) -> tuple[Array, Array]:
    """Each rival's chance of passing the leader, and then of passing all the others too.

    The relative error is small as long as the leader is well ahead of each rival. A rival's value,
    given that it passes, lies around the point where the two would meet.
    """
    joint = variances + variances[leader]
    spreads, leads = jnp.sqrt(variances), jnp.clip(leads, 0, _UNDERFLOW)
    own, means = spreads[:, None], -leads * jnp.sqrt(joint)
    meeting = (means * variances[leader] / joint)[:, None]
    narrow = own * jnp.sqrt(variances[leader] / joint)[:, None]
    low = meeting - _REACH * narrow
    span = meeting + _REACH * own - low
    (nodes, weights), knee = _nodes(), 6 * narrow
    growth = jnp.exp(nodes * jnp.log1p(span / knee))
    points = low + knee * (growth - 1)
    passing = pdf((points - means[:, None]) / own) * _tail(-points / spreads[leader])
    passing *= weights * growth
    passing /= at_least(passing.sum(1, keepdims=True), 1e-36)
    others = rival[None] & ~jnp.eye(len(means), dtype=bool)
    return _tail(leads), (passing * _rivals_below(points, means, spreads, others)).sum(1)


def chance_all_within(means: Array, variances: Array, is_open: Array, margin: Array) -> Array:
    """The chance that the largest and the smallest differ by at most ``margin``."""
    variances = at_least(variances)
    means = jnp.where(is_open, means - means[jnp.argmax(is_open)], 0)
    if len(means) == 2:
        gap, scale = means[1] - means[0], jax.lax.rsqrt(variances.sum())
        return cdf((margin - gap) * scale) - cdf((-margin - gap) * scale)

    # Each arm in turn is the smallest, with all the others within the margin above it.
    spreads = jnp.sqrt(variances)
    lows, highs = means - _REACH * spreads, means + _REACH * spreads
    low = jnp.maximum(lows, jnp.where(is_open, lows, -1e30).max() - margin)[:, None]
    span = jnp.maximum(jnp.where(is_open, highs, 1e30).min() - low, 0)
    nodes, weights = _nodes()
    points = low + span * nodes
    z = (points[:, None] - means[None, :, None]) / spreads[None, :, None]
    inside = cdf(z + margin / spreads[None, :, None]) - cdf(z)
    others = is_open[None] & ~jnp.eye(len(means), dtype=bool)
    density = pdf((points - means[:, None]) / spreads[:, None]) / spreads[:, None]
    smallest = (weights * span * density * jnp.where(others[..., None], inside, 1).prod(1)).sum(1)
    return jnp.minimum(jnp.where(is_open, smallest, 0).sum(), 1)


def log_tail(z: Array) -> Array:
    """log Φ(−z). Unlike that of JAX's ``log_ndtr``, its slope stays right far out."""
    near, far = jnp.minimum(z, _SERIES_FROM), jnp.maximum(z, _SERIES_FROM)
    u = 1 / far**2
    series = (1 - u * (1 - u * (3 - 15 * u))) / (far * math.sqrt(2 * math.pi))
    is_near, plain = z < _SERIES_FROM, _tail(near)
    return jnp.log(jnp.where(is_near, plain, series)) - jnp.where(is_near, 0, far**2 / 2)


def _log_rival_probabilities(means: Array, variances: Array) -> Array:
    """For one context, with a small relative error for arms that are well behind the leader."""
    leader, variances = jnp.argmax(means), at_least(variances, 1e-8 * variances.max())
    rival, variances = jnp.arange(len(means)) != leader, at_least(variances)
    spreads = jnp.sqrt(variances + variances[leader])
    leads = jnp.minimum(means[leader] - means, FARTHEST * spreads) / spreads
    # Far out, an arm that passes the leader passes the rest too, so nearer leads tell as much.
    nearer = leads / jnp.maximum(jnp.where(rival, leads, FARTHEST).min() / 8, 1)
    _, passes_rest = _rivals_passing(nearer, variances, rival, leader)
    return log_tail(leads) + jnp.log(at_least(passes_rest, 1e-12))


def log_best_probabilities(means: Array, variances: Array) -> Array:
    """The log of each independent normal value's probability of being the largest, as (K, n).

    Two arms come as one row, as ``gaussian.predictions`` gives them.
    """
    if len(means) == 1:
        z = means[0] * jax.lax.rsqrt(at_least(variances[0], 1e-20))
        return log_tail(jnp.clip(jnp.stack([z, -z]), -FARTHEST, FARTHEST))
    central = at_least(best_probabilities(means, variances), 1e-9)
    far = jax.vmap(_log_rival_probabilities, 1, 1)(means, variances)
    weight = 1 / (1 + (central / _SWITCH) ** 4)
    return jax.nn.log_softmax(weight * far + (1 - weight) * jnp.log(central), 0)
