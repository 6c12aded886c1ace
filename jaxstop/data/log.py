"""A log: the units of one experiment, in double precision and in batch order."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from jaxstop.base.checks import InputError, check_numbers, listed, unknown
from jaxstop.data.statistics import Statistics
from jaxstop.numerics.regression import (
    check_independent,
    generalised_inverse,
    inverse,
    shortest_fit,
)

if TYPE_CHECKING:
    import pandas as pd

MAX_ARMS = 100
MAX_TERMS = 200
MAX_BATCH_CELLS = 50_000_000
"""The most numbers (batches × arms × terms²) that a batch-by-batch analysis may hold."""


@dataclasses.dataclass(frozen=True, eq=False)
class Log:
    """One row a unit. Build one with :meth:`from_arrays` or :func:`jaxstop.read_log`."""

    contexts: np.ndarray  # (rows, d), with the intercept
    arms: np.ndarray  # (rows,): places in `arm_names`
    rewards: np.ndarray  # (rows,)
    batches: np.ndarray  # (rows,): places in `batch_names`, never falling
    arm_names: tuple[str, ...]
    term_names: tuple[str, ...]
    batch_names: tuple[str, ...]
    dropped_rows: int = 0
    pending_rows: int = 0
    pending_batch: str | None = None
    """A last batch of which no outcome is in yet. It is not among ``batch_names``."""
    notes: tuple[str, ...] = ()
    coding: Any = None
    """How a table's columns became terms, so that later units are coded alike."""

    @classmethod
    def from_arrays(
        cls,
        contexts: Any,
        arms: Any,
        rewards: Any,
        batches: Any,
        *,
        arm_names: Sequence[str] | None = None,
        term_names: Sequence[str] | None = None,
    ) -> Self:
        """From contexts (rows, d), used as they are, and each row's arm, reward and batch number.

        ``arms`` holds labels or, if no name is a number, places in ``arm_names``. Rows may come in
        any order.
        """
        for name, values in (("contexts", contexts), ("rewards", rewards), ("batches", batches)):
            check_numbers(name, values)
        x = np.asarray(contexts, float)
        if x.ndim != 2 or x.shape[1] == 0:
            raise InputError(f"contexts must be a table of shape (rows, terms), got {x.shape}")
        for name, values in (("arms", arms), ("rewards", rewards), ("batches", batches)):
            if np.shape(values) != (len(x),):
                raise InputError(f"{name} must have shape ({len(x)},), got {np.shape(values)}")
        places, names = arm_places(arms, arm_names)
        numbers, batch_places = np.unique(batches, return_inverse=True)
        order = np.argsort(batch_places, kind="stable")
        return cls(
            x[order],
            places[order],
            np.asarray(rewards, float)[order],
            batch_places[order],
            names,
            tuple(term_names or default_term_names(x)),
            tuple(f"{number:.15g}" for number in numbers),
        )

    def __post_init__(self) -> None:
        terms = self.contexts.shape[1]
        for what, names, most in (
            ("arms", self.arm_names, MAX_ARMS),
            ("terms", self.term_names, MAX_TERMS),
        ):
            if len(names) > most:
                raise InputError(f"the log has {len(names):,} {what}; the limit is {most}")
            if len(set(names)) < len(names):
                raise InputError(f"two {what} share a name: {listed(names, 20)}")
        if len(self.term_names) != terms:
            raise InputError(f"{len(self.term_names)} term names were given for {terms} terms")

    def __repr__(self) -> str:
        return (
            f"Log({self.rows:,} rows, {len(self.batch_names)} batches, arms "
            f"{listed(self.arm_names)}, terms {listed(self.term_names)})"
        )

    @property
    def rows(self) -> int:
        return len(self.rewards)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of arms and of terms."""
        return len(self.arm_names), len(self.term_names)

    @functools.cached_property
    def batch_sizes(self) -> np.ndarray:
        return np.bincount(self.batches, minlength=len(self.batch_names))

    @property
    def is_binary(self) -> bool:
        return bool(((self.rewards == 0) | (self.rewards == 1)).all())

    @property
    def unvarying_arms(self) -> list[str]:
        """The arms that have rows, all of which their fit meets exactly."""
        rows = zip(self.arm_names, self.totals.counts, self.totals.squares, strict=True)
        return [name for name, count, squares in rows if count and not squares]

    @property
    def reading_warnings(self) -> list[str]:
        dropped = f"{self.dropped_rows:,} rows with a missing value were dropped."
        return [*self.notes, dropped] if self.dropped_rows else list(self.notes)

    @property
    def standardised(self) -> dict[str, dict[str, float]]:
        """The centre and the scale of each term that was standardised."""
        return {
            column.name: {"centre": column.centre, "scale": column.scale}
            for column in self.coding or ()
            if (column.centre, column.scale) != (0, 1)
        }

    def arm_index(self, name: Any) -> int:
        if str(name) not in self.arm_names:
            raise unknown("arm", str(name), self.arm_names)
        return self.arm_names.index(str(name))

    def first(self, batches: int) -> Self:
        """The log as it stood after its first ``batches`` batches."""
        kept = self._taking(self.batches < batches)
        return dataclasses.replace(
            kept, batch_names=self.batch_names[:batches], pending_rows=0, pending_batch=None
        )

    def in_canonical_order(self) -> Self:
        """Rows sorted by their values within a batch, so that seeded draws ignore row order."""
        return self._taking(np.lexsort((self.arms, self.rewards, *self.contexts.T, self.batches)))

    def _taking(self, rows: np.ndarray) -> Self:
        columns = ("contexts", "arms", "rewards", "batches")
        taken: dict[str, Any] = {name: getattr(self, name)[rows] for name in columns}
        return dataclasses.replace(self, **taken)

    def typical_contexts(self, count: int) -> np.ndarray:
        """``count`` rows that stand for all contexts, whatever order the log's rows are in."""
        mixing = np.random.default_rng(0).standard_normal(self.shape[1])
        order = np.argsort(self.contexts @ (mixing / (np.abs(self.contexts).max(0) + 1e-300)))
        return self.contexts[order[((np.arange(count) + 0.5) * self.rows / count).astype(int)]]

    def padded_contexts(self, batches: int, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Contexts as (batches, d, width), and 1 or 0 for whether each place holds a unit."""
        if batches * width * self.shape[1] > 4 * MAX_BATCH_CELLS:
            raise InputError(
                f"{len(self.batch_names):,} batches of up to {width:,} units are too many to pad "
                "to one size, which this rule or method needs"
            )
        starts = self.batch_sizes.cumsum() - self.batch_sizes
        places = np.arange(self.rows) - starts[self.batches]
        columns, present = np.zeros((batches, self.shape[1], width)), np.zeros((batches, width))
        columns[self.batches, :, places] = self.contexts
        present[self.batches, places] = 1
        return columns, present

    @functools.cached_property
    def anchor(self) -> np.ndarray:
        """Each arm's fit to the whole log, as (K, d); the shortest such fit if it has several."""
        own_rows = (self.arms == arm for arm in range(len(self.arm_names)))
        return np.array([shortest_fit(self.contexts[own], self.rewards[own]) for own in own_rows])

    @functools.cached_property
    def residuals(self) -> np.ndarray:
        residuals = np.empty(self.rows)
        for arm, beta in enumerate(self.anchor):
            own = self.arms == arm
            left = self.rewards[own] - self.contexts[own] @ beta
            # What an exact fit leaves is rounding, which must not pass for a tiny variance.
            exact = np.abs(left).max(initial=0) <= 1e-13 * np.abs(self.rewards[own]).max(initial=0)
            residuals[own] = 0 if exact else left
        return residuals

    @functools.cached_property
    def totals(self) -> Statistics:
        """The whole log's sufficient statistics around :attr:`anchor`."""
        return self._sums(self.arms, (len(self.arm_names),))

    @functools.cached_property
    def inverse_grams(self) -> np.ndarray:
        return inverse(np.asarray(self.totals.gram))

    def batch_fits(self) -> np.ndarray:
        """Each batch's own least-squares fit, as (batches, K, d); NaN where it has none."""
        inverses, ranks = generalised_inverse(np.asarray(self.batch_statistics.gram))
        fits = self.anchor + np.einsum("tkij,tkj->tki", inverses, self.batch_statistics.score)
        return np.where(ranks[..., None] == self.shape[1], fits, np.nan)

    @functools.cached_property
    def batch_statistics(self) -> Statistics:
        """Each batch's own sufficient statistics around :attr:`anchor`, batches first."""
        (arms, terms), batches = self.shape, len(self.batch_names)
        if batches * arms * terms**2 > MAX_BATCH_CELLS:
            raise InputError(
                f"{batches:,} batches with {arms} arms and {terms} terms are too many to follow "
                "one by one. Is the batch column an ID? Group rows into larger batches."
            )
        return self._sums(self.batches * arms + self.arms, (batches, arms))

    def _sums(self, groups: np.ndarray, shape: tuple[int, ...]) -> Statistics:
        count, size = int(np.prod(shape)), self.shape[1] + 1
        sizes = np.bincount(groups, minlength=count)
        sums = np.zeros((count, size, size))
        values = np.column_stack([self.contexts, self.residuals])
        if count * 20 <= self.rows * size:
            order = np.argsort(groups, kind="stable")
            for group, rows in enumerate(np.split(order, sizes.cumsum()[:-1])):
                sums[group] = values[rows].T @ values[rows]
        else:
            for i, j in zip(*np.tril_indices(size), strict=True):
                sums[:, i, j] = sums[:, j, i] = np.bincount(
                    groups, values[:, i] * values[:, j], count
                )
        lowest, highest = np.full(count, np.inf), np.full(count, -np.inf)
        np.minimum.at(lowest, groups, self.rewards)
        np.maximum.at(highest, groups, self.rewards)
        parts = (sizes * 1.0, sums[:, :-1, :-1], sums[:, -1, :-1], sums[:, -1, -1], lowest, highest)
        shaped: list[Any] = [part.reshape(*shape, *part.shape[1:]) for part in parts]
        return Statistics(*shaped)

    def check_arms_can_be_fitted(self) -> None:
        """Name the first column or arm that keeps least squares from having one answer."""
        if not self.rows:
            raise InputError(
                "the log has no outcomes yet" + ": all are pending" * bool(self.pending_rows)
            )
        if len(self.arm_names) < 2:
            raise InputError(
                f"at least 2 arms are needed, but the log has {listed(self.arm_names) or 'none'}"
            )
        terms, gram = len(self.term_names), np.asarray(self.totals.gram)
        for name, count in zip(self.arm_names, self.totals.counts, strict=True):
            if count <= terms:
                raise InputError(
                    f"arm {name!r} has too few rows: {count:.0f}, where {terms} terms need "
                    f"{terms + 1}"
                )
        check_independent(gram.sum(0), self.term_names, "the log")
        for name, own in zip(self.arm_names, gram, strict=True):
            check_independent(own, self.term_names, f"arm {name!r}")

    def to_frame(self) -> "pd.DataFrame":
        """Columns ``batch``, ``arm`` and ``reward``, then every term but the intercept."""
        import pandas as pd

        frame = pd.DataFrame(self.contexts, columns=list(self.term_names))
        frame = frame.drop(columns="intercept", errors="ignore")
        frame.insert(0, "reward", self.rewards, allow_duplicates=True)
        frame.insert(0, "arm", np.array(self.arm_names)[self.arms], allow_duplicates=True)
        frame.insert(0, "batch", np.array(self.batch_names)[self.batches], allow_duplicates=True)
        return frame


def default_term_names(contexts: np.ndarray) -> list[str]:
    names = [f"x{index}" for index in range(contexts.shape[1])]
    return ["intercept", *names[1:]] if (contexts[:, 0] == 1).all() else names


def arm_places(arms: Any, names: Sequence[str] | None) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's place among the arms, and the arms' names."""
    values = np.asarray(arms)
    if values.dtype.kind == "f":
        check_numbers("arms", values)
        values = values.astype(int) if (values % 1 == 0).all() else values
    if values.dtype.kind == "O" and any(value is None or value != value for value in values):
        raise InputError("arms has missing values")
    labels, places = np.unique(
        values.astype(str) if values.dtype.kind == "O" else values, return_inverse=True
    )
    found = [str(label) for label in labels]
    if names is None:
        return places, tuple(found)
    known = tuple(str(name) for name in names)
    # Where the arms are themselves numbered, a number is always a label.
    if values.dtype.kind in "iu" and not any(name.lstrip("-").isdigit() for name in known):
        check_numbers("arms", values, at_least=0, below=len(known))
        return values.astype(int), known
    for label in found:
        if label not in known:
            raise unknown("arm", label, known)
    return np.array([known.index(label) for label in found], int)[places], known
