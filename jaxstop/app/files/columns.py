"""Reading the columns that make a log, for every row of a table."""

import csv
import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxstop.app.files import blanks, coding, people, reward_columns
from jaxstop.app.files.propensities import probability_columns, read_propensities
from jaxstop.app.files.table import Sheet
from jaxstop.app.files.values import (
    Labels,
    NumberReader,
    check_no_lookalikes,
    label_list,
    read_identifiers,
    read_labels,
    sort_labels,
)
from jaxstop.base.checks import InputError, check_number, listed, unknown
from jaxstop.logs.arrays import renumbered
from jaxstop.logs.log import MAX_ARMS, Log
from jaxstop.logs.provenance import LastBatch, Roster
from jaxstop.logs.summaries import Summaries
from jaxstop.show.notice import notice
from jaxstop.show.phrases import setting

UNIT_COLUMN, RETIRED_ARMS = "unit_column", "retired_arms"
"""The columns by which assigned rows tell later calls who the people are, and which arms closed."""


class Names(NamedTuple):
    """The columns that a log is read from."""

    arm: str
    reward: str
    batch: str | None
    counts: str | None
    sd: str | None
    variance: str | None
    probability: str | None
    unit: str | None
    contexts: list[str]

    @property
    def all(self) -> list[str]:
        return [*(name for name in self[:-1] if name is not None), *self.contexts]


def unit_column(table: Sheet) -> str | None:
    """The column of people that earlier assignments went by."""
    named = read_labels(table, UNIT_COLUMN).names if table.places(UNIT_COLUMN) else []
    if len(named) > 1:
        raise InputError(f"{UNIT_COLUMN!r} names {listed(named)}: choose one ({setting('unit')})")
    return next(iter(named), None)


def check_columns(table: Sheet, names: Names) -> None:
    # People may be told apart by a column that also serves otherwise, such as the day.
    exclusive = [table.places(name) for name in names._replace(unit=None).all]
    for name in names.all:
        if name == names.batch == "batch" and not table.places(name):
            raise InputError(
                f"{unknown('column', name, table.header)}. Name the batch column "
                f"({setting('batch')}), or cut the rows into batches ({setting('batch_size')})."
            )
        table.column(name)
        if exclusive.count(table.places(name)) > 1:
            raise InputError(f"column {name!r} is given twice: it can serve only one purpose")


def arm_labels(arms: Sequence[Hashable]) -> list[str]:
    """The arms that a user lists, in the order that logs keep them."""
    return sort_labels(label_list("arms", arms))


def _read_arms(table: Sheet, name: str, arms: Sequence[Hashable] | None) -> Labels:
    declared = [] if arms is None else arm_labels(arms)
    labels = read_labels(table, name, declared)
    if (count := len(labels.names)) > MAX_ARMS:
        raise InputError(f"column {name!r} has {count:,} different arms; the limit is {MAX_ARMS}")
    if arms is None:
        check_no_lookalikes(table, name, labels.names)
        return labels
    for label in sorted(set(labels.names) - set(declared)):
        advice = f"Correct {table.rows_at(labels.having(label))}, or {setting('arms')}."
        raise InputError(f"{unknown('arm', label, declared)}. {advice}")
    return Labels(declared, labels.by_row(map(declared.index, labels.names)))


