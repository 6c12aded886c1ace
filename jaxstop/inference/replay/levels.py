"""Least squares with a level for each period, from sums, for one log or many reruns at once.

The levels average 0 over the units, so β describes the experiment's average batch.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxstop.data.log import Log
from jaxstop.numerics.regression import inverse

LEAST_UNITS = 20
"""A level costs one unit's information, so this many in a period hold the loss to 5%."""
LEAST_EVENTS = 5
"""With 0/1 rewards, a period is long enough to expect this many of the rarer outcome."""
RIDGE = 1e-9
"""Leaves to the terms what the levels could explain as well, such as a day of the week."""


def group_batches(sizes: np.ndarray, least: float) -> np.ndarray:
    """The first batch of each period, where a period has at least ``least`` units."""
    starts, units = [0], 0
    for batch, size in enumerate(sizes):
        units += size
        if units >= least:
            starts.append(batch + 1)
            units = 0
    # The last start opens a period that is empty or short, and joins the one before.
    return np.array(starts[:-1] or [0])


def constant_of(log: Log) -> np.ndarray | None:
    """Coefficients that give 1 at every context, if the terms hold a constant."""
    ones = (log.contexts == 1).all(0)
    if ones.any():
        return ones * 1.0
    found = inverse(np.asarray(log.totals.gram).sum(0)) @ (log.weights @ log.contexts)
    return found if np.allclose(log.contexts @ found, 1, rtol=0, atol=1e-7) else None


class Periods(NamedTuple):
    """The stretches of batches that share a level."""

    starts: np.ndarray  # (P,): each period's first batch, from 0
    shares: np.ndarray  # (P,): its share of the units
    constant: np.ndarray  # (d,): adding a level is adding this multiple of it to every arm's β

    @classmethod
    def of(cls, log: Log, wanted: bool) -> "Periods":
        constant = constant_of(log) if wanted else None
        if constant is None:
            return cls(np.zeros(1, int), np.ones(1), np.zeros(log.shape[1]))
        least: float = LEAST_UNITS
        if log.is_binary:
            rate = log.weights @ log.rewards / log.rows
            least = max(least, LEAST_EVENTS / max(min(rate, 1 - rate), 1e-300))
        starts = group_batches(log.batch_sizes, least)
        return cls(starts, np.add.reduceat(log.batch_sizes, starts) / log.rows, constant)

    def by_batch(self, levels: np.ndarray, batches: int) -> np.ndarray:
        """Levels (..., P) as (..., batches)."""
        return levels[..., np.searchsorted(self.starts, np.arange(batches), "right") - 1]

    def add_up(self, by_batch: np.ndarray) -> np.ndarray:
        """Sums with the batches first, as sums with the periods first."""
        return np.add.reduceat(by_batch, self.starts, dtype=float)


