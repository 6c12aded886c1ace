"""Each row's batch, by its label, its time or its place in the file, and the batches' order."""

import collections
import contextlib
import datetime
import itertools
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxstop.app.files import dates
from jaxstop.app.files.columns import Request
from jaxstop.app.files.table import Cells, Sheet, is_text
from jaxstop.app.files.values import Labels, as_floats, label_list, read_labels
from jaxstop.base.checks import InputError, check_choice, check_whole, listed
from jaxstop.show.phrases import setting

_WHOLE = re.compile(r"[+-]?\d{1,30}(\.0+)?")
_CYCLES = (4, 7, 12, 24, 31, 52, 100, 365)
"""Quarters, weekdays, months, hours, days, weeks and years start again after so many."""
_CALENDAR = re.compile(r"(?i)quarter|month|week|day|hour|year")
_HALF_A_YEAR = datetime.timedelta(days=184)
_PERIODS = {"hour": "%Y-%m-%d %H:00", "day": "%Y-%m-%d", "week": "%G-W%V", "month": "%Y-%m"}
"""How each period is labelled. Labels of these forms sort as text."""
_UNIX_SECONDS = (5e8, 4e9)
_SPREADSHEET_DAYS = (3e4, 7e4)
_DAYS_BEFORE_1970 = 25569
_MOST_LOOKS = 20_000
"""Hourly totals reach this after two years."""
_DAY_AND_HOUR = r"(0[1-9]|1[0-2])[0-3]\d[0-2]\d"
_PACKED_TIME = rf"^((19|20)\d\d{_DAY_AND_HOUR}|[23]\d{_DAY_AND_HOUR}[0-5]\d)$"
"""2024030415 or 2403041530, which as Unix times would lie years ahead."""


