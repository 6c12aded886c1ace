"""Weighted means of scores over the batches in which some arms can all be judged."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxstop.data.log import Log
from jaxstop.inference.aipw.scores import Scores
from jaxstop.inference.rows import SMALL_BATCH, batch_sums

LEAST_UNITS = 10
"""With fewer units in an arm, the normal approximation is not trusted."""
_UNITS_A_KURTOSIS = 20
"""An arm's own variance is trusted from this many units for each unit of kurtosis."""


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.asarray(above / np.where(below > 0, below, np.nan))


def running_mean(log: Log, weights: np.ndarray, values: np.ndarray) -> tuple[Any, Any]:
    """After each batch, Σh·D / Σh and its variance Σh²(D − mean)² / (Σh)², for row weights h."""
    total = batch_sums(log, weights).cumsum()
    mean = _ratio(batch_sums(log, weights * values).cumsum(), total)
    last = np.nan_to_num(mean[-1])
    # Sums around the last mean do not cancel.
    terms, shift = weights * (values - last), mean - last
    squares = (
        _running_products(log, terms, terms)
        - 2 * shift * _running_products(log, terms, weights)
        + shift**2 * _running_products(log, weights, weights)
    )
    return mean, _ratio(np.maximum(squares, 0), total**2)


def _running_products(log: Log, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """After each batch, the sum over people of the product of their two totals."""
    if log.units is None:
        return batch_sums(log, first * second).cumsum()
    first, second = first * log.weights, second * log.weights
    before_first, before_second = (_earlier_totals(log.units, own) for own in (first, second))
    added = first * second + first * before_second + second * before_first
    return np.bincount(log.batches, added, len(log.batch_names)).cumsum()


def _earlier_totals(people: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each row, the sum of ``values`` over its person's earlier rows."""
    order = np.argsort(people, kind="stable")
    before = values[order].cumsum() - values[order]
    totals = np.empty(len(values))
    totals[order] = before - before[np.searchsorted(people[order], people[order])]
    return totals


def running_people(log: Log, rows: np.ndarray) -> np.ndarray:
    """After each batch, how many different people the chosen ``rows`` hold."""
    if log.units is None:
        return batch_sums(log, rows).cumsum()
    firsts = np.unique(log.units[rows], return_index=True)[1]
    return np.bincount(log.batches[rows][firsts], minlength=len(log.batch_names)).cumsum()


class Comparison:
    """The weights with which some arms are compared, and the safeguards on the variance.

    Args:
        rarities: each side's mean of 1/p in each batch, as (batches, sides).
        members: the rows that inform each side.
    """

    def __init__(self, scores: Scores, rarities: np.ndarray, members: Sequence[np.ndarray]) -> None:
        self.scores, self.log = scores, scores.log
        self.batch_weights = rarities.sum(1) ** -0.5 * (self.log.batch_sizes > 0)
        self.used = self.batch_weights > 0
        self.rarities = np.where(self.used[:, None], rarities, 0)
        self.weights = self.batch_weights[self.log.batches]
        self._members = [own & (self.weights > 0) for own in members]

    @classmethod
    def of_arms(cls, scores: Scores, arms: Sequence[int]) -> "Comparison":
        members = [scores.log.arms == arm for arm in arms]
        return cls(scores, scores.chances.rarity[:, arms], members)

    @functools.cached_property
    def seen(self) -> np.ndarray:
        """The people on each side after each batch, as (batches, sides)."""
        return np.column_stack([running_people(self.log, own) for own in self._members])

    @functools.cached_property
    def outcomes(self) -> np.ndarray:
        """How many rewards show their possible size after each batch: purchases, among zeros."""
        log, rows = self.log, np.logical_or.reduce(self._members)
        if not log.is_binary:
            rows &= log.rewards != np.median(log.rewards)
        return batch_sums(log, rows).cumsum()

    @property
    def progress(self) -> np.ndarray:
        """The units after each batch, over the number at which the sequence is tightest."""
        sizes, horizon = self.log.batch_sizes * self.used, self.scores.horizon
        first = max(int(sizes[self.used.argmax()]), SMALL_BATCH)
        # A horizon that is never meant to be reached would leave every real look very wide.
        tightest = 10 * first if horizon is None else min(horizon / 2, max(100 * first, 10_000))
        return np.asarray(sizes.cumsum() / tightest)

    @functools.cached_property
    def _noise(self) -> tuple[np.ndarray, np.ndarray]:
        """The residuals' variance and kurtosis after each batch, pooled over the sides."""
        rows = np.logical_or.reduce(self._members)
        squares = self.scores.residuals**2 * rows
        scale, units = squares.max() or 1, batch_sums(self.log, rows).cumsum()
        second, fourth = (batch_sums(self.log, (squares / scale) ** p).cumsum() for p in (1, 2))
        return scale * _ratio(second, units), _ratio(fourth * units, second**2)

    def implied_by_noise(self, influence: np.ndarray) -> np.ndarray:
        """What noise of variance 1 on each side adds to the variance of Σ ``influence`` · score."""
        return np.asarray((batch_sums(self.log, influence**2) * self.rarities).cumsum(0))

    def guarded(self, variance: Any, implied: np.ndarray, evenness: Any = 1.0) -> np.ndarray:
        """The standard error after each batch, or NaN where there is too little to go on.

        A small arm that has not yet met a rare outcome looks far too steady, so the variance is
        raised to what the pooled noise implies.

        Args:
            evenness: the share of the units that an estimate effectively rests on.
        """
        effective = np.maximum(self.seen * evenness, 1e-9)
        fewest, (noise, kurtosis) = effective.min(1), self._noise
        # As in Agresti and Caffo's interval, each side is allowed one more success than it had.
        success = np.ones(len(noise)) if self.log.is_binary else noise * kurtosis
        pooled = (implied * (noise[:, None] + success[:, None] / effective)).sum(1)
        doubtful = self.log.is_binary | (fewest < _UNITS_A_KURTOSIS * kurtosis)
        variance = np.where(doubtful, np.maximum(variance, pooled), variance)
        enough = (self.seen.min(1) >= LEAST_UNITS) & (fewest >= LEAST_UNITS / 2) & (variance > 0)
        enough &= self.outcomes >= LEAST_UNITS
        # The variance of Student's t, for having estimated the noise.
        return np.sqrt(variance * _ratio(fewest, (fewest - 2) * enough))

    def mean(self, values: np.ndarray, involved: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted mean of ``values`` after each batch, and its standard error.

        Args:
            involved: whether each side's noise enters ``values``, as (rows or 1, sides).
        """
        mean, variance = running_mean(self.log, self.weights, values)
        total = batch_sums(self.log, self.weights).cumsum()[:, None]
        implied = _ratio(self.implied_by_noise(self.weights[:, None] * involved), total**2)
        return mean, self.guarded(variance, implied)
