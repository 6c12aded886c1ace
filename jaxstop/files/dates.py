"""Reading labels as dates and times, in every way that they allow."""

import datetime
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from dateutil import parser

DATE_ORDERS = ("dmy", "mdy", "ymd")
NO_YEAR = 1904
"""A leap year that stands in where a label has none."""

_NAMES = parser.parserinfo()
_MONTH = "(?:{})(?![a-z])".format("|".join(itertools.chain(*_NAMES.MONTHS)).lower())
_WEEKDAY = "|".join(itertools.chain(*_NAMES.WEEKDAYS)).lower()
_PIECES = {
    "month": rf"(?<![a-z])(?P<month>{_MONTH})\.?",
    "day": r"(?<!\d)(?P<day>\d\d?)(?!\d)",
    "year": r"(?P<year>(?:19|20)\d\d|'\d\d)(?!\d)",
    "any_year": r"(?P<year>(?:19|20)\d\d|'?\d\d)(?!\d)",
    "to": r" ?(?:-|to|until|through) ?",
    "end_day": r"\d\d?(?!\d)",
    "end_month": rf"(?P<end_month>{_MONTH})\.?",
    "_": r"[-/.,_ ]*",
}
_NAMED_FORMS = [
    re.compile(form.format(**_PIECES))
    for form in (
        "{year}{_}{month}(?:{_}{day})?",  # 2024 Mar 4
        "(?:{end_day}{to})?{day}{_}{month}(?:{to}{end_day}{_}{end_month})?(?:{_}{any_year})?",
        "{month}-{day}-{any_year}",  # Mar-04-24
        "{month}{_}{day}(?:{to}(?:{end_month}{_})?{end_day})?(?:{_}{any_year})?",  # March 4-8, 2024
        "{month}(?:{to}{end_month})?(?:{_}{year})?",  # Jan-Mar 2024
    )
]
_THREE_NUMBERS = re.compile(r"(?<!\d)(\d{1,4})([-/._ ]) ?(\d\d?)\2 ?(\d{1,4})(?!\d)")
_TWO_NUMBERS = re.compile(
    r"(?<!\d)(?<!\d[-/._])(?<!\b[qh])(?<!days )(?<!weeks )"  # Not 4-8/3, Q4-23 or days 1-7.
    r"(\d\d?)([-/._])(\d\d?)\.?(?: ?- ?\d\d?\2\d\d?\.?)?(?![-/._]?\d)"
)
_YEAR_AND_MONTH = re.compile(r"((?:19|20)\d\d)[-/](\d\d)")
_PACKED_YEAR_FIRST = re.compile(
    r"((?:19|20)\d\d)(0\d|1[012])(\d\d)(?:[t_ ]?(\d\d)(?::?(\d\d)(?::?(\d\d))?)?z?)?"
)
_PACKED_YEAR_LAST = re.compile(r"(\d\d?)(\d\d)((?:19|20)?\d\d)")
_TIME = re.compile(
    r"(?:(?<=\d)t)?(?<!\d)(?P<clock>\d\d?(?::\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m\b)?| ?[ap]m\b))"
    r"(?P<zone>z\b| ?\+\d\d(?::?\d\d)?$"
    # In 07:00-08:00 the second time may end a range. After seconds or a T, it is a zone.
    r"|(?:(?<=:\d\d:\d\d)|(?<=\d{3})|(?<=\dt\d\d:\d\d)) ?-\d\d(?::?\d\d)?$)?"
)
_FILLER = re.compile(
    rf"\b(?:{_WEEKDAY}|week (?:of|starting|ending|commencing|beginning)|w/?[ce]|from|of|the)\b"
    r"|(?<=\d)(?:st|nd|rd|th)\b"
)
_COUNTER = re.compile(rf"(?!{_MONTH})[a-z]+ ?#?\d+\b(?=\W+{_MONTH}\W*\d\d?(?!\d))")
_IMPLAUSIBLE_GAP = datetime.timedelta(days=5 * 366)


class Dated(NamedTuple):
    """A label, taken apart."""

    numbers: tuple[str, ...]  # Day, month and year in an order that may be unknown.
    order: str | None  # That order, where the label settles it.
    time: str
    rest: str

    def moment(self, order: str) -> datetime.datetime | None:
        """None if it is no date in this order. A label without a year gets ``NO_YEAR``."""
        letters = order if self.order is None else self.order
        letters = letters.replace("y", "") if len(letters) > len(self.numbers) else letters
        parts = {"y": NO_YEAR, "m": 1, "d": 1}
        parts.update(zip(letters, map(int, self.numbers), strict=True))
        try:
            day = datetime.datetime(with_century(parts["y"]), parts["m"], parts["d"])
            return _at(day, self.time) if self.time else day
        except (ValueError, OverflowError):
            return None


