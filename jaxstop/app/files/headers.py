"""Telling a table's header, and the rows that only describe it, from its data."""

import collections
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from jaxstop.app.files.table import Sheet, is_filled, is_text, spell
from jaxstop.app.files.text import plain_name
from jaxstop.app.files.values import is_number, is_word

HEADER_WITHIN = 100
_MOST_LABEL_ROWS = 5
_SUM = re.compile(
    r"(grand_|sub_?)?(totals?|totale|totaal|sum|summe|somme|gesamt\w*|overall|average|mean|итого"
    r"|合计|总计|合計)(_general|_général)?:?"
)


class Header(NamedTuple):
    named: int  # How many of the wanted columns it names.
    width: int  # How many of its cells are filled, up to the usual number for a row.
    place: int

    @property
    def merit(self) -> tuple[int, int]:
        return self.named, self.width


def find_header(rows: Sequence[Sequence[object]], wanted: Sequence[str]) -> Header:
    """The first of the rows that name most of ``wanted``, and are as wide as the table."""
    names = {plain_name(name) for name in wanted}
    widths = [_width(row) for row in rows]
    tally = collections.Counter(filter(None, widths))
    usual = max(tally, key=lambda width: (tally[width], width), default=0)
    candidates = [
        Header(len(names & set(map(plain_name, row))), min(widths[place], usual), place)
        for place, row in enumerate(rows)
    ]
    return max(candidates, key=lambda header: header.merit, default=Header(0, 0, 0))


def _width(row: Sequence[object]) -> int:
    filled = [is_filled(cell) for cell in row]
    # A saved index has no name above it, which must not make the first unit a better header.
    return len(filled) if any(filled) and all(filled[1:]) else sum(filled)


def header_looks_like_a_row(sheet: Sheet) -> bool:
    """Whether the names have the form of the values under them, as 101 has above 102."""
    first = (column[0].as_py() for column in sheet.columns)
    pairs = zip(sheet.header, first, strict=True)
    forms = [(_form(name), _form(spell(cell))) for name, cell in pairs if name and cell is not None]
    # One word above another is the usual thing, unless a better header was passed over.
    is_odd = sheet.row_numbers[0] > 2 or any(re.search("[0@]", name) for name, _ in forms)
    return bool(forms and is_odd and all(name == cell for name, cell in forms))


def _form(text: str) -> str:
    if "@" in text:
        return "@"
    if is_number(text) and not text.isalpha():
        return "0"
    return "a0" if re.search(r"\d", text) else "a"


def without_repeated_headers(sheet: Sheet) -> Sheet:
    """Files that were joined end to end have the header of each."""
    named = [pair for pair in zip(sheet.header, sheet.columns, strict=True) if pair[0]]
    repeats = np.full(len(sheet.row_numbers), len(named) > 1)
    for name, column in named:
        if not (repeats.any() and is_text(column)):
            return sheet
        repeats &= np.asarray(pc.equal(column, name).fill_null(False))
    return sheet.skipping(repeats, "the header again")


def without_survey_labels(sheet: Sheet) -> Sheet:
    """Qualtrics puts the questions under the header, and then a row of their identifiers."""
    last = -1
    for column in filter(is_text, sheet.columns):
        marked = pc.starts_with(column[:_MOST_LABEL_ROWS], '{"ImportId"').fill_null(False)
        last = int(np.flatnonzero(marked).max(initial=last))
    return sheet.skipping(np.arange(len(sheet.row_numbers)) <= last, "labels under the header")


def without_footer(sheet: Sheet, arm: str | None, batch: str | None) -> Sheet:
    """Leave out last rows that sum up the others."""
    while (count := len(sheet.row_numbers)) > 1 and (word := _sums_up(sheet, arm, batch)):
        lacking = " and no arm" * (arm is None or not sheet.column(arm)[-1].is_valid)
        sheet = sheet.skipping(np.arange(count) == count - 1, repr(word) + lacking)
    return sheet


def _sums_up(sheet: Sheet, arm: str | None, batch: str | None) -> str | None:
    """The word, new in its column, that marks a last row without an arm or a batch of its own."""
    keys = [sheet.places(name)[0] for name in (arm, batch) if name is not None]
    cells = [column[-1].as_py() for column in sheet.columns]
    for place, cell in enumerate(cells):
        if not isinstance(cell, str) or any(cells[key] is not None for key in keys if key != place):
            continue
        is_any_word = place in keys[1:] and is_word(cell) and not re.search(r"\d", cell)
        is_marked = is_any_word or _SUM.fullmatch(plain_name(cell))
        if is_marked and not pc.any(pc.equal(sheet.columns[place][:-1], cell)).as_py():
            return cell
    return None
