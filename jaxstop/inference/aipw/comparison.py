"""A log's scores through the weighted regression: means at every look, contrasts at the last."""

import functools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from jaxstop.inference.aipw import regression
from jaxstop.inference.aipw.regression import LEAST_UNITS, Look, Regression, Support, batch_weight
from jaxstop.inference.aipw.scores import Scores
from jaxstop.inference.method import no_interval
from jaxstop.inference.sandwich import meat_of_rows
from jaxstop.logs.grouping import blocks
from jaxstop.logs.rows import SMALL_BATCH, batch_sums, by_row
from jaxstop.maths.regression import generalised_inverse
from jaxstop.show.notice import Notice


class Comparison:
    """The weights with which some sides of a log are compared, and what that rests on.

    Args:
        mean_inverses: each side's mean of 1/p in each batch, as (batches, sides).
        members: the rows that inform each side, as (sides, rows).
        weights: each batch's, if they do not follow from ``mean_inverses``.
    """

    def __init__(
        self, scores: Scores, mean_inverses: np.ndarray, members: np.ndarray, weights: Any = None
    ) -> None:
        self.scores, self.log = scores, scores.log
        weights = batch_weight(mean_inverses) if weights is None else weights
        self.batch_weights = weights * (self.log.batch_sizes > 0)
        self.used = self.batch_weights > 0
        self.mean_inverses = np.where(self.used[:, None], mean_inverses, 0)
        self.members = members if self.used.all() else members & by_row(self.log, self.used)

    @classmethod
    def of_arms(cls, scores: Scores, arms: Sequence[int]) -> Self:
        members = scores.log.arms == np.array(arms)[:, None]
        return cls(scores, scores.propensities.mean_inverses[:, arms], members)

    @functools.cached_property
    def support(self) -> Support:
        """After each batch."""
        log, rows = self.log, np.logical_or.reduce(self.members)
        if log.units is None:
            people = [batch_sums(log, side).cumsum() for side in self.members]
        else:
            people = [log.visits.people(side) for side in self.members]
        powers = self.scores.residuals * rows
        powers /= self.scores.scale
        noise = [batch_sums(log, part) for part in (rows, rows & self.scores.telling)]
        noise += [batch_sums(log, np.square(powers, out=powers)) for _ in range(2)]
        units = (log.batch_sizes * self.used).cumsum()
        first = (units > 0) * max(units[self.used.argmax()], SMALL_BATCH)
        return Support(units, first, np.column_stack(people), np.column_stack(noise).cumsum(0))

    def shortfall(self, what: str) -> Notice:
        """Why the mean that is called ``what`` has no standard error."""
        if not self.used.any():
            return no_interval(
                f"{what} is not identified: no batch had both arms open, so a difference between "
                "them cannot be told from a change over time"
            )
        why = f"nearly all rewards are the same, and it takes {LEAST_UNITS} others to judge them"
        if (fewest := self.support.people[-1].min()) < LEAST_UNITS:
            why = f"that takes {LEAST_UNITS} units in each arm, and one has {fewest:.0f}"
        return no_interval(f"{what} has no interval yet: {why}")

    @np.errstate(all="ignore")
    def mean(self, values: np.ndarray, involved: np.ndarray | float = 1.0) -> Look:
        """After each batch, Σ h·v / Σ h, whose variance is Σ h²·(v − mean)² / (Σ h)².

        Args:
            involved: the share of the units whose value has each side's noise, by batch and side.
        """
        log, scale, h = self.log, self.scores.scale, self.batch_weights
        # Sums around a rough mean do not cancel, and in units of the noise they do not overflow.
        rough = np.median(values[log.batches.searchsorted(self.used.argmax()) :][:SMALL_BATCH])
        terms = values - rough
        terms /= scale
        weights, sums = h * log.batch_sizes, np.where(self.used, h * batch_sums(log, terms), 0)
        if log.units is None:
            squares = np.where(self.used, h**2 * batch_sums(log, np.square(terms, terms)), 0)
            meat = np.cumsum([h * weights, h * sums, squares], 1)
        else:
            counted = by_row(log, h) * log.weights
            meat = log.visits.products([counted, terms * counted])[:, [0, 0, 1], [0, 1, 1]].T
        total, implied = weights.cumsum(), (h * weights)[:, None] * involved * self.mean_inverses
        mean = sums.cumsum() / total
        sandwich = (meat[2] - 2 * mean * meat[1] + mean**2 * meat[0]) / total**2
        implied = implied.cumsum(0) / total[:, None] ** 2
        path = self.support.look(mean, sandwich, implied, log.is_binary, 1.0)
        return path._replace(estimate=rough + scale * mean, se=scale * path.se)

    @np.errstate(all="ignore")
    def contrasts(self, arms: Sequence[int], contrasts: np.ndarray) -> Look:
        """The last look at ``contrasts`` (m, sides, d) among ``arms``."""
        log, scores, h = self.log, self.scores, self.batch_weights
        mixes, terms = regression.spanning_mixes(contrasts) / scores.scale, log.shape[1]
        centres = scores.centre * mixes.sum(1, keepdims=True)
        # In units of each term's size, so that no term's rounding passes for another's signal.
        sizes = np.sqrt(np.diagonal(log.totals.gram, 0, 1, 2).sum(0) / log.rows)

        def at(rows: Any) -> tuple[np.ndarray, np.ndarray]:
            values = mixes @ scores.values[rows].T[arms] + centres
            return log.contexts[rows].T / sizes[:, None], values

        # Σ w x xᵀ under h, h², and h² times each side's 1/p.
        by_batch = np.vstack([h, h**2, h**2 * self.mean_inverses.T])
        grams, cross = np.zeros((len(by_batch), terms, terms)), np.zeros((len(mixes), terms))
        for rows in blocks(len(log.arms)):
            (columns, values), batches = at(rows), log.batches[rows]
            # The rows of one batch share their weights, and so one product.
            weights = by_batch[:, None, batches[:1] if batches[0] == batches[-1] else batches]
            counted = columns * log.weights[rows]
            is_shared = weights.shape[2] == 1
            grams += weights * (counted @ columns.T) if is_shared else weights * counted @ columns.T
            cross += weights[0] * values @ counted.T
        by_side, inverse = contrasts / sizes, generalised_inverse(grams[0])[0]
        fit = Regression.of(grams[0], inverse, cross, scores.scale * mixes @ by_side, by_side)
        directions, fourth = fit.directions.reshape(-1, terms), np.zeros(contrasts.shape[:2])

        # Fourth moments are too many for 200 terms and cannot be summed by person, so a log takes
        # these two sums from its rows, now that the fit is known.
        def moves(rows: Any) -> np.ndarray:
            columns, values = at(rows)
            errors, columns = values - fit.slopes @ columns, columns * h[log.batches[rows]]
            squares = np.square(directions @ columns)
            fourth.ravel()[:] += np.square(squares, squares) @ log.weights[rows]
            return (errors[:, None] * columns).reshape(cross.size, -1)

        meat = meat_of_rows(log, moves).reshape(cross.shape * 2).swapaxes(1, 2)
        support = Support._make(part[-1] for part in self.support)
        look = fit.look(support, meat, grams[1], grams[2:], fourth, log.is_binary)
        return look._replace(estimate=look.estimate * scores.scale, se=look.se * scores.scale)
