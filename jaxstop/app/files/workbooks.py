"""Tables in workbooks."""

import dataclasses
import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from python_calamine import CalamineError, CalamineWorkbook

from jaxstop.app.files.headers import HEADER_WITHIN, find_header
from jaxstop.app.files.table import Sheet, column_of, is_filled, spell, tidy
from jaxstop.app.files.text import check_size
from jaxstop.base.checks import InputError, listed, unknown

Rows = list[list[Any]]

_CELL = re.compile(rb'<(?:\w+:)?c ([^>]*?\br="([A-Z]+)(\d+)"[^>]*)(?<!/)>(.*?)</(?:\w+:)?c>', re.S)
_FORMULA, _VALUE = re.compile(rb"<(\w+:)?f[ >/]"), re.compile(rb"<(?:\w+:)?v>([^<]+)<")


def read_workbook(content: bytes, path: Path, wanted: Sequence[str], name: str | None) -> Sheet:
    try:
        without_value = list(_cells_without_value(content, path))
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if name is not None and name not in book.sheet_names:
            raise unknown("sheet", name, book.sheet_names)
        titles = book.sheet_names if name is None else [name]
        pages = {
            title: _rows_of(book.get_sheet_by_name(title, load_merged_cells=True))
            for title in titles
        }
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is damaged or protected, or is no workbook ({error}): save the table again, "
            "or end its name in .csv if it is text"
        ) from None
    title = _sheet_with_the_table(pages, path, wanted)
    rows = pages[title]
    place = find_header(rows[:HEADER_WITHIN], wanted).place
    header = ["" if cell is None else spell(cell) for cell in rows[place]]
    columns = [column_of([row[at] for row in rows[place + 1 :]]) for at in range(len(header))]
    source = path.name if len(book.sheet_names) == 1 else f"{path.name}, sheet {title!r}"
    table = tidy(header, columns, np.arange(place + 1, len(rows)) + 1)
    needed = {at for column in wanted for at in table.places(column)}
    if lost := [
        cell
        for cell, row, column in without_value
        if column in needed and place < row < len(rows) and not rows[row][column]
    ]:
        raise InputError(
            f"the formulas in {listed(lost)} of {source} have no stored value, or an error: open "
            "the workbook in a spreadsheet program, mend them and save it"
        )
    return dataclasses.replace(table, source=source)


def _rows_of(page: Any) -> Rows:
    """A merged cell counts for each row that it spans."""
    rows = [list(map(_as_typed, row)) for row in page.to_python(skip_empty_area=False)]
    for (top, left), (bottom, _) in page.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1]:
            if left < len(row) and any(map(is_filled, row)):
                row[left] = rows[top][left]
    return rows


def _as_typed(cell: Any) -> Any:
    is_whole = isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53
    return int(cell) if is_whole else None if cell == "" else cell


def _sheet_with_the_table(pages: dict[str, Rows], path: Path, wanted: Sequence[str]) -> str:
    headers = {title: find_header(rows[:HEADER_WITHIN], wanted) for title, rows in pages.items()}
    merits = {
        title: (header.named, len(pages[title]) > header.place + 1)
        for title, header in headers.items()
        if header.width
    }
    if not merits:
        raise InputError(f"{path} is empty")
    best = max(merits, key=merits.__getitem__)

    def is_rival(title: str) -> bool:
        """It fits as well, or may hold more rows: as wide, with nearly that header or with none."""
        named, width, place = headers[title]
        is_headless = any(isinstance(cell, int | float) for cell in pages[title][place])
        is_like = is_headless or (merits[title][1] and named >= max(headers[best].named - 1, 2))
        return merits[title] == merits[best] or (width == headers[best].width and is_like)

    if len(rivals := [title for title in merits if title == best or is_rival(title)]) > 1:
        raise InputError(
            f"each of the sheets {listed(rivals)} of {path} may hold the table, or part of it: "
            "join them, or choose one (--sheet, or --units-sheet)"
        )
    return best


def _cells_without_value(content: bytes, path: Path) -> Iterator[tuple[str, int, int]]:
    """The names, rows and columns of formulas that would read as empty, and pass for pending."""
    if not zipfile.is_zipfile(io.BytesIO(content)):
        return
    archive = zipfile.ZipFile(io.BytesIO(content))
    check_size(path, sum(part.file_size for part in archive.infolist()))
    settings = b"".join(archive.read(n) for n in archive.namelist() if n.endswith("workbook.xml"))
    for part in archive.namelist():
        xml = archive.read(part) if re.search(r"worksheets/[^/]*xml$", part) else b""
        if not (_FORMULA.search(xml) or b't="e"' in xml):
            continue
        cells = [
            cell for cell in _CELL.findall(xml) if b't="e"' in cell[0] or _FORMULA.search(cell[3])
        ]
        values = [b"".join(_VALUE.findall(cell[3])) for cell in cells]
        # XlsxWriter stores 0 for every formula, and asks whoever opens the file to compute them.
        are_placeholders = b'fullCalcOnLoad="1"' in settings and set(values) == {b"0"}
        for (about, letters, row, _), value in zip(cells, values, strict=True):
            is_error = b't="e"' in about and value != b"#N/A"
            if are_placeholders or is_error or not (value or b't="str"' in about):
                column = sum(
                    (letter - 64) * 26**power for power, letter in enumerate(letters[::-1])
                )
                yield (letters + row).decode(), int(row) - 1, column - 1
