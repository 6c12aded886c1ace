"""Putting batch labels in the order that they mean."""

import re
from collections.abc import Sequence
from typing import Any

from jaxstop.base.checks import InputError, check_choice, listed
from jaxstop.files import dates

_ORDINALS = "first second third fourth fifth sixth seventh eighth ninth tenth".split()  # noqa: SIM905


def batch_ranks(labels: Sequence[str], date_order: str | None = None) -> list[int]:
    """Each label's batch, from 0. Two spellings of one number or date are one batch."""
    if date_order is not None:
        check_choice("date order", date_order, dates.DATE_ORDERS)
    if len(labels) < 2:
        return [0] * len(labels)
    for read in (_as_dates, _as_numbers, _as_numbered_text):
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
    if all(re.fullmatch(r"(0?[1-9]|1[0-2])\.(19|20)\d\d", label) for label in labels):
        return None  # Months and years.
    marked = [label for label in labels if not label.isdigit()]
    if len(marked) < len(labels) and all(re.fullmatch(r"[1-9]\d*[.,]\d{3}", m) for m in marked):
        return [int(re.sub("[.,]", "", label)) for label in labels]  # Thousands, after 999.
    numbers = [float(label.replace(",", ".")) for label in labels]
    fractions = [number for number in numbers if number % 1]
    # 1.1 beside 1.10 means that the labels count in parts, like versions.
    return numbers if len(set(fractions)) == len(fractions) else None


def _as_dates(labels: Sequence[str], date_order: str | None) -> list[Any] | None:
    split = [found for label in labels if (found := dates.split_date(label))]
    if len(split) < len(labels) or _counts_in_parts(labels, date_order):
        return None
    texts, rests = zip(*split, strict=True)
    readings: list[list[Any]] = dates.readings(texts, date_order)
    valid = [moments for moments in readings if all(moments)]
    if not valid:
        closest = min(readings, key=lambda moments: moments.count(None))
        if not date_order and not (any(closest) and dates.NUMERIC_DATE.search(labels[0])):
            return None
        raise InputError(
            f"the batch {labels[closest.index(None)]!r} is not a date in the same order of day "
            "and month as the others" + (f" ({date_order})" if date_order else "")
        )
    if any(_ranks(moments) != _ranks(valid[0]) for moments in valid):
        raise InputError(
            f"day, month and year cannot be told apart in the batches {listed(labels)}, and their "
            "order depends on it: give --date-order dmy or mdy (date_order in Python), or write "
            "the dates as 2024-06-30"
        )
    yearless = [moment for moment in valid[0] if moment.year == dates.NO_YEAR]
    if yearless and (len(yearless) < len(labels) or (max(yearless) - min(yearless)).days > 183):
        raise InputError(
            f"the batches {listed(labels)} may run across a new year: give each its year"
        )
    # Text beside the date, such as "am" and "pm", may be all that tells two batches apart.
    return valid[0] if len(set(zip(valid[0], rests, strict=True))) == len(set(valid[0])) else None


def _counts_in_parts(labels: Sequence[str], date_order: str | None) -> bool:
    """Whether labels such as 1.5 or "wave 2.1" are numbers. Dates look like 01.05 or "1.5."."""
    dotted = [re.fullmatch(r"\D*\d+\.(\d+)", label) for label in labels]
    return not date_order and all(dotted) and any(len(found[1]) != 2 for found in dotted if found)


def _as_numbered_text(labels: Sequence[str], date_order: str | None) -> list[Any] | None:
    words = [label.casefold() for label in labels]
    for number, ordinal in enumerate(_ORDINALS, 1):
        words = [re.sub(rf"\b{ordinal}\b", str(number), word) for word in words]
    if not any(re.search(r"\d", word) for word in words):
        words = [re.sub(r"\b[a-z]$", lambda letter: str(ord(letter[0])), word) for word in words]
    words = [re.sub(r"\b([qh]\d)[ '’/-]+(\d\d)$", r"\1 20\2", word) for word in words]
    shapes = {re.sub(r"[\s_\-#]+", "", re.sub(r"\d+(st|nd|rd|th)?", "0", word)) for word in words}
    if len(shapes) > 1 or "0" not in shapes.pop():
        return None
    # A dash is a minus sign if it stands apart from the text, and only in some labels.
    signed = not all(" -" in word for word in words)
    pattern = r"(?<= )-\d+|\d+" if signed else r"\d+"
    numbers = [[int(digits) for digits in re.findall(pattern, word)] for word in words]
    # A year counts first wherever it stands, as in "Q4 2023".
    columns = list(zip(*numbers, strict=True))
    years = [own for own in columns if all(1900 < n < 2200 for n in own)]
    others = [own for own in columns if own not in years]
    keys, backwards = (list(zip(*years, *own, strict=True)) for own in (others, others[::-1]))
    # In "week 2 day 1" and 2.1 the first number leads. In 24-6 or 12/23 it may not.
    unsure = re.search(r"\d[\s_/-]+\d", words[0]) and _ranks(keys) != _ranks(backwards)
    return None if unsure else keys


def next_label(labels: Sequence[str]) -> str | None:
    """The label after the last, if the batches are counted."""
    if not labels:
        return "1"
    found = re.fullmatch(r"(\D*)(\d{1,6})(?:\.0)?", labels[-1])
    if not found or dates.names_a_month(labels[-1]):
        return None
    return f"{found[1]}{int(found[2]) + 1:0{len(found[2])}d}"
