"""``read_log``: a log as people save it."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from jaxstop.app.files import blanks, coding, doubts, headers, running_totals
from jaxstop.app.files.batch_order import few_times, read_batches
from jaxstop.app.files.columns import Request, Rows, check_columns, unit_column
from jaxstop.app.files.dispersion import allow_for_dispersion
from jaxstop.app.files.reward_columns import cap_value, read_rewards
from jaxstop.app.files.sheets import read_sheet
from jaxstop.app.files.table import Sheet, naming
from jaxstop.app.files.values import NumberReader
from jaxstop.base.checks import InputError, check_number, check_numbers
from jaxstop.logs.log import Log
from jaxstop.show.notice import notice
from jaxstop.show.phrases import setting

STANDARDISED_ON = 30
"""Standardising uses the first batches that hold this many units."""
_EXCLUDES = {
    "batch_size": ("batch", "period", "batch_order"),
    "period": ("batch_order",),
    "sd": ("variance",),
    "cumulative": ("batch_size", "unit", "probability"),
    "cap": ("count",),  # Totals hide the largest rewards.
}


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
    asked = Request(**locals())
    _check_options(vars(asked))
    asked.batch = (batch or "batch") if batch_size is None else None
    asked.context, asked.scaled_on = _as_list(context), STANDARDISED_ON if standardise else 0
    asked.levels = coding.declare(asked.context, levels or {})
    table = read_sheet(source, asked.every_column, encoding, sheet)
    with naming(table.source):
        table = table.taking_as_is(_as_list(as_is))
        asked.unit = unit or unit_column(table)
        check_columns(table, asked)
        table = headers.without_footer(table, arm, asked.batch)
        rows = Rows(table, asked, batches := read_batches(table, asked))
        arrived = ~rows.pending & ~rows.dropped
        if count and not asked.unit and asked.batch and cumulative is not False:
            times = few_times(table, asked.batch, date_order) if period else None
            if cumulative:
                arrived = running_totals.latest_looks(rows, times, arrived)
            else:
                running_totals.check_not_running(rows, times or batches, count)
        # The text of a large table takes more memory than its log, and Arrow would keep it.
        people = table.places(asked.unit) if asked.unit else None
        rows.table = table = table.without(n for n in asked.columns if table.places(n) != people)
        pa.default_memory_pool().release_unused()
        early = arrived & batches.by_row(batches.tally(rows.pending) > 0, False)
        log = rows.as_log(arrived & ~early)
        if cumulative and log.rows:
            log = running_totals.as_batches(log)
        else:
            log = _checked(log, rows)
            log = log.replace(with_early_outcomes=rows.as_log(arrived) if early.any() else None)
        if count:
            doubts.check_totals(log, table, arm, reward)
    del table, rows.table
    pa.default_memory_pool().release_unused()
    return log


def read_pilot(table: Sheet, options: Mapping[str, Any]) -> np.ndarray:
    """The rewards of a table that needs no arms or batches. ``options`` are ``read_log``'s."""
    reward, cap = options["reward"], options.get("cap")
    with naming(table.source):
        table = headers.without_footer(table, None, None)
        reader = NumberReader(table, [reward], options.get("decimal"))
        rewards, notes = read_rewards(reader, reward, False)
        if "missing_as" in options:
            check_number("missing_as", options["missing_as"])
            rewards[np.isnan(rewards)] = options["missing_as"]
        advice = ": say what a blank means (--missing-as 0), or remove those rows"
        coding.check_complete(table, reward, np.isnan(rewards), advice)
    for note in (*table.notes, *notes):
        warnings.warn(note, stacklevel=1)
    return rewards if cap is None else np.minimum(rewards, cap_value(cap, rewards))


def _as_list(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _check_options(options: Mapping[str, Any]) -> None:
    given = [name for name, value in options.items() if value is not None and value is not False]
    for name in given:
        for other in filter(given.__contains__, _EXCLUDES.get(name, ())):
            raise InputError(f"give either {setting(name)} or {setting(other)}, not both")
        if name in ("sd", "variance", "cumulative") and "count" not in given:
            raise InputError(f"{setting(name)} needs the column of units ({setting('count')})")
    if options["cumulative"] not in (None, True, False):
        raise InputError(f"cumulative must be True or False, got {options['cumulative']!r}")
    check_numbers("missing_code", options["missing_code"])


def _checked(log: Log, rows: Rows) -> Log:
    """Refuse a log that seems to need other options, and note what its reader should know."""
    table, asked = rows.table, rows.asked
    log = log.noting(*blanks.about_losses(log, rows.arms.tally(rows.dropped, rows.counts)))
    own = rows.probability_columns.values()
    unread = table.without([*filter(None, [asked.unit]), *own, *table.as_is]).readable()
    doubts.check_unread(log, unread, asked)
    if asked.unit and log.units is not None:
        one_arm = np.zeros(log.units.max(initial=-1) + 1, int)
        one_arm[log.units] = log.arms
        if mixed := len(np.unique(log.units[log.arms != one_arm[log.units]])):
            log = log.noting(people_in_several_arms(asked.unit, mixed, mixed / len(one_arm)))
    elif asked.count and not table.is_as_it_stands(asked.count):
        log = allow_for_dispersion(log, asked.count)
    return doubts.suggest_context(log, unread)


@notice()
def people_in_several_arms(column: str, people: int, share: float) -> str:
    return (
        f"{100 * share:.3g}% of the people in {column!r} ({people:,}) were in several arms. If one "
        "arm's effect carries over to a person's other rows, the effects are diluted."
    )
