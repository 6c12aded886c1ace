"""Writing tables in which users' text stays text."""

import csv
import io
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxstop.base.checks import InputError
from jaxstop.base.storage import write_atomically
from jaxstop.files.sheets import spell

SUFFIXES = (".csv", ".tsv", ".xlsx", ".parquet")
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_NEGATIVE_NUMBER = re.compile(r"-[0-9]*[.,]?[0-9]+([eE][+-]?[0-9]+)?")
_XLSX_ROWS = 1_048_575

Columns = Sequence[tuple[str, Sequence[Any]]]


def _is_missing(cell: Any) -> bool:
    return cell is None or (isinstance(cell, float) and math.isnan(cell))


def _text_cell(cell: Any, decimal: str) -> str:
    if _is_missing(cell):
        return ""
    if isinstance(cell, str) and _FORMULA.match(cell) and not _NEGATIVE_NUMBER.fullmatch(cell):
        return "'" + cell  # A spreadsheet would run it otherwise. The reader takes this off again.
    return spell(cell).replace(".", decimal) if isinstance(cell, float) else spell(cell)


def _rows(columns: Columns) -> list[Sequence[Any]]:
    return [[name for name, _ in columns], *zip(*(cells for _, cells in columns), strict=True)]


def _as_text(columns: Columns, delimiter: str) -> bytes:
    text, decimal = io.StringIO(), "," if delimiter == ";" else "."
    csv.writer(text, delimiter=delimiter).writerows(
        [_text_cell(cell, decimal) for cell in row] for row in _rows(columns)
    )
    # Without the mark, Excel reads accents in a legacy code page.
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")


def _as_workbook(columns: Columns) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    rows = _rows(columns)
    if len(rows) > _XLSX_ROWS + 1:
        raise InputError(f"a workbook holds at most {_XLSX_ROWS:,} rows: write CSV or Parquet")
    if any(
        isinstance(cell, str) and ILLEGAL_CHARACTERS_RE.search(cell) for row in rows for cell in row
    ):
        raise InputError("a workbook cannot hold control characters: write CSV or Parquet")
    book, content = Workbook(write_only=True), io.BytesIO()
    page = book.create_sheet()

    def typed(value: Any) -> Any:
        if (
            _is_missing(value)
            or isinstance(value, float)
            or (isinstance(value, int) and abs(value) < 1e15)
        ):
            return None if _is_missing(value) else value
        cell = WriteOnlyCell(page, spell(value))
        cell.data_type, cell.quotePrefix = "s", bool(_FORMULA.match(cell.value))
        return cell

    for row in rows:
        page.append([typed(value) for value in row])
    book.save(content)
    return content.getvalue()


def _as_parquet(columns: Columns) -> bytes:
    import pyarrow as pa
    import pyarrow.parquet as pq

    content = io.BytesIO()
    pq.write_table(
        pa.table([cells for _, cells in columns], [name for name, _ in columns]), content
    )
    return content.getvalue()


def write_table(path: Path, columns: Columns, delimiter: str | None = None) -> None:
    """Write in the format that the suffix names. A CSV with semicolons gets decimal commas."""
    suffix = path.suffix.lower()
    if suffix in (".xlsx", ".parquet"):
        content = _as_workbook(columns) if suffix == ".xlsx" else _as_parquet(columns)
    else:
        content = _as_text(columns, "\t" if suffix == ".tsv" else ";" if delimiter == ";" else ",")
    write_atomically(path, content)


def write_records(path: Path, records: Sequence[Mapping[str, Any]]) -> None:
    """One row a record. A Monte Carlo figure takes two columns."""
    flat = []
    for record in records:
        row: dict[str, Any] = {}
        for name, value in record.items():
            row |= (
                {name: value.mean, f"{name}_se": value.se}
                if hasattr(value, "se")
                else {name: value}
            )
        flat.append(row)
    names = dict.fromkeys(name for row in flat for name in row)
    write_table(path, [(name, [row.get(name) for row in flat]) for name in names])
