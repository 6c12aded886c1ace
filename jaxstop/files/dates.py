"""Reading batch labels as dates."""

import calendar
import datetime
import re
from collections.abc import Sequence

from dateutil import parser

DATE_ORDERS = ("dmy", "mdy", "ymd")
NO_YEAR = 1904
"""A leap year that stands in where a label has none."""
NUMERIC_DATE = re.compile(
    r"(?<!\d)(\d{1,4})([-/._ ]) ?(\d{1,2})\2 ?(\d{1,4})(?!\d)(?:[T ,]+(\d{1,2}:\d\d.*))?"
)
_DAY_AND_MONTH = re.compile(r"(?<![\d:])(\d{1,2})[-/._](\d{1,2})\.?(?![\d:])")
_PACKED = re.compile(r"(\d\d?)(\d\d)((?:19|20)\d\d)")
_MONTHS = {name.casefold() for name in [*calendar.month_name[1:], *calendar.month_abbr[1:], "Sept"]}


def names_a_month(label: str) -> bool:
    return bool(_MONTHS & set(re.findall(r"[a-z]+", label.casefold())))


def split_date(label: str) -> tuple[str, str] | None:
    """The part of a label that may be a date, as :func:`read_date` takes it, and the rest."""
    if names_a_month(label):
        return label, ""
    if found := NUMERIC_DATE.search(label):
        date = found[0]
    elif found := _PACKED.fullmatch(label):
        date = "/".join(found.groups())
    elif found := _DAY_AND_MONTH.search(label):
        date = f"{found[1]}/{found[2]}/{NO_YEAR}"
    else:
        return None
    return date, "".join((label[: found.start()] + label[found.end() :]).casefold().split())


def read_date(text: str, order: str) -> datetime.datetime | None:
    try:
        if found := NUMERIC_DATE.fullmatch(text):
            letters = "ymd" if len(found[1]) == 4 else order
            parts = dict(zip(letters, map(int, found.group(1, 3, 4)), strict=True))
            day = datetime.datetime(parts["y"] + 2000 * (parts["y"] < 100), parts["m"], parts["d"])
            moment = parser.parse(found[5], default=day) if found[5] else day
        else:
            moment = parser.parse(text, default=datetime.datetime(NO_YEAR, 1, 1))
    except (ValueError, OverflowError):
        return None
    return moment.astimezone(datetime.UTC).replace(tzinfo=None) if moment.tzinfo else moment


def readings(dates: Sequence[str], order: str | None) -> list[list[datetime.datetime | None]]:
    """Every way to read ``dates``; None stands for one that is no date in that way."""
    # Only dashes are ever used with a two-digit year first.
    orders = [order] if order else DATE_ORDERS[: 3 if "-" in dates[0] else 2]
    found = [[read_date(date, own) for date in dates] for own in orders]
    if not order and all(re.fullmatch(r"[A-Za-z]+ ?[-'’]\d\d", date) for date in dates):
        # Spreadsheets show January 2023 as Jan-23, which is also a day.
        found.append([read_date(f"{date[:3]} 20{date[-2:]}", "mdy") for date in dates])
    return found
