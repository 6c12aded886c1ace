"""Tables in workbooks."""

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from python_calamine import CalamineWorkbook, CellError, MergedCellsNotSupported

from jaxstop.app.files.headers import HEADER_WITHIN, find_header
from jaxstop.app.files.table import Sheet, column_of, is_filled, spell, tidy
from jaxstop.app.files.text import check_size, plain_name
from jaxstop.base.checks import InputError, check_choice, listed

Rows = list[list[Any]]

_CELL = re.compile(rb'<(?:\w+:)?c ([^>]*?\br="([A-Z]+)(\d+)"[^>]*)(?<!/)>(.*?)</(?:\w+:)?c>', re.S)
_FORMULA, _VALUE = re.compile(rb"<(\w+:)?f[ >/]"), re.compile(rb"<(?:\w+:)?v>([^<]+)<")


def read_workbook(content: bytes, path: Path, wanted: Sequence[str], name: str | None) -> Sheet:
    without_value = list(_formulas_without_value(content, path))
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    if name is not None:
        check_choice("sheet", name, book.sheet_names)
    pages = {own: _rows_of(book, own) for own in (book.sheet_names if name is None else [name])}
    errors = {own: list(_blank_errors(rows)) for own, rows in pages.items()}
    title, place = _find_table(pages, path, wanted)
    page = pages[title]
    header, *rows = page[place:]
    columns = [column_of([row[at] for row in rows]) for at in range(len(header))]
    table = tidy(["" if cell is None else spell(cell) for cell in header], columns, place + 2)
    source = path.name if len(book.sheet_names) == 1 else f"{path.name}, sheet {title!r}"
    needed = {at for column in wanted for at in table.places(column)}
    # These are read without being named.
    needed |= {
        at for at, own in enumerate(table.header) if plain_name(own).startswith("probability_")
    }
    for row, at in without_value + errors[title]:
        if at in needed and place < row < len(page) and not page[row][at]:
            raise InputError(
                f"column {header[at]!r} of {source} has an error, or a formula with no stored "
                f"value (row {row + 1}): open it in a spreadsheet program, mend it and save it"
            )
    return table.replace(source=source)


def _blank_errors(rows: Rows) -> Iterator[tuple[int, int]]:
    """Empty the cells that hold an error, and give the places of all but #N/A, which is a blank."""
    for number, row in enumerate(rows):
        for at, cell in enumerate(row) if CellError in map(type, row) else ():
            if isinstance(cell, CellError):
                row[at] = None
                if cell.value != "#N/A":
                    yield number, at


def _rows_of(book: CalamineWorkbook, title: str) -> Rows:
    """A merged cell counts for each row that it spans."""
    try:
        merged = (page := book.get_sheet_by_name(title, load_merged_cells=True)).merged_cell_ranges
    except MergedCellsNotSupported:  # As in an ods file.
        merged, page = [], book.get_sheet_by_name(title, load_merged_cells=False)
    cells = page.to_python(skip_empty_area=False, preserve_errors=True)
    rows = [list(map(_as_typed, row)) for row in cells]
    for (top, left), (bottom, _) in merged:
        for row in rows[top + 1 : bottom + 1]:
            if left < len(row) and any(map(is_filled, row)):
                row[left] = rows[top][left]
    return rows


def _as_typed(cell: Any) -> Any:
    is_whole = isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53
    return int(cell) if is_whole else None if cell == "" else cell


def _find_table(pages: dict[str, Rows], path: Path, wanted: Sequence[str]) -> tuple[str, int]:
    """The sheet that holds the table, and the place of its header."""
    headers = {title: find_header(rows[:HEADER_WITHIN], wanted) for title, rows in pages.items()}
    has_rows = {title: len(pages[title]) > own.place + 1 for title, own in headers.items()}
    merits = {title: (own.named, has_rows[title]) for title, own in headers.items() if own.width}
    if not merits:
        raise InputError(f"{path} is empty")
    best = max(merits, key=merits.__getitem__)

    def is_rival(title: str) -> bool:
        """It fits as well, or may hold more rows: as wide, with nearly that header or with none."""
        named, width, place = headers[title]
        is_headless = any(isinstance(cell, int | float) for cell in pages[title][place])
        is_like = is_headless or (has_rows[title] and named >= max(headers[best].named - 1, 2))
        return merits[title] == merits[best] or (width == headers[best].width and is_like)

    if len(rivals := [title for title in merits if is_rival(title)]) > 1:
        raise InputError(
            f"each of the sheets {listed(rivals)} of {path} may hold the table, or part of it: "
            "join them, or choose one (--sheet, or --units-sheet)"
        )
    return best, headers[best].place


def _formulas_without_value(content: bytes, path: Path) -> Iterator[tuple[int, int]]:
    """The rows and columns of formulas that would read as empty, and pass for pending."""
    if not zipfile.is_zipfile(io.BytesIO(content)):
        return
    archive = zipfile.ZipFile(io.BytesIO(content))
    check_size(path, sum(part.file_size for part in archive.infolist()))
    settings = b"".join(archive.read(n) for n in archive.namelist() if n.endswith("workbook.xml"))
    for part in archive.namelist():
        xml = archive.read(part) if re.search(r"worksheets/[^/]*xml$", part) else b""
        found = _CELL.findall(xml) if _FORMULA.search(xml) else []
        cells = [cell for cell in found if _FORMULA.search(cell[3])]
        values = [b"".join(_VALUE.findall(cell[3])) for cell in cells]
        # XlsxWriter stores 0 for every formula, and asks whoever opens the file to compute them.
        are_placeholders = b'fullCalcOnLoad="1"' in settings and set(values) == {b"0"}
        for (about, letters, row, _), value in zip(cells, values, strict=True):
            if are_placeholders or not (value or b't="str"' in about):
                column = sum((letter - 64) * 26**at for at, letter in enumerate(letters[::-1]))
                yield int(row) - 1, column - 1
