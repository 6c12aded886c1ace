"""Reading the columns that make a log, for every row of a table."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxstop.base.checks import InputError, unknown
from jaxstop.data.log import MAX_ARMS
from jaxstop.files import coding, outcomes, suspect_values
from jaxstop.files.categories import Coded
from jaxstop.files.table import Sheet, spell
from jaxstop.files.values import (
    Labels,
    NumberReader,
    distinct_values,
    lookalikes,
    read_identifiers,
    read_labels,
    sort_labels,
)
from jaxstop.notices.notice import Notice


class Names(NamedTuple):
    """The columns that a log is read from."""

    arm: str
    reward: str
    contexts: list[str]
    batch: str | None
    counts: str | None
    probability: str | None
    unit: str | None

    @property
    def all(self) -> list[str]:
        optional = (self.batch, self.counts, self.probability, self.unit)
        return [self.arm, self.reward, *self.contexts, *(n for n in optional if n is not None)]


class Rows(NamedTuple):
    """Every row of a table, complete or not. What is missing is NaN, or −1 among places."""

    batches: Labels
    arms: Labels
    rewards: np.ndarray
    contexts: list[Coded]
    counts: np.ndarray | None
    units: np.ndarray | None
    probabilities: np.ndarray | None
    notes: list[Notice]

    @property
    def weights(self) -> np.ndarray:
        if self.counts is None:
            return np.ones(len(self.rewards))
        return np.nan_to_num(self.counts, nan=1)

    @property
    def last_assigned(self) -> np.ndarray:
        batches, arms = self.batches.places, self.arms.places
        last = (batches == batches.max(initial=0)) & (arms >= 0)
        return np.bincount(arms[last], self.weights[last], len(self.arms.names))


def check_columns(table: Sheet, names: Names, batch_was_named: bool) -> None:
    for name in names.all:
        if name == names.batch and not batch_was_named and not table.places(name):
            raise InputError(
                f"{unknown('column', name, table.header)}. Name the batch column (--batch), or cut "
                "the rows into batches (--batch-size)."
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
    arm_names: Sequence[Any] | None,
    declared: Mapping[str, coding.Column],
    decimal: str | None,
) -> Rows:
    numeric = [names.reward, *names.contexts, *filter(None, [names.counts])]
    reader, arms = NumberReader(table, numeric, decimal), _read_arms(table, names.arm, arm_names)
    rewards, notes = outcomes.read_rewards(reader, names.reward, names.counts is not None)
    contexts = [coding.read_column(reader, name, declared.get(name)) for name in names.contexts]
    propensities, on_propensities = outcomes.read_probabilities(
        table, names.probability, arms, decimal
    )
    notes += on_propensities + lookalikes("the arms", arms.names)
    if names.counts is None:
        notes += suspect_values.missing_value_codes(table, names.reward, rewards)
    for column, values in contexts:
        if column.levels is None:
            notes += suspect_values.leading_zeros(table, column.name)
            notes += suspect_values.missing_value_codes(table, column.name, values)
    counts = None if names.counts is None else outcomes.read_counts(reader, names.counts)
    units = None if names.unit is None else read_identifiers(table, names.unit)
    return Rows(batches, arms, rewards, contexts, counts, units, propensities, notes)


def incomplete(
    table: Sheet, names: Names, rows: Rows, pending: np.ndarray, may_drop: bool
) -> np.ndarray:
    """The rows that lack a value and are not just waiting for it: an error unless ``may_drop``."""
    gaps = [(names.batch, rows.batches.places < 0), (names.arm, rows.arms.places < 0)]
    gaps += [(column.name, np.isnan(values)) for column, values in rows.contexts]
    if rows.counts is not None:
        gaps.append((names.counts, np.isnan(rows.counts) & ~pending))
    if rows.units is not None:
        gaps.append((names.unit, rows.units < 0))
    gaps.append((names.reward, np.isnan(rows.rewards) & ~pending))
    flags = {column.name: "--levels" for column, _ in rows.contexts if column.levels is not None}
    flags[names.arm] = "--arms"
    for name, missing in () if may_drop else gaps:
        advice = ". Fill them in, or drop such rows (--drop-missing)."
        if missing.any() and name in flags and "NA" in distinct_values(table, name)[0]:
            advice += f" 'NA' counts as missing, unless it is listed with the rest ({flags[name]})."
        coding.check_complete(table, str(name), missing, advice)
    return np.asarray(np.logical_or.reduce([missing for _, missing in gaps]))


def arm_labels(arms: Sequence[Any]) -> list[str]:
    """The arms that a user lists, in the order that logs keep them."""
    names = [] if isinstance(arms, str) else [spell(label) for label in arms]
    if not 2 <= len(set(names)) == len(names) <= MAX_ARMS or "" in names:
        raise InputError(f"arms must be a list of 2 to {MAX_ARMS} different labels, got {arms!r}")
    return sort_labels(names)


def _read_arms(table: Sheet, name: str, arms: Sequence[Any] | None) -> Labels:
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
            raise InputError(f"{unknown('arm', label, declared)}. Correct {rows}, or --arms.")
    return Labels(declared, np.array([*map(declared.index, labels.names), -1])[labels.places])
