"""Rows that stand for many units, as pairs of weighted rows with the very same sums."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Integer


class Summaries(NamedTuple):
    """Groups of units. The arrays share one shape."""

    counts: np.ndarray
    sums: np.ndarray
    scatter: np.ndarray | None
    """The squared deviations from the group's mean. It is None for 0/1 rewards."""

    @property
    def means(self) -> np.ndarray:
        return np.asarray(self.sums / np.maximum(self.counts, 1))

    @property
    def deviations(self) -> np.ndarray:
        """``scatter``, for 0/1 rewards too."""
        return self.sums * (1 - self.means) if self.scatter is None else self.scatter

    def at(self, places: np.ndarray | slice | int) -> Self:
        scatter = None if self.scatter is None else self.scatter[places]
        return type(self)(self.counts[places], self.sums[places], scatter)

    def as_rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The group that each row comes from, its reward, and its count.

        0/1 rewards are a row of failures and a row of successes. Others are a row on either side
        of the mean, which is all that least squares and a weighted mean can tell of them.
        """
        if self.scatter is None:
            counts = np.column_stack([self.counts - self.sums, self.sums])
            rewards = np.broadcast_to([0.0, 1.0], counts.shape)
        else:
            lower = np.where(self.scatter > 0, self.counts // 2, 0)
            counts = np.column_stack([lower, self.counts - lower])
            step = np.sqrt(self.scatter / np.maximum(self.counts * counts.prod(1), 1))
            rewards = self.means[:, None] + step[:, None] * counts[:, ::-1] * [-1, 1]
        groups, sides = np.nonzero(counts)
        return groups, rewards[groups, sides], counts[groups, sides]


def _without_standstills(so_far: np.ndarray) -> np.ndarray:
    """A batch needs rows, so looks that bring no units share those of the last that brought any."""
    units, looks = so_far.sum(1), np.arange(len(so_far))
    ends = np.flatnonzero((units == 0) | (units < np.append(units[1:], np.inf)))
    knots = np.vstack([np.zeros_like(so_far[:1]), so_far[ends]])
    return np.column_stack([np.rint(np.interp(looks, [-1, *ends], cell)) for cell in knots.T])


class Looks(NamedTuple):
    """Running totals. A cell is an arm at one context, and each look holds its units so far."""

    contexts: Float[np.ndarray, "cells d"]
    arms: Integer[np.ndarray, " cells"]
    totals: Summaries  # (looks, cells)

    def first(self, looks: int) -> Self:
        return self._replace(totals=self.totals.at(slice(looks)))

    def mean_of(self, arm: int) -> tuple[np.ndarray, np.ndarray]:
        """An arm's mean reward at each look, and the variance of that mean."""
        totals, cells = self.totals, self.arms == arm
        units = np.where(totals.counts @ cells > 1, totals.counts @ cells, np.nan)
        mean = totals.sums @ cells / units
        scatter = totals.deviations + totals.counts * (totals.means - mean[:, None]) ** 2
        return mean, scatter @ cells / units / (units - 1)

    def differences(self) -> Summaries:
        """What each look adds. It is a batch's own summary if no earlier outcome has changed."""
        totals = self.totals
        counts, sums = (np.diff(part, axis=0, prepend=0) for part in (totals.counts, totals.sums))
        added = Summaries(counts, sums, None)
        if totals.scatter is None:
            return added
        earlier = totals.counts - added.counts
        gap = added.means - (totals.sums - added.sums) / np.maximum(earlier, 1)
        between = gap**2 * earlier * added.counts / np.maximum(totals.counts, 1)
        return added._replace(scatter=np.diff(totals.scatter, axis=0, prepend=0) - between)

    def last_spread_out(self) -> Summaries:
        """The last totals, shared among the looks in proportion to the units that each brought."""
        last = self.totals.at(-1)
        # Units that were removed later never count.
        so_far = np.minimum.accumulate(self.totals.counts[::-1])[::-1]
        so_far = _without_standstills(so_far)
        counts = np.diff(so_far, axis=0, prepend=0)
        if last.scatter is None:
            return Summaries(counts, np.diff(np.rint(so_far * last.means), axis=0, prepend=0), None)
        can_vary = counts * (counts > 1)
        scatter = last.scatter * can_vary / np.maximum(can_vary.sum(0), 1)
        return Summaries(counts, counts * last.means, scatter)

    def columns(self, by_look: Summaries) -> dict[str, np.ndarray]:
        """The columns of a log whose batches are ``by_look``."""
        flat = Summaries(*(None if part is None else part.ravel() for part in by_look))  # type: ignore[arg-type]
        groups, rewards, counts = flat.as_rows()
        batches, cells = np.divmod(groups, len(self.arms))
        by_cell = {"contexts": self.contexts[cells], "arms": self.arms[cells]}
        return by_cell | {"rewards": rewards, "batches": batches, "counts": counts}
