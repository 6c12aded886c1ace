"""Each row's batch: by its label, its time, or its place in the file."""

import collections
import contextlib
import re
import unicodedata
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxstop.app.files import dates
from jaxstop.app.files.batch_order import agree, batch_ranks, ranks
from jaxstop.app.files.table import Cells, Sheet, is_text
from jaxstop.app.files.values import Labels, as_floats, label_list, read_labels
from jaxstop.base.checks import InputError, check_choice, check_whole, listed
from jaxstop.show.phrases import setting

PERIODS = {"hour": "%Y-%m-%d %H:00", "day": "%Y-%m-%d", "week": "%G-W%V", "month": "%Y-%m"}
"""How each period is labelled. Labels of these forms sort as text."""
_UNIX_SECONDS = (5e8, 4e9)
_SPREADSHEET_DAYS = (3e4, 7e4)
_DAYS_BEFORE_1970 = 25569
_MOST_LOOKS = 20_000
"""Hourly totals reach this after two years."""
_DAY_AND_HOUR = r"(0[1-9]|1[0-2])[0-3]\d[0-2]\d"
_PACKED_TIME = rf"^((19|20)\d\d{_DAY_AND_HOUR}|[23]\d{_DAY_AND_HOUR}[0-5]\d)$"
"""2024030415 or 2403041530, which as Unix times would lie years ahead."""


def cut_batches(rows: int, size: Any) -> Labels:
    check_whole("batch_size", size)
    return Labels([str(n + 1) for n in range(-(-rows // size))], np.arange(rows) // size)


def labelled_batches(
    table: Sheet, name: str, order: Sequence[Hashable] | None, date_order: str | None
) -> Labels:
    """In the given ``order``, else in that of an ordered category, else as the labels mean."""
    categories = table.categories_of(name)
    if order is not None:
        given = label_list("the batch order", order, least=1)
    elif categories and categories.ordered:
        given = list(dict.fromkeys(categories.labels))
    else:
        labels = read_labels(table, name)
        try:
            return _ranked(labels, batch_ranks(labels.names, date_order, name))
        except InputError as error:
            raise InputError(f"in column {name!r}, {error}{_odd_one_out(table, labels)}") from None
    place = {unicodedata.normalize("NFC", label.strip()): at for at, label in enumerate(given)}
    labels = read_labels(table, name, place)
    if unlisted := [label for label in labels.names if label not in place]:
        lacking = f"{listed(unlisted)} ({table.rows_at(labels.having(unlisted[0]))})"
        raise InputError(f"the batch order lacks {lacking}: list all ({setting('batch_order')})")
    return _ranked(labels, ranks([place[label] for label in labels.names]))


def few_times(table: Sheet, name: str, date_order: str | None) -> Labels | None:
    """Each row's time, where that is one of a few at which a dashboard took its totals."""
    with contextlib.suppress(InputError):
        if len(pc.unique(table.column(name))) <= _MOST_LOOKS:
            return labelled_batches(table, name, None, date_order)
    return None


def _odd_one_out(table: Sheet, labels: Labels) -> str:
    """Among many labels, the one that spoils the order may not be among those that are shown."""
    shapes = [re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "0", label)) for label in labels.names]
    tally = collections.Counter(shapes)
    if len(tally) < 2 or len(shapes) < 3:
        return ""
    odd = labels.names[shapes.index(min(tally, key=tally.__getitem__))]
    return f". {odd!r} ({table.rows_at(labels.having(odd))}) is unlike the rest."


def _ranked(labels: Labels, own_ranks: Sequence[int]) -> Labels:
    spelling = dict(zip(own_ranks, labels.names, strict=True))
    return Labels([spelling[rank] for rank in sorted(spelling)], labels.by_row(own_ranks))


def batches_by_period(table: Sheet, name: str, period: str, date_order: str | None) -> Labels:
    """Times count by the clock that they are written in. Weeks start on Monday."""
    check_choice("period", period, PERIODS)
    labels = read_labels(table.replace(header=[name], columns=[_hours(table.column(name))]), name)
    readings = dates.readings(labels.names, date_order)
    if not readings:
        orders = [date_order] if date_order else dates.DATE_ORDERS
        unread = ([not dates.moment(label, order) for label in labels.names] for order in orders)
        rows = labels.places == min(unread, key=sum).index(True)
        advice = f": {setting('period')} needs dates or times such as 2024-06-30 14:05"
        table.refuse(name, rows, "dates", advice)
    if any(moment.year == dates.NO_YEAR for moment in readings[0]):
        raise InputError(f"{setting('period')} needs the dates in column {name!r} with their year")
    readings.sort(key=lambda moments: np.ptp([moment.toordinal() for moment in moments] or [0]))
    periods = [[moment.strftime(PERIODS[period]) for moment in moments] for moments in readings]
    if not agree(periods):
        advice = f"give {setting('date_order')} dmy, mdy or ymd"
        raise InputError(f"day, month and year cannot be told apart in column {name!r}: {advice}")
    return _ranked(labels._replace(names=periods[0]), ranks(periods[0]))


def _hours(column: Cells) -> Cells:
    """Without minutes and seconds, a million times are a few hundred labels to read."""
    if (seconds := _seconds_since_1970(column)) is not None:
        column = pa.array(seconds.round(3) // 1, from_pandas=True).cast(pa.int64())
        column = column.cast(pa.timestamp("s"))
    if pa.types.is_timestamp(column.type):
        return pc.floor_temporal(pc.local_timestamp(column), unit="hour")
    if not is_text(column):
        return column
    minutes_and_zone = r":\d\d(:\d\d([.,]\d+)?)?( ?[+-]\d\d(:?\d\d)?$)?"
    return pc.replace_substring_regex(column, minutes_and_zone, ":00")


def _seconds_since_1970(column: Cells) -> np.ndarray | None:
    """The times, if a column holds Unix times at any resolution, or a spreadsheet's day numbers."""
    numbers = None if pa.types.is_temporal(column.type) else as_floats(column)
    if numbers is None or not len(given := numbers[~np.isnan(numbers)]):
        return None

    def within(lowest: float, highest: float, unit: float = 1) -> bool:
        return bool(lowest <= given.min() / unit and given.max() / unit <= highest)

    if within(*_SPREADSHEET_DAYS):
        return (numbers - _DAYS_BEFORE_1970) * 86_400
    if within(*_UNIX_SECONDS):
        digits = pa.array(given.astype(np.int64)).cast(pa.string())
        if pc.all(pc.match_substring_regex(digits, _PACKED_TIME)).as_py():
            return None
    return next((numbers / own for own in (1, 1e3, 1e6, 1e9) if within(*_UNIX_SECONDS, own)), None)
