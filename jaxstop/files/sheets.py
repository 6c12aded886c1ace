"""Finding the table in a file of any format, or in a data frame."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxstop.base.checks import InputError
from jaxstop.files import delimited, frames, headers
from jaxstop.files.table import Sheet, naming, spell
from jaxstop.files.text import as_utf8, read_bytes, unpacked

__all__ = ["Sheet", "read_sheet", "spell"]


def read_sheet(
    source: Any, wanted: Sequence[str], encoding: str | None = None, sheet: str | None = None
) -> Sheet:
    """The table of a path or data frame. Its header is the row that names most of ``wanted``."""
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        with naming(path.name):
            table = _read_file(path, wanted, encoding, sheet)
        table = dataclasses.replace(table, source=table.source or path.name)
    else:
        table = frames.read_frame(source)
    return headers.without_survey_labels(headers.without_repeated_headers(table))


def _read_file(path: Path, wanted: Sequence[str], encoding: str | None, sheet: str | None) -> Sheet:
    """Content tells the format, as a file's name is often wrong."""
    content = unpacked(read_bytes(path), path)
    if content.startswith(b"PAR1"):
        return frames.read_parquet(content, path)
    if content.startswith((b"$FL2", b"$FL3")):
        return frames.read_spss(content, path)
    is_old_stata = ".dta" in path.name.lower() and b"\0" in content[:4]  # These have no mark.
    if content.startswith(b"<stata_dta>") or is_old_stata:
        return frames.read_stata(content, path)
    if content.startswith(b"PK\x03\x04"):
        from jaxstop.files.workbooks import read_workbook  # openpyxl is slow to load.

        return read_workbook(content, path, wanted, sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or protected workbook: save it as plain CSV or xlsx")
    content, note = as_utf8(content, path, encoding, wanted)
    if delimited.is_json(content, path):
        table = delimited.read_json(content, path)
    else:
        table = delimited.read_delimited(content, path, wanted)
    return table.noting(note) if note else table
