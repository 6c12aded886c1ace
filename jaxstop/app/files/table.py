"""A table in memory, whatever file it came from."""

import contextlib
import dataclasses
import datetime
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxstop.app.files.text import plain_name
from jaxstop.base.checks import InputError, listed, unknown
from jaxstop.show.notice import Notice, notice
from jaxstop.show.phrases import setting

MAX_ROWS = 50_000_000
_ESCAPED = r"^'('*[=+\-@])"
_BLANKS = " \t\r\n\u00a0\u200b\u202f\u3000\ufeff"

Cells: TypeAlias = pa.Array | pa.ChunkedArray
"""One column of a table."""


class Categories(NamedTuple):
    """What a source says of a column that it marks as categorical."""

    labels: tuple[str, ...]
    ordered: bool
    sorts_as_text: bool = False
    """Whether the reference level is the first by the alphabet, and not the first of ``labels``."""
    codes: Mapping[str, float] = {}
    """The number that Stata or SPSS keeps behind each label."""


@dataclasses.dataclass(frozen=True)
class Sheet:
    """Columns as chunked Arrow arrays: trimmed text, or the types that the source gave them."""

    header: list[str]
    columns: list[Cells]
    row_numbers: np.ndarray  # As a spreadsheet would number the rows.
    delimiter: str | None = None
    notes: tuple[Notice, ...] = ()
    categories: Mapping[str, Categories | None] = dataclasses.field(default_factory=dict)
    source: str = ""
    """The file, and the sheet of a workbook that has several, as messages name them."""
    as_is: frozenset[str] = frozenset()
    """The plain names of the columns that the user has declared to be as they stand."""
    encodings: dict[str, tuple[Cells, np.ndarray]] = dataclasses.field(
        default_factory=dict, init=False
    )
    """The distinct values of the columns that have been asked for, and each row's place."""

    def __post_init__(self) -> None:
        for place, own in enumerate(self.columns):
            self.columns[place] = pa.chunked_array([own]) if isinstance(own, pa.Array) else own

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def places(self, name: str) -> list[int]:
        """Where the columns of this name stand. An exact match goes before a loose one."""
        titles = list(enumerate(self.header))
        exact = [at for at, title in titles if title == name]
        return exact or [at for at, title in titles if plain_name(title) == plain_name(name)]

    def column(self, name: str) -> Cells:
        places = self.places(name)
        if not places:
            raise unknown("column", name, filter(None, self.header))
        if len(places) > 1:
            raise InputError(f"{len(places)} columns are named {name!r}: rename all but one")
        return self.columns[places[0]]

    def taking_as_is(self, names: list[str]) -> Self:
        for name in names:
            self.column(name)
        return self.replace(as_is=frozenset(map(plain_name, names)))

    def doubt(self, name: str, finding: str, advice: str) -> None:
        """Raise, unless the user has declared this column to be as it stands."""
        if not self.is_as_it_stands(name):
            raise doubt(name, finding, advice)

    def is_as_it_stands(self, name: str) -> bool:
        return plain_name(name) in self.as_is

    def categories_of(self, name: str) -> Categories | None:
        return self.categories.get(self.header[self.places(name)[0]])

    def rows_at(self, chosen: np.ndarray) -> str:
        numbers = self.row_numbers[chosen].tolist()
        return f"row{'s' * (len(numbers) > 1)} {listed(numbers)}"

    def refuse(self, name: str, wrong: np.ndarray, wanted: str, advice: str = "") -> None:
        """Raise if any of the rows are ``wrong`` in this column."""
        if wrong.any():
            found = f"{spell(self.column(name)[wrong.argmax()].as_py())!r} ({self.rows_at(wrong)})"
            raise InputError(f"column {name!r} must hold {wanted}, but has {found}{advice}")

    def without(self, names: Iterable[str]) -> Self:
        removed = {place for name in names for place in self.places(name)}
        kept = [place for place in range(len(self.header)) if place not in removed]
        header, columns = [self.header[p] for p in kept], [self.columns[p] for p in kept]
        return self.replace(header=header, columns=columns)

    def readable(self) -> Self:
        """The columns that a user could name."""
        nested = (pa.types.is_nested(column.type) for column in self.columns)
        pairs = zip(self.header, nested, strict=True)
        return self.without(name for name, skip in pairs if skip or self.header.count(name) > 1)

    def numbered(self, numbers: np.ndarray) -> Self:
        """The rows with these numbers. Taking them at once would first join all the chunks."""
        part = self.taking(np.isin(self.row_numbers, numbers))
        places = np.searchsorted(part.row_numbers, numbers)
        return self.replace(columns=[own.take(places) for own in part.columns], row_numbers=numbers)

    def taking(self, chosen: np.ndarray) -> Self:
        if chosen.all():
            return self
        columns = [column.filter(chosen) for column in self.columns]
        return self.replace(columns=columns, row_numbers=self.row_numbers[chosen])

    def skipping(self, chosen: np.ndarray, holding: str) -> Self:
        """Without the chosen rows, and with a note that says what they were ``holding``."""
        notes = [rows_skipped(self.rows_at(chosen), holding)] if chosen.any() else []
        return self.taking(~chosen).replace(notes=(*self.notes, *notes))


