"""Writing tables in which users' text stays text."""

import codecs
import contextlib
import csv
import io
import re
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxstop.app.files.table import spell
from jaxstop.base.checks import InputError

_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_NEGATIVE_NUMBER = re.compile(r"-[0-9]*[.,]?[0-9]+([eE][+-]?[0-9]+)?")
_NOT_IN_A_CELL = re.compile(r"(?s)[\0-\x08\x0b-\x1f\ufffe\uffff]|_x[0-9A-Fa-f]{4}_|^.{32768}")
_XLSX_ROWS = 1_048_575
_ROWS_AT_A_TIME = 50_000

Columns = Sequence[tuple[str, Any]]
"""Each column's name, and its cells as a list, a NumPy array or an Arrow array."""


def _as_list(cells: Any) -> list[Any]:
    if hasattr(cells, "to_pylist"):
        return list(cells.to_pylist())
    return cells.tolist() if hasattr(cells, "tolist") else list(cells)


def _text_cell(cell: object, decimal: str) -> str:
    if cell is None or cell != cell:
        return ""
    if isinstance(cell, str) and _FORMULA.match(cell) and not _NEGATIVE_NUMBER.fullmatch(cell):
        return "'" + cell  # A spreadsheet would run it otherwise. The reader takes this off again.
    return spell(cell).replace(".", decimal) if isinstance(cell, float) else spell(cell)


def _text_cells(cells: Any, decimal: str) -> list[str]:
    """:func:`_text_cell` for a column. Arrow finds the few cells of text that need it."""
    if getattr(cells, "type", None) != pa.string():
        return [_text_cell(cell, decimal) for cell in _as_list(cells)]
    cells = cells.fill_null("")
    is_formula = pc.match_substring_regex(cells, f"^{_FORMULA.pattern}")
    texts: list[str] = cells.to_numpy(zero_copy_only=False).tolist()
    is_number = pc.match_substring_regex(cells, f"^{_NEGATIVE_NUMBER.pattern}$")
    for place in np.flatnonzero(pc.and_not(is_formula, is_number)):
        texts[place] = "'" + texts[place]
    return texts


def _lines(rows: Iterable[Sequence[str]], delimiter: str) -> bytes:
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(rows)
    return text.getvalue().encode()


def _as_text(columns: Columns, delimiter: str) -> bytes:
    decimal = "," if delimiter == ";" else "."
    parts = [_lines([_text_cells([name for name, _ in columns], decimal)], delimiter)]
    for start in range(0, len(columns[0][1]) if columns else 0, _ROWS_AT_A_TIME):
        rows = slice(start, start + _ROWS_AT_A_TIME)
        texts = [_text_cells(cells[rows], decimal) for _, cells in columns]
        parts.append(_lines(zip(*texts, strict=True), delimiter))
    # Without the mark, Excel reads accents in a legacy code page.
    mark = b"" if all(part.isascii() for part in parts) else codecs.BOM_UTF8
    return b"".join([mark, *parts])


def _as_workbook(path: Path, columns: Columns) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    if any(len(cells) > _XLSX_ROWS for _, cells in columns):
        raise InputError(f"a workbook holds at most {_XLSX_ROWS:,} rows: write CSV or Parquet")
    body = zip(*(_as_list(cells) for _, cells in columns), strict=True)
    rows = [tuple(name for name, _ in columns), *body]
    if any(isinstance(cell, str) and _NOT_IN_A_CELL.search(cell) for row in rows for cell in row):
        raise InputError("a workbook cannot hold such long or odd text: write CSV or Parquet")
    book, content = Workbook(write_only=True), io.BytesIO()
    page = book.create_sheet()

    def typed(value: object) -> Any:
        if value is None or value != value:
            return None
        if isinstance(value, float) or (isinstance(value, int) and abs(value) < 1e15):
            return value
        cell = WriteOnlyCell(page, spell(value))
        cell.data_type, cell.quotePrefix = "s", bool(_FORMULA.match(cell.value))
        return cell

    try:
        for row in rows:
            page.append([typed(value) for value in row])
        book.save(content)
    except Exception as error:  # lxml has its own error for a full disk.
        # Left open, these would fail again when they are collected, and print a traceback.
        for stream in (page._rows, page._writer):
            with contextlib.suppress(Exception):
                stream.close()
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"cannot write {path} by way of {tempfile.gettempdir()}: {cause}"
        ) from None
    return content.getvalue()


def _as_parquet(columns: Columns) -> bytes:
    import pyarrow.parquet as pq

    table = pa.table([cells for _, cells in columns], [name for name, _ in columns])
    pq.write_table(table, content := io.BytesIO())
    return content.getvalue()


def table_bytes(path: Path, columns: Columns, delimiter: str | None = None) -> bytes:
    """A table in the format that the suffix names. A CSV with semicolons gets decimal commas."""
    suffix = path.suffix.lower()
    if suffix in (".xlsx", ".parquet"):
        return _as_workbook(path, columns) if suffix == ".xlsx" else _as_parquet(columns)
    return _as_text(columns, "\t" if suffix == ".tsv" else ";" if delimiter == ";" else ",")


def records_bytes(path: Path, records: Sequence[Mapping[str, Any]]) -> bytes:
    """One row a record. A Monte Carlo figure takes two columns."""
    flat: list[dict[str, Any]] = [{} for _ in records]
    for row, record in zip(flat, records, strict=True):
        for key, own in record.items():
            row |= {key: own.mean, f"{key}_se": own.se} if hasattr(own, "se") else {key: own}
    names = dict.fromkeys(name for row in flat for name in row)
    return table_bytes(path, [(name, [row.get(name) for row in flat]) for name in names])
