"""Reading the columns that make a log, for every row of a table."""

import csv
import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxstop.app.files import blanks, coding, people, reward_columns
from jaxstop.app.files.categories import Coded
from jaxstop.app.files.table import Sheet, spell
from jaxstop.app.files.values import (
    Labels,
    NumberReader,
    check_no_lookalikes,
    distinct_values,
    read_identifiers,
    read_labels,
    sort_labels,
)
from jaxstop.base.checks import InputError, listed, unknown
from jaxstop.logs.log import MAX_ARMS
from jaxstop.logs.provenance import LastBatch, Roster
from jaxstop.show.notice import Notice
from jaxstop.show.phrases import setting

UNIT_COLUMN, RETIRED_ARMS = "unit_column", "retired_arms"
"""The columns by which assigned rows tell later calls who the people are, and which arms closed."""


class Names(NamedTuple):
    """The columns that a log is read from."""

    arm: str
    reward: str
    contexts: list[str]
    batch: str | None
    counts: str | None
    probability: str | None
    unit: str | None
    sd: str | None = None
    variance: str | None = None

    @property
    def spread(self) -> str | None:
        return self.variance if self.sd is None else self.sd

    @property
    def all(self) -> list[str]:
        optional = (self.batch, self.counts, self.spread, self.probability, self.unit)
        return [self.arm, self.reward, *self.contexts, *(n for n in optional if n is not None)]


class Rows(NamedTuple):
    """Every row of a table, complete or not. What is missing is NaN, or −1 among places."""

    batches: Labels
    arms: Labels
    rewards: np.ndarray
    contexts: list[Coded]
    counts: np.ndarray | None
    scatter: np.ndarray | None
    """With it, a reward is the mean of its row's units. Without it, it is their sum."""
    units: np.ndarray | None
    probabilities: np.ndarray | None
    notes: list[Notice]

    @property
    def weights(self) -> np.ndarray:
        if self.counts is None:
            return np.broadcast_to(1.0, len(self.rewards))
        return np.nan_to_num(self.counts, nan=1)


def unit_column(table: Sheet) -> str | None:
    """The column of people that earlier assignments went by."""
    named = read_labels(table, UNIT_COLUMN).names if table.places(UNIT_COLUMN) else []
    if len(named) > 1:
        raise InputError(
            f"{UNIT_COLUMN!r} names the columns {listed(named)}: choose one ({setting('unit')})"
        )
    return next(iter(named), None)


def last_batch(table: Sheet, rows: Rows) -> LastBatch:
    (names, arms), unoffered, retired = rows.arms, None, None
    is_last = rows.batches.places == rows.batches.places.max(initial=0)
    if rows.probabilities is not None:
        has_column = list(reward_columns.probability_columns(table, names))
        is_new = ~np.isin(range(len(names)), has_column) & ~np.isin(range(len(names)), arms)
        unoffered = (rows.probabilities[is_last] == 0).all(0) & ~is_new
    if table.places(RETIRED_ARMS):
        lists = read_labels(table, RETIRED_ARMS, ["NA"])
        last = [lists.names[place] for place in np.unique(lists.places[is_last]) if place >= 0]
        named = {arm for line in csv.reader(last) for arm in line}
        retired = tuple(arm for arm in names if {arm, f"{arm}.0"} & named)
    given = is_last & (arms >= 0)
    return LastBatch(np.bincount(arms[given], rows.weights[given], len(names)), unoffered, retired)


def check_columns(table: Sheet, names: Names, batch_was_named: bool) -> None:
    for name in names.all:
        if name == names.batch and not batch_was_named and not table.places(name):
            raise InputError(
                f"{unknown('column', name, table.header)}. Name the batch column "
                f"({setting('batch')}), or cut "
                f"the rows into batches ({setting('batch_size')})."
            )
        table.column(name)
    # People may be told apart by a column that also serves otherwise, such as the day.
    exclusive = names._replace(unit=None).all
    for name in exclusive:
        if sum(table.places(name) == table.places(other) for other in exclusive) > 1:
            raise InputError(f"column {name!r} is given twice: it can serve only one purpose")


