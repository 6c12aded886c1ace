"""Weighted means of scores over the batches in which some arms can all be judged."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxstop.data.log import Log
from jaxstop.inference.aipw.guards import Support, progress, ratio
from jaxstop.inference.aipw.scores import Scores
from jaxstop.inference.rows import SMALL_BATCH, batch_sums


def running_mean(log: Log, weights: np.ndarray, values: np.ndarray) -> tuple[Any, Any]:
    """After each batch, Σh·D / Σh and its variance Σh²(D − mean)² / (Σh)², for row weights h."""
    total = batch_sums(log, weights).cumsum()
    mean = ratio(batch_sums(log, weights * values).cumsum(), total)
    last = np.nan_to_num(mean[-1])
    # Sums around the last mean do not cancel.
    terms, shift = weights * (values - last), mean - last
    squares = (
        _running_products(log, terms, terms)
        - 2 * shift * _running_products(log, terms, weights)
        + shift**2 * _running_products(log, weights, weights)
    )
    return mean, ratio(np.maximum(squares, 0), total**2)


def _running_products(log: Log, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """After each batch, the sum over people of the product of their two totals."""
    if log.units is None:
        return batch_sums(log, first * second).cumsum()
    first, second = first * log.weights, second * log.weights
    before_first, before_second = (_earlier_totals(log.units, part) for part in (first, second))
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
    """The weights with which some arms of a log are compared, and what that rests on.

    Args:
        mean_inverses: each side's mean of 1/p in each batch, as (batches, sides).
        members: the rows that inform each side.
    """

    def __init__(
        self, scores: Scores, mean_inverses: np.ndarray, members: Sequence[np.ndarray]
    ) -> None:
        self.scores, self.log = scores, scores.log
        self.batch_weights = mean_inverses.sum(1) ** -0.5 * (self.log.batch_sizes > 0)
        self.used = self.batch_weights > 0
        self.mean_inverses = np.where(self.used[:, None], mean_inverses, 0)
        self.weights = self.batch_weights[self.log.batches]
        self._members = [side & (self.weights > 0) for side in members]

    @classmethod
    def of_arms(cls, scores: Scores, arms: Sequence[int]) -> "Comparison":
        members = [scores.log.arms == arm for arm in arms]
        return cls(scores, scores.propensities.mean_inverses[:, arms], members)

    @functools.cached_property
    def seen(self) -> np.ndarray:
        """The people on each side after each batch, as (batches, sides)."""
        return np.column_stack([running_people(self.log, side) for side in self._members])

    @property
    def progress(self) -> np.ndarray:
        """The units after each batch, over the number at which the sequence is tightest."""
        sizes = self.log.batch_sizes * self.used
        first = max(int(sizes[self.used.argmax()]), SMALL_BATCH)
        return np.asarray(progress(sizes.cumsum(), first, self.scores.horizon))

    @functools.cached_property
    def support(self) -> Support:
        """What the comparison rests on after each batch."""
        log, rows = self.log, np.logical_or.reduce(self._members)
        squares = self.scores.residuals**2 * rows
        scale, units = squares.max() or 1, batch_sums(log, rows).cumsum()
        second, fourth = (batch_sums(log, (squares / scale) ** p).cumsum() for p in (1, 2))
        outcomes = units
        if not log.is_binary:
            outcomes = batch_sums(log, rows & (log.rewards != self.scores.usual_reward)).cumsum()
        noise, kurtosis = scale * ratio(second, units), ratio(fourth * units, second**2)
        return Support(self.seen, outcomes, noise, kurtosis, log.is_binary)

    def implied_by_noise(self, influence: np.ndarray) -> np.ndarray:
        """What noise of variance 1 on each side adds to the variance of Σ ``influence`` · score."""
        return np.asarray((batch_sums(self.log, influence**2) * self.mean_inverses).cumsum(0))

    def mean(self, values: np.ndarray, involved: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted mean of ``values`` after each batch, and its standard error.

        Args:
            involved: whether each side's noise enters ``values``, as (rows or 1, sides).
        """
        mean, variance = running_mean(self.log, self.weights, values)
        total = batch_sums(self.log, self.weights).cumsum()[:, None]
        implied = ratio(self.implied_by_noise(self.weights[:, None] * involved), total**2)
        return mean, self.support.standard_error(variance, implied)
