"""Least squares with a fixed effect, or level, for each period: for one log or many reruns at once.

The levels average 0 over the units, so β describes the experiment's average batch.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Integer

from jaxstop.base.component import Numeric
from jaxstop.logs.grouping import fitted
from jaxstop.logs.log import Log
from jaxstop.logs.rows import periods, sums_by
from jaxstop.maths.namespace import inverse, namespace
from jaxstop.maths.statistics import Statistics

LEAST_UNITS = 20
"""A level costs one unit's information, so this many in a period hold the loss to 5%."""
LEAST_EVENTS = 5
"""With 0/1 rewards, a period is long enough to expect this many of the rarer outcome."""
RIDGE = 1e-9
"""Leaves to the terms what the levels could explain as well, such as a day of the week."""


def least_units(rate: Numeric | float | None = None) -> Any:
    """The units that a period needs. ``rate`` is the mean of rewards that are all 0 or 1."""
    if rate is None:
        return LEAST_UNITS
    xp = namespace(rate)
    return xp.maximum(LEAST_UNITS, LEAST_EVENTS / xp.maximum(xp.minimum(rate, 1 - rate), 1e-30))


def constant_of(log: Log) -> np.ndarray | None:
    """Coefficients that give 1 at every context, if the terms hold a constant."""
    ones = (log.contexts == 1).all(0)
    if ones.any():
        return ones * 1.0
    slopes = inverse(np.asarray(log.totals.gram).sum(0)) @ (log.weights @ log.contexts)
    return slopes if np.allclose(log.contexts @ slopes, 1, rtol=0, atol=1e-7) else None


class Periods(NamedTuple):
    """The stretches of batches that share a level."""

    of_batch: Integer[Any, " batches"]  # each one's period, never falling
    shares: Float[Numeric, " P"]  # each period's share of the units
    constant: Float[Any, " d"]  # adding a level is adding this multiple of it to every arm's β

    @classmethod
    def of(cls, log: Log, least: float, constant: np.ndarray | None = None) -> "Periods":
        of_batch = periods(log, least)
        shares = np.bincount(of_batch, log.batch_sizes) / log.rows
        return cls(of_batch, shares, np.zeros(log.shape[1]) if constant is None else constant)

    def add_up(self, by_batch: Numeric) -> Numeric:
        """Sums with the batches first, as sums with the periods first."""
        xp, count = namespace(by_batch, self.of_batch), len(self.shares)
        if xp is not np:
            return xp.zeros((count, *by_batch.shape[1:])).at[self.of_batch].add(by_batch)
        starts = np.searchsorted(self.of_batch, np.arange(count))
        return np.add.reduceat(by_batch[: len(self.of_batch)], starts, dtype=float)


