"""Reading a column as numbers or as labels."""

import contextlib
import re
import unicodedata
from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxstop.app.files.table import Cells, Sheet, is_text, spell
from jaxstop.base.checks import InputError, check_choice, listed
from jaxstop.show.phrases import setting
from jaxstop.show.wording import YES_NO

_NO_LABEL = {"NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>"}
_NO_NUMBER = {word.casefold() for word in _NO_LABEL} | {"none", "-", "–", "—", ".", "?"}
_ROWS_AT_A_TIME = 100_000
_CURRENCY = re.compile(r"^([+-]?)[$€£¥₹]\s*|\s*[$€£¥₹]$")


def _number_pattern(mark: str) -> re.Pattern[str]:
    group = "[%s' ’\u00a0\u202f]" % ("," if mark == "." else ".")
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:\{mark}[0-9]*)?|\{mark}[0-9]+)(?:[eE][+-]?[0-9]+)?")


_NUMBER = {mark: _number_pattern(mark) for mark in ".,"}


class Labels(NamedTuple):
    """A column's distinct labels, and each row's place among them; −1 where it is missing."""

    names: list[str]
    places: np.ndarray

    def by_row(self, values: Iterable[Any], missing: float = -1) -> np.ndarray:
        """For each row, the one of ``values`` that goes with its label, or ``missing``."""
        kind = np.int32 if missing == -1 else type(missing)
        return np.array([*values, missing], kind).take(self.places)

    def tally(self, chosen: np.ndarray, counts: np.ndarray | None = None) -> np.ndarray:
        """Each label's units among the ``chosen`` rows. A missing count is one unit."""
        weights = None if counts is None else np.nan_to_num(counts[chosen], nan=1)
        return np.bincount(self.places[chosen] + 1, weights, len(self.names) + 1)[1:]

    def having(self, name: str) -> np.ndarray:
        return np.asarray(self.places == self.names.index(name))


def distinct_values(sheet: Sheet, name: str) -> tuple[Cells, np.ndarray]:
    """A column's distinct values in Arrow, as they come, and each row's place among them or −1."""
    if name not in sheet.encodings:
        column = sheet.column(name)
        if pa.types.is_nested(column.type):
            raise InputError(f"column {name!r} holds {column.type}, and not numbers or labels")
        if pa.types.is_floating(column.type):
            column = pc.if_else(pc.is_nan(column), None, column)
        # All chunks share the last one's dictionary. An empty column has none.
        chunks = column.dictionary_encode().chunks or [column.combine_chunks().dictionary_encode()]
        places = pa.chunked_array([chunk.indices for chunk in chunks]).fill_null(-1)
        sheet.encodings[name] = chunks[-1].dictionary, places.to_numpy()
    return sheet.encodings[name]


def read_identifiers(sheet: Sheet, name: str) -> np.ndarray:
    """A code for each row's value, or −1 where it is missing."""
    values, places = distinct_values(sheet, name)
    if not is_text(values):
        return places.astype(int)
    missing = np.append(pc.is_in(values, pa.array(sorted(_NO_LABEL))), True)
    return np.asarray(np.where(missing, -1, np.cumsum(~missing) - 1)[places])


def read_labels(sheet: Sheet, name: str, declared: Collection[str] = ()) -> Labels:
    """Words such as NA count as missing, unless they are among the ``declared`` labels."""
    values, places = distinct_values(sheet, name)
    spelled = [unicodedata.normalize("NFC", spell(value)) for value in values.to_pylist()]
    names = sort_labels({label for label in spelled if label not in _NO_LABEL or label in declared})
    index = {label: place for place, label in enumerate(names)}
    return Labels(names, Labels(spelled, places).by_row(index.get(label, -1) for label in spelled))


def label_list(what: str, labels: Any, least: int = 2) -> list[str]:
    """The labels that a user lists."""
    is_list = isinstance(labels, Iterable) and not isinstance(labels, str)
    names = [spell(label) for label in labels] if is_list else []
    if len(set(names)) < max(len(names), least) or "" in names:
        raise InputError(f"{what} must be a list of {least} or more different labels: {labels!r}")
    return names


def sort_labels(labels: Collection[str]) -> list[str]:
    """In numerical order if all are numbers, and otherwise as Python sorts text."""
    if all(_NUMBER["."].fullmatch(label) for label in labels):
        return sorted(labels, key=lambda label: (read_number(label, "."), label))
    return sorted(labels)


def read_number(text: str, mark: str) -> float | None:
    """NaN for a missing value, and None for what is no number with this decimal mark."""
    word = text.casefold()
    if word in _NO_NUMBER or word in YES_NO:
        return YES_NO.get(word, np.nan)
    word = _CURRENCY.sub(r"\1", word.replace("−", "-"))
    digits = word.removesuffix("%").rstrip()
    if not _NUMBER[mark].fullmatch(digits):
        return np.inf if word.lstrip("+-") in ("inf", "infinity") else None
    value = float(re.sub(rf"[^0-9e+\-\{mark}]", "", digits).replace(",", "."))
    return value / 100 if word.endswith("%") else value


def is_number(text: str) -> bool:
    return not is_word(text) and text.casefold() not in _NO_NUMBER


