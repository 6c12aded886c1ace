"""A log's scores through the weighted regression: means at every look, contrasts at the last."""

import functools
from collections.abc import Sequence
from typing import Self

import jax
import numpy as np
from jax import Array

from jaxstop.inference.aipw.regression import (
    LEAST_UNITS,
    Batch,
    Comparisons,
    Look,
    Middle,
    Regression,
    Sums,
    Support,
    batch_weight,
)
from jaxstop.inference.aipw.scores import Scores
from jaxstop.inference.following.logged import pad
from jaxstop.inference.method import no_interval
from jaxstop.inference.sandwich import Moments, meat_of_rows
from jaxstop.inference.scanning import in_double
from jaxstop.logs.grouping import blocks
from jaxstop.logs.rows import SMALL_BATCH, batch_sums, by_row
from jaxstop.show.notice import Notice

_FEW_LOOKS, _MANY_LOOKS = 64, 4096
"""The looks in one call. Each number is compiled."""


def _looks(
    sums: Sums | None,
    weights: Array,
    support: Support,
    powers: Array,
    implied: Array,
    binary: Array,
) -> tuple[Sums, Look]:
    """As a scan of ``Sums.after`` for a mean. ``powers`` are each batch's Σ v, and its moments."""
    cross, (fourth, third, second) = powers[:, :1, None], powers[:, 1:, None].swapaxes(0, 1)
    moments, gram = Moments(fourth, third[:, None], second[:, None, None]), support.units[:, None]
    batches = Batch(weights, support, gram, cross, moments, implied[..., None])
    sums = Sums.empty(implied.shape[1]) if sums is None else sums
    added = jax.vmap(Sums.of)(batches, ((weights > 0).cumsum() == 1) & (sums.first_batch == 0))
    so_far = jax.tree.map(lambda before, parts: before[None] + parts.cumsum(0), sums, added)
    looks = jax.vmap(Sums.mean, (0, None))(so_far, binary)
    return jax.tree.map(lambda part: part[-1], so_far), looks


_fits = jax.vmap(Regression.of, (None, None, 0, 0))
_errors = jax.vmap(Regression.standard_error, (0, None, None, 0, None))


