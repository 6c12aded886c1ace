"""Integrals over correlated normal values at one context: means + loadings·z, for z ~ N(0, I).

Each event is a polytope in z. It is integrated exactly along lines that cross its hardest
constraint, and the lines pass through fixed quasi-random points. So far tails keep a small relative
error, and the covariance may be singular, as it is when arms outnumber parameters.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jaxtyping import Float

from jaxstop.maths import meshes
from jaxstop.maths.comparisons import FARTHEST, log_tail
from jaxstop.maths.gaussian import at_least, pdf
from jaxstop.maths.linalg import einsum

_LINES = 128
"""Enough for errors of a few in a thousand."""
_NEVER = -1e12
"""The logarithm of 0, kept finite for gradients."""


@functools.cache
def _points(dimensions: int) -> list[list[float]]:
    """Sobol points as (dimensions, lines), each row made to have mean 0 and variance 1."""
    from scipy.stats import norm, qmc

    ranks = qmc.Sobol(dimensions, seed=0).random(_LINES).T.argsort(1).argsort(1)
    points = norm.ppf((ranks + 0.5) / _LINES)
    return (points / points[0].std()).tolist()  # type: ignore[no-any-return]


class Chords(NamedTuple):
    """On line s, constraint c has the value ``start[c, s] + slope[c]·t``, in standard errors."""

    start: Array
    slope: Array
    spread: Float[Array, " C"]  # the standard errors
    low: Float[Array, " lines"]  # all constraints hold from t = low to t = high
    high: Array

    def log_masses(self) -> Array:
        flipped = self.low + self.high < 0  # So that both ends lie in the tail that keeps digits.
        near = log_tail(jnp.where(flipped, -self.high, self.low))
        fall = log_tail(jnp.where(flipped, -self.low, self.high)) - near
        inside = fall < -1e-6
        return jnp.where(inside, near + jnp.log(-jnp.expm1(jnp.where(inside, fall, -1))), _NEVER)

    def log_probability(self) -> Array:
        return jax.nn.logsumexp(self.log_masses()) - math.log(len(self.low))


def _chords(offsets: Array, normals: Array, dimensions: int) -> Chords:
    """Of {z: offsets + normals·z ≥ 0}, whose normals (C, p) span at most ``dimensions``."""
    spread = jnp.sqrt(at_least((normals**2).sum(1), 1e-24))
    limit, moves = FARTHEST * spread, spread > 2e-12
    room = jnp.where(moves | (offsets < 0), jnp.clip(offsets, -limit, limit) / spread, FARTHEST)

    def take_axis(rest: Array, _: None) -> tuple[Array, Array]:
        # Gram–Schmidt, hardest constraint first, since the first points are spread the best.
        left = (rest**2).sum(1)
        hardest = jnp.argmin(jnp.where(left > 1e-8, room, jnp.inf))
        axis = rest[hardest] * jax.lax.rsqrt(jnp.where(left[hardest] > 1e-8, left[hardest], 1))
        along = (rest * axis[None]).sum(1)
        return rest - along[:, None] * axis[None], along

    units = jnp.where(moves[:, None], normals / spread[:, None], 0)
    axes = meshes.scan(take_axis, units, None, min(dimensions, normals.shape[1]))[1]
    start = room[:, None]
    if len(axes) > 1:
        start += einsum("ac,as->cs", axes[1:], jnp.asarray(_points(len(axes) - 1)))
    slope = jnp.where(jnp.abs(axes[0]) < 1e-6, 1e-6, axes[0])
    crossing, rises = jnp.clip(-start / slope[:, None], -1e5, 1e5), slope[:, None] > 0
    low, high = jnp.where(rises, crossing, -1e5).max(0), jnp.where(rises, 1e5, crossing).min(0)
    return Chords(start, slope, spread, low, high)


def _where_best(means: Array, loadings: Array, arm: Array) -> tuple[Chords, Array]:
    """Where ``arm`` is the best, and the number of arms that are the very same there."""
    leads, normals = means[arm] - means, loadings[arm][None] - loadings
    twins = ((leads == 0) & (normals == 0).all(1)).sum()
    return _chords(leads, normals, len(means) - 1), twins


def log_best_probabilities(means: Array, loadings: Array) -> Array:
    """The log of each value's probability of being the largest. ``loadings`` is (K, p)."""

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def of_arm(arm: Array) -> Array:
        chords, twins = _where_best(means, loadings, arm)
        return chords.log_probability() - jnp.log(twins)

    return jax.nn.log_softmax(jax.lax.map(of_arm, jnp.arange(len(means))))


def expected_regret(means: Array, loadings: Array) -> Array:
    """The expected best value, less the value of the arm with the best mean."""
    chosen = jnp.argmax(means)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def where_it_is_best(arm: Array) -> Array:
        chords, twins = _where_best(means, loadings, arm)
        masses = jnp.exp(chords.log_masses())
        moments = jnp.where(masses > 0, pdf(chords.low) - pdf(chords.high), 0)
        gains = chords.start[chosen] * masses + chords.slope[chosen] * moments
        return jnp.where(arm == chosen, 0, gains.mean() * chords.spread[chosen] / twins)

    return jnp.maximum(jax.lax.map(where_it_is_best, jnp.arange(len(means))).sum(), 0)


def lead_as_z(means: Array, loadings: Array, is_open: Array, leader: Array) -> Array:
    """Φ⁻¹ of the probability that arm ``leader`` is the best, however near 1 that is."""
    rival = is_open & (jnp.arange(len(means)) != leader)
    doubt = jnp.where(rival, jnp.exp(log_best_probabilities(means, loadings)), 0).sum()
    variances = at_least(((loadings - loadings[leader][None]) ** 2).sum(1), 1e-24)
    leads = jnp.where(rival, means[leader] - means, 0) * jax.lax.rsqrt(variances)
    nearest = jnp.where(rival, leads, FARTHEST).min()
    return jnp.where(doubt > 1e-30, -ndtri(jnp.clip(doubt, 1e-30, 1 - 1e-6)), nearest)


def chance_all_within(means: Array, loadings: Array, is_open: Array, margin: Array) -> Array:
    """The probability that the largest and the smallest open value differ by at most ``margin``."""
    first, second = np.nonzero(~np.eye(len(means), dtype=bool))
    room = jnp.where(is_open[first] & is_open[second], margin + means[first] - means[second], 1e12)
    chords = _chords(room, loadings[first] - loadings[second], len(means) - 1)
    return jnp.exp(chords.log_probability())
