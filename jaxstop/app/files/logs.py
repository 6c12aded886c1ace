"""``read_log``: a log as people save it."""

import contextlib
import dataclasses
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxstop.app.files import blanks, coding, doubts, reward_columns, running_totals
from jaxstop.app.files.batching import batches_by_period, cut_batches, labelled_batches
from jaxstop.app.files.categories import Coded, settle_levels
from jaxstop.app.files.columns import (
    Names,
    Rows,
    check_columns,
    incomplete,
    last_batch,
    read_rows,
    roster_of,
    unit_column,
)
from jaxstop.app.files.dispersion import allow_for_dispersion
from jaxstop.app.files.forgotten_contexts import suggest_context
from jaxstop.app.files.headers import without_footer, without_label_rows
from jaxstop.app.files.sheets import read_sheet
from jaxstop.app.files.table import Sheet, naming
from jaxstop.app.files.text import plain_name
from jaxstop.app.files.values import Labels
from jaxstop.base.checks import InputError, check_number, check_numbers
from jaxstop.logs.arrays import renumbered
from jaxstop.logs.capping import cap_value
from jaxstop.logs.log import Log
from jaxstop.logs.pending import pending_among
from jaxstop.logs.summaries import Summaries
from jaxstop.show.notice import Notice, notice
from jaxstop.show.phrases import setting

STANDARDISED_ON = 30
"""Standardising uses the first batches that hold this many units."""
_MOST_LOOKS = 20_000
"""Hourly totals reach this after two years."""


@contextlib.contextmanager
def _giving_memory_back() -> Iterator[None]:
    """Arrow keeps what a table took, unless it is told otherwise once the table has gone."""
    yield
    pa.default_memory_pool().release_unused()


