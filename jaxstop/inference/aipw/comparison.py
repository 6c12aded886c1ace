"""Weighted means of scores over the batches in which some arms can all be judged."""

import functools
from collections.abc import Sequence

import numpy as np

from jaxstop.data.log import Log
from jaxstop.data.rows import SMALL_BATCH, batch_sums, by_row
from jaxstop.inference.aipw.guards import Support, progress, ratio
from jaxstop.inference.aipw.scores import Scores


def running_mean(
    log: Log, weights: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """After each batch, Σh·D / Σh and its variance Σh²(D − mean)² / (Σh)², for batch weights h."""
    total = (weights * log.batch_sizes).cumsum()
    mean = ratio((weights * batch_sums(log, values)).cumsum(), total)
    last = np.nan_to_num(mean[-1])
    # Sums around the last mean do not cancel.
    terms, shift = values - last, mean - last
    if log.units is None:
        sums = batch_sums(log, terms), batch_sums(log, np.square(terms, out=terms)), log.batch_sizes
        crossed, squares, units = ((weights**2 * part).cumsum() for part in sums)
    else:
        counted = by_row(log, weights) * log.weights
        products = log.visits.products([terms * counted, counted])
        crossed, squares, units = products[:, 0, 1], products[:, 0, 0], products[:, 1, 1]
    return mean, ratio(np.maximum(squares - 2 * shift * crossed + shift**2 * units, 0), total**2)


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
        self.members = [side & by_row(self.log, self.used) for side in members]

    @classmethod
    def of_arms(cls, scores: Scores, arms: Sequence[int]) -> "Comparison":
        members = [scores.log.arms == arm for arm in arms]
        return cls(scores, scores.propensities.mean_inverses[:, arms], members)

    @functools.cached_property
    def seen(self) -> np.ndarray:
        """The people on each side after each batch, as (batches, sides)."""
        if self.log.units is not None:
            return np.column_stack([self.log.visits.people(side) for side in self.members])
        return np.column_stack([batch_sums(self.log, side) for side in self.members]).cumsum(0)

    @property
    def progress(self) -> np.ndarray:
        """The units after each batch, over the number at which the sequence is tightest."""
        sizes = self.log.batch_sizes * self.used
        first = max(int(sizes[self.used.argmax()]), SMALL_BATCH)
        return np.asarray(progress(sizes.cumsum(), first, self.scores.horizon))

    @functools.cached_property
    def support(self) -> Support:
        """What the comparison rests on after each batch."""
        log, rows = self.log, np.logical_or.reduce(self.members)
        scale, telling = self.scores.noise_terms
        powers = self.scores.residuals / np.sqrt(scale)
        powers *= rows
        second, fourth = (batch_sums(log, np.square(powers, out=powers)).cumsum() for _ in "24")
        units, outcomes = (batch_sums(log, part).cumsum() for part in (rows, rows & telling))
        noise, kurtosis = scale * ratio(second, units), ratio(fourth * units, second**2)
        return Support(self.seen, outcomes, noise, kurtosis, log.is_binary)

    def mean(self, values: np.ndarray, involved: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted mean of ``values`` after each batch, and its standard error.

        Args:
            involved: the units whose value has each side's noise, as (batches, sides).
        """
        mean, variance = running_mean(self.log, self.batch_weights, values)
        total = (self.batch_weights * self.log.batch_sizes).cumsum()[:, None]
        implied = (self.batch_weights[:, None] ** 2 * involved * self.mean_inverses).cumsum(0)
        return mean, self.support.standard_error(variance, ratio(implied, total**2))
