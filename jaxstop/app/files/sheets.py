"""The table in a file of any format, or in a data frame."""

import dataclasses
import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pandas.io.common import get_handle

from jaxstop.app.files import delimited, frames, headers, workbooks
from jaxstop.app.files.table import Sheet, naming
from jaxstop.app.files.text import as_utf8, check_size, read_bytes
from jaxstop.base.checks import InputError
from jaxstop.show.notice import notice
from jaxstop.show.phrases import setting

_PACKED = (".gz", ".bz2", ".xz", ".zip", ".zst")
_READERS = {
    **dict.fromkeys((".parquet", ".pq", ".parq"), frames.read_parquet),
    **dict.fromkeys((".sav", ".zsav"), frames.read_spss),
    ".dta": frames.read_stata,
}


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
    is_packed = path.suffix.lower() in _PACKED
    suffix = Path(path.stem if is_packed else path).suffix.lower()
    read = _unpacked if is_packed else read_bytes
    if suffix in _READERS:
        return _READERS[suffix](read(path), path)
    if suffix in (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"):
        return workbooks.read_workbook(read(path), path, wanted, sheet)
    is_json = suffix in (".json", ".jsonl", ".ndjson")
    text, found = as_utf8(read(path), path, encoding)
    table = (
        frames.read_json(text, path) if is_json else delimited.read_delimited(text, path, wanted)
    )
    return table.noting(read_as_cp1252(path.name)) if found == "cp1252" != encoding else table


def _unpacked(path: Path) -> bytes:
    whole = io.BytesIO()
    try:
        with get_handle(path.absolute(), "rb", compression="infer", is_text=False) as packed:
            while piece := packed.handle.read(2**24):
                check_size(path, whole.tell() + len(piece))
                whole.write(piece)
    except InputError:
        raise
    except Exception as error:  # Each compression has errors of its own.
        raise InputError(f"cannot unpack {path} ({error}): pack the table again, alone") from None
    return whole.getvalue()


@notice("info")
def read_as_cp1252(file: str) -> str:
    return (
        f"{file} was read as Western European text (cp1252). If its labels look garbled, give its "
        f"encoding ({setting('encoding')})."
    )