def doubt(column: str, finding: str, advice: str) -> InputError:
    """The refusal of a table that can be read in two ways."""
    return InputError(f"{finding}. If so, {advice}. If not, give {setting('as_is', column)}.")


@contextlib.contextmanager
def naming(source: str) -> Iterator[None]:
    """Put the file's name before every error that lacks it."""
    try:
        yield
    except InputError as error:
        if source in str(error):
            raise
        raise InputError(f"{source}: {error}") from None


def spell(cell: object) -> str:
    """A typed value as a person would have typed it."""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(float(cell))
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    return str(cell)


def is_filled(cell: object) -> bool:
    return cell is not None and bool(str(cell).strip())


def is_text(column: Cells) -> bool:
    return bool(pa.types.is_string(column.type))


def column_of(cells: list[Any]) -> Cells:
    """Numbers if all the cells are, and otherwise text."""
    kinds = set(map(type, cells)) - {type(None)}
    if kinds and kinds <= {int, float}:
        # Whole numbers too long for 64 bits, such as IDs, stay text.
        with contextlib.suppress(OverflowError, pa.ArrowInvalid):
            return pa.array(cells, from_pandas=True)
    return pa.array([None if cell is None else spell(cell) for cell in cells], pa.string())


def check_rows(count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(f"the table has {count:,} rows; the limit is {MAX_ROWS:,}: give totals")


def tidy(header: list[str], cells: list[Cells], first: int = 1, unescape: bool = False) -> Sheet:
    """Trim text, make empty cells null, and leave out rows that are wholly empty.

    Args:
        first: the number of the first row.
        unescape: take off the apostrophe that keeps a spreadsheet from running text.
    """
    names = [re.sub(_ESCAPED, r"\1", name.strip()) if unescape else name.strip() for name in header]
    check_rows(count := len(cells[0]) if cells else 0)
    sheet = Sheet(names, cells, np.arange(first, first + count, dtype=np.int32))
    empty = np.ones(count, bool)
    for place, column in enumerate(sheet.columns):
        if column.type in (pa.null(), pa.string(), pa.large_string(), pa.string_view()):
            chunks = [_trimmed(chunk, unescape) for chunk in column.cast(pa.string()).chunks]
            sheet.columns[place] = pa.chunked_array(chunks, pa.string())
        elif column.type == pa.float16():  # Arrow computes little with these.
            sheet.columns[place] = column.cast(pa.float64())
        if empty.any():
            empty &= np.asarray(pc.is_null(sheet.columns[place], nan_is_null=True))
    return sheet.taking(~empty)


def _trimmed(column: pa.Array, unescape: bool) -> pa.Array:
    """Most chunks have nothing to trim, and then need no copy."""
    text = np.frombuffer(column.buffers()[2] or b"", np.int8)
    # As signed bytes, every blank and the apostrophe lie below this.
    if text.min(initial=127) <= ord("'"):
        column = pc.utf8_trim(column, _BLANKS)
        if unescape and pc.any(pc.starts_with(column, "'")).as_py():
            column = pc.replace_substring_regex(column, _ESCAPED, r"\1")
    has_empty = pc.min(pc.binary_length(column)).as_py() == 0
    return pc.if_else(pc.equal(column, ""), None, column) if has_empty else column


@notice("info")
def rows_skipped(rows: str, holding: str) -> str:
    return f"skipped {rows}, holding {holding}."
