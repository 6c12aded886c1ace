"""A table in memory, whatever file it came from."""

import contextlib
import dataclasses
import datetime
import functools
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
    """Columns as Arrow arrays: trimmed text, or the types that the source gave them."""

    header: list[str]
    columns: list[Cells]
    row_numbers: np.ndarray  # As a spreadsheet would number the rows.
    delimiter: str | None = None
    notes: tuple[Notice, ...] = ()
    categories: Mapping[str, Categories] = dataclasses.field(default_factory=dict)
    source: str = ""
    """The file, and the sheet of a workbook that has several, as messages name them."""
    as_is: frozenset[str] = frozenset()
    """The plain names of the columns that the user has declared to be as they stand."""

    @functools.cached_property
    def encodings(self) -> dict[str, tuple[Cells, np.ndarray]]:
        """The distinct values of the columns that have been asked for, and each row's place."""
        return {}

    def places(self, name: str) -> list[int]:
        exact = [place for place, title in enumerate(self.header) if title == name]
        return exact or [
            p for p, title in enumerate(self.header) if plain_name(title) == plain_name(name)
        ]

    def column(self, name: str) -> Cells:
        places = self.places(name)
        if not places:
            raise unknown("column", name, filter(None, self.header))
        if len(places) > 1:
            raise InputError(f"{len(places)} columns are named {name!r}: rename all but one")
        return self.columns[places[0]]

    def is_as_it_stands(self, name: str) -> bool:
        return plain_name(name) in self.as_is

    def categories_of(self, name: str) -> Categories | None:
        places = self.places(name)
        return self.categories.get(self.header[places[0]]) if places else None

    def rows_at(self, chosen: np.ndarray) -> str:
        numbers = self.row_numbers[chosen].tolist()
        return f"row{'s' * (len(numbers) > 1)} {listed(numbers)}"

    def without(self, names: Iterable[str]) -> Self:
        removed = {place for name in names for place in self.places(name)}
        kept = [place for place in range(len(self.header)) if place not in removed]
        header, columns = [self.header[p] for p in kept], [self.columns[p] for p in kept]
        return dataclasses.replace(self, header=header, columns=columns)

    def noting(self, *notes: Notice) -> Self:
        return dataclasses.replace(self, notes=(*self.notes, *notes))

    def skipping(self, chosen: np.ndarray, holding: str) -> Self:
        """Without the chosen rows, and with a note that says what they were ``holding``."""
        if not chosen.any():
            return self
        columns = [column.filter(~chosen) for column in self.columns]
        shorter = dataclasses.replace(self, columns=columns, row_numbers=self.row_numbers[~chosen])
        return shorter.noting(rows_skipped(self.rows_at(chosen), holding))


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


def joined(column: Cells) -> Cells:
    """An Arrow column in one piece."""
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def chunks_of(column: Cells) -> list[Cells]:
    return list(column.chunks) if isinstance(column, pa.ChunkedArray) else [column]


def is_text(column: Cells) -> bool:
    return bool(pa.types.is_string(column.type))


def column_of(cells: list[Any]) -> Cells:
    """Numbers if all the cells are, and otherwise text."""
    kinds = set(map(type, cells)) - {type(None)}
    if kinds and kinds <= {int, float}:
        try:
            return pa.array(cells, from_pandas=True)
        except (OverflowError, pa.ArrowInvalid):
            pass  # Whole numbers too long for 64 bits, such as IDs, stay text.
    return pa.array([None if cell is None else spell(cell) for cell in cells], pa.string())


def check_rows(count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(
            f"the table has {count:,} rows; the limit is {MAX_ROWS:,}. Totals "
            f"({setting('count')}) have none."
        )


def tidy(
    header: list[str],
    columns: list[Cells],
    numbers: np.ndarray | None = None,
    unescape: bool = False,
) -> Sheet:
    """Trim text, make empty cells null, and leave out rows that are wholly empty."""
    count = len(columns[0]) if columns else 0
    check_rows(count)
    filled = np.zeros(count, bool)
    for place, column in enumerate(columns):
        if column.type in (pa.null(), pa.string(), pa.large_string(), pa.string_view()):
            columns[place] = _trimmed(column.cast(pa.string()), unescape)
        elif column.type == pa.float16():  # Arrow computes little with these.
            columns[place] = column.cast(pa.float64())
        if not filled.all():
            filled |= ~np.asarray(pc.is_null(columns[place], nan_is_null=True))
    if not filled.all():
        columns = [column.filter(filled) for column in columns]
    names = [re.sub(_ESCAPED, r"\1", name.strip()) if unescape else name.strip() for name in header]
    numbers = np.arange(count) + 1 if numbers is None else numbers
    return Sheet(names, columns, numbers[filled].astype(np.int32))


def _trimmed(column: Cells, unescape: bool) -> Cells:
    """Chunk by chunk, since most have nothing to trim and then need no copy."""
    if isinstance(column, pa.ChunkedArray):
        return pa.chunked_array([_trimmed(chunk, unescape) for chunk in column.chunks], pa.string())
    text = np.frombuffer(column.buffers()[2] or b"", np.int8)
    # As signed bytes, every blank and the apostrophe lie below this.
    if text.min(initial=127) <= ord("'"):
        column = pc.utf8_trim(column, _BLANKS)
        if unescape and pc.any(pc.starts_with(column, "'")).as_py():
            column = pc.replace_substring_regex(column, _ESCAPED, r"\1")
    if pc.min(pc.binary_length(column)).as_py() == 0:
        return pc.if_else(pc.equal(column, ""), None, column)
    return column


@notice("info")
def rows_skipped(rows: str, holding: str) -> str:
    return f"skipped {rows}, holding {holding}."