@_giving_memory_back()
def read_log(
    source: Any,
    *,
    batch: str | None = None,
    batch_size: int | None = None,
    arm: str = "arm",
    reward: str = "reward",
    context: str | Sequence[str] = (),
    arms: Sequence[Hashable] | None = None,
    levels: Mapping[str, Sequence[Hashable]] | None = None,
    standardise: bool = False,
    drop_missing: bool = False,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    count: str | None = None,
    period: str | None = None,
    batch_order: Sequence[Hashable] | None = None,
    missing_as: float | None = None,
    unit: str | None = None,
    probability: str | None = None,
    sd: str | None = None,
    variance: str | None = None,
    cumulative: bool | None = None,
    cap: float | str | None = None,
    fill_contexts: bool = False,
    missing_code: float | Sequence[float] = (),
    as_is: str | Sequence[str] = (),
) -> Log:
    """Read a data frame, or a CSV, xlsx, Parquet, JSON lines, Stata or SPSS file.

    An intercept is added. An empty reward is pending, unless ``missing_as`` or ``drop_missing``
    says otherwise, and a batch counts once all its outcomes are in. A table that can be read in
    two ways is refused, with the argument that settles it.

    Args:
        batch: the column of batch labels, ``"batch"`` by default.
        batch_size: instead of ``batch``, cut the rows into batches in the order they stand in.
        context: the columns of contexts: numbers, yes/no, or text categories.
        arms: every arm's label, if some have no rows yet. A log keeps them in sorted order, so
            name the control as the ``baseline`` when you analyse.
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
        probability: the column of the propensity that each row had of its arm.
        sd: with ``count``, the column of standard deviations. The reward is then a mean.
        variance: in place of ``sd``, the column of variances.
        cumulative: whether rows hold the totals so far. It is needed only if they look like that.
        cap: larger rewards count as this number, or as a percentile such as ``"p99.9"``.
        fill_contexts: a blank context takes the mean and an indicator term, or a level of its own.
        missing_code: a number, or several, that stands for a blank in the rewards or contexts.
        as_is: the columns that are as they stand, though a refusal has doubted them.

    >>> import jaxstop as js, pandas as pd
    >>> totals = pd.DataFrame({"batch": 1, "arm": ["a", "b"], "n": 500, "reward": [20, 35]})
    >>> js.read_log(totals, count="n")
    Log(1,000 rows, 1 batch, arms 'a', 'b', terms 'intercept')
    """
    contexts = [context] if isinstance(context, str) else list(context)
    batch_column = (batch or "batch") if batch_size is None else None
    names = Names(arm, reward, contexts, batch_column, count, probability, unit, sd, variance)
    _check_batch_options(batch, batch_size, period, batch_order)
    _check_summary_options(names, cumulative, cap)
    if missing_as is not None:
        check_number("missing_as", missing_as)
    check_numbers("missing_code", missing_code)
    declared = coding.declare(contexts, levels or {})
    table = read_sheet(source, names.all, encoding, sheet)
    with naming(table.source):
        table = _with_as_is(table, [as_is] if isinstance(as_is, str) else as_is)
        names = names._replace(unit=unit or unit_column(table))
        check_columns(table, names, batch_was_named=batch is not None)
        table = without_label_rows(table, reward, [arm, *filter(None, [names.batch])])
        table = without_footer(table, arm, names.batch)
        if names.batch is None:
            batches = cut_batches(len(table.row_numbers), batch_size)
        elif period is None:
            batches = labelled_batches(table, names.batch, batch_order, date_order)
        else:
            batches = batches_by_period(table, names.batch, period, date_order)
        codes = np.atleast_1d(missing_code).tolist()
        rows = read_rows(table, names, batches, arms, declared, decimal, codes)
        blank = np.isnan(rows.rewards)
        pending = pending_among(batches.places, blank, drop_missing or missing_as is not None)
        if missing_as is not None:
            blanks.check_no_batch_is_late(table, reward, batches, blank, pending)
            rows = rows._replace(rewards=np.where(blank & ~pending, missing_as, rows.rewards))
        dropped = incomplete(table, names, rows, pending, drop_missing, fill_contexts)
        pending, arrived = pending & ~dropped, ~pending & ~dropped
        if count and not names.unit and names.batch and cumulative is not False:
            times = _times(table, names.batch, date_order) if period else None
            if cumulative and times:
                arrived &= ~running_totals.superseded(rows, times)
            if cumulative:
                running_totals.check_distinct(table, names, rows, arrived)
            else:
                running_totals.check_not_running(rows, times or batches, count)
        last = last_batch(table, rows)
        # The text of a large table takes more memory than its log.
        people = table.places(names.unit) if names.unit else None
        table = table.without(name for name in names.all if table.places(name) != people)
        pa.default_memory_pool().release_unused()
        facts = _facts(table, names, rows, pending, dropped) | {"last_batch": last}

        def log_of(chosen: np.ndarray) -> Log:
            log, kept = _assemble(table, names, rows, chosen)
            read = [(column, values[kept]) for column, values in rows.contexts]
            log = _with_contexts(log.replace(**facts), read, declared, standardise, fill_contexts)
            return log if cap is None else _capped(log, cap)

        early = arrived & np.isin(batches.places, np.unique(batches.places[pending]))
        log = log_of(arrived & ~early)
        notes = [*table.notes, *rows.notes, *log.notes]
        if cumulative and log.rows:
            log, found = running_totals.as_batches(log)
            doubts.check_totals(log, table, arm, reward)
        else:
            log, found = _checked(log, table, names, rows, dropped)
            if early.any():
                log = log.replace(with_early_outcomes=log_of(arrived))
    return log.replace(notes=(*notes, *found))


def _with_as_is(table: Sheet, columns: Sequence[str]) -> Sheet:
    for name in columns:
        table.column(name)
    return dataclasses.replace(table, as_is=frozenset(map(plain_name, columns)))


def _facts(
    table: Sheet, names: Names, rows: Rows, pending: np.ndarray, dropped: np.ndarray
) -> dict[str, Any]:
    """The fields of a log that tell of the whole table, and not of the rows that count."""
    labels, places = rows.batches
    lacking, lost = (
        np.bincount(places[own] + 1, rows.weights[own], len(labels) + 1)[1:]
        for own in (pending, dropped)
    )
    weights = None if rows.counts is None else rows.weights
    assigned = np.bincount(places + 1, weights, len(labels) + 1)[1:] - lost
    return {
        "awaited": dict(zip(labels, map(int, lacking), strict=True)),
        "dropped_rows": int(rows.weights[dropped].sum()),
        "blanks_are_pending": table.is_as_it_stands(names.reward)
        or (not ((lacking > 0) & (lacking < assigned)).any() and assigned.max(initial=0) > 9),
    }


