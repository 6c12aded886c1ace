"""Finding the table in a CSV, TSV, xlsx or Parquet file, or in a data frame."""

import collections
import csv
import dataclasses
import datetime
import io
import itertools
import os
import re
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxstop.base.checks import InputError, listed, unknown
from jaxstop.files.text import as_utf8, check_size, plain_name, read_bytes

MAX_ROWS = 50_000_000
_HEADER_WITHIN = 100
_ESCAPED = r"^'('*[=+\-@])"


@dataclasses.dataclass(frozen=True)
class Sheet:
    """Columns as Arrow arrays: trimmed text, or the types that the source gave them."""

    header: list[str]
    columns: list[Any]
    row_numbers: np.ndarray  # As a spreadsheet would number the rows.
    delimiter: str | None = None
    notes: tuple[str, ...] = ()

    def places(self, name: str) -> list[int]:
        exact = [place for place, own in enumerate(self.header) if own == name]
        return exact or [
            p for p, own in enumerate(self.header) if plain_name(own) == plain_name(name)
        ]

    def column(self, name: str) -> Any:
        places = self.places(name)
        if not places:
            raise unknown("column", name, filter(None, self.header))
        if len(places) > 1:
            raise InputError(f"{len(places)} columns are named {name!r}: rename all but one")
        return self.columns[places[0]]

    def rows_at(self, chosen: np.ndarray) -> str:
        numbers = self.row_numbers[chosen]
        return f"row{'s' * (len(numbers) > 1)} {listed(numbers)}"


def read_sheet(
    source: Any, wanted: Sequence[str], encoding: str | None = None, sheet: str | None = None
) -> Sheet:
    """The table of a path or data frame. Its header is the row that names most of ``wanted``."""
    if not isinstance(source, str | os.PathLike):
        return _from_frame(source)
    path = Path(source)
    content = read_bytes(path)
    if content.startswith(b"PAR1"):
        return _from_parquet(content, path)
    if content.startswith(b"PK\x03\x04"):
        return _from_workbook(content, path, wanted, sheet)
    if content.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(
            f"{path} is an old, protected or compressed file: save it as plain CSV or xlsx"
        )
    content, note = as_utf8(content, path, encoding)
    try:
        header, columns, first, delimiter = _parse_text(content, path, wanted)
    except csv.Error as error:
        raise InputError(
            f"{path} is not a valid table; is a quotation mark left open? ({error})"
        ) from None
    del content
    found = _finish(header, columns, first, unescape=True)
    return dataclasses.replace(found, delimiter=delimiter, notes=(note,) if note else ())


def _find_header(
    rows: Sequence[Sequence[Any]], wanted: Sequence[str]
) -> tuple[tuple[int, int], int]:
    """How good the best header among ``rows`` is, and its place."""
    names = {plain_name(name) for name in wanted}
    given = [[cell is not None and bool(str(cell).strip()) for cell in row] for row in rows]
    # A saved index has no name above it, which must not make the first unit a better header.
    filled = [len(row) if any(row) and all(row[1:]) else sum(row) for row in given]
    usual = max(
        collections.Counter(filter(None, filled)).items(), key=lambda c: c[::-1], default=(0, 0)
    )[0]

    def merit(place: int) -> tuple[int, int]:
        return len(names & {plain_name(cell) for cell in rows[place]}), min(filled[place], usual)

    place = max(range(len(rows)), key=merit, default=0)
    return (merit(place) if rows else (0, 0)), place


def _records(content: bytes, delimiter: str, strict: bool) -> Any:
    lines = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", newline="")
    return csv.reader(lines, delimiter=delimiter, strict=strict, skipinitialspace=True)


def _parse_text(
    content: bytes, path: Path, wanted: Sequence[str]
) -> tuple[list[str], list[Any], int, str]:
    declared = re.match(rb'"?sep=([,;\t|])"?[,;\t ]*[\r\n]', content)
    tops = {
        mark: list(itertools.islice(_records(content, mark, strict=False), _HEADER_WITHIN))
        for mark in (declared[1].decode() if declared else "\t;,|")
    }
    headers = {mark: _find_header(rows, wanted) for mark, rows in tops.items()}
    delimiter = max(headers, key=lambda mark: headers[mark][0])
    (_, filled), place = headers[delimiter]
    if not filled:
        raise InputError(f"{path} is empty")
    header = tops[delimiter][place]
    columns = _parse_regular(content, delimiter, place + 1, len(header))
    if columns is None:
        rows = itertools.islice(_records(content, delimiter, strict=False), place + 1, None)
        columns = _as_columns(_checked_quotes(rows, content, delimiter), len(header), place + 2)
    return header, columns, place + 2, delimiter


def _checked_quotes(
    rows: Iterable[list[str]], content: bytes, delimiter: str
) -> Iterable[list[str]]:
    """A value may span lines only if the file's quoting is flawless, or rows could be swallowed."""
    checked = False
    for row in rows:
        if not checked and any("\n" in cell or "\r" in cell for cell in row):
            collections.deque(_records(content, delimiter, strict=True), maxlen=0)
            checked = True
        yield row


