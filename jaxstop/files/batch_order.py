"""Putting batch labels in the order that they mean.

Labels are read as numbers, as dates and as counters. Each way gives its readings: one sort key a
label, for every meaning that the labels could have. They are ordered only if all readings agree.
"""

import datetime
import itertools
import re
from collections.abc import Sequence
from typing import Any

from jaxstop.base.checks import InputError, check_choice, listed
from jaxstop.files import counters, dates
from jaxstop.notices.phrases import setting

Readings = Sequence[Sequence[Any]]

_NUMBER = re.compile(r"[+-]?\d+([.,]\d+)?([eE][+-]?\d+)?")
_YEAR = re.compile(r"(19|20)\d\d")
_HALF_A_YEAR = datetime.timedelta(days=184)
_NIGHT_SHIFT_GAP = datetime.timedelta(hours=14)


def batch_ranks(labels: Sequence[str], date_order: str | None = None) -> list[int]:
    """Each label's batch, from 0. Two spellings of one number or date are one batch."""
    if date_order is not None:
        check_choice("date order", date_order, dates.DATE_ORDERS)
    if len(labels) < 2:
        return [0] * len(labels)
    if all(_NUMBER.fullmatch(label) for label in labels):
        readings = _number_readings(labels, date_order)
    else:
        readings = _date_readings(labels, date_order) or counters.readings(labels)
    if not readings or not agree(readings):
        raise InputError(
            f"the batches {listed(labels)} have no clear order: {_give_the_order()}, or label them "
            "all with numbers or with dates such as 2024-06-30"
        )
    return ranks(readings[0])


def _give_the_order() -> str:
    return f"list them from first to last ({setting('batch_order')})"


def ranks(keys: Sequence[Any]) -> list[int]:
    rank = {key: place for place, key in enumerate(sorted(set(keys)))}
    return [rank[key] for key in keys]


def agree(readings: Readings) -> bool:
    return len({tuple(ranks(keys)) for keys in readings}) <= 1


def _unclear_dates(labels: Sequence[str]) -> InputError:
    return InputError(
        f"day, month and year cannot be told apart in the batches {listed(labels)}, and their "
        f"order depends on it: give {setting('date_order')} dmy, mdy or ymd, or {_give_the_order()}"
    )


def _unknown_year(labels: Sequence[str]) -> InputError:
    return InputError(
        f"the batches {listed(labels)} may run across a new year: give each its year, or "
        + _give_the_order()
    )


def check_no_new_year(column: str, labels: Sequence[str]) -> None:
    """Bare numbers may be weeks or months: by their column's name, or as 51, 52, 1 and 2 are."""
    if len(labels) < 2 or not all(re.fullmatch(r"[0-9][0-9]?", label) for label in labels):
        return
    numbers = set(map(int, labels))
    runs = sum(number - 1 not in numbers for number in numbers)
    are_weeks = runs == 2 and {1, 52} <= numbers
    if counters.count_across_new_year("week" if are_weeks else column, labels):
        raise _unknown_year(labels)


def _check_within_one_year(labels: Sequence[str], days: Readings) -> None:
    if any(map(dates.looks_like_new_year, days)):
        raise _unknown_year(labels)


def _number_readings(labels: Sequence[str], date_order: str | None) -> Readings:
    if all(label.isdigit() for label in labels):
        return _digit_readings(labels, date_order)
    if all(re.fullmatch(r"\d+\.\d+", label) for label in labels):
        return _dotted_readings(labels, date_order)
    if all(re.fullmatch(r"(19|20)\d\d,\d\d?", label) for label in labels):
        return _dotted_readings([label.replace(",", ".") for label in labels], date_order)
    marked = [label for label in labels if not label.isdigit()]
    if len(marked) < len(labels) and all(re.fullmatch(r"[1-9]\d*[.,]\d{3}", m) for m in marked):
        return [[int(re.sub("[.,]", "", label)) for label in labels]]  # Thousands, after 999.
    numbers = [float(label.replace(",", ".")) for label in labels]
    fractions = [number for number in numbers if number % 1]
    return [numbers] if len(set(fractions)) == len(fractions) else []


