"""Reading labels that count, such as "wave 2", "Q4 FY24" or "day 2 week 1"."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

_SPELLED = (
    "first second third fourth fifth sixth seventh eighth ninth tenth eleventh twelfth",
    "one two three four five six seven eight nine ten eleven twelve",
)
_NUMBER_OF = {word: n for words in _SPELLED for n, word in enumerate(words.split(), 1)}
_ROMAN = {word: n for n, word in enumerate("i ii iii iv v vi vii viii ix x xi xii".split(), 1)}  # noqa: SIM905
_UNITS = {  # From the longest to the shortest.
    "year": "year yr y fy cy ay jahr année año ano 年 년",
    "half": "half semester",
    "quarter": "quarter qtr q",
    "month": "month mo m monat mois mes mês 月 월",
    "week": "week wk w kw cw woche semaine semana settimana 周 週 주",
    "day": "day d tag jour día dia giorno dag 日 일",
    "hour": "hour hr 時 时",
}
_UNIT_OF = {word: unit for unit, words in _UNITS.items() for word in words.split()}
_WHOLES, _PARTS = {"phase", "stage", "season"}, {"batch", "shift", "session", "part"}
"""Words of no fixed length that still say which number leads, as in "phase 2 week 1"."""
_SPANS = {"wave", "round", "sprint", "cohort", "cycle", "term", "block", "period", "s", "p"}
"""These lead the weeks or days that follow them. "day 2 wave 1" could mean either."""
_SLOTS = {"run", "slot", "send", "step", "group", "b"}
"""These count within the week or day that stands before them."""
_IN_A_YEAR = {"half": 2, "quarter": 4, "month": 12, "week": 53}
_GAP_OVER_NEW_YEAR = {"quarter": 2, "month": 7, "week": 27}
_MOST_COUNTERS = 5


class _Counter(NamedTuple):
    """One of the numbers that every label has, with the text on either side of it."""

    digits: tuple[str, ...]
    before: str
    after: str
    unit: str | None = None

    @property
    def values(self) -> list[int]:
        return [int(digits) for digits in self.digits]

    @property
    def words(self) -> set[str]:
        return set(re.findall(r"[^\W_]+", self.before))

    def lies_within(self, lowest: int, highest: int) -> bool:
        return all(lowest <= value <= highest for value in self.values)


def readings(labels: Sequence[str]) -> list[list[tuple[int, ...]]]:
    """A key for each label, once for every way in which their numbers may rank."""
    counters = _counters(_in_digits([label.casefold() for label in labels]))
    if any(spans_a_century(counter.digits) for counter in counters):
        return []
    keys = []
    for named in _namings(counters):
        varying = [counter for counter in named if len(set(counter.values)) > 1] or named[:1]
        if len(varying) > _MOST_COUNTERS or (len(named) == 1 and _spans_new_year(named[0])):
            return []
        for places in itertools.permutations(range(len(varying))):
            pairs = itertools.combinations(places, 2)
            if not any(_outranks(varying, later, earlier) for earlier, later in pairs):
                keys.append(list(zip(*(varying[p].values for p in places), strict=True)))
    return keys


def _in_digits(labels: list[str]) -> list[str]:
    """With digits for spelled numbers, Roman numerals and letters that count."""
    labels = [
        re.sub(r"[a-z]+", lambda w: str(_NUMBER_OF.get(w[0], w[0])), label) for label in labels
    ]
    labels = [re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", label) for label in labels]
    ends = [re.fullmatch(r"(.*?)([a-z]*)", label, re.DOTALL) for label in labels]
    stems, words = zip(*(end.groups() for end in ends if end), strict=True)
    if all(word in _ROMAN for word in words):
        numbers = [_ROMAN[word] for word in words]
    elif all(len(word) == 1 for word in words) and _are_consecutive(words):
        numbers = [ord(word) for word in words]
    else:
        return labels
    # In 1a and 1b the letter counts within the number, as in 1.1 and 1.2.
    stems = tuple(f"{stem}." if stem[-1:].isdigit() else stem for stem in stems)
    return [f"{stem}{number}" for stem, number in zip(stems, numbers, strict=True)]


def _are_consecutive(letters: Sequence[str]) -> bool:
    """A, B and D count, with one left out. M, T and F are days."""
    steps = [ord(b) - ord(a) for a, b in itertools.pairwise(sorted(set(letters)))]
    return bool(steps) and max(steps) <= 2


def _counters(labels: Sequence[str]) -> list[_Counter]:
    """Empty unless the labels differ only in their numbers."""
    # A dash is a minus sign if it stands apart from the text, and only in some labels.
    signed = not all(" -" in label for label in labels)
    pieces = [re.split(r"((?<= )-\d+|\d+)" if signed else r"(\d+)", label) for label in labels]
    shapes = {tuple(re.sub(r"[\s_\-#'’]+", "", text) for text in parts[::2]) for parts in pieces}
    if len(shapes) > 1 or any(len(digits) > 100 for parts in pieces for digits in parts[1::2]):
        return []
    texts, columns = (
        min(parts[::2] for parts in pieces),
        zip(*(p[1::2] for p in pieces), strict=True),
    )
    return [_Counter(digits, texts[n], texts[n + 1]) for n, digits in enumerate(columns)]


def _namings(counters: list[_Counter]) -> list[list[_Counter]]:
    """The counters with their units, which stand before them (Q4) or after them (4Q)."""
    before = [re.findall(r"[^\W_]+", counter.before)[-1:] for counter in counters]
    after = [re.findall(r"[^\W_]+", counter.after)[:1] for counter in counters]
    sides = [before] if not counters or before[0] else [after] if after[-1] else [before, after]
    namings = [_named(counters, ["".join(word) for word in words]) for words in sides]
    fitting = [named for named in namings if all(map(_fits_in_a_year, named))]
    dated = [named for named in fitting if any(counter.unit == "date" for counter in named)]
    return (dated or fitting or namings) if counters else []


def _fits_in_a_year(counter: _Counter) -> bool:
    return counter.unit not in _IN_A_YEAR or counter.lies_within(0, _IN_A_YEAR[counter.unit])


def _named(counters: list[_Counter], words: list[str]) -> list[_Counter]:
    """A year of the calendar gets the unit "date", and outranks whatever else there is."""
    units = [_UNIT_OF.get(word) for word in words]
    in_calendar = "h" in words or any(unit in _IN_A_YEAR for unit in units)
    for place, (counter, word) in enumerate(zip(counters, words, strict=True)):
        is_marked = counter.before.endswith(("'", "’")) or word in ("fy", "cy", "ay")
        is_bare = in_calendar and not word and "." not in counter.before
        if (
            counter.lies_within(1901, 2199)
            or is_marked
            or (is_bare and counter.lies_within(15, 40))
        ):
            units[place] = "date"
    return [counter._replace(unit=unit) for counter, unit in zip(counters, units, strict=True)]


def _outranks(counters: list[_Counter], first: int, second: int) -> bool:
    """Whether one counter surely counts for more than another."""
    one, other = counters[first], counters[second]
    if "date" in (one.unit, other.unit):
        return one.unit != other.unit and one.unit == "date"
    if one.unit and other.unit:
        return list(_UNITS).index(one.unit) < list(_UNITS).index(other.unit)
    if first > second:
        return False
    if _WHOLES & one.words or _PARTS & other.words:
        return True
    if _SPANS & one.words and other.unit in ("week", "day", "hour"):
        return True
    if one.unit and _SLOTS & other.words:
        return True
    is_padded = any(digits.startswith("0") and digits != "0" for digits in one.digits)
    is_version = other.before == "." and not is_padded
    return is_version or other.before == ":"


def count_across_new_year(name: str, digits: Sequence[str]) -> bool:
    """Whether bare numbers under a ``name`` such as "week_no" seem to start again."""
    words = re.findall(r"[^\W_]{2,}", name.casefold())
    unit = next((_UNIT_OF[word] for word in reversed(words) if word in _UNIT_OF), None)
    return _spans_new_year(_Counter(tuple(digits), "", "", unit))


def _spans_new_year(counter: _Counter) -> bool:
    """Whether the labels look like weeks 51, 52 and 1, with no year to settle it."""
    if counter.unit not in _GAP_OVER_NEW_YEAR or not _fits_in_a_year(counter):
        return False
    values = sorted(counter.values)
    gap = max(later - earlier for earlier, later in itertools.pairwise(values))
    around = _IN_A_YEAR[counter.unit] - values[-1] + values[0]
    return gap >= _GAP_OVER_NEW_YEAR[counter.unit] and around <= max(gap // 4, 1)


def spans_a_century(digits: Sequence[str]) -> bool:
    """Whether numbers look like the years 99 and 00."""
    if not all(len(number) == 2 for number in digits):
        return False
    values = set(map(int, digits))
    return min(values) < 10 and max(values) >= 90 and not values & set(range(30, 70))