class Rows:
    """Every row of a table, complete or not. What is missing is NaN, or −1 among places.

    With a ``scatter``, a reward is the mean of its row's units. Without one, it is their sum.
    """

    def __init__(
        self,
        table: Sheet,
        names: Names,
        batches: Labels,
        arms: Sequence[Hashable] | None,
        declared: Mapping[str, coding.Column],
        decimal: str | None,
        missing_codes: np.ndarray,
    ) -> None:
        self.table, self.names, self.batches = table, names, batches
        self.arms, spread = _read_arms(table, names.arm, arms), names.sd or names.variance
        numeric = [names.reward, *names.contexts, *filter(None, [names.counts, spread])]
        reader = NumberReader(table, numeric, decimal)
        are_successes = bool(names.counts) and not (spread or names.unit)
        self.rewards, self.notes = reward_columns.read_rewards(reader, names.reward, are_successes)
        self.contexts = [coding.read_column(reader, n, declared.get(n)) for n in names.contexts]
        for column, values in [(coding.Column(names.reward), self.rewards), *self.contexts]:
            if column.levels is None and not (are_successes and values is self.rewards):
                blanks.remove_codes(table, column.name, values, missing_codes)
            elif column.name not in declared:
                check_no_lookalikes(table, column.name, column.levels or ())
        self.propensities = read_propensities(table, names.probability, self.arms, decimal)
        self.counts = reward_columns.read_counts(reader, names.counts) if names.counts else None
        self.units = read_identifiers(table, names.unit) if names.unit else None
        self.scatter = None
        if self.counts is not None and spread:
            self.scatter = reward_columns.read_scatter(reader, spread, not names.sd, self.counts)
            self.rewards[self.counts == 0] = 0  # No units have no mean, and await none.

    def sort_out(self, missing_as: float | None, may_drop: bool, may_fill: bool) -> np.ndarray:
        """Mark the rows that are ``pending`` or ``dropped``, and return the rest.

        Every blank reward is pending, unless the user has said what it means. Then only those are
        that lie after the last batch with an outcome.
        """
        table, names, batches, blank = self.table, self.names, self.batches, np.isnan(self.rewards)
        is_explained = may_drop or missing_as is not None
        last = batches.places.max(initial=-1, where=~blank) if is_explained else -1
        pending = blank & (batches.places > last)
        if missing_as is not None:
            check_number("missing_as", missing_as)
            blanks.check_no_batch_is_late(table, names.reward, batches, blank, pending)
            self.rewards[blank & ~pending] = missing_as
        gaps = [(names.batch, batches.places < 0), (names.arm, self.arms.places < 0)]
        gaps += [(own.name, np.isnan(values)) for own, values in self.contexts if not may_fill]
        gaps += [] if self.units is None else [(names.unit, self.units < 0)]
        outcomes = {names.counts: self.counts, names.sd or names.variance: self.scatter}
        for name, values in (outcomes | {names.reward: self.rewards}).items():
            gaps += [] if values is None else [(name, np.isnan(values) & ~pending)]
        for name, missing in () if may_drop else gaps:
            advice = f". Fill them in, or drop such rows ({setting('drop_missing', True)})."
            if name in names.contexts:
                advice = f". Give {setting('fill_contexts', True)}, which keeps those rows."
            if missing.any() and "NA" in read_labels(table, str(name), ["NA"]).names:
                lists = f"{setting('levels')} or {setting('arms')}"
                advice += f" 'NA' counts as missing, unless {lists} lists it."
            coding.check_complete(table, str(name), missing, advice)
        self.dropped = functools.reduce(np.logical_or, (missing for _, missing in gaps))
        self.pending = pending & ~self.dropped
        return np.asarray(~pending & ~self.dropped)

    def facts(self) -> dict[str, Any]:
        """The fields of a log that tell of the whole table, and not of the rows that count."""
        masks = self.pending, ~self.dropped
        lacking, assigned = (self.batches.tally(mask, self.counts) for mask in masks)
        is_partial = ((lacking > 0) & (lacking < assigned)).any() or assigned.max(initial=0) < 10
        lost = self.dropped if self.counts is None else self.counts[self.dropped]
        return {
            "awaited": dict(zip(self.batches.names, map(int, lacking), strict=True)),
            "dropped_rows": int(np.nan_to_num(lost, nan=1).sum()),
            "blanks_are_pending": not is_partial or self.table.is_as_it_stands(self.names.reward),
            "last_batch": self._last_batch(),
        }

    def _last_batch(self) -> LastBatch:
        (names, arms), unoffered, retired = self.arms, None, None
        is_last = self.batches.places == self.batches.places.max(initial=0)
        if self.propensities is not None:
            is_known = self.arms.tally(arms >= 0) > 0
            is_known[list(probability_columns(self.table, names))] = True
            unoffered = (self.propensities[is_last] == 0).all(0) & is_known
        if self.table.places(RETIRED_ARMS):
            last = read_labels(self.table.taking(is_last), RETIRED_ARMS, ["NA"]).names
            named = {arm for line in csv.reader(last) for arm in line}
            retired = tuple(arm for arm in names if {arm, f"{arm}.0"} & named)
        return LastBatch(self.arms.tally(is_last, self.counts).astype(float), unoffered, retired)

    def as_log(self, chosen: np.ndarray) -> tuple[Log, list[coding.Coded]]:
        """The log of the ``chosen`` rows without its contexts, and the contexts' values in it."""
        labels, places = self.batches
        kept: Any = slice(None)
        # A table that is whole and in order needs no copy.
        if self.counts is not None or not (chosen.all() and (places[1:] >= places[:-1]).all()):
            order = places[chosen].astype(np.min_scalar_type(len(labels))).argsort(kind="stable")
            kept = np.flatnonzero(chosen)[order]
        rewards, counts, notes = self.rewards[kept], None, [*self.table.notes, *self.notes]
        if self.counts is not None:
            totals = Summaries(self.counts, self.rewards, self.scatter)
            if self.scatter is not None:
                totals = reward_columns.from_means(totals.at(kept))
            elif reward_columns.are_successes(self.table, totals, self.names.reward, self.units):
                totals = totals.at(kept)
            else:
                totals = totals._replace(scatter=np.zeros(len(places))).at(kept)
                notes.append(rewards_are_sums(self.names.reward, str(self.names.counts)))
            origins, rewards, counts = totals.as_rows()
            kept = kept[origins]
        used, batches = renumbered(places[kept], len(labels))
        roster = None if self.units is None else self._roster(self.units, kept)
        log = Log(
            contexts=np.broadcast_to(1.0, (len(rewards), 1)),
            arms=self.arms.places[kept].astype(int),
            rewards=rewards,
            batches=batches.astype(int, copy=False),
            arm_names=tuple(self.arms.names),
            term_names=("intercept",),
            batch_names=tuple(labels[place] for place in used),
            counts=counts,
            units=roster and roster.codes[np.asarray(self.units)[kept]],
            probabilities=None if self.propensities is None else self.propensities[kept],
            row_numbers=self.table.row_numbers[kept],
            roster=roster,
            notes=tuple(notes),
        )
        return log, [(column, values[kept]) for column, values in self.contexts]

    def _roster(self, codes: np.ndarray, kept: Any) -> Roster:
        """Each person of the table, as in the latest row. Those with a ``kept`` row get codes."""
        name, named = str(self.names.unit), np.flatnonzero(codes >= 0)
        latest = np.full(codes.max(initial=-1) + 1, -1)
        ranks = (self.batches.places[named].astype(int) + 1) * len(codes) + named
        np.maximum.at(latest, codes[named], ranks)
        row, has_rows = latest % max(len(codes), 1), np.bincount(codes[kept], None, len(latest)) > 0
        labels = people.spelled(self.table.column(name).take(row), name)
        if not (as_is := self.table.is_as_it_stands(name)):
            people.check_none_nearly_match(labels, name)
        arms = np.where(latest < 0, -1, self.arms.places[row].astype(int))
        propensities = None if self.propensities is None else self.propensities[row]
        return Roster(name, labels, arms, propensities, has_rows.cumsum() * has_rows - 1, as_is)


@notice("info")
def rewards_are_sums(reward: str, count: str) -> str:
    return f"{reward!r} was read as a sum over {count!r}, so the effects are on their ratio."