def _digit_readings(labels: Sequence[str], date_order: str | None) -> Readings:
    """Whole numbers, unless they are dates without separators: 24062024, 281223, 122023, 1223."""
    numbers, longest = [float(n) if len(n) > 100 else int(n) for n in labels], max(map(len, labels))
    is_padded = not date_order and set(map(len, labels)) in ({2}, {4}, {6})
    if is_padded and counters.spans_a_century([n[:2] for n in labels]):  # 9912 and 0001.
        return []
    if longest == 8 or (longest == 6 and date_order):
        return _date_readings(labels, date_order) or [numbers]
    if longest == 6 and all(_YEAR.fullmatch(n[-4:]) and 0 < int(n[:-4] or 0) < 54 for n in labels):
        return [[(int(n[-4:]), int(n[:-4])) for n in labels]]
    if {len(n) for n in labels} == {5, 6} and all(_YEAR.fullmatch(n[:4]) for n in labels):
        return [[(int(n[:4]), int(n[4:])) for n in labels]]  # 20239, 202310 and 20241.
    is_yearless = longest <= 4 and _may_be_two_fields(labels)
    lost_its_zero = longest == 5 and all(15 <= int(n[-2:]) <= 40 for n in labels)  # 50124.
    if not (longest == 6 or lost_its_zero or is_yearless):
        return [numbers]
    spelled = [f"{label[:-2]}/{label[-2:]}" for label in labels] if is_yearless else labels
    parts = _taken_apart(spelled)
    days = dates.possible(dates.attempts(parts, date_order)) if parts else []
    _check_within_one_year(labels, days)
    if date_order and days:
        return days
    months = dates.as_months(parts) if parts else None
    readings: list[Any] = [numbers, *filter(dates.is_plausible, days), *filter(None, [months])]
    readings += _as_weeks_of_years(numbers) if is_yearless else []
    if not agree(readings):
        raise _unclear_dates(labels)
    return readings


def _as_weeks_of_years(numbers: Sequence[float]) -> Readings:
    """5223 and 0124 may be the last week of 2023 and the first of 2024."""
    weeks, years = zip(*(divmod(number, 100) for number in numbers), strict=True)
    fit = min(weeks) >= 1 and max(weeks) <= 53 and 15 <= min(years) == max(years) - 1 <= 40
    return [list(zip(years, weeks, strict=True))] if fit else []


def _may_be_two_fields(labels: Sequence[str]) -> bool:
    """0501, or 2906 beside 1307, or 607 that lost its zero. 2312 and 2401 just count on."""
    if min(map(len, labels)) < 3:
        return False
    if any(len(label) == 4 and label.startswith("0") for label in labels):
        return True
    firsts = {label[:-2] for label in labels}
    each_restarts = all(f"{first}01" in labels for first in firsts)
    return not (each_restarts or _leave_no_gap(set(map(int, firsts))))


def _leave_no_gap(numbers: set[int]) -> bool:
    return len(numbers) > max(numbers) - min(numbers)


def _dotted_readings(labels: Sequence[str], date_order: str | None) -> Readings:
    """1.10 may be a decimal, the tenth part of the first, or a day in October."""
    wholes, fractions = zip(*(label.split(".") for label in labels), strict=True)
    lengths = {len(fraction) for fraction in fractions}
    if (date_order or lengths == {2}) and (readings := _date_readings(labels, date_order)):
        return readings
    if all(map(_YEAR.fullmatch, fractions)) or any(re.match(r"0\d", whole) for whole in wholes):
        return counters.readings(labels)
    decimals = [float(label) for label in labels]
    parts = [(int(whole), int(fraction)) for whole, fraction in zip(wholes, fractions, strict=True)]
    if len(lengths) > 1 and any(re.fullmatch(r"[1-9]\d*0", fraction) for fraction in fractions):
        return [parts, *_as_days_of_months(labels, parts)]  # Nobody pads only some decimals.
    if all(map(_YEAR.fullmatch, wholes)):
        may_count = max(part for _, part in parts) <= 53
    else:
        longer = {fraction for fraction in fractions if len(fraction) > 1} - {"25", "75"}
        may_count = max(lengths) == 2 and min(longer, default="0") >= "10"
    return [decimals, *[parts] * may_count, *_as_days_of_months(labels, parts)]


def _as_days_of_months(labels: Sequence[str], parts: Sequence[tuple[int, int]]) -> Readings:
    """24.6 and 1.7 are as likely days as decimals. 1.1, 1.2 and 2.1 are not."""
    firsts, dated = {first for first, _ in parts}, _taken_apart(labels)
    each_restarts = max(firsts) <= 12 and all((first, 1) in parts for first in firsts)
    if not dated or each_restarts or _leave_no_gap(firsts):
        return []
    days = dates.possible(dates.attempts(dated, "dmy"))
    _check_within_one_year(labels, days)
    return days


def _taken_apart(labels: Sequence[str]) -> list[dates.Dated]:
    """Empty unless every label may hold a date."""
    dated = []
    for label in labels:
        if (parts := dates.take_apart(label)) is None:
            return []
        dated.append(parts)
    return dated


