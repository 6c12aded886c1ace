"""Reading the columns that make a log, for every row of a table."""

import csv
import functools
import types
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxstop.app.files import blanks, coding, people, reward_columns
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
from jaxstop.logs.probabilities import implied
from jaxstop.logs.provenance import LastBatch, Roster
from jaxstop.logs.summaries import Summaries
from jaxstop.show.notice import notice
from jaxstop.show.phrases import setting

UNIT_COLUMN, RETIRED_ARMS = "unit_column", "retired_arms"
"""The columns by which assigned rows tell later calls who the people are, and which arms closed."""


class Request(types.SimpleNamespace):
    """The arguments of ``read_log``, by their names.

    ``batch`` is None only if the rows are cut by size, and ``context`` is a list. ``levels`` holds
    the declared columns' codings, and ``scaled_on`` the units that standardising uses, or 0.
    """

    @property
    def spread(self) -> Any:
        return self.variance if self.sd is None else self.sd

    @property
    def columns(self) -> list[str]:
        """Those that are read, but for the people's, which may also serve otherwise."""
        single = self.arm, self.reward, self.batch, self.count, self.spread, self.probability
        return [*(name for name in single if name is not None), *self.context]

    @property
    def every_column(self) -> list[str]:
        return self.columns if self.unit is None else [*self.columns, self.unit]


def unit_column(table: Sheet) -> str | None:
    """The column of people that earlier assignments went by."""
    named = read_labels(table, UNIT_COLUMN).names if table.places(UNIT_COLUMN) else []
    if len(named) > 1:
        raise InputError(f"{UNIT_COLUMN!r} names {listed(named)}: choose one ({setting('unit')})")
    return next(iter(named), None)


