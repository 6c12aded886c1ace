"""Writing arms to a file without losing what it held.

Beside each file lies a hidden receipt with its checksum. Nothing else could show that someone has
edited a cell of a CSV file.
"""

import hashlib
import io
import itertools
import json
import os
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxstop.base.checks import InputError
from jaxstop.base.storage import FORMAT_VERSION, write_atomically, write_together
from jaxstop.files.sheets import read_sheet
from jaxstop.files.table import Sheet
from jaxstop.files.text import read_bytes
from jaxstop.files.writing import SUFFIXES

_WORKBOOK = b"PK\x03\x04"


class Earlier(NamedTuple):
    """A file that jaxstop wrote, and that nobody has added to."""

    path: Path
    content: bytes
    receipt: dict[str, Any]
    """What was noted when it was written. It is empty if the receipt has gone."""


def destination(out: Path | None, name: str, inputs: Sequence[Path]) -> Path:
    """``out`` if it names a table, and otherwise the file ``name`` in that folder."""
    is_file = out is not None and out.suffix.lower() in SUFFIXES
    path = out if out and is_file else (out or Path()) / name
    if path.exists() and any(given.exists() and path.samefile(given) for given in inputs):
        raise InputError(f"{path} is an input, and is never overwritten: give another --out")
    return path


def _receipt_path(path: Path) -> Path:
    target = Path(os.path.realpath(path))
    return target.with_name(f".{target.name}.receipt")


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def read_receipt(path: Path) -> dict[str, Any]:
    try:
        receipt = json.loads(_receipt_path(path).read_bytes())
    except (OSError, ValueError):
        return {}
    is_known = isinstance(receipt, dict) and receipt.get("format_version") == FORMAT_VERSION
    return receipt if is_known else {}


def _has_only_a_table(content: bytes, table: Sheet) -> bool:
    """Whether there is no title or note around the table, and no other sheet, comment or chart."""
    if len(table.row_numbers) and table.row_numbers[-1] > len(table.row_numbers) + 1:
        return False
    if not content.startswith(_WORKBOOK):
        return True
    parts = zipfile.ZipFile(io.BytesIO(content)).namelist()
    sheets = [part for part in parts if part.startswith("xl/worksheets/")]
    return len(sheets) == 1  # A sheet with a comment, a link or a chart has a second part there.


def _looks_unchanged(path: Path, content: bytes, header: Sequence[str], arm: str) -> bool:
    """Without a receipt: the columns that would be written now, an arm a row, and no outcome."""
    try:
        table = read_sheet(path, header)
    except InputError:
        return False
    if table.header != list(header) or table.column(arm).null_count:
        return False
    has_outcomes = header[-1] != arm and table.columns[-1].null_count < len(table.row_numbers)
    return not has_outcomes and _has_only_a_table(content, table)


def find_earlier(path: Path, header: Sequence[str], arm: str) -> Earlier | None:
    """What ``path`` holds, if anything. ``header`` ends with ``arm``, or with the empty rewards."""
    if not path.exists() or not (content := read_bytes(path)):
        return None
    if receipt := read_receipt(path):
        if receipt.get("sha256") != _checksum(content):
            raise InputError(
                f"{path} has been changed since jaxstop wrote it and may hold outcomes, so it is "
                "not overwritten: move it, or give another --out"
            )
    elif not _looks_unchanged(path, content, header, arm):
        raise InputError(
            f"{path} exists and may hold outcomes or other work, so it is not overwritten: move "
            "it, or give another --out"
        )
    return Earlier(path, content, receipt)


def is_same_table(first: bytes, second: bytes) -> bool:
    """Whether two files that jaxstop wrote differ at most in a workbook's time stamps."""
    if not (first.startswith(_WORKBOOK) and second.startswith(_WORKBOOK)):
        return first == second
    books = [zipfile.ZipFile(io.BytesIO(content)) for content in (first, second)]
    parts = [
        {name: book.read(name) for name in book.namelist() if name.startswith("xl/")}
        for book in books
    ]
    return parts[0] == parts[1]


def keep(earlier: Earlier) -> Path:
    """Copy the file to the first free name beside it."""
    path = earlier.path
    names = (path.with_name(f"{path.stem}.kept-{n}{path.suffix}") for n in itertools.count(1))
    copy = next(name for name in names if not os.path.lexists(name))
    write_atomically(copy, earlier.content, like=path)
    return copy


def write_with_receipt(path: Path, content: bytes, **noted: Any) -> None:
    receipt = {"format_version": FORMAT_VERSION, "sha256": _checksum(content), **noted}
    write_together({path: content, _receipt_path(path): json.dumps(receipt).encode()}, like=path)
