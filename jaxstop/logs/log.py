"""A log: the units of one experiment, in double precision and in batch order."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import numpy.typing as npt
from jaxtyping import Float, Integer

from jaxstop.base.checks import InputError, check_numbers, listed, unknown
from jaxstop.base.machine import check_fits
from jaxstop.logs import grouping, people
from jaxstop.logs.arrays import arm_places, default_term_names
from jaxstop.logs.grouping import blocks, columns_at, fitted
from jaxstop.logs.provenance import Column, LastBatch, Roster
from jaxstop.logs.summaries import Looks
from jaxstop.maths.regression import check_independent, generalised_inverse, inverse
from jaxstop.maths.statistics import Statistics
from jaxstop.show.notice import Notice, notice
from jaxstop.show.phrases import setting

if TYPE_CHECKING:
    import pandas as pd

MAX_ARMS = 100
MAX_TERMS = 200
MAX_BATCH_CELLS = 50_000_000
"""The most numbers (batches × arms × terms²) that a batch-by-batch analysis may hold."""
_WORTH_SORTING = 2**19
"""A sample of this many rows stands for any more."""
_ALWAYS_BY_ROW = ("contexts", "arms", "rewards", "batches")
_BY_ROW = (*_ALWAYS_BY_ROW, "counts", "units", "probabilities", "row_numbers", "unserved")


@dataclasses.dataclass(frozen=True, eq=False)
class Log:
    """The rows of an experiment's batches whose outcomes are all in, as arrays.

    Build one with :meth:`from_arrays` or :func:`read_log`.

    >>> import jaxstop as js
    >>> log = js.Log.from_arrays([[1.0]] * 4, ["a", "b", "a", "b"], [1, 2, 3, 6], [1, 1, 2, 2])
    >>> log.coefficients.round(6).tolist()
    [[2.0], [4.0]]
    """

    contexts: Float[np.ndarray, "rows d"]  # with the intercept
    arms: Integer[np.ndarray, " rows"]  # places in `arm_names`
    rewards: Float[np.ndarray, " rows"]
    batches: Integer[np.ndarray, " rows"]  # places in `batch_names`, never falling
    arm_names: tuple[str, ...]
    term_names: tuple[str, ...]
    batch_names: tuple[str, ...]
    _: dataclasses.KW_ONLY
    counts: np.ndarray | None = None
    """How many units each row stands for. A summary is two rows with its mean and its spread."""
    units: np.ndarray | None = None
    """A code from 0 for each row's person, where one person may have many rows."""
    probabilities: np.ndarray | None = None
    """Every arm's logged propensity, as (rows, K); NaN where unknown. They are not checked."""
    row_numbers: np.ndarray | None = None
    """Each row's number in the user's file."""
    unserved: np.ndarray | None = None
    """As (rows, K), where an arm has no rows at this row's level, which has lost its term."""
    looks: Looks | None = None
    """Running totals in which earlier outcomes changed. The rows then hold the last of them."""

    # Nothing below enters an estimate.
    dropped_rows: int = 0
    awaited: Mapping[str, int] = dataclasses.field(default_factory=dict)
    """Every batch that was assigned, in order, with the number of outcomes that it still lacks."""
    with_early_outcomes: "Log | None" = None
    """The log that the policy learns from, if it has rows of batches that await others."""
    blanks_are_pending: bool = True
    """False if the empty rewards could as well stand for a value, or for lost outcomes."""
    notes: tuple[Notice, ...] = ()
    coding: tuple[Column, ...] | None = None
    """How a table's columns became terms, so that later units are coded alike."""
    cap: float | None = None
    """What larger rewards were lowered to."""
    roster: Roster | None = None
    last_batch: LastBatch | None = None

    def replace(self, **changes: Any) -> Self:
        """The log with some of its fields changed."""
        return dataclasses.replace(self, **changes)

    def noting(self, *notes: Notice) -> Self:
        return self.replace(notes=(*self.notes, *notes))

    @classmethod
    def from_arrays(
        cls,
        contexts: npt.ArrayLike,
        arms: npt.ArrayLike,
        rewards: npt.ArrayLike,
        batches: npt.ArrayLike,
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
        rows = x[order], places[order], np.asarray(rewards, float)[order], batch_places[order]
        labels = tuple(f"{number:.15g}" for number in numbers)
        return cls(*rows, names, tuple(term_names or default_term_names(x)), labels)

    def __post_init__(self) -> None:
        limits = ("arms", self.arm_names, MAX_ARMS), ("terms", self.term_names, MAX_TERMS)
        for what, names, most in limits:
            if len(names) > most:
                raise InputError(f"the log has {len(names):,} {what}; the limit is {most}")
            if len(set(names)) < len(names):
                raise InputError(f"two {what} share a name: {listed(names, 20)}")
        if len(self.term_names) != (terms := self.contexts.shape[1]):
            raise InputError(f"{len(self.term_names)} term names were given for {terms} terms")

    def __repr__(self) -> str:
        batches = len(self.batch_names)
        return (
            f"Log({self.rows:,} rows, {batches} batch{'es' * (batches != 1)}, arms "
            f"{listed(self.arm_names)}, terms {listed(self.term_names)})"
        )

    @property
    def rows(self) -> int:
        """The number of units. With ``counts``, the arrays are shorter than that."""
        return len(self.rewards) if self.counts is None else int(self.counts.sum())

    @functools.cached_property
    def weights(self) -> np.ndarray:
        return np.ones(len(self.rewards)) if self.counts is None else self.counts

    @property
    def pending_batches(self) -> tuple[str, ...]:
        """The batches that await outcomes, and so do not count yet."""
        return tuple(label for label, lacking in self.awaited.items() if lacking)

    @property
    def pending_rows(self) -> int:
        """The outcomes that are not in yet."""
        return sum(self.awaited.values())

    @property
    def retired(self) -> tuple[str, ...] | None:
        """The arms that the last batch names as retired, if it has that column."""
        return self.last_batch and self.last_batch.retired

    @property
    def unoffered(self) -> np.ndarray | None:
        """Which arms had the logged propensity 0 throughout the last batch."""
        if self.last_batch or self.probabilities is None or not self.rows:
            return self.last_batch and self.last_batch.unoffered
        return np.asarray((self.probabilities[-self.batch_lengths[-1] :] == 0).all(0))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of arms and of terms."""
        return len(self.arm_names), len(self.term_names)

    @functools.cached_property
    def batch_sizes(self) -> np.ndarray:
        """The units in each batch."""
        if self.counts is None:
            return self.batch_lengths
        return np.bincount(self.batches, self.counts, len(self.batch_names)).astype(int)

    @functools.cached_property
    def batch_lengths(self) -> np.ndarray:
        """The places that each batch takes in the arrays."""
        return np.diff(np.searchsorted(self.batches, np.arange(len(self.batch_names) + 1)))

    @functools.cached_property
    def varying(self) -> np.ndarray:
        """Which terms are not constant."""
        return np.asarray((self.contexts != self.contexts[:1]).any(0))

    @functools.cached_property
    def term_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each term's mean and standard deviation over the units."""
        means, squares = self.weights @ self.contexts / self.rows, np.zeros(self.shape[1])
        for rows in blocks(len(self.arms)):
            squares += self.weights[rows] @ (self.contexts[rows] - means) ** 2
        return means, np.sqrt(squares / self.rows)

    @functools.cached_property
    def digest(self) -> str:
        """A fingerprint, in hex, of the units' arms, rewards and contexts, in whatever order."""
        names = (hashlib.sha256(name.encode()).digest()[:8] for name in self.arm_names)
        arms, total = np.frombuffer(b"".join(names), "<u8"), 0
        for rows in blocks(len(self.arms)):
            hashes = arms[self.arms[rows]]
            # Standardising leaves rounding errors that depend on the order of the rows.
            terms = (self.contexts[rows, term].round(6) for term in np.argsort(self.term_names))
            for values in (self.rewards[rows], *terms):
                hashes ^= np.add(values, 0, dtype=float).view(np.uint64)  # It turns −0 into 0.
                for _ in range(2):
                    hashes ^= hashes >> np.uint64(32)
                    hashes *= np.uint64(0x9E3779B97F4A7C15)
            if self.counts is not None:
                hashes *= self.counts[rows].astype(np.uint64)
            total += int(hashes.sum())
        return f"{total % 2**64:016x}"

    @functools.cached_property
    def is_binary(self) -> bool:
        return bool(((self.rewards == 0) | (self.rewards == 1)).all())

    @property
    def pooling_arms(self) -> np.ndarray:
        """Which arms take the pooled variance: those with only 0s or only 1s, among 0/1 rewards."""
        totals = self.totals
        can_pool = self.is_binary and bool(totals.squares.any())
        return np.asarray(totals.lowest == totals.highest) & can_pool

    @property
    def noise_variances(self) -> np.ndarray:
        """Each arm's σ²: RSS / (N − d), of its own rows or, for :attr:`pooling_arms`, of all."""
        rss = np.asarray(self.totals.squares)
        freedom = np.maximum(np.asarray(self.totals.counts) - self.shape[1], 0)
        pooled = rss.sum() / max(freedom.sum(), 1)
        return np.where(self.pooling_arms, pooled, rss / np.maximum(freedom, 1))

    @property
    def unvarying_arms(self) -> list[str]:
        """The arms whose noise is unknown, because their fit meets all their rows exactly."""
        exact = (self.totals.counts > 0) & (self.totals.squares == 0) & ~self.pooling_arms
        return [self.arm_names[arm] for arm in np.flatnonzero(exact)]

    @property
    def reading_warnings(self) -> list[Notice]:
        return [*self.notes, *[rows_dropped(self.dropped_rows)] * bool(self.dropped_rows)]

    @property
    def standardised(self) -> dict[str, dict[str, float]]:
        """The centre and the scale of each term that was standardised."""
        scaled = (own for own in self.coding or () if (own.centre, own.scale) != (0, 1))
        return {own.name: {"centre": own.centre, "scale": own.scale} for own in scaled}

    def arm_index(self, name: object) -> int:
        if str(name) not in self.arm_names:
            raise unknown("arm", str(name), self.arm_names)
        return self.arm_names.index(str(name))

    def first(self, batches: int) -> Self:
        """The log as it stood after its first ``batches`` batches."""
        earlier = self.taking(self.batches < batches)
        if self.looks is not None:
            looks = self.looks.first(batches)
            earlier = earlier.replace(looks=looks, **looks.columns(looks.last_spread_out()))
        later = dict.fromkeys(("with_early_outcomes", "last_batch"))
        return earlier.replace(batch_names=self.batch_names[:batches], awaited={}, **later)

    def in_canonical_order(self) -> Self:
        """Rows sorted by their values within a batch, so that seeded draws ignore row order."""
        return self.taking(np.lexsort((self.arms, self.rewards, *self.contexts.T, self.batches)))

    def taking(self, rows: np.ndarray | slice) -> Self:
        """The chosen rows, which must stay in batch order."""
        columns = {name: getattr(self, name) for name in _BY_ROW}
        taken = {name: column[rows] for name, column in columns.items() if column is not None}
        return self.replace(**taken)

    def typical_contexts(self, count: int) -> np.ndarray:
        """``count`` rows that stand for all contexts, whatever order the log's rows are in."""
        contexts, weights, random = self.contexts, self.weights, np.random.default_rng(0)
        mixing = random.standard_normal(self.shape[1])
        if self.counts is None and len(contexts) > _WORTH_SORTING:
            rows = np.sort(random.integers(len(contexts), size=_WORTH_SORTING))
            contexts, weights = columns_at(contexts, rows).T, weights[rows]
        order = np.argsort(contexts @ (mixing / (np.abs(contexts).max(0) + 1e-300)))
        ranks = (np.arange(count) + 0.5) * weights.sum() / count
        return contexts[order[np.searchsorted(weights[order].cumsum(), ranks, "right")]]

    @functools.cached_property
    def coefficients(self) -> np.ndarray:
        """Each arm's fit to the whole log, as (K, d); the shortest such fit if it has several."""
        return grouping.fits_by_group(self._contexts_and(self.rewards), self.arms, self.shape[0])

    def _contexts_and(self, last: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Some rows as (d + 1, rows), scaled so that sums of their products count every unit."""

        def columns(rows: np.ndarray) -> np.ndarray:
            values = np.vstack([columns_at(self.contexts, rows), last[rows]])
            return values if self.counts is None else values * np.sqrt(self.counts[rows])

        return columns

    @functools.cached_property
    def residuals(self) -> np.ndarray:
        residuals = self.rewards - fitted(self.contexts, self.arms, self.coefficients)
        largest = np.zeros((2, len(self.arm_names)))
        np.maximum.at(largest[0], self.arms, np.abs(residuals))
        np.maximum.at(largest[1], self.arms, np.abs(self.rewards))
        # What an exact fit leaves is rounding, which must not pass for a tiny variance.
        if (is_exact := largest[0] <= 1e-13 * largest[1]).any():
            residuals[is_exact[self.arms]] = 0
        return residuals

    @functools.cached_property
    def totals(self) -> Statistics:
        """The whole log's sufficient statistics around :attr:`coefficients`."""
        return self._sums(self.residuals, self.arms, (len(self.arm_names),))

    @functools.cached_property
    def inverse_grams(self) -> np.ndarray:
        return inverse(np.asarray(self.totals.gram))

    def batch_fits(self) -> np.ndarray:
        """Each batch's own least-squares fit, as (batches, K, d); NaN where it has none."""
        inverses, ranks = generalised_inverse(np.asarray(self.batch_statistics.gram))
        fits = self.coefficients + np.einsum("tkij,tkj->tki", inverses, self.batch_statistics.score)
        return np.where(ranks[..., None] == self.shape[1], fits, np.nan)

    @functools.cached_property
    def batch_statistics(self) -> Statistics:
        """Each batch's own sufficient statistics around :attr:`coefficients`, batches first."""
        (arms, terms), batches = self.shape, len(self.batch_names)
        if batches * arms * terms**2 > MAX_BATCH_CELLS:
            raise InputError(
                f"{batches:,} batches with {arms} arms and {terms} terms are too many to follow. "
                f"Is the batch column an ID? Give {setting('batch_size')} or {setting('period')}."
            )
        if self.looks is None:
            return self._sums(self.residuals, self.batches * arms + self.arms, (batches, arms))
        # Each look holds all units so far, and what it adds to the sums may be negative.
        so_far = self.replace(**self.looks.columns(self.looks.totals))
        residuals = so_far.rewards - fitted(so_far.contexts, so_far.arms, self.coefficients)
        sums = so_far._sums(residuals, so_far.batches * arms + so_far.arms, (batches, arms))
        return Statistics._make([*(np.diff(own, axis=0, prepend=0) for own in sums[:4]), *sums[4:]])

    @functools.cached_property
    def visits(self) -> people.Visits:
        return people.Visits.of(np.asarray(self.units), self.batches, len(self.batch_names))

    @functools.cached_property
    def design_effects(self) -> np.ndarray | None:
        """By how much people with many rows multiply each arm's variance, as (batches, K)."""
        if self.units is None:
            return None
        columns = [np.ones(len(self.arms)), *self.contexts.T, self.residuals]
        return self.visits.design_effects(columns, self.weights, self.arms, self.batch_statistics)

    def _sums(
        self, residuals: np.ndarray, groups: np.ndarray, shape: tuple[int, ...]
    ) -> Statistics:
        count = int(np.prod(shape))
        sums = grouping.products_by_group(self._contexts_and(residuals), groups, count)
        lowest, highest = np.full(count, np.inf), np.full(count, -np.inf)
        np.minimum.at(lowest, groups, self.rewards)
        np.maximum.at(highest, groups, self.rewards)
        units = np.bincount(groups, self.counts, count).astype(float)
        parts = units, sums[:, :-1, :-1], sums[:, -1, :-1], sums[:, -1, -1], lowest, highest
        return Statistics._make(part.reshape(*shape, *part.shape[1:]) for part in parts)

    def _check_blanks_are_late(self) -> None:
        """Late outcomes lie in the last batches. Blanks all over a log mean something else."""
        waits = np.array([lacking > 0 for lacking in self.awaited.values()], bool)
        overtaken = waits[: np.flatnonzero(~waits).max(initial=0)].sum()
        is_spread = overtaken > max(2, len(waits) / 10) and not self.blanks_are_pending
        if is_spread or (self.with_early_outcomes and not self.rows):
            confirm = f", or give {setting('as_is')} with the rewards' column" if self.rows else ""
            raise InputError(
                f"{self.pending_rows:,} rewards are empty, in {waits.sum():,} of {len(waits):,} "
                f"batches. If a blank means a value, give it ({setting('missing_as', 0)}). If it "
                f"is lost, give {setting('drop_missing', True)}. If it is late, wait{confirm}."
            )

    def check_arms_can_be_fitted(self) -> None:
        """Name the first column or arm that keeps least squares from having one answer."""
        self._check_blanks_are_late()
        (arms, terms), pending = self.shape, ": all are pending" * bool(self.pending_rows)
        if not self.rows:
            raise InputError(f"the log has no outcomes yet{pending}")
        if arms < 2:
            raise InputError(f"at least 2 arms are needed, but the log has {self.arm_names[0]!r}")
        # The checks fit all arms at once, and hold a few copies of that fit's covariance.
        check_fits("coefficients", arms * terms, 32 * arms * terms, "Use fewer contexts or arms.")
        gram = np.asarray(self.totals.gram)
        for name, count in zip(self.arm_names, self.totals.counts, strict=True):
            if count <= terms:
                needs = f"where {terms} terms need {terms + 1}"
                raise InputError(f"arm {name!r} has too few rows: {count:.0f}, {needs}")
        for arm, term in np.argwhere(np.diagonal(gram, 0, 1, 2) == 0):
            if self.coding and (level := self.term_names[term]).endswith("]"):
                raise InputError(
                    f"arm {self.arm_names[arm]!r} has no rows at the level {level!r}, so that term "
                    f"is constant there: wait for some, or leave it out ({setting('levels')})"
                )
        check_independent(gram.sum(0), self.term_names, "the log")
        for name, arm_gram in zip(self.arm_names, gram, strict=True):
            check_independent(arm_gram, self.term_names, f"arm {name!r}")

    def to_frame(self) -> "pd.DataFrame":
        """Columns ``batch``, ``arm`` and ``reward``, then every term but the intercept.

        Totals add ``count``, and their reward is the number of successes. Other summaries add
        ``count`` and ``sd``. People add ``unit``.
        """
        import pandas as pd

        terms = pd.DataFrame(self.contexts, columns=list(self.term_names))
        first = {
            "batch": np.array(self.batch_names)[self.batches],
            "arm": np.array(self.arm_names)[self.arms],
            "reward": self.rewards * self.weights if self.is_binary else self.rewards,
        }
        optional = {"count": self.counts, "unit": self.units}
        last = {name: own.astype(int) for name, own in optional.items() if own is not None}
        if self.counts is not None and not self.is_binary:
            last["sd"] = np.zeros(len(self.counts))
        terms = terms.drop(columns="intercept", errors="ignore")
        return pd.concat([pd.DataFrame(first), terms, pd.DataFrame(last, terms.index)], axis=1)


@notice()
def rows_dropped(count: int) -> str:
    return f"{count:,} rows with a missing value were dropped."
