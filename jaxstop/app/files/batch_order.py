"""Putting batch labels in order: whole numbers, dates, and labels that differ in one number."""

import datetime
import itertools
import re
from collections.abc import Sequence
from typing import Any

from jaxstop.app.files import dates
from jaxstop.base.checks import InputError, listed
from jaxstop.show.phrases import setting

_WHOLE = re.compile(r"[+-]?\d{1,30}(\.0+)?")
_CYCLES = (4, 7, 12, 24, 31, 52, 100, 365)
"""Quarters, weekdays, months, hours, days, weeks and years start again after so many."""
_CALENDAR = re.compile(r"(?i)quarter|month|week|day|hour|year")
_HALF_A_YEAR = datetime.timedelta(days=184)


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
    if not agree(readings):
        advice = f"give {setting('date_order')} dmy, mdy or ymd, or "
        raise _unclear(labels, "may be dates in more than one order", advice)
    return ranks(readings[0])


def ranks(keys: Sequence[Any]) -> list[int]:
    rank = {key: place for place, key in enumerate(sorted(set(keys)))}
    return [rank[key] for key in keys]


def agree(readings: Sequence[Sequence[Any]]) -> bool:
    return len({tuple(ranks(keys)) for keys in readings}) <= 1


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


def label_after(labels: Sequence[str], order: Sequence[str] | None) -> str | None:
    """The label that a given ``order`` has after the last of ``labels``, if any."""
    following = dict(itertools.pairwise([None, *(order or ())]))
    return following.get(labels[-1] if labels else None)
