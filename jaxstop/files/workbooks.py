"""Tables in xlsx workbooks."""

import dataclasses
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import openpyxl
from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

from jaxstop.base.checks import InputError, listed, unknown
from jaxstop.files.headers import HEADER_WITHIN, Header, find_header
from jaxstop.files.table import Sheet, columns_of, is_filled, spell, tidy
from jaxstop.files.text import check_size
from jaxstop.notices import reading
from jaxstop.notices.notice import Notice

Rows = list[list[Any]]


class _Markup(NamedTuple):
    """What a sheet holds beside its values, and openpyxl's fast mode passes over."""

    merged: list[str]  # Ranges, such as A2:A9.
    uncomputed: list[str]  # The cells of formulas that have no stored value.


def read_workbook(content: bytes, path: Path, wanted: Sequence[str], name: str | None) -> Sheet:
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        check_size(path, sum(part.file_size for part in archive.infolist()))
        with warnings.catch_warnings(action="ignore"):  # They are about styles, which go unused.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            title, notes = _choose_sheet(book, path, wanted, name)
            rows = [list(row) for row in book[title].values]
        markup = _read_markup(archive, book[title])
    except InputError:
        raise
    except Exception as error:  # openpyxl lets the errors of zip, XML and its own parsing through.
        raise InputError(
            f"{path} is damaged, or is not an xlsx workbook ({error}): save the table as xlsx or "
            "CSV"
        ) from None
    source = path.name if len(book.sheetnames) == 1 else f"{path.name}, sheet {title!r}"
    return dataclasses.replace(_table(rows, markup, wanted, source), source=source).noting(*notes)


def _choose_sheet(
    book: Any, path: Path, wanted: Sequence[str], name: str | None
) -> tuple[str, list[Notice]]:
    """The sheet that names most of ``wanted``, and notes on others that may hold more rows."""
    if name is not None and name not in book.sheetnames:
        raise unknown("sheet", name, book.sheetnames)
    tops = {}
    for page in book.worksheets if name is None else [book[name]]:
        page.reset_dimensions()  # Some programs store a wrong size, which would cut rows off.
        tops[page.title] = list(itertools.islice(page.values, HEADER_WITHIN))
    headers = {title: find_header(rows, wanted) for title, rows in tops.items()}
    merits = {
        title: (header.named, _has_data(tops[title], header))
        for title, header in headers.items()
        if header.width
    }
    if not merits:
        raise InputError(f"{path} is empty")
    chosen, *rivals = [title for title in merits if merits[title] == max(merits.values())]
    if rivals:
        unnamed = wanted and not headers[chosen].named
        cause = f"lack the columns {listed(wanted)}" if unnamed else "all fit"
        raise InputError(
            f"the sheets {listed([chosen, *rivals])} of {path} {cause}: "
            "choose one (--sheet, or --units-sheet)"
        )
    return chosen, [
        reading.sheet_not_read(path.name, chosen, title)
        for title, (_, has_data) in merits.items()
        if title != chosen and has_data and _continues(tops[title], headers[title], headers[chosen])
    ]


def _has_data(rows: Sequence[Sequence[object]], header: Header) -> bool:
    return any(any(map(is_filled, row)) for row in rows[header.place + 1 :])


def _continues(rows: Sequence[Sequence[object]], header: Header, chosen: Header) -> bool:
    """Whether a sheet is as wide as the chosen one, with nearly its header or with none."""
    headless = any(isinstance(cell, int | float) for cell in rows[header.place])
    return header.width == chosen.width and (headless or header.named >= max(chosen.named - 1, 2))


def _read_markup(archive: zipfile.ZipFile, page: Any) -> _Markup:
    xml, markup = archive.read(page._worksheet_path), _Markup([], [])
    if not re.search(rb"[<:](f[ >/]|mergeCell )", xml):
        return markup
    stored = {}
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        tag = element.tag.rpartition("}")[2]
        if tag == "mergeCell":
            markup.merged.append(element.attrib["ref"])
        elif tag == "c" and element.find("{*}f") is not None and "r" in element.attrib:
            value = element.findtext("{*}v")
            is_empty_text = value == "" and element.get("t") == "str"
            stored[element.attrib["r"]] = value if value or is_empty_text else None
        elif tag == "row":
            element.clear()
    # XlsxWriter stores 0 for every formula, and asks whoever opens the file to compute them all.
    settings = b"".join(archive.read(n) for n in archive.namelist() if n.endswith("workbook.xml"))
    placeholders = b'fullCalcOnLoad="1"' in settings and set(stored.values()) == {"0"}
    markup.uncomputed.extend(cell for cell in stored if placeholders or stored[cell] is None)
    return markup


def _table(rows: Rows, markup: _Markup, wanted: Sequence[str], source: str) -> Sheet:
    width = max(map(len, rows))
    for row in rows:
        row += [None] * (width - len(row))
    for cell in markup.uncomputed:
        row_number, column_number = coordinate_to_tuple(cell)
        rows[row_number - 1][column_number - 1] = None
    for cells in markup.merged:
        _fill_down(rows, cells)
    place = find_header(rows[:HEADER_WITHIN], wanted).place
    header = ["" if cell is None else spell(cell) for cell in rows[place]]
    sheet = tidy(header, columns_of(rows[place + 1 :], width, place + 2), place + 2)
    if merged := [cells for cells in markup.merged if range_boundaries(cells)[1] > place + 1]:
        sheet = sheet.noting(reading.cells_merged(source, merged))
    uncomputed = [cell for cell in markup.uncomputed if coordinate_to_tuple(cell)[0] > place + 1]
    return _reporting_formulas(sheet, uncomputed, wanted, source)


def _fill_down(rows: Rows, cells: str) -> None:
    left, top, _, bottom = range_boundaries(cells)
    if left <= len(rows[0]):
        for row in rows[top:bottom]:
            if any(map(is_filled, row)):  # A merge that runs past the data adds no rows.
                row[left - 1] = rows[top - 1][left - 1]


def _reporting_formulas(
    sheet: Sheet, cells: list[str], wanted: Sequence[str], source: str
) -> Sheet:
    """Formulas that were never computed are an error in a wanted column, and else a note."""
    needed = {place + 1 for name in wanted for place in sheet.places(name)}
    harmful = [cell for cell in cells if coordinate_to_tuple(cell)[1] in needed]
    message = reading.formulas_not_computed(source, harmful or cells)
    if harmful:
        raise InputError(message)
    return sheet.noting(message) if cells else sheet
