"""The normal-inverse-gamma mixture behind ``anytime``.

The mixture is the posterior from an arm's first rows, which it then does not judge.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import Bool, Float

from jaxstop.core.estimator import Observed
from jaxstop.inference.units import contracted
from jaxstop.maths.linalg import linear_forms, pivot_tolerance, weighted_grams
from jaxstop.maths.namespace import namespace
from jaxstop.maths.singular import invert_grams, times
from jaxstop.maths.statistics import Fit

_PAIRWISE = 256
"""Up to this many rows, comparing all pairs is faster than sorting."""
_LARGEST_GROWTH = 80
"""Of a logarithm, so that single precision does not overflow."""


def shuffle(length: int, seed: int) -> np.ndarray:
    """The numbers below ``length`` in a random order. A longer one orders its start alike."""
    ranks = np.empty(length, np.int32)
    ranks[np.argsort(np.random.default_rng(seed).random(length))] = np.arange(length)
    return ranks


class Training(NamedTuple):
    """Each arm's first units: half its first batch, doubled until they determine β and σ."""

    counts: Float[Array, " K"]
    sums: Float[Array, "K d+1 d+1"]  # of the products of contexts and residuals from the origin
    wanted: Float[Array, " K"]  # the number of units to try next
    done: Bool[Array, " K"]
    origin: Float[Array, "K d"]

    @classmethod
    def empty(cls, arms: int, terms: int) -> "Training":
        zero, sums = jnp.zeros(arms), jnp.zeros((arms, terms + 1, terms + 1))
        return cls(zero, sums, zero, zero > 0, jnp.zeros((arms, terms)))


def _ranks(*keys: Array) -> Array:
    """Each row's place in the order of ``keys``, the first of which counts most."""
    places = jnp.arange(len(keys[0]), dtype=jnp.int32)
    if len(places) > _PAIRWISE:
        return places.at[jnp.lexsort(keys[::-1])].set(places)

    def count(other: Array, ranks: Array) -> Array:
        before = other < places
        for key in reversed(keys):
            value = key[other]
            before = (value < key) | ((value == key) & before)
        return ranks + before

    ranks: Array = jax.lax.fori_loop(0, len(places), count, jnp.zeros_like(places))
    return ranks


def _places(outcomes: Observed, earlier: Array, order: Array | None) -> Array:
    """Each unit's place among its arm's, as (K, n). With an ``order``, the rows' own is ignored."""
    counts, assigned = outcomes.statistics.counts, outcomes.assigned.T
    if order is None:
        return earlier[:, None] + assigned.cumsum(1) - assigned
    arms = jnp.where(assigned.any(0), assigned.argmax(0), len(counts))
    offset = jnp.append(earlier - (counts.cumsum() - counts), 0).astype(jnp.int32)[arms]
    by_value = _ranks(arms, *outcomes.contexts.T[::-1], outcomes.rewards.sum(1)) + offset
    return (_ranks(arms, order[by_value % len(order)]) + offset)[None]