def read_batches(table: Sheet, asked: Request) -> Labels:
    if asked.batch is None:
        check_whole("batch_size", size := asked.batch_size)
        rows = len(table.row_numbers)
        return Labels([str(n + 1) for n in range(-(-rows // size))], np.arange(rows) // size)
    if asked.period is None:
        return _by_label(table, asked.batch, asked.batch_order, asked.date_order)
    return _by_period(table, asked.batch, asked.period, asked.date_order)


def _by_label(table: Sheet, name: str, order: Any, date_order: str | None) -> Labels:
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
    return _ranked(labels, _ranks([place[label] for label in labels.names]))


def few_times(table: Sheet, name: str, date_order: str | None) -> Labels | None:
    """Each row's time, where that is one of a few at which a dashboard took its totals."""
    with contextlib.suppress(InputError):
        if len(pc.unique(table.column(name))) <= _MOST_LOOKS:
            return _by_label(table, name, None, date_order)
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


def _by_period(table: Sheet, name: str, period: str, date_order: str | None) -> Labels:
    """Times count by the clock that they are written in. Weeks start on Monday."""
    check_choice("period", period, _PERIODS)
    labels = read_labels(table.replace(header=[name], columns=[_hours(table.column(name))]), name)
    if not (readings := dates.readings(labels.names, date_order)):
        orders = [date_order] if date_order else dates.DATE_ORDERS
        unread = ([not dates.moment(label, order) for label in labels.names] for order in orders)
        rows = labels.places == min(unread, key=sum).index(True)
        advice = f": {setting('period')} needs dates or times such as 2024-06-30 14:05"
        table.refuse(name, rows, "dates", advice)
    if any(moment.year == dates.NO_YEAR for moment in readings[0]):
        raise InputError(f"{setting('period')} needs the dates in column {name!r} with their year")
    readings.sort(key=lambda moments: np.ptp([moment.toordinal() for moment in moments] or [0]))
    periods = [[moment.strftime(_PERIODS[period]) for moment in moments] for moments in readings]
    if not _agree(periods):
        advice = f"give {setting('date_order')} dmy, mdy or ymd"
        raise InputError(f"day, month and year cannot be told apart in column {name!r}: {advice}")
    return _ranked(labels._replace(names=periods[0]), _ranks(periods[0]))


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


def batch_ranks(labels: Sequence[str], order: str | None = None, column: str = "") -> list[int]:
    """Each label's batch, from 0. Two spellings of one number or date are one batch."""
    if len(labels) < 2:
        return [0] * len(labels)
    if all(map(_WHOLE.fullmatch, labels)):
        readings = _as_whole_numbers(labels, order, column)
    else:
        readings = _as_dates(labels, order) or _as_counters(labels)
    if not readings:
        raise _unclear(labels, "have no clear order")
    if not _agree(readings):
        advice = f"give {setting('date_order')} dmy, mdy or ymd, or "
        raise _unclear(labels, "may be dates in more than one order", advice)
    return _ranks(readings[0])


def _ranks(keys: Sequence[Any]) -> list[int]:
    rank = {key: place for place, key in enumerate(sorted(set(keys)))}
    return [rank[key] for key in keys]


def _agree(readings: Sequence[Sequence[Any]]) -> bool:
    return len({tuple(_ranks(keys)) for keys in readings}) <= 1


def _unclear(labels: Sequence[str], cause: str, advice: str = "") -> InputError:
    listing = f"list them from first to last ({setting('batch_order')})"
    return InputError(f"the batches {listed(labels)} {cause}: {advice}{listing}")


def _as_whole_numbers(labels: Sequence[str], date_order: str | None, column: str) -> list[Any]:
    """They may also be dates without separators, of which a number has lost the leading zero."""
    numbers, width = [int(label.partition(".")[0]) for label in labels], len(max(labels, key=len))
    days: list[Any] = []
    if width >= 6 or date_order or (width == 5 and max(numbers) - min(numbers) >= 10_000):
        padded = [str(number).zfill(width + width % 2) for number in numbers]
        days = list(filter(dates.is_plausible, dates.readings(padded, date_order)))
    if days and (date_order or width == 8):
        return days
    if all(re.fullmatch(r"20\d{3,4}", label) for label in labels):  # Such as 202310 and 20241.
        days.append([(label[:4], int(label[4:])) for label in labels])
    if width == 4 and any(label[0] == "0" for label in labels) and _widest_gap(numbers) > 31:
        return []  # Such as 2812 and 0501.
    if _CALENDAR.search(column) or "00" in labels or {1, 52} <= set(numbers):
        _check_not_wrapped(labels, numbers)
    return [numbers, *days]


def _as_dates(labels: Sequence[str], date_order: str | None) -> list[Any]:
    readings: list[Any] = [[*map(dates.in_utc, own)] for own in dates.readings(labels, date_order)]
    for moments in readings:
        if min(moments).year == dates.NO_YEAR and max(moments) - min(moments) >= _HALF_A_YEAR:
            raise _unclear(labels, "may run across a new year", "give each its year, or ")
    are_decimals = all(re.fullmatch(r"\d\d?\.\d\d?", label) for label in labels)
    if readings and are_decimals and not date_order:
        readings.append(list(map(float, labels)))
    return readings


def _as_counters(labels: Sequence[str]) -> list[Any]:
    pieces = [re.split(r"((?<= )-\d{1,30}|\d{1,30})", label.casefold()) for label in labels]
    if len({tuple(re.sub(r"[\s_#-]", "", text) for text in parts[::2]) for parts in pieces}) > 1:
        return []
    columns = zip(*(map(int, parts[1::2]) for parts in pieces), strict=True)
    varying = [numbers for numbers in columns if len(set(numbers)) > 1]
    years = [numbers for numbers in varying if min(numbers) >= 1950 and max(numbers) < 2100]
    if re.fullmatch(r"[-\d.,]+", labels[0]):  # The 10 in 1.10 may be a tenth.
        return []
    if len(years) == 1 and len(varying) == 2:  # Such as 2024-W07, or Q1 2024.
        varying.remove(years[0])
        return [list(zip(*years, *varying, strict=True))]
    # The dash in "wave -1" may be no minus.
    if len(varying) != 1 or max(varying[0]) < 0:
        return []
    _check_not_wrapped(labels, varying[0])
    return varying


def _widest_gap(numbers: Sequence[int]) -> int:
    return max(later - earlier for earlier, later in itertools.pairwise(sorted(numbers)))


def _check_not_wrapped(labels: Sequence[str], numbers: Sequence[int]) -> None:
    """Weeks 51, 52 and 1 lie far closer together round the end of the year than within it."""
    lowest, highest, gap = min(numbers), max(numbers), _widest_gap(numbers)
    for cycle in _CYCLES:
        fits = lowest >= 0 and highest <= cycle + (cycle in (52, 365))
        if fits and gap >= cycle / 2 and cycle - highest + lowest <= min(max(gap // 4, 1), 5):
            raise _unclear(labels, "may have started again, as weeks do in a new year")


def next_label(labels: Sequence[str]) -> str | None:
    """A new label to follow the last, if the batches are counted."""
    if not labels:
        return "1"
    match = re.fullmatch(r"(\D*)(\d{1,5})(?:\.0)?", labels[-1])
    if not match or dates.readings(labels[-1:]):
        return None
    stem, digits = match.groups()
    alike = (re.fullmatch(rf"{re.escape(stem)}(\d{{1,5}})(?:\.0)?", label) for label in labels)
    highest = max(int(earlier[1]) for earlier in alike if earlier)
    return f"{stem}{highest + 1:0{len(digits)}d}"


def label_after(labels: Sequence[str], order: Sequence[str]) -> str | None:
    """The label that a given ``order`` has after the last of ``labels``, if any."""
    return dict(itertools.pairwise([None, *order])).get(labels[-1] if labels else None)