def _date_readings(labels: Sequence[str], date_order: str | None) -> Readings:
    parts = _taken_apart(labels)
    is_version = all(re.fullmatch(r"\D*\d+\.\d+", label) for label in labels) and any(
        len(label.rpartition(".")[2]) != 2 for label in labels
    )
    if not parts or (is_version and not date_order):
        return []
    if not any(dated.numbers for dated in parts):
        _check_within_one_day(labels, parts)
    tried = dates.attempts(parts, date_order)
    days = [[dates.in_utc(moment) for moment in moments] for moments in dates.possible(tried)]
    months = None if date_order else dates.as_months(parts)
    if not days and not months:
        _check_none_is_mistyped(labels, parts, tried, date_order)
        return []
    unplaced = [moments for moments in days if _lacks_a_year(moments, parts)]
    if unplaced and months and dates.longest_gap(months) < _HALF_A_YEAR:
        days = [moments for moments in days if moments not in unplaced]
    elif unplaced and len(unplaced) == len(days):
        raise _unknown_year(labels)
    _check_within_one_year(labels, days)
    readings = [*days, *filter(None, [months])]
    if not agree(readings):
        raise _unclear_dates(labels)
    return _with_ties_broken(readings[0], [dated.rest for dated in parts])


def _check_within_one_day(labels: Sequence[str], clocks: Sequence[dates.Dated]) -> None:
    moments = list(filter(None, (dated.moment("") for dated in clocks)))
    if dates.longest_gap(moments) > _NIGHT_SHIFT_GAP:
        raise InputError(
            f"the batches {listed(labels)} may run across midnight: give each its date, or "
            + _give_the_order()
        )


def _check_none_is_mistyped(
    labels: Sequence[str], parts: Sequence[dates.Dated], tried: Readings, date_order: str | None
) -> None:
    closest = min(tried, key=lambda moments: moments.count(None))
    is_spelled_out = len(parts[0].numbers) == 3 and not labels[0].isdigit()
    if date_order or (any(closest) and is_spelled_out):
        order = f" ({date_order})" if date_order else ""
        raise InputError(
            f"the batch {labels[closest.index(None)]!r} is not a date in the same order of day "
            f"and month as the others{order}: correct it, or {_give_the_order()}"
        )


def _lacks_a_year(moments: Sequence[datetime.datetime], parts: Sequence[dates.Dated]) -> bool:
    """Whether the order may depend on years that were not read."""
    yearless = [moment for moment in moments if moment.year == dates.NO_YEAR]
    if len(yearless) < len(moments):
        return bool(yearless)
    years = {tuple(re.findall(r"fy ?\d+|'\d\d|\d{4}", dated.rest)) for dated in parts}
    return len(years) > 1 or max(yearless) - min(yearless) >= _HALF_A_YEAR


def _with_ties_broken(moments: Sequence[datetime.datetime], rests: Sequence[str]) -> Readings:
    """Text beside the date, such as "shift 2", may be all that tells two batches apart."""
    if len(set(zip(moments, rests, strict=True))) == len(set(moments)):
        return [moments]
    within = counters.readings(rests)
    return [list(zip(moments, keys, strict=True)) for keys in within]


def next_label(labels: Sequence[str]) -> str | None:
    """A new label to follow the last, if the batches are counted."""
    if not labels:
        return "1"
    match = re.fullmatch(r"(\D*)(\d{1,6})(?:\.0)?", labels[-1])
    if not match or dates.names_a_month(labels[-1]) or _is_packed_date(labels[-1]):
        return None
    stem, digits = match.groups()
    alike = (re.fullmatch(rf"{re.escape(stem)}(\d{{1,6}})(?:\.0)?", label) for label in labels)
    highest = max(int(earlier[1]) for earlier in alike if earlier)
    return f"{stem}{highest + 1:0{len(digits)}d}"


def label_after(labels: Sequence[str], order: Sequence[str] | None) -> str | None:
    """The label that a given ``order`` has after the last of ``labels``, if any."""
    following = dict(itertools.pairwise([None, *(order or ())]))
    return following.get(labels[-1] if labels else None)


def _is_packed_date(label: str) -> bool:
    """Such as 281223 or 202412."""
    if not re.fullmatch(r"\d{6}", label):
        return False
    spellings = _taken_apart([label, f"{label[:4]}-{label[4:]}"]) or _taken_apart([label])
    return any(dated.moment(order) for dated in spellings for order in dates.DATE_ORDERS)