def train(training: Training, outcomes: Observed, order: Array | None) -> Training:
    """Take from one more batch what each arm still needs. ``order`` is a :func:`shuffle`."""
    batch, terms = outcomes.statistics, outcomes.origin.shape[1]
    lower = jnp.concatenate([batch.score, batch.squares[:, None]], 1)
    upper = jnp.concatenate([batch.gram, batch.score[:, :, None]], 2)
    whole = training.counts + batch.counts, training.sums + jnp.hstack([upper, lower[:, None]])

    places = _places(outcomes, training.counts, order)

    def due(state: Training) -> Array:
        return ~state.done & (batch.counts > 0) & (state.wanted <= whole[0])

    def attempt(state: Training) -> Training:
        assigned, columns = outcomes.assigned.T, outcomes.contexts.T
        fitted = (assigned * linear_forms(outcomes.origin, columns)).sum(0)
        values = jnp.concatenate([columns, (outcomes.rewards.sum(1) - fitted)[None]])
        taken = assigned * (places < state.wanted[:, None])
        counts, sums = weighted_grams(values, taken)
        # The units of a row of totals cannot be told apart, so such a batch is taken whole.
        single = (assigned.sum(0) <= 1).all()
        counts = jnp.where(single, training.counts + counts, whole[0])
        sums = jnp.where(single, training.sums + sums, whole[1])
        enough = due(state) & (invert_grams(sums, counts).rank == terms + 1)
        counts = jnp.where(enough, counts, state.counts)
        sums = jnp.where(enough[:, None, None], sums, state.sums)
        wanted = jnp.where(due(state) & ~enough, 2 * state.wanted, state.wanted)
        return Training(counts, sums, wanted, state.done | enough, state.origin)

    first = jnp.maximum(batch.counts // 2, 2 * terms + 2)
    start = training._replace(wanted=jnp.where(training.counts == 0, first, training.wanted))
    tried: Training = jax.lax.while_loop(lambda state: due(state).any(), attempt, start)
    counts = jnp.where(tried.done, tried.counts, whole[0])
    sums = jnp.where(tried.done[:, None, None], tried.sums, whole[1])
    return tried._replace(counts=counts, sums=sums, origin=outcomes.origin)


class Judged(NamedTuple):
    """Each arm's least-squares fit to the units after its first ones."""

    counts: Float[Array, " K"]
    coefficients: Float[Array, "K d"]
    gram: Float[Array, "K d d"]
    inverse_gram: Float[Array, "K d d"]
    rss: Float[Array, " K"]
    price: Float[Array, " K"]  # the log of their best likelihood over the mixture's
    known: Bool[Array, " K"]  # whether the arm has such a fit

    @classmethod
    def of(cls, fit: Fit, training: Training) -> "Judged":
        terms = fit.coefficients.shape[1]
        gram, score = training.sums[:, :-1, :-1], training.sums[:, -1, :-1]
        counts = jnp.stack([training.counts, fit.counts - training.counts, fit.counts])
        grams = jnp.stack([gram, fit.gram - gram, fit.gram])
        inverses, ranks, volumes = invert_grams(grams, counts)
        first_shift = times(inverses[0], score)
        first_rss = training.sums[:, -1, -1] - (first_shift * score).sum(1)
        gap = training.origin - fit.coefficients + first_shift
        # Around the whole fit, the scores of the two parts cancel.
        pull = times(gram, gap)
        shift = -times(inverses[1], pull)
        rss = fit.rss - first_rss - ((gap - shift) * pull).sum(1)
        # What is left of a difference of sums may be rounding alone.
        rounding = pivot_tolerance(rss.dtype)
        inflation = jnp.diagonal(inverses[1] * fit.gram, 0, 1, 2).max(1)
        known = training.done & (counts[1] > terms) & (ranks[1] == terms)
        known &= (rss > rounding * fit.rss) & (inflation * rounding < 1)
        # The likelihoods integrated over a flat prior on β and log σ, with the large terms of
        # Stirling's formula cancelled.
        first, whole = (counts[0] - terms) / 2, (counts[2] - terms) / 2
        variance = fit.rss / whole
        price = -counts[1] / 2 * jnp.log(2 * rss / counts[1] / variance)
        price -= first * jnp.log(first_rss / first / variance)
        price += (jnp.log(whole / first) + volumes[2] - volumes[0]) / 2
        price += _stirling_error(first) - _stirling_error(whole)
        return cls(counts[1], fit.coefficients + shift, grams[1], inverses[1], rss, price, known)

    def centres(self, contrasts: Any) -> Any:
        return (contrasts * self.coefficients[None]).sum((1, 2))

    @np.errstate(all="ignore")
    def reach(self, contrasts: Any, surprise: Any) -> Any:
        """How far each contrast can move while the evidence stays under e^``surprise`` (m,).

        The set is Σ N/2·log(RSS(β)/RSS) ≤ budget. Convexity and Cauchy-Schwarz bound its extent.
        """
        xp, involved = namespace(self.rss), contrasts.any(2)
        budget = xp.where(involved, self.price[None], 0).sum(1) + surprise
        growth = xp.minimum(2 * budget[:, None] / self.counts[None], _LARGEST_GROWTH)
        spreads = contracted("k,mki,kij,mkj->mk", self.rss, contrasts, self.inverse_gram, contrasts)
        parts = xp.where(self.known[None], spreads * xp.expm1(growth), np.nan)
        return xp.sqrt(xp.where(involved, parts, 0).sum(1))


def _stirling_error(x: Array) -> Array:
    exact = gammaln(x) - (x - 0.5) * jnp.log(x) + x - np.log(2 * np.pi) / 2
    return jnp.where(x < 20, exact, (1 / 12 - (1 / 360 - 1 / (1260 * x**2)) / x**2) / x)