def is_word(text: str) -> bool:
    """Whether ``text`` is neither a number nor a way to say that there is none."""
    return all(read_number(text, mark) is None for mark in ".,")


def as_floats(column: Cells) -> np.ndarray | None:
    """None unless all cells are plain numbers. Going by chunks saves a copy, and stops early."""
    values, start = np.empty(len(column)), 0
    with contextlib.suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
        for chunk in column.chunks:
            numbers = pc.cast(chunk, pa.float64(), safe=False)
            values[start : start + len(chunk)] = numbers.to_numpy(zero_copy_only=False)
            start += len(chunk)
        return values
    return None


class Numbers(NamedTuple):
    values: np.ndarray  # NaN where missing or unreadable
    unreadable: np.ndarray


class NumberReader:
    """Reads the numeric columns of one sheet, which share their decimal mark."""

    def __init__(self, sheet: Sheet, names: Sequence[str], decimal: str | None) -> None:
        if decimal is not None:
            check_choice("decimal mark", decimal, ".,")
        self.sheet, self._names, self._decimal = sheet, names, decimal

    def read(self, name: str, whole: bool = False) -> Numbers:
        """Where numbers must be ``whole``, 1,234 is over a thousand unless others say otherwise."""
        column = self.sheet.column(name)
        if pa.types.is_temporal(column.type):
            raise InputError(f"column {name!r} holds times: turn them into numbers or categories")
        mark = self._decimal or self._find_mark(name, whole) if is_text(column) else "."
        if mark == "." and (values := as_floats(column)) is not None:
            return Numbers(values, np.isinf(values))
        words, places = distinct_values(self.sheet, name)
        read = [read_number(str(word), mark) for word in words.to_pylist()]
        unreadable = np.array([*(value is None or np.isinf(value) for value in read), False])
        return Numbers(np.array([*read, None], float).take(places), unreadable.take(places))

    def _find_mark(self, name: str, whole: bool) -> str:
        column = self.sheet.column(name)
        marks, doubtful = _evidence(column)
        if len(marks) > 1:
            raise InputError(f"column {name!r} mixes decimal marks, as in {listed(marks.values())}")
        if marks or not doubtful:
            return next(iter(marks), ".")
        for other in filter(is_text, map(self.sheet.column, self._names)):
            marks |= _evidence(other)[0]
        if whole and not marks and not all(word.endswith(".000") for word in doubtful):
            return "." if "," in doubtful[0] else ","
        mark = next(iter(marks), ".")
        if "," in doubtful[0] or self.sheet.delimiter not in (None, ","):
            is_clear = len(marks) == 1
        else:  # Three decimals are usual here, but 880 beside 1.100 is not.
            is_clear = len(marks) < 2 and not (whole and not marks)
        has_hundreds = pc.any(pc.match_substring_regex(column, r"^[+-]?\d{2,3}$")).as_py()
        if not is_clear or (mark == "." and "." in doubtful[0] and has_hundreds):
            raise InputError(
                f"in column {name!r}, {doubtful[0]!r} could have a decimal mark or a thousands "
                f"separator: say which mark is decimal ({setting('decimal', '.')} or "
                f"{setting('decimal', ',')})"
            )
        return mark

    def require(self, name: str, numbers: Numbers | None = None, advice: str = "") -> np.ndarray:
        """The column's values, all of which must be numbers or missing."""
        values, unreadable = numbers or self.read(name)
        self.sheet.refuse(name, unreadable, "finite numbers", advice)
        return values


def _evidence(column: Cells) -> tuple[dict[str, str], list[str]]:
    """An example for each decimal mark that some value needs, and the values that fit both."""
    marks, doubtful = {}, list[str]()
    texts = (bytes(chunk.buffers()[2] or b"") for chunk in column.chunks)
    has_marks = any(b"." in text or b"," in text for text in texts)
    for start in range(0, len(column) * has_marks, _ROWS_AT_A_TIME):
        part = column[start : start + _ROWS_AT_A_TIME]
        marked = part.filter(pc.or_(pc.match_substring(part, "."), pc.match_substring(part, ",")))
        for word in pc.unique(marked)[:1000].to_pylist():
            point, comma = (read_number(word, mark) for mark in ".,")
            if (point is None) != (comma is None):
                marks["." if comma is None else ","] = word
            elif point is not None and not np.isnan(point):
                doubtful.append(word)
        if marks or len(marked) > 1000:
            break
    return marks, doubtful


def check_no_lookalikes(sheet: Sheet, column: str, labels: Sequence[str]) -> None:
    """Labels that differ only in their spelling are seldom meant to be kept apart."""
    groups: dict[Hashable, list[str]] = {}
    for label in labels:
        plain = "".join(unicodedata.normalize("NFKC", label).casefold().split()).strip('."')
        same = read_number(label, ".") if _NUMBER["."].fullmatch(label) else plain
        groups.setdefault(same, []).append(label)
    for alike in groups.values():
        if len(alike) > 1:
            finding = f"the labels {listed(alike)} in {column!r} look alike, and may be the same"
            sheet.doubt(column, finding, "spell them in one way")