def read_rows(
    table: Sheet,
    names: Names,
    batches: Labels,
    arm_names: Sequence[Hashable] | None,
    declared: Mapping[str, coding.Column],
    decimal: str | None,
    missing_codes: Sequence[float],
) -> Rows:
    numeric = [names.reward, *names.contexts, *filter(None, [names.counts, names.spread])]
    reader, arms = NumberReader(table, numeric, decimal), _read_arms(table, names.arm, arm_names)
    are_totals = names.counts is not None and names.spread is None
    rewards, notes = reward_columns.read_rewards(
        reader, names.reward, are_totals and not names.unit
    )
    contexts = [coding.read_column(reader, name, declared.get(name)) for name in names.contexts]
    propensities = reward_columns.read_probabilities(table, names.probability, arms, decimal)
    if arm_names is None:
        check_no_lookalikes(table, names.arm, arms.names)
    numbers = {names.reward: rewards} if names.counts is None else {}
    for column, values in contexts:
        if column.levels is None:
            numbers[column.name] = values
        elif column.name not in declared:
            check_no_lookalikes(table, column.name, column.levels)
    for name, values in numbers.items():
        if missing_codes:
            values[np.isin(values, missing_codes)] = np.nan
        blanks.check_no_code(table, name, values)
    counts = None if names.counts is None else reward_columns.read_counts(reader, names.counts)
    scatter = None
    if counts is not None and names.spread is not None:
        scatter = reward_columns.read_scatter(reader, names.spread, names.sd is None, counts)
        rewards = np.where(counts == 0, 0, rewards)  # No units have no mean, and await none.
    units = None if names.unit is None else read_identifiers(table, names.unit)
    return Rows(batches, arms, rewards, contexts, counts, scatter, units, propensities, notes)


def incomplete(
    table: Sheet, names: Names, rows: Rows, pending: np.ndarray, may_drop: bool, may_fill: bool
) -> np.ndarray:
    """The rows that lack a value and are not just waiting for it: an error unless ``may_drop``."""
    gaps = [(names.batch, rows.batches.places < 0), (names.arm, rows.arms.places < 0)]
    gaps += [(column.name, np.isnan(values)) for column, values in rows.contexts if not may_fill]
    if rows.units is not None:
        gaps.append((names.unit, rows.units < 0))
    outcome = (
        (names.counts, rows.counts),
        (names.spread, rows.scatter),
        (names.reward, rows.rewards),
    )
    gaps += [(name, np.isnan(values) & ~pending) for name, values in outcome if values is not None]
    lists = {column.name: "levels" for column, _ in rows.contexts if column.levels is not None}
    lists[names.arm] = "arms"
    for name, missing in () if may_drop else gaps:
        advice = f". Fill them in, or drop such rows ({setting('drop_missing', True)})."
        if name in names.contexts:
            advice = f". Give {setting('fill_contexts', True)}, which keeps those rows."
        if missing.any() and name in lists and "NA" in distinct_values(table, name)[0].to_pylist():
            listing = setting(lists[name])
            advice += f" 'NA' counts as missing, unless it is listed with the rest ({listing})."
        coding.check_complete(table, str(name), missing, advice)
    return functools.reduce(np.logical_or, (missing for _, missing in gaps))


def roster_of(table: Sheet, name: str, rows: Rows, kept: np.ndarray) -> Roster:
    """Each person of the table, as in the latest row. Those with a ``kept`` row get codes."""
    codes, count = np.asarray(rows.units), len(rows.rewards)
    named = np.flatnonzero(codes >= 0)
    latest = np.full(codes.max(initial=-1) + 1, -1)
    np.maximum.at(
        latest, codes[named], (rows.batches.places[named].astype(int) + 1) * count + named
    )
    row, has_rows = latest % max(count, 1), np.bincount(codes[kept], minlength=len(latest)) > 0
    labels = people.spelled(table.column(name).take(row), name)
    if not table.is_as_it_stands(name):
        people.check_none_nearly_match(labels, name)
    return Roster(
        name,
        labels,
        np.where(latest < 0, -1, rows.arms.places[row].astype(int)),
        None if rows.probabilities is None else rows.probabilities[row],
        np.where(has_rows, has_rows.cumsum() - 1, -1),
        table.is_as_it_stands(name),
    )


def arm_labels(arms: Sequence[Hashable]) -> list[str]:
    """The arms that a user lists, in the order that logs keep them."""
    names = [] if isinstance(arms, str) else [spell(label) for label in arms]
    if not 2 <= len(set(names)) == len(names) <= MAX_ARMS or "" in names:
        raise InputError(f"arms must be a list of 2 to {MAX_ARMS} different labels, got {arms!r}")
    return sort_labels(names)


def _read_arms(table: Sheet, name: str, arms: Sequence[Hashable] | None) -> Labels:
    declared = [] if arms is None else arm_labels(arms)
    labels = read_labels(table, name, declared)
    if len(labels.names) > MAX_ARMS:
        raise InputError(
            f"column {name!r} has {len(labels.names):,} different arms; the limit is {MAX_ARMS}"
        )
    if arms is None:
        return labels
    for label in labels.names:
        if label not in declared:
            rows = table.rows_at(labels.places == labels.names.index(label))
            raise InputError(
                f"{unknown('arm', label, declared)}. Correct {rows}, or {setting('arms')}."
            )
    return Labels(declared, np.array([*map(declared.index, labels.names), -1])[labels.places])
