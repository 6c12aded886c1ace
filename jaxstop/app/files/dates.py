"""Reading labels as dates and times, in every way that they allow."""

import calendar
import contextlib
import datetime
import functools
import itertools
import re
from collections.abc import Sequence

from dateutil import parser

from jaxstop.base.checks import check_choice

Moments = list[datetime.datetime]

NO_YEAR = 1904
"""A leap year that stands in where a label has none."""
_PLAIN = ("%Y %m %d", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%b %Y", "%Y %b", "%Y %m", "%m %Y")
_NAMED = ("%d %b %y", "%b %d %y", "%d %b", "%b %d", "%b")
_FORMS = {
    "dmy": ("%d %m %Y", "%d %m %y", "%d %m", "%d%m%Y", "%d%m%y", "%d%m", *_PLAIN, *_NAMED),
    "mdy": ("%m %d %Y", "%m %d %y", "%m %d", "%m%d%Y", "%m%d%y", "%m%d", *_PLAIN, *_NAMED),
    "ymd": ("%y %m %d", "%m %d", "%Y%m%d", "%y%m%d", *_PLAIN, *_NAMED),
    # Spreadsheets show January 2025 as Jan-25 or 01/25, which are also days.
    "months": ("%b %y", "%m %y", "%y %b", "%m%Y"),
}
DATE_ORDERS = ("dmy", "mdy", "ymd")
_TIME = re.compile(r"(?<!\d)\d\d?(:\d\d.*| ?[ap]m)$")
_PACKED_TIME = re.compile(r"^((?:19|20)\d{6})[t_ ]?(\d\d)(\d\d)?(\d\d)?z?$")
_WEEKDAYS = "|".join([*calendar.day_name, *calendar.day_abbr]).lower()
_FILLER = re.compile(rf"\b({_WEEKDAYS}|week|of)\b|(?<=\d)(st|nd|rd|th|t)\b")
_MONTH = re.compile("|".join([*calendar.month_name[1:], "sept"]).lower())
_IMPLAUSIBLE_GAP = datetime.timedelta(days=5 * 366)


def readings(labels: Sequence[str], order: str | None = None) -> list[Moments]:
    """The labels' moments in each order of day, month and year in which all of them are dates.

    An order that alone puts years between two batches is left out.
    """
    if order is not None:
        check_choice("date order", order, DATE_ORDERS)
    found = []
    for name in [order] if order else _FORMS:
        moments = list(itertools.takewhile(bool, (moment(label, name) for label in labels)))
        if len(moments) == len(labels):
            found.append(list(filter(None, moments)))
    return [moments for moments in found if is_plausible(moments)] or found


def is_plausible(moments: Moments) -> bool:
    pairs = itertools.pairwise(sorted(map(in_utc, moments)))
    return all(later - earlier < _IMPLAUSIBLE_GAP for earlier, later in pairs)


def moment(label: str, order: str) -> datetime.datetime | None:
    """None if the label is no date in this order."""
    text = _PACKED_TIME.sub(lambda m: f"{m[1]} {m[2]}:{m[3] or '00'}:{m[4] or '00'}", label.lower())
    time = _TIME.search(text)
    day = _day(text[: time.start()] if time else text, order)
    try:
        return parser.parse(time[0].upper(), default=day) if day and time else day
    except (ValueError, OverflowError):
        return None


@functools.lru_cache(maxsize=4096)
def _day(text: str, order: str) -> datetime.datetime | None:
    text = _FILLER.sub(" ", _MONTH.sub(lambda month: month[0][:3], text.replace("_", " ")))
    text = " ".join(re.findall(r"\w+", text))
    for form in _FORMS[order]:
        # Without separators, every field needs all its digits.
        is_packed = " " not in form and form != "%b"
        if is_packed and len(text) != len(form) + 2 * ("Y" in form):
            continue
        year = "" if "y" in form.lower() else f" {NO_YEAR}"
        with contextlib.suppress(ValueError):
            day = datetime.datetime.strptime(text + year, form + " %Y" * bool(year))
            if year or 1950 <= day.year < 2100:
                return day
    return None


def in_utc(moment: datetime.datetime) -> datetime.datetime:
    return moment.astimezone(datetime.UTC).replace(tzinfo=None) if moment.tzinfo else moment
