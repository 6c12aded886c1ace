"""People with several rows, whose totals are what varies by chance."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Integer

from jaxstop.logs.grouping import products_by_group
from jaxstop.maths.regression import generalised_inverse
from jaxstop.maths.statistics import Statistics

_LEAST_PEOPLE = 10
"""The totals of fewer say too little, so each person's rows are then taken to be all alike."""


class Visits(NamedTuple):
    """A visit is one person's rows in one batch. A person's visits follow each other in time."""

    of_row: Integer[np.ndarray, " rows"]
    batches: Integer[np.ndarray, " visits"]
    first: Integer[np.ndarray, " visits"]  # the same person's first visit
    looks: int

    @classmethod
    def of(cls, people: np.ndarray, batches: np.ndarray, looks: int) -> Self:
        visits, of_row = np.unique(people * looks + batches, return_inverse=True)
        is_first = np.diff(visits // looks, prepend=-1) > 0
        return cls(of_row, visits % looks, np.flatnonzero(is_first)[is_first.cumsum() - 1], looks)

    def _before(self, added: np.ndarray) -> np.ndarray:
        before = added.cumsum() - added
        return np.asarray(before - before[self.first])

    def products(self, columns: Iterable[np.ndarray]) -> np.ndarray:
        """After each batch, Σ t tᵀ over the people, where t is a person's totals of ``columns``."""
        added = np.array([np.bincount(self.of_row, column) for column in columns])
        before = np.array([self._before(column) for column in added])
        with_visit, without = (
            products_by_group(lambda rows, t=totals: t.take(rows, axis=1), self.batches, self.looks)  # type: ignore[misc]
            for totals in (before + added, before)
        )
        return np.asarray((with_visit - without).cumsum(0))

    def people(self, chosen: np.ndarray) -> np.ndarray:
        """After each batch, how many different people the ``chosen`` rows hold."""
        met = np.bincount(self.of_row[chosen], minlength=len(self.first)) > 0
        is_new = met & (self._before(met) == 0)
        return np.bincount(self.batches[is_new], minlength=self.looks).cumsum()

    def design_effects(
        self, columns: list[np.ndarray], weights: np.ndarray, arms: np.ndarray, sums: Statistics
    ) -> np.ndarray:
        """The variance of each arm's mean by people, over that by units, as (batches, K).

        This is the delta method for a ratio of person totals (Deng, Knoblich and Lu, 2018). Each
        look uses the rows and the fit up to it alone.

        Args:
            columns: ones, the contexts, and the residuals around the origin of ``sums``.
        """
        members = [arms == arm for arm in range(sums.counts.shape[1])]
        count = np.column_stack([self.people(rows) for rows in members])
        by_arm = [self.products(weights * own * column for column in columns) for own in members]
        squares = np.stack(by_arm, 1)
        units, gram, score, total = (np.cumsum(part, 0) for part in sums[:4])
        shift = np.einsum("tkij,tkj->tki", generalised_inverse(gram)[0], score)
        to_residual = np.concatenate([-shift, np.ones((*units.shape, 1))], -1)
        by_people = np.einsum("tki,tkij,tkj->tk", to_residual, squares[..., 1:, 1:], to_residual)
        by_units = total - (shift * score).sum(-1)
        is_known = (count >= _LEAST_PEOPLE) & (np.minimum(by_people, by_units) > 1e-12 * total)
        with np.errstate(all="ignore"):
            measured = by_people / (1 - 1 / count) / (by_units / (1 - 1 / units))
        if_alike = np.maximum(squares[..., 0, 0] / np.maximum(units, 1), 1)
        return np.where(is_known, measured, if_alike)