def with_century(year: int) -> int:
    """As POSIX reads a year of two digits: from 1969 to 2068."""
    return year if year >= 100 else 1969 + (year - 69) % 100


def _at(day: datetime.datetime, time: str) -> datetime.datetime:
    try:
        return datetime.datetime.combine(day, datetime.time.fromisoformat(time))
    except ValueError:
        return parser.parse(time, default=day)  # It knows more forms, but is far slower.


def names_a_month(label: str) -> bool:
    return bool(re.search(_PIECES["month"], label.casefold()))


def take_apart(label: str) -> Dated | None:
    """The date in a label, or one end of its range of dates; None if it has none."""
    text, time = label.casefold().translate(str.maketrans("–—’‘", "--''")), ""
    if packed := _PACKED_YEAR_FIRST.fullmatch(text):
        return Dated(packed.group(1, 2, 3), "ymd", ":".join(filter(None, packed.groups()[3:])), "")
    if packed := _PACKED_YEAR_LAST.fullmatch(text):
        return Dated(packed.groups(), None, "", "")
    if match := _TIME.search(text):
        time = (match["clock"] + (match["zone"] or "").strip()).upper()
        text = _without(match)
    if names_a_month(text):
        return _with_named_month(_FILLER.sub("", text).strip(), time)
    if match := _THREE_NUMBERS.search(text):
        order = "ymd" if len(match[1]) == 4 else None
        return Dated(match.group(1, 3, 4), order, time, _without(match))
    if match := _YEAR_AND_MONTH.fullmatch(text):
        return Dated(match.groups(), "ym", time, "")
    if match := _TWO_NUMBERS.search(text):
        return Dated(match.group(1, 3), None, time, _without(match))
    return Dated((), "", time, "") if time and not text else None


def _without(match: re.Match[str]) -> str:
    return " ".join(f"{match.string[: match.start()]} {match.string[match.end() :]}".split())


def _with_named_month(text: str, time: str) -> Dated | None:
    counter = _COUNTER.match(text)  # In "wave 2 March 11", the 2 is no day.
    start = counter.end() if counter else 0
    matches = [match for form in _NAMED_FORMS if (match := form.search(text, start))]
    if not matches:
        return None
    best = min(matches, key=lambda match: (match.start(), -match.end()))
    parts = best.groupdict()
    month = _NAMES.month(parts["month"])
    numbers = {"m": str(month), "d": parts.get("day")}
    if parts["year"]:
        # In "Dec 30 - Jan 5, 2025", the year is that of the end.
        ends_next_year = _NAMES.month(parts.get("end_month") or parts["month"]) < month
        numbers["y"] = str(int(parts["year"].lstrip("'")) - ends_next_year)
    given = {letter: number for letter, number in numbers.items() if number}
    return Dated(tuple(given.values()), "".join(given), time, _without(best))


def attempts(labels: Sequence[Dated], order: str | None) -> list[list[datetime.datetime | None]]:
    """The labels in each order of day, month and year; None for one that is no date in it."""
    if order or all(label.order is not None for label in labels):
        return [[label.moment(order or "ymd") for label in labels]]
    return [[label.moment(letters) for label in labels] for letters in DATE_ORDERS]


def possible(tried: Sequence[Sequence[datetime.datetime | None]]) -> list[list[datetime.datetime]]:
    """The attempts that read every label, but for those that alone put years between batches."""
    whole = [list(filter(None, moments)) for moments in tried if all(moments)]
    return [moments for moments in whole if is_plausible(moments)] or whole


def is_plausible(moments: Sequence[datetime.datetime]) -> bool:
    return longest_gap(moments) < _IMPLAUSIBLE_GAP


def looks_like_new_year(moments: Sequence[datetime.datetime]) -> bool:
    """Whether dates without a year lie at both its ends, as December and January do."""
    return all(moment.year == NO_YEAR for moment in moments) and longest_gap(moments).days > 270


def longest_gap(moments: Sequence[datetime.datetime]) -> datetime.timedelta:
    pairs = itertools.pairwise(sorted(map(in_utc, moments)))
    return max((later - earlier for earlier, later in pairs), default=datetime.timedelta())


def as_months(labels: Sequence[Dated]) -> list[datetime.datetime] | None:
    """Spreadsheets show January 2025 as Jan-25 or 01/25, which are also days."""
    if not all(label.order in ("md", None) and len(label.numbers) == 2 for label in labels):
        return None
    if any(len(label.numbers[1]) != 2 or label.time for label in labels):
        return None
    months = possible([[label._replace(order="my").moment("") for label in labels]])
    return months[0] if months and is_plausible(months[0]) else None


def in_utc(moment: datetime.datetime) -> datetime.datetime:
    return moment.astimezone(datetime.UTC).replace(tzinfo=None) if moment.tzinfo else moment