class Comparison:
    """The weights with which some sides of a log are compared, and what that rests on.

    Args:
        mean_inverses: each side's mean of 1/p in each batch, as (batches, sides).
        members: the rows that inform each side.
        weights: each batch's, if they do not follow from ``mean_inverses``.
    """

    def __init__(
        self,
        scores: Scores,
        mean_inverses: np.ndarray,
        members: Sequence[np.ndarray],
        weights: np.ndarray | None = None,
    ) -> None:
        self.scores, self.log = scores, scores.log
        weights = batch_weight(mean_inverses) if weights is None else weights
        self.batch_weights = weights * (self.log.batch_sizes > 0)
        self.used = self.batch_weights > 0
        self.mean_inverses = np.where(self.used[:, None], mean_inverses, 0)
        self.members = [side & by_row(self.log, self.used) for side in members]

    @classmethod
    def of_arms(cls, scores: Scores, arms: Sequence[int]) -> Self:
        members = [scores.log.arms == arm for arm in arms]
        return cls(scores, scores.propensities.mean_inverses[:, arms], members)

    @functools.cached_property
    def support(self) -> Support:
        """Each batch's own. A person counts in the batch in which a side first meets them."""
        log, rows = self.log, np.logical_or.reduce(self.members)
        if log.units is None:
            people = [batch_sums(log, side) for side in self.members]
        else:
            people = [np.diff(log.visits.people(side), prepend=0) for side in self.members]
        powers = np.where(rows, self.scores.residuals, 0)
        powers /= self.scores.scale
        noise = [batch_sums(log, part) for part in (rows, rows & self.scores.telling)]
        noise += [batch_sums(log, np.square(powers, out=powers)) for _ in range(2)]
        return Support(log.batch_sizes * self.used, np.column_stack(people), np.column_stack(noise))

    def shortfall(self, what: str) -> Notice:
        """Why the mean that is called ``what`` has no standard error."""
        if not self.used.any():
            return no_interval(
                f"{what} is not identified: no batch had both arms open, so a difference between "
                "them cannot be told from a change over time"
            )
        why = f"nearly all rewards are the same, and it takes {LEAST_UNITS} others to judge them"
        if (fewest := self.support.people.sum(0).min()) < LEAST_UNITS:
            why = f"that takes {LEAST_UNITS} units in each arm, and one has {fewest:.0f}"
        return no_interval(f"{what} has no interval yet: {why}")

    def mean(self, values: np.ndarray, involved: np.ndarray | float = 1.0) -> Look:
        """The weighted mean of ``values`` after each batch.

        Args:
            involved: the share of the units whose value has each side's noise, by batch and side.
        """
        log, scale, sizes = self.log, self.scores.scale, np.asarray(self.support.units, float)
        # Sums around a rough mean do not cancel, and in units of the noise they do not overflow.
        rough = batch_sums(log, values)[self.used].sum() / max(sizes.sum(), 1)
        terms = np.where(by_row(log, self.used), values, rough)
        terms -= rough
        terms /= scale
        sums = batch_sums(log, terms)
        if log.units is None:
            moments = sizes, sums, batch_sums(log, np.square(terms, out=terms))
        else:
            counted = by_row(log, self.batch_weights) * log.weights
            added = np.diff(log.visits.products([counted, terms * counted]), axis=0, prepend=0)
            added /= np.where(self.used, self.batch_weights, 1)[:, None, None] ** 2
            moments = added[:, 0, 0], added[:, 0, 1], added[:, 1, 1]
        implied = sizes[:, None] * involved * self.mean_inverses
        batches = self.batch_weights, self.support, np.column_stack([sums, *moments]), implied
        length, so_far, looks = _FEW_LOOKS if len(sizes) <= _FEW_LOOKS else _MANY_LOOKS, None, []
        for start in range(0, len(sizes), length):
            some = jax.tree.map(lambda part, at=start: part[at : at + length] * 1.0, batches)
            so_far, look = in_double(_looks, so_far, *pad(some, length), log.is_binary)
            looks.append(look)
        path = Look._make(np.concatenate(part)[: len(sizes)] for part in zip(*looks, strict=True))
        return path._replace(estimate=rough + scale * path.estimate, se=scale * path.se)

    def contrasts(self, arms: Sequence[int], contrasts: np.ndarray) -> Look:
        """The last look at ``contrasts`` (m, sides, d) among ``arms``."""
        log, scores, h = self.log, self.scores, self.batch_weights
        (mixes,), terms = Comparisons.of(contrasts).mixes / scores.scale, log.shape[1]

        def mixed(rows: slice) -> np.ndarray:
            centre = scores.centre * mixes.sum(1, keepdims=True)
            return np.asarray(mixes @ scores.values[rows].T[arms] + centre)

        # Σ w x xᵀ under h, h², and h² times each side's 1/p.
        by_batch = np.vstack([h, h**2, h**2 * self.mean_inverses.T])
        grams, cross = np.zeros((len(by_batch), terms, terms)), np.zeros((len(mixes), terms))
        for rows in blocks(len(log.arms)):
            weights = by_batch.take(log.batches[rows], 1) * log.weights[rows]
            weighted = log.contexts[rows].T * weights[:, None]
            grams += weighted @ log.contexts[rows]
            cross += mixed(rows) @ weighted[0].T
        # In units of each term's size, so that no term's rounding passes for another's signal.
        sizes = np.sqrt(np.diagonal(log.totals.gram, 0, 1, 2).sum(0) / log.rows)
        grams, by_side = grams / np.outer(sizes, sizes), contrasts / sizes
        fits = in_double(_fits, grams[0], cross / sizes, scores.scale * mixes @ by_side, by_side)

        def moves(rows: slice) -> np.ndarray:
            columns = log.contexts[rows].T
            errors = (mixed(rows) - fits.slopes[0] / sizes @ columns) * h[log.batches[rows]]
            return (errors[:, None] * columns).reshape(cross.size, -1)

        # Fourth moments are too many for 200 terms and cannot be summed by person, so a log takes
        # these two sums from its rows, now that the fit is known.
        meat = meat_of_rows(log, moves).reshape(cross.shape * 2).swapaxes(1, 2)
        with np.errstate(invalid="ignore"):
            directions, fourth = fits.directions / sizes, np.zeros(contrasts.shape[:2])
        for rows in blocks(len(log.arms)):
            squares = np.square(directions @ (log.contexts[rows].T * h[log.batches[rows]]))
            fourth += np.square(squares, out=squares) @ log.weights[rows]
        support = Support._make(part.sum(0, dtype=float) for part in self.support)
        middle = Middle(meat / np.outer(sizes, sizes), grams[1], grams[2:])
        errors = in_double(_errors, fits, support, middle, fourth, log.is_binary)
        first = max(self.support.units[self.used.argmax()], SMALL_BATCH)
        return Look(fits.estimate * scores.scale, errors * scores.scale, None, support.units, first)