class Sums(NamedTuple):
    """All that the fit needs, with any axes before these. Rewards enter as residuals e."""

    counts: Any  # (K,)
    gram: Any  # (K, d, d)
    score: Any  # (K, d): Σ x e
    squares: Any  # (K,): Σ e²
    period_counts: Any  # (P, K)
    period_contexts: Any  # (P, K, d): Σ x
    period_residuals: Any  # (P, K): Σ e

    @classmethod
    def of(cls, log: Log, periods: Periods) -> "Sums":
        """A log's sums around its origin."""
        totals, batches = log.totals, log.batch_statistics
        contexts = periods.add_up(np.asarray(batches.gram) @ periods.constant)
        residuals = periods.add_up(np.asarray(batches.score) @ periods.constant)
        whole = (totals.counts, totals.gram, totals.score, totals.squares)
        return cls(*whole, contexts @ periods.constant, contexts, residuals)

    def squares_less(self, beta: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Each arm's Σ (e − xᵀ``beta`` − level)²."""
        pulled = np.einsum("...kij,...kj->...ki", self.gram, beta)
        by_terms = np.einsum("...ki,...ki->...k", beta, pulled - 2 * self.score)
        left = self.period_residuals - np.einsum("...pki,...ki->...pk", self.period_contexts, beta)
        by_levels = np.einsum(
            "...p,...pk->...k", levels, self.period_counts * levels[..., None] - 2 * left
        )
        return np.asarray(self.squares + by_terms + by_levels)

    def less_levels(self, levels: np.ndarray) -> "Sums":
        """The sums once ``levels`` (P,) are taken off the rewards."""
        return self._replace(
            score=self.score - np.einsum("p,...pki->...ki", levels, self.period_contexts),
            squares=self.squares_less(np.zeros(self.score.shape[-2:]), levels),
            period_residuals=self.period_residuals - self.period_counts * levels[:, None],
        )

    @property
    def freedom(self) -> np.ndarray:
        """Each arm's degrees of freedom. Arms pay for a level by their shares of its period."""
        units = np.maximum(self.period_counts.sum(-1, keepdims=True), 1)
        overall = self.period_counts.sum(-2) / units.sum(-2)
        for_levels = (self.period_counts / units).sum(-2) - overall
        return np.asarray(np.maximum(self.counts - self.score.shape[-1] - for_levels, 1))


class Regression:
    """Weighted least squares of the residuals on each arm's terms and on the levels.

    ``beta`` is (..., K, d), and ``covariance`` and its inverse ``information`` are (..., Kd, Kd).
    """

    def __init__(self, sums: Sums, periods: Periods, variances: np.ndarray) -> None:
        weights = 1 / variances
        *runs, arms, terms = sums.score.shape
        flat = (*runs, len(periods.starts), arms * terms)
        self._shares = periods.shares[:, None]
        self._mass = np.maximum(sums.period_counts @ weights[..., None], 1e-100)
        self._contexts = (sums.period_contexts * weights[..., None, :, None]).reshape(flat)
        self._residuals = sums.period_residuals @ weights[..., None]
        own = np.einsum("...k,...kij,kl->...kilj", weights, sums.gram, np.eye(arms))
        explained = self._as_levels(self._contexts).swapaxes(-1, -2)
        self.information = own.reshape(*runs, flat[-1], flat[-1]) - explained @ self._contexts
        self.covariance = inverse(self.information)
        score = (sums.score * weights[..., None]).reshape(*runs, flat[-1], 1)
        solved = self.covariance @ (score - explained @ self._residuals)
        self.beta = solved.reshape(sums.score.shape)

    def _as_levels(self, totals: np.ndarray) -> np.ndarray:
        """The levels that best explain the weighted ``totals`` (..., P, m), and average 0."""
        means, give = totals / self._mass, self._shares / self._mass
        average = (self._shares * means).sum(-2, keepdims=True)
        centred = means - give * average / (self._shares * give).sum(-2, keepdims=True)
        return np.asarray((1 - RIDGE) * centred)

    def levels_given(self, beta: np.ndarray) -> np.ndarray:
        column = beta.reshape(*beta.shape[:-2], self._contexts.shape[-1], 1)
        return self._as_levels(self._residuals - self._contexts @ column)[..., 0]


class Estimator(NamedTuple):
    """The fit whose t statistic is ranked. The log and every rerun get the same one."""

    periods: Periods
    sigma: Any
    binary: bool

    @property
    def knows_sigma(self) -> bool:
        return not (self.sigma is None or isinstance(self.sigma, str))

    def variances(self, sums: Sums) -> np.ndarray:
        """Each arm's σ², around the unweighted fit."""
        if self.knows_sigma:
            return np.broadcast_to(np.square(self.sigma, dtype=float), sums.counts.shape)
        plain = Regression(sums, self.periods, np.ones(sums.counts.shape))
        rss = np.maximum(sums.squares_less(plain.beta, plain.levels_given(plain.beta)), 0)
        freedom = sums.freedom
        pooled = rss.sum(-1, keepdims=True) / freedom.sum(-1, keepdims=True)
        if self.sigma is not None:
            return np.broadcast_to(pooled, rss.shape)
        if self.binary:
            # One event more, at the pooled rate: an arm with few successes is not known exactly.
            return np.asarray((rss + 1) * pooled / (freedom * pooled + 1))
        return np.asarray(rss / freedom)