def _parse_regular(content: bytes, delimiter: str, skipped: int, width: int) -> list[Any] | None:
    """The fast way, which serves if every line is one full row."""
    names = [str(place) for place in range(width)]
    if re.search(b'(?:^|[\n%b]) +"' % re.escape(delimiter.encode()), content[:100_000]):
        return None
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(skip_rows=skipped, column_names=names),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    lines = content.count(b"\n") + (not content.endswith(b"\n"))
    return list(table.columns) if len(table) + skipped == lines else None


def _as_columns(rows: Iterable[Sequence[Any]], width: int, first: int) -> list[Any]:
    cells: list[list[Any]] = [[] for _ in range(width)]
    for number, row in enumerate(rows, first):
        if any(cell is not None and str(cell).strip() for cell in row[width:]):
            raise InputError(
                f"row {number} has more values than the header's {width}; does a value hold the "
                "separator without quotation marks?"
            )
        for column, cell in itertools.zip_longest(cells, row[:width]):
            column.append(cell)
    return [_from_cells(column) for column in cells]


def _from_cells(cells: list[Any]) -> Any:
    kinds = set(map(type, cells)) - {type(None)}
    if kinds and kinds <= {int, float}:
        try:
            return pa.array(cells, from_pandas=True)
        except (OverflowError, pa.ArrowInvalid):
            pass  # Whole numbers too long for 64 bits, such as IDs, stay text.
    return pa.array([None if cell is None else spell(cell) for cell in cells], pa.string())


def spell(cell: Any) -> str:
    """A typed value as a person would have typed it."""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(float(cell))
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    return str(cell)


def _from_workbook(content: bytes, path: Path, wanted: Sequence[str], name: str | None) -> Sheet:
    import openpyxl

    try:
        check_size(
            path, sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
        )
        with warnings.catch_warnings(action="ignore"):  # They are about styles, which go unused.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        if name is not None and name not in book.sheetnames:
            raise unknown("sheet", name, book.sheetnames)
        headers = {}
        for page in book.worksheets if name is None else [book[name]]:
            page.reset_dimensions()  # Some programs store a wrong size, which would cut rows off.
            headers[page.title] = _find_header(
                list(itertools.islice(page.values, _HEADER_WITHIN)), wanted
            )
        best = max(merit for merit, _ in headers.values())
        titles = [
            title for title, (merit, _) in headers.items() if merit[0] == best[0] and merit[1]
        ]
        if not titles:
            raise InputError(f"{path} is empty")
        if len(titles) > 1 and (best[0] or not wanted):
            raise InputError(
                f"the sheets {listed(titles)} of {path} all fit: "
                "choose one (--sheet, or --units-sheet)"
            )
        place = headers[titles[0]][1]
        header, *rows = itertools.islice(book[titles[0]].values, place, None)
    except InputError:
        raise
    except Exception as error:  # openpyxl lets the errors of zip, XML and its own parsing through.
        raise InputError(f"{path} is damaged, or is not an xlsx workbook: {error}") from None
    width = max(map(len, [header, *rows]))
    names = [
        "" if cell is None else spell(cell) for cell in [*header, *[None] * (width - len(header))]
    ]
    return _finish(names, _as_columns(rows, width, place + 2), place + 2)


def _from_parquet(content: bytes, path: Path) -> Sheet:
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        _check_rows(file.metadata.num_rows)
        check_size(path, 8 * file.metadata.num_rows * file.metadata.num_columns)
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} is a damaged Parquet file: {error}") from None
    return _finish(table.column_names, list(table.columns), 1)


def _from_frame(frame: Any) -> Sheet:
    import pandas as pd

    if isinstance(frame, pa.Table) or hasattr(frame, "to_arrow"):
        table = pa.table(frame)
        return _finish(table.column_names, list(table.columns), 1)
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"expected a path or a data frame, got {type(frame).__name__}")
    columns = []
    for _, series in frame.items():
        try:
            columns.append(pa.array(series, from_pandas=True))
        except (pa.ArrowException, OverflowError):
            columns.append(
                _from_cells([None if pd.isna(cell) is True else cell for cell in series])
            )
    return _finish([str(name) for name in frame.columns], columns, 1)


def _check_rows(count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(f"the table has {count:,} rows; the limit is {MAX_ROWS:,}")


def _finish(header: list[str], columns: list[Any], first: int, unescape: bool = False) -> Sheet:
    """Trim text, make empty cells null, and leave out rows that are wholly empty."""
    count = len(columns[0]) if columns else 0
    _check_rows(count)
    filled = np.zeros(count, bool)
    for place, column in enumerate(columns):
        if pa.types.is_dictionary(column.type):
            column = column.cast(column.type.value_type)
        if column.type in (pa.null(), pa.string(), pa.large_string(), pa.string_view()):
            column = pc.utf8_trim(column.cast(pa.string()), " \t\r\n\u00a0\u200b\u202f\u3000\ufeff")
            if unescape and pc.any(pc.starts_with(column, "'")).as_py():
                column = pc.replace_substring_regex(column, _ESCAPED, r"\1")
            if pc.any(empty := pc.equal(column, "")).as_py():
                column = pc.if_else(empty, None, column)
        columns[place] = column
        filled |= ~np.asarray(pc.is_null(column, nan_is_null=True))
    if not filled.all():
        columns = [column.filter(filled) for column in columns]
    names = [re.sub(_ESCAPED, r"\1", name.strip()) if unescape else name.strip() for name in header]
    return Sheet(names, columns, first + np.flatnonzero(filled))