class Sums(NamedTuple):
    """All that the fit needs, with any axes before these. Rewards enter as residuals e."""

    counts: Float[Numeric, " K"]
    gram: Float[Numeric, "K d d"]
    score: Float[Numeric, "K d"]  # Σ x e
    squares: Float[Numeric, " K"]  # Σ e²
    period_counts: Float[Numeric, "P K"]
    period_contexts: Float[Numeric, "P K d"]  # Σ x
    period_residuals: Float[Numeric, "P K"]  # Σ e

    @classmethod
    def of(cls, log: Log, periods: Periods) -> "Sums":
        """A log's sums around its own fit."""
        shape = (len(periods.shares), log.shape[0])
        cells = periods.of_batch[log.batches] * shape[1] + log.arms
        by_cell = [
            sums_by(log, cells, values, shape[0] * shape[1]).reshape(*shape, *values.shape[1:])
            for values in (np.ones(len(cells)), log.contexts, log.residuals)
        ]
        return cls(*log.totals[:4], *by_cell)

    @classmethod
    def of_batches(
        cls, totals: Statistics, contexts: Numeric, residuals: Numeric, periods: Periods
    ) -> "Sums":
        """From each batch's Σ x (batches, ..., K, d) and Σ e (batches, ..., K)."""
        xp = namespace(contexts)
        contexts = xp.moveaxis(periods.add_up(contexts), 0, -3)
        residuals = xp.moveaxis(periods.add_up(residuals), 0, -2)
        whole = (xp.asarray(part, float) for part in totals[:4])
        return cls._make([*whole, (contexts * periods.constant).sum(-1), contexts, residuals])

    def squares_less(self, beta: Numeric, levels: Numeric) -> Numeric:
        """Each arm's Σ (e − xᵀ``beta`` − level)²."""
        einsum = namespace(self.gram).einsum
        pulled = einsum("...kij,...kj->...ki", self.gram, beta)
        by_terms = einsum("...ki,...ki->...k", beta, pulled - 2 * self.score)
        left = self.period_residuals - einsum("...pki,...ki->...pk", self.period_contexts, beta)
        by_levels = einsum(
            "...p,...pk->...k", levels, self.period_counts * levels[..., None] - 2 * left
        )
        return self.squares + by_terms + by_levels

    def less_levels(self, levels: Numeric) -> "Sums":
        """The sums once ``levels`` (P,) are taken off the rewards."""
        xp = namespace(self.gram)
        return self._replace(
            score=self.score - xp.einsum("p,...pki->...ki", levels, self.period_contexts),
            squares=self.squares_less(np.zeros(self.score.shape[-2:]), levels),
            period_residuals=self.period_residuals - self.period_counts * levels[:, None],
        )

    @property
    def freedom(self) -> Numeric:
        """Each arm's degrees of freedom. Arms pay for a level by their shares of its period."""
        xp = namespace(self.counts)
        units = xp.maximum(self.period_counts.sum(-1, keepdims=True), 1)
        overall = self.period_counts.sum(-2) / units.sum(-2)
        for_levels = (self.period_counts / units).sum(-2) - overall
        return xp.maximum(self.counts - self.score.shape[-1] - for_levels, 1)


class Regression:
    """Weighted least squares of the residuals on each arm's terms and on the levels.

    ``beta`` is (..., K, d), and ``covariance`` and its inverse ``information`` are (..., Kd, Kd).
    """

    def __init__(self, sums: Sums, periods: Periods, variances: Numeric) -> None:
        xp, weights = namespace(sums.gram), 1 / variances
        *runs, arms, terms = sums.score.shape
        flat = (*runs, len(periods.shares), arms * terms)
        self._shares = periods.shares[:, None]
        mass = sums.period_counts @ weights[..., None]
        self._mass = xp.where(mass > 0, mass, 1)  # An empty period has no sums and no share.
        self._contexts = (sums.period_contexts * weights[..., None, :, None]).reshape(flat)
        self._residuals = sums.period_residuals @ weights[..., None]
        blocks = xp.einsum("...k,...kij,kl->...kilj", weights, sums.gram, np.eye(arms))
        explained = self._as_levels(self._contexts).swapaxes(-1, -2)
        self.information = blocks.reshape(*runs, flat[-1], flat[-1]) - explained @ self._contexts
        self.covariance = inverse(self.information)
        score = (sums.score * weights[..., None]).reshape(*runs, flat[-1], 1)
        solved = self.covariance @ (score - explained @ self._residuals)
        self.beta = solved.reshape(sums.score.shape)

    def _as_levels(self, totals: Numeric) -> Numeric:
        """The levels that best explain the weighted ``totals`` (..., P, m), and average 0."""
        means, give = totals / self._mass, self._shares / self._mass
        average = (self._shares * means).sum(-2, keepdims=True)
        centred = means - give * average / (self._shares * give).sum(-2, keepdims=True)
        return (1 - RIDGE) * centred

    def levels_given(self, beta: Numeric) -> Numeric:
        column = beta.reshape(*beta.shape[:-2], self._contexts.shape[-1], 1)
        return self._as_levels(self._residuals - self._contexts @ column)[..., 0]


class LevelFit(NamedTuple):
    coefficients: Float[np.ndarray, "K d"]  # at the average level
    residuals: np.ndarray


def fit_with_levels(log: Log, least: float) -> LevelFit:
    """Unweighted least squares on a log, with periods of at least ``least`` units."""
    spans = Periods.of(log, least)
    fit = Regression(Sums.of(log, spans), spans, np.ones(log.shape[0]))
    residuals = log.residuals - fit.levels_given(fit.beta)[spans.of_batch][log.batches]
    residuals -= fitted(log.contexts, log.arms, fit.beta)
    return LevelFit(log.coefficients + fit.beta, residuals)