def _check_batch_options(batch: object, size: object, period: object, order: object) -> None:
    if size is not None and any(option is not None for option in (batch, period, order)):
        raise InputError(
            "give either a batch column, with its period or order, or a batch size, not both"
        )
    if period is not None and order is not None:
        raise InputError(
            f"periods have their own order: give {setting('period')} or "
            f"{setting('batch_order')}, not both"
        )


def _check_summary_options(names: Names, cumulative: object, cap: object) -> None:
    count = setting("count")
    if names.sd is not None and names.variance is not None:
        raise InputError(f"give {setting('sd')} or {setting('variance')}, not both")
    if cumulative not in (None, True, False):
        raise InputError(f"cumulative must be True or False, got {cumulative!r}")
    if names.counts is None and (names.spread is not None or cumulative):
        raise InputError(f"summaries and running totals need their column of units ({count})")
    if cumulative and (names.unit or names.probability or names.batch is None):
        raise InputError(
            "running totals need a batch column, and have no people or probabilities: leave out "
            f"{setting('batch_size')}, {setting('unit')} and {setting('probability')}"
        )
    if cap is not None and names.counts is not None:
        raise InputError(
            f"{setting('cap')} needs a row a unit, as totals ({count}) hide the largest"
        )


def _times(table: Sheet, name: str, date_order: str | None) -> Labels | None:
    """Each row's time, where that is one of a few at which a dashboard took its totals."""
    if len(pc.unique(table.column(name))) > _MOST_LOOKS:
        return None
    try:
        return labelled_batches(table, name, None, date_order)
    except InputError:
        return None


def _summaries(table: Sheet, names: Names, rows: Rows, kept: np.ndarray) -> tuple[Summaries, bool]:
    """The ``kept`` rows of a table with counts, and whether they are sums of unknown spread."""
    counts, rewards = rows.weights[kept], rows.rewards[kept]
    if rows.scatter is not None:
        return reward_columns.summaries_of_means(rewards, counts, rows.scatter[kept]), False
    columns = names.reward, rows.rewards, str(names.counts), np.asarray(rows.counts)
    if reward_columns.are_successes(table, *columns, by_person=names.unit is not None):
        return Summaries(counts, rewards, None), False
    return Summaries(counts, rewards, np.zeros(len(counts))), True


def _assemble(
    table: Sheet, names: Names, rows: Rows, counted: np.ndarray
) -> tuple[Log, np.ndarray | slice]:
    """The log without its contexts, and the table's row behind each of its rows."""
    places, labels = rows.batches.places, rows.batches.names
    kept: Any = slice(None)  # A table that is whole and in order needs no copy.
    if rows.counts is not None or not (counted.all() and (places[1:] >= places[:-1]).all()):
        kept = np.flatnonzero(counted)
        kept = kept[np.argsort(places[kept].astype(np.min_scalar_type(len(labels))), kind="stable")]
    rewards, counts, notes = rows.rewards[kept], None, []
    if names.counts is not None:
        summaries, are_sums = _summaries(table, names, rows, kept)
        origins, rewards, counts = summaries.as_rows()
        kept, notes = kept[origins], [rewards_are_sums(names.reward, names.counts)] * are_sums
    used, batches = renumbered(places[kept], len(labels))
    roster = None if names.unit is None else roster_of(table, names.unit, rows, kept)
    log = Log(
        contexts=np.broadcast_to(1.0, (len(rewards), 1)),
        arms=rows.arms.places[kept].astype(int, copy=False),
        rewards=np.require(rewards, requirements="W"),
        batches=batches.astype(int, copy=False),
        arm_names=tuple(rows.arms.names),
        term_names=("intercept",),
        batch_names=tuple(labels[place] for place in used),
        counts=counts,
        units=roster and roster.codes[np.asarray(rows.units)[kept]],
        probabilities=None if rows.probabilities is None else rows.probabilities[kept],
        row_numbers=table.row_numbers[kept],
        roster=roster,
        notes=tuple(notes),
    )
    return log, kept