def check_columns(table: Sheet, asked: Request) -> None:
    exclusive = [table.places(name) for name in asked.columns]
    for name in asked.every_column:
        if name == asked.batch == "batch" and not table.places(name):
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

    def __init__(self, table: Sheet, asked: Request, batches: Labels) -> None:
        self.table, self.asked, self.batches = table, asked, batches
        self.arms = _read_arms(table, asked.arm, asked.arms)
        numeric = [asked.reward, *asked.context, *filter(None, [asked.count, asked.spread])]
        reader = NumberReader(table, numeric, asked.decimal)
        are_successes = bool(asked.count) and not (asked.spread or asked.unit)
        self.rewards, self.notes = reward_columns.read_rewards(reader, asked.reward, are_successes)
        self.contexts = [coding.read_column(reader, n, asked.levels.get(n)) for n in asked.context]
        for column, values in [(coding.Column(asked.reward), self.rewards), *self.contexts]:
            if column.levels is None and not (are_successes and values is self.rewards):
                blanks.remove_codes(table, column.name, values, np.ravel(asked.missing_code))
            elif column.name not in asked.levels:
                check_no_lookalikes(table, column.name, column.levels or ())
        self.probability_columns = {
            place: name
            for place, arm in enumerate(self.arms.names)
            if table.places(name := f"probability_{arm}") and not table.is_as_it_stands(name)
        }
        self.propensities = self._read_propensities()
        self.counts = reward_columns.read_counts(reader, asked.count) if asked.count else None
        self.units = read_identifiers(table, asked.unit) if asked.unit else None
        self.scatter = None
        if self.counts is not None and asked.spread:
            spreads = reader.require(asked.spread)
            table.refuse(asked.spread, spreads < 0, "spreads of 0 or more")
            variances = spreads**2 if asked.sd else spreads
            self.scatter = np.where(self.counts <= 1, 0, variances * (self.counts - 1))
            self.rewards[self.counts == 0] = 0  # No units have no mean, and await none.
        self._sort_out()

    def _read_propensities(self) -> np.ndarray | None:
        """As (rows, K). Values stay as they are, be they 0 or above 1, for the checks to report."""
        places, present = range(len(self.arms.names)), self.probability_columns
        if (name := self.asked.probability) is not None:
            given = NumberReader(self.table, [name], self.asked.decimal).require(name)
            return np.where(self.arms.places[:, None] == places, given[:, None], np.nan)
        if not present:
            return None
        reader = NumberReader(self.table, list(present.values()), self.asked.decimal)
        propensities = np.full((len(self.rewards), len(places)), np.nan)
        for place, column in present.items():
            advice = f": correct it, or leave that column unread ({setting('as_is', column)})"
            propensities[:, place] = reader.require(column, advice=advice)
        if len(absent := [place for place in places if place not in present]) == 1:
            propensities[:, absent] = implied(propensities)[:, absent]
        return None if np.isnan(propensities).all() else propensities

    def _sort_out(self) -> None:
        """Mark the rows that are ``pending`` or ``dropped``.

        Every blank reward is pending, unless the user has said what it means. Then only those are
        that lie after the last batch with an outcome.
        """
        table, asked, batches, blank = self.table, self.asked, self.batches, np.isnan(self.rewards)
        is_explained = asked.drop_missing or asked.missing_as is not None
        last = batches.places.max(initial=-1, where=~blank) if is_explained else -1
        pending = blank & (batches.places > last)
        if asked.missing_as is not None:
            check_number("missing_as", asked.missing_as)
            blanks.check_no_batch_is_late(table, asked.reward, batches, blank, pending)
            self.rewards[blank & ~pending] = asked.missing_as
        gaps = [(asked.batch, batches.places < 0), (asked.arm, self.arms.places < 0)]
        gaps += [(own.name, np.isnan(x)) for own, x in self.contexts if not asked.fill_contexts]
        gaps += [] if self.units is None else [(asked.unit, self.units < 0)]
        outcomes = {asked.count: self.counts, asked.spread: self.scatter}
        for name, values in (outcomes | {asked.reward: self.rewards}).items():
            gaps += [] if values is None else [(name, np.isnan(values) & ~pending)]
        for name, missing in () if asked.drop_missing else gaps:
            advice = f". Fill them in, or drop such rows ({setting('drop_missing', True)})."
            if name in asked.context:
                advice = f". Give {setting('fill_contexts', True)}, which keeps those rows."
            if missing.any() and "NA" in read_labels(table, name, ["NA"]).names:
                lists = f"{setting('levels')} or {setting('arms')}"
                advice += f" 'NA' counts as missing, unless {lists} lists it."
            coding.check_complete(table, name, missing, advice)
        self.dropped = functools.reduce(np.logical_or, (missing for _, missing in gaps))
        self.pending = pending & ~self.dropped

    def _last_batch(self) -> LastBatch:
        (names, arms), unoffered, retired = self.arms, None, None
        is_last = self.batches.places == self.batches.places.max(initial=0)
        if self.propensities is not None:
            is_known = self.arms.tally(arms >= 0) > 0
            is_known[list(self.probability_columns)] = True
            unoffered = (self.propensities[is_last] == 0).all(0) & is_known
        if self.table.places(RETIRED_ARMS):
            last = read_labels(self.table.taking(is_last), RETIRED_ARMS, ["NA"]).names
            named = {arm for line in csv.reader(last) for arm in line}
            retired = tuple(arm for arm in names if {arm, f"{arm}.0"} & named)
        return LastBatch(self.arms.tally(is_last, self.counts).astype(float), unoffered, retired)

    def as_log(self, chosen: np.ndarray) -> Log:
        """The log of the ``chosen`` rows, with what the whole table awaits and has lost."""
        (labels, places), asked = self.batches, self.asked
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
            elif reward_columns.are_successes(self.table, totals, asked.reward, self.units):
                totals = totals.at(kept)
            else:
                totals = totals._replace(scatter=np.zeros(len(places))).at(kept)
                notes.append(rewards_are_sums(asked.reward, asked.count))
            origins, rewards, counts = totals.as_rows()
            kept = kept[origins]
        used, batches = renumbered(places[kept], len(labels))
        roster = None if self.units is None else self._roster(self.units, kept)
        masks = self.pending, ~self.dropped
        lacking, assigned = (self.batches.tally(mask, self.counts) for mask in masks)
        is_partial = ((lacking > 0) & (lacking < assigned)).any() or assigned.max(initial=0) < 10
        lost = self.dropped if self.counts is None else self.counts[self.dropped]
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
            dropped_rows=int(np.nan_to_num(lost, nan=1).sum()),
            awaited=dict(zip(labels, map(int, lacking), strict=True)),
            blanks_are_pending=not is_partial or self.table.is_as_it_stands(asked.reward),
            notes=tuple(notes),
            roster=roster,
            last_batch=self._last_batch(),
        )
        read = [(column, values[kept]) for column, values in self.contexts]
        log = coding.with_contexts(log, read, asked.levels, asked.scaled_on, asked.fill_contexts)
        return log if asked.cap is None else reward_columns.capped(log, asked.cap)

    def _roster(self, codes: np.ndarray, kept: Any) -> Roster:
        """Each person of the table, as in the latest row. Those with a ``kept`` row get codes."""
        name, named = self.asked.unit, np.flatnonzero(codes >= 0)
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
