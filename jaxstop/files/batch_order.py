"""Putting batch labels in the order that they mean."""

import calendar
import datetime
import re
from collections.abc import Sequence
from typing import Any

from dateutil import parser

from jaxstop.checks import InputError, check_choice, listed

DATE_ORDERS = ("dmy", "mdy", "ymd")
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})(?:[T ,]+(\d{1,2}:\d\d.*))?")
_DAY_AND_MONTH = re.compile(r"\d{1,2}/\d{1,2}|\d{1,2}\.\d{1,2}\.")
_MONTHS = {name.casefold() for name in [*calendar.month_name[1:], *calendar.month_abbr[1:], "Sept"]}
_NO_YEAR = 1904
"""A leap year that stands in where a label has none."""
_ORDINALS = "first second third fourth fifth sixth seventh eighth ninth tenth".split()  # noqa: SIM905


def batch_ranks(labels: Sequence[str], date_order: str | None = None) -> list[int]:
    """Each label's batch, from 0. Two spellings of one number or date are one batch."""
    if date_order is not None:
        check_choice("date order", date_order, DATE_ORDERS)
    if len(labels) < 2:
        return [0] * len(labels)
    for read in (_as_numbers, _as_dates, _as_numbered_text):
        if (keys := read(labels, date_order)) is not None:
            return _ranks(keys)
    raise InputError(
        f"the batches {listed(labels)} have no clear order: label them all with numbers, with "
        "dates, or with one text and a number"
    )


def _ranks(keys: Sequence[Any]) -> list[int]:
    rank = {key: place for place, key in enumerate(sorted(set(keys)))}
    return [rank[key] for key in keys]


def _as_numbers(labels: Sequence[str], date_order: str | None) -> list[float] | None:
    if not all(re.fullmatch(r"[+-]?\d+([.,]\d+)?([eE][+-]?\d+)?", label) for label in labels):
        return None
    numbers = [
        int(label) if label.isdigit() else float(label.replace(",", ".")) for label in labels
    ]
    fractions = [number for number in numbers if number % 1]
    # 1.1 beside 1.10 means that the labels count in parts, like versions.
    return numbers if len(set(fractions)) == len(fractions) else None


def _date(label: str, order: str) -> datetime.datetime | None:
    default = datetime.datetime(_NO_YEAR, 1, 1)
    if _DAY_AND_MONTH.fullmatch(label):
        label = "/".join([*re.findall(r"\d+", label), str(_NO_YEAR)])
    try:
        if found := _NUMERIC_DATE.fullmatch(label):
            parts = dict(
                zip(
                    "ymd" if len(found[1]) == 4 else order,
                    map(int, found.group(1, 3, 4)),
                    strict=True,
                )
            )
            day = datetime.datetime(parts["y"] + 2000 * (parts["y"] < 100), parts["m"], parts["d"])
            moment = parser.parse(found[5], default=day) if found[5] else day
        elif _MONTHS & set(re.findall(r"[a-z]+", label.casefold())):
            moment = parser.parse(label, default=default)
        else:
            return None
    except (ValueError, OverflowError):
        return None
    return moment.astimezone(datetime.UTC).replace(tzinfo=None) if moment.tzinfo else moment


def _as_dates(labels: Sequence[str], date_order: str | None) -> list[Any] | None:
    if not any(_date(labels[0], order) for order in DATE_ORDERS) and not any(
        map(_NUMERIC_DATE.search, labels)
    ):
        return None
    # Text that every label shares, as in "wave 3/6/2019", says nothing about the order.
    dates = list(labels)
    if len({_NUMERIC_DATE.sub("", label).casefold() for label in labels}) == 1:
        dates = [found[0] if (found := _NUMERIC_DATE.search(label)) else label for label in labels]
    # Only dashes are ever used with a two-digit year first.
    orders = [date_order] if date_order else DATE_ORDERS[: 3 if "-" in dates[0] else 2]
    readings: dict[str, list[Any]] = {
        order: [_date(date, order) for date in dates] for order in orders
    }
    valid = [moments for moments in readings.values() if all(moments)]
    if not valid:
        closest = min(readings.values(), key=lambda moments: moments.count(None))
        raise InputError(
            f"the batch {labels[closest.index(None)]!r} is not a date in the same "
            "order of day and month as the others" + (f" ({date_order})" if date_order else "")
        )
    if any(_ranks(moments) != _ranks(valid[0]) for moments in valid):
        raise InputError(
            f"day and month cannot be told apart in the batches {listed(labels)}, and their order "
            "depends on it: give --date-order dmy or mdy (date_order in Python)"
        )
    yearless = [moment for moment in valid[0] if moment.year == _NO_YEAR]
    if yearless and (len(yearless) < len(labels) or (max(yearless) - min(yearless)).days > 183):
        raise InputError(
            f"the batches {listed(labels)} may run across a new year: give each its year"
        )
    return valid[0]


def _as_numbered_text(labels: Sequence[str], date_order: str | None) -> list[Any] | None:
    words = [label.casefold() for label in labels]
    for number, ordinal in enumerate(_ORDINALS, 1):
        words = [re.sub(rf"\b{ordinal}\b", str(number), word) for word in words]
    if not any(re.search(r"\d", word) for word in words):
        words = [re.sub(r"\b[a-z]$", lambda letter: str(ord(letter[0])), word) for word in words]
    shapes = {re.sub(r"[\s_\-#]+", "", re.sub(r"\d+(st|nd|rd|th)?", "0", word)) for word in words}
    if len(shapes) > 1 or "0" not in shapes.pop():
        return None
    numbers = [[int(digits) for digits in re.findall(r"\d+", word)] for word in words]
    # A year counts first wherever it stands, as in "Q4 2023".
    years = [
        place
        for place, own in enumerate(zip(*numbers, strict=True))
        if all(1900 < n < 2200 for n in own)
    ]
    return [(*(own[place] for place in years), *own) for own in numbers]


def next_label(labels: Sequence[str]) -> str | None:
    """The label after the last, if the batches are counted."""
    if not labels:
        return "1"
    found = re.fullmatch(r"(\D*)(\d{1,6})(?:\.0)?", labels[-1])
    if not found or _date(labels[-1], "dmy"):
        return None
    return f"{found[1]}{int(found[2]) + 1:0{len(found[2])}d}"