def _with_contexts(
    log: Log,
    read: list[Coded],
    declared: Mapping[str, coding.Column],
    standardise: bool,
    fill: bool,
) -> Log:
    gaps = {column.name: int(np.isnan(values).sum()) for column, values in read if fill}
    if fill:
        read = [coding.with_blank_level(*pair) for pair in read]
    read, notes, unserved = settle_levels(read, declared, log)
    if fill:
        read = [(coding.filled(c, values, log.weights, log.arms), values) for c, values in read]
        notes += [
            contexts_filled(c.name, gaps[c.name], None if c.levels else c.fill, c.flagged)
            for c, _ in read
            if gaps[c.name]
        ]
    columns = tuple(column for column, _ in read)
    if standardise and log.rows:
        first = log.batches <= np.searchsorted(log.batch_sizes.cumsum(), STANDARDISED_ON)
        counts = None if log.counts is None else log.counts[first]
        columns = tuple(coding.standardised(c, values[first], counts) for c, values in read)
    return log.replace(
        contexts=coding.build_terms(columns, [values for _, values in read], len(log.rewards)),
        term_names=coding.term_names(columns),
        coding=columns,
        notes=(*log.notes, *notes),
        unserved=unserved,
    )


def _capped(log: Log, cap: float | str) -> Log:
    value = cap_value(cap, log.rewards)
    if not log.rows:
        return log.replace(cap=value)
    if value <= log.rewards.min():
        raise InputError(f"a cap of {value:g} makes all rewards the same: give a higher one")
    is_percentile = str(cap).strip().lower().startswith("p")
    note = rewards_capped(value, int((log.rewards > value).sum()), is_percentile)
    return log.replace(rewards=np.minimum(log.rewards, value), cap=value, notes=(*log.notes, note))


def _checked(
    log: Log, table: Sheet, names: Names, rows: Rows, dropped: np.ndarray
) -> tuple[Log, list[Notice]]:
    """Refuse a log that seems to need other options, and note what its reader should know."""
    lost = dropped & (rows.arms.places >= 0)
    by_arm = np.bincount(rows.arms.places[lost], rows.weights[lost], len(log.arm_names))
    notes = blanks.about_losses(log, by_arm)
    own = reward_columns.probability_columns(table, log.arm_names).values()
    unread = table.without([*filter(None, [names.unit]), *own, *table.as_is])
    doubts.check_unread(log, unread, names.reward, names.counts, names.spread is not None)
    if names.unit is not None:
        notes += _people_in_several_arms(log, names.unit)
    elif names.counts is not None and not table.is_as_it_stands(names.counts):
        log, found = allow_for_dispersion(log, names.counts)
        notes += found
    if names.counts is not None:
        doubts.check_totals(log, table, names.arm, names.reward)
    return log, notes + suggest_context(log, unread, doubts.unread_columns(unread))


def _people_in_several_arms(log: Log, name: str) -> list[Notice]:
    people = np.asarray(log.units)
    one_arm = np.zeros(people.max(initial=-1) + 1, int)
    one_arm[people] = log.arms
    mixed = len(np.unique(people[log.arms != one_arm[people]]))
    return [people_in_several_arms(name, mixed, mixed / len(one_arm))] if mixed else []


@notice("info")
def contexts_filled(column: str, blanks: int, mean: float | None, flagged: bool) -> str:
    filling = "are a level of their own" if mean is None else f"take the value {mean:.4g}"
    return f"the {blanks:,} blanks of {column!r} {filling}{', and a term marks them' * flagged}."


@notice("info")
def rewards_capped(cap: float, count: int, is_percentile: bool) -> str:
    moves = " A percentile moves as the log grows: give that number to hold it." * is_percentile
    return (
        f"rewards above {cap:.6g} count as {cap:.6g}, which changes {count:,} of them. The effects "
        f"are on the capped rewards.{moves}"
    )


@notice("info")
def rewards_are_sums(reward: str, count: str) -> str:
    return (
        f"{reward!r} was read as a sum over each row's {count!r}, so the effects are on the ratio "
        "of the two."
    )


@notice()
def people_in_several_arms(column: str, people: int, share: float) -> str:
    return (
        f"{100 * share:.3g}% of the people in {column!r} ({people:,}) were in several arms. If one "
        "arm's effect carries over to a person's other rows, the effects are diluted."
    )
