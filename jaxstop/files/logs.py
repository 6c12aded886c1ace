"""``read_log``: a log as people save it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxstop.base.checks import InputError, check_number
from jaxstop.data.log import Log
from jaxstop.data.pending import awaiting, blanks_are_spread, pending_among
from jaxstop.data.summaries import Summaries
from jaxstop.files import coding, hints, outcomes, suspect_values
from jaxstop.files.batching import batches_by_period, cut_batches, labelled_batches
from jaxstop.files.categories import Coded, settle_levels
from jaxstop.files.columns import Names, Rows, arm_labels, check_columns, incomplete, read_rows
from jaxstop.files.forgotten_contexts import suggest_context
from jaxstop.files.headers import without_footer, without_label_rows
from jaxstop.files.sheets import read_sheet
from jaxstop.files.table import Sheet, naming
from jaxstop.notices.notice import Notice

__all__ = ["STANDARDISED_ON", "arm_labels", "read_log"]

STANDARDISED_ON = 30
"""Standardising uses the first batches that hold this many units."""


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
    count: str | None = None,
    period: str | None = None,
    batch_order: Sequence[Any] | None = None,
    missing_as: float | None = None,
    unit: str | None = None,
    probability: str | None = None,
) -> Log:
    """Read a data frame, or a CSV, xlsx, Parquet, JSON lines, Stata or SPSS file.

    An intercept is added. Rows with an empty reward are pending, unless ``missing_as`` or
    ``drop_missing`` says otherwise.

    Args:
        batch: the column of batch labels, ``"batch"`` by default.
        batch_size: instead of ``batch``, cut the rows into batches in the order they stand in.
        context: the columns of contexts: numbers, yes/no, or text categories.
        arms: every arm's label, if some have no rows yet.
        levels: a category's levels by column, the first being the reference.
        standardise: centre and scale numeric contexts as in the first batch.
        drop_missing: leave out and count rows with a missing value.
        date_order: ``"dmy"``, ``"mdy"`` or ``"ymd"``, where the dates do not settle it.
        decimal: ``"."`` or ``","``, where the numbers do not settle it.
        count: the column of how many units a row stands for. Its reward is then their successes.
        period: group times in the batch column by ``"hour"``, ``"day"``, ``"week"`` or ``"month"``.
        batch_order: the batches' labels, from first to last.
        missing_as: what an empty reward means. Wholly empty last batches stay pending.
        unit: the column that tells which rows are one person.
        probability: the column of the chance that each row had of its arm.
    """
    _check_batch_options(batch, batch_size, period, batch_order)
    if missing_as is not None:
        check_number("missing_as", missing_as)
    contexts = [context] if isinstance(context, str) else list(context)
    batch_column = (batch or "batch") if batch_size is None else None
    names = Names(arm, reward, contexts, batch_column, count, probability, unit)
    declared = coding.declare(contexts, levels or {})
    table = read_sheet(source, names.all, encoding, sheet)
    with naming(table.source):
        check_columns(table, names, batch_was_named=batch is not None)
        table = without_label_rows(table, reward, [arm, *filter(None, [names.batch])])
        if names.batch is None:
            batches = cut_batches(len(table.row_numbers), batch_size)
        else:
            table = without_footer(table, arm, names.batch)
            batches = (
                labelled_batches(table, names.batch, batch_order, date_order)
                if period is None
                else batches_by_period(table, names.batch, period, date_order)
            )
        rows = read_rows(table, names, batches, arms, declared, decimal)

        blank = np.isnan(rows.rewards)
        pending = pending_among(batches.places, blank, drop_missing or missing_as is not None)
        if missing_as is not None:
            rows = rows._replace(rewards=np.where(blank & ~pending, missing_as, rows.rewards))
        if names.counts is not None and rows.counts is not None:
            outcomes.check_successes(table, reward, rows.rewards, names.counts, rows.counts)
        dropped = incomplete(table, names, rows, pending, drop_missing)
        log = _assemble(table, rows, pending & ~dropped, dropped, declared, standardise)

    notes = [*table.notes, *rows.notes, *log.notes]
    notes += _notes_on_gaps(log, table, names, rows, pending & ~dropped, dropped)
    if missing_as is not None:
        notes += suspect_values.filled_batches(batches, blank, pending, missing_as)
    notes += _notes_on_flags(log, table, names, has_period=period is not None)
    return log.replace(notes=tuple(notes))


def _check_batch_options(batch: Any, size: Any, period: Any, order: Any) -> None:
    if size is not None and any(option is not None for option in (batch, period, order)):
        raise InputError(
            "give either a batch column, with its period or order, or a batch size, not both"
        )
    if period is not None and order is not None:
        raise InputError("periods have their own order: give --period or --batch-order, not both")


def _assemble(
    table: Sheet,
    rows: Rows,
    pending: np.ndarray,
    dropped: np.ndarray,
    declared: Mapping[str, coding.Column],
    standardise: bool,
) -> Log:
    kept = np.flatnonzero(~dropped & ~pending)
    kept = kept[np.argsort(rows.batches.places[kept], kind="stable")]
    rewards, counts = rows.rewards[kept], None
    if rows.counts is not None:
        origins, rewards, counts = Summaries(rows.counts[kept], rewards, None).as_rows()
        kept = kept[origins]
    used, places = np.unique(rows.batches.places[kept], return_inverse=True)
    log = Log(
        contexts=np.ones((len(kept), 1)),
        arms=rows.arms.places[kept],
        rewards=rewards,
        batches=places,
        arm_names=tuple(rows.arms.names),
        term_names=("intercept",),
        batch_names=tuple(rows.batches.names[place] for place in used),
        dropped_rows=int(rows.weights[dropped].sum()),
        counts=counts,
        units=None if rows.units is None else np.unique(rows.units[kept], return_inverse=True)[1],
        probabilities=None if rows.probabilities is None else rows.probabilities[kept],
        row_numbers=table.row_numbers[kept],
        last_assigned=rows.last_assigned,
    )
    contexts = [(column, values[kept]) for column, values in rows.contexts]
    log = _with_contexts(log, contexts, declared, standardise)
    labels = rows.batches.names
    lacking = np.bincount(rows.batches.places[pending], rows.weights[pending], len(labels))
    return awaiting(log, dict(zip(labels, map(int, lacking), strict=True)))


def _with_contexts(
    log: Log, read: list[Coded], declared: Mapping[str, coding.Column], standardise: bool
) -> Log:
    read, notes, unserved = settle_levels(read, declared, log)
    columns = tuple(column for column, _ in read)
    if standardise and log.rows:
        first = log.batches <= np.searchsorted(log.batch_sizes.cumsum(), STANDARDISED_ON)
        counts = None if log.counts is None else log.counts[first]
        columns = tuple(coding.standardised(column, own[first], counts) for column, own in read)
    return log.replace(
        contexts=coding.build_terms(columns, [values for _, values in read], len(log.rewards)),
        term_names=coding.term_names(columns),
        coding=columns,
        notes=tuple(notes),
        unserved=unserved,
    )


def _notes_on_gaps(
    log: Log, table: Sheet, names: Names, rows: Rows, pending: np.ndarray, dropped: np.ndarray
) -> list[Notice]:
    notes, lost = [], dropped
    if blanks_are_spread(log):
        places = rows.batches.places
        lost = pending & np.isin(places, places[~pending])
        notes.append(suspect_values.spread_blanks(log, table, names.reward, lost))
    lost = lost & (rows.arms.places >= 0)
    by_arm = np.bincount(rows.arms.places[lost], rows.weights[lost], len(log.arm_names))
    return notes + suspect_values.uneven_losses(log, by_arm)


def _notes_on_flags(log: Log, table: Sheet, names: Names, has_period: bool) -> list[Notice]:
    spare = hints.spare_columns(table, names.all)
    if names.counts is not None:
        notes = hints.doubt_totals(log, names.reward)
    elif notes := hints.suggest_count(log, table, spare):
        return notes  # Totals would set off the other hints too.
    elif names.unit is None:
        notes = hints.suggest_unit(log, table, spare)
    if names.batch is not None and not has_period:
        notes += hints.suggest_period(log, names.batch)
    if log.probabilities is None and (unused := hints.suggest_probability(spare)):
        return notes + unused  # That column would pass for a context.
    return notes + suggest_context(log, table, spare)
