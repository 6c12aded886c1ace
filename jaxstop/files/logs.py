"""``read_log``: a log as people save it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxstop.base.checks import InputError, check_whole, listed, unknown
from jaxstop.data.log import MAX_ARMS, Log
from jaxstop.data.pending import awaiting, pending_among
from jaxstop.files import coding
from jaxstop.files.batch_order import batch_ranks
from jaxstop.files.sheets import Sheet, read_sheet, spell
from jaxstop.files.values import Labels, NumberReader, lookalikes, read_labels, sort_labels

STANDARDISED_ON = 30
"""Standardising uses the first batches that hold this many rows."""


def read_log(
    source: Any,
    *,
    batch: str | None = None,
    batch_size: int | None = None,
    arm: str = "arm",
    reward: str = "reward",
    context: str | Sequence[str] = (),
    arms: Sequence[Any] | None = None,
    levels: Mapping[str, Sequence[Any]] | None = None,
    standardise: bool = False,
    drop_missing: bool = False,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Log:
    """Read a CSV, TSV, xlsx or Parquet file, or a data frame. An intercept is added.

    Args:
        batch: the column of batch labels, ``"batch"`` by default.
        batch_size: instead of ``batch``, cut the rows into batches in the order they stand in.
        context: the columns of contexts: numbers, yes/no, or text categories.
        arms: every arm's label, if some have no rows yet.
        levels: a category's levels by column, the first being the reference.
        standardise: centre and scale numeric contexts as in the first batch.
        drop_missing: leave out and count rows with a missing value, which are otherwise an error.
        date_order: ``"dmy"``, ``"mdy"`` or ``"ymd"``, where the dates do not settle it.
        decimal: ``"."`` or ``","``, where the numbers do not settle it.
    """
    if batch is not None and batch_size is not None:
        raise InputError("give either a batch column or a batch size, not both")
    names = [context] if isinstance(context, str) else list(context)
    wanted = [arm, reward, *names, *([batch or "batch"] if batch_size is None else [])]
    table = read_sheet(source, wanted, encoding, sheet)
    _check_columns(table, wanted, unnamed_batch=batch is None and batch_size is None)
    reader, declared = (
        NumberReader(table, [reward, *names], decimal),
        coding.declare(names, levels or {}),
    )
    batches = _read_batches(table, batch or "batch", batch_size, date_order)
    assigned = _read_arms(table, arm, arms)
    rewards = reader.require(reward, reader.read(reward))
    read = [coding.read_column(reader, name, declared.get(name)) for name in names]

    pending = pending_among(batches.places, np.isnan(rewards), drop_missing)
    gaps = {
        batch or "batch": batches.places < 0,
        arm: assigned.places < 0,
        reward: np.isnan(rewards) & ~pending,
    }
    gaps |= {column.name: np.isnan(values) for column, values in read}
    for name, missing in () if drop_missing else gaps.items():
        coding.check_complete(
            table, name, missing, ". Fill them in, or drop such rows (--drop-missing)."
        )
    dropped = np.logical_or.reduce(list(gaps.values()))
    notes, pending = list(table.notes), pending & ~dropped
    row_numbers = table.row_numbers
    del table, reader  # The text is most of a large log's memory.

    rows = np.flatnonzero(~dropped & ~pending)
    rows = rows[np.argsort(batches.places[rows], kind="stable")]
    read = [
        (c, v[rows]) if c.name in declared else coding.without_unused_levels(c, v[rows])
        for c, v in read
    ]
    places = batches.places[rows]
    columns = tuple(column for column, _ in read)
    if standardise and len(rows):
        first = places <= places[:STANDARDISED_ON][-1]
        columns = tuple(coding.standardised(column, values[first]) for column, values in read)
    notes += lookalikes("the arms", assigned.names) + _level_notes(
        read, places, batches.names, declared
    )
    used, places = np.unique(places, return_inverse=True)
    log = Log(
        contexts=coding.build_terms(columns, [values for _, values in read], len(rows)),
        arms=assigned.places[rows],
        rewards=rewards[rows],
        batches=places,
        arm_names=tuple(assigned.names),
        term_names=coding.term_names(columns),
        batch_names=tuple(batches.names[place] for place in used),
        dropped_rows=int(dropped.sum()),
        notes=tuple(notes),
        coding=columns,
        row_numbers=row_numbers[rows],
    )
    lacking = np.bincount(batches.places[pending], minlength=len(batches.names))
    return awaiting(log, dict(zip(batches.names, lacking.tolist(), strict=True)))


def _check_columns(table: Sheet, wanted: list[str], unnamed_batch: bool) -> None:
    for name in wanted[: -1 if unnamed_batch else None]:
        table.column(name)
        if sum(table.places(name) == table.places(other) for other in wanted) > 1:
            raise InputError(f"column {name!r} is given twice, as batch, arm, reward or context")
    if unnamed_batch and not table.places("batch"):
        raise InputError(
            f"{unknown('column', 'batch', table.header)}. Name the batch column (--batch), or cut "
            "the rows into batches (--batch-size)."
        )


def _read_batches(table: Sheet, name: str, size: int | None, date_order: str | None) -> Labels:
    if size is not None:
        check_whole("batch_size", size)
        count = len(table.row_numbers)
        return Labels([str(n + 1) for n in range(-(-count // size))], np.arange(count) // size)
    labels = read_labels(table, name)
    ranks = batch_ranks(labels.names, date_order)
    spelling = dict(zip(ranks, labels.names, strict=True))
    return Labels(
        [spelling[rank] for rank in sorted(spelling)], np.array([*ranks, -1])[labels.places]
    )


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
            raise unknown("arm", label, declared)
    return Labels(declared, np.array([*map(declared.index, labels.names), -1])[labels.places])


def _level_notes(
    read: list[tuple[coding.Column, np.ndarray]],
    batches: np.ndarray,
    names: list[str],
    declared: Mapping[str, Any],
) -> list[str]:
    notes = []
    for column, values in read:
        if column.levels is None or column.name in declared:
            continue
        if len(column.levels) == 1:
            raise InputError(
                f"{column.name!r} is constant: it is {listed(column.levels)} in every row. Leave "
                "it out, or declare its levels (--levels)."
            )
        notes += lookalikes(f"the levels of {column.name!r}", column.levels)
        firsts = batches[np.unique(values, return_index=True)[1]]
        notes += [
            f"the level {level!r} of {column.name!r} was never seen before batch "
            f"{names[first]!r}; no arm has a full fit until then."
            for level, first in zip(column.levels, firsts, strict=True)
            if first > batches[0]
        ]
    return notes
