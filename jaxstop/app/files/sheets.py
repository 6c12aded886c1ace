"""The table in a file of any format, or in a data frame."""

import contextlib
import io
import os
from collections.abc import Iterator, Sequence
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
_TYPED = {
    **dict.fromkeys((".parquet", ".pq", ".parq"), ("Parquet", frames.read_parquet)),
    **dict.fromkeys((".sav", ".zsav"), ("SPSS", frames.read_spss)),
    ".dta": ("Stata", frames.read_stata),
}


def read_sheet(
    source: Any, wanted: Sequence[str], encoding: str | None = None, sheet: str | None = None
) -> Sheet:
    """The table of a path or data frame. Its header is the row that names most of ``wanted``."""
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        with naming(path.name):
            table = _read_file(path, wanted, encoding, sheet)
        table = table.replace(source=table.source or path.name)
    else:
        table = frames.read_frame(source)
    return headers.without_survey_labels(headers.without_repeated_headers(table))


def _read_file(path: Path, wanted: Sequence[str], encoding: str | None, sheet: str | None) -> Sheet:
    is_packed = path.suffix.lower() in _PACKED
    suffix = Path(path.stem if is_packed else path).suffix.lower()
    content = _unpacked(path) if is_packed else read_bytes(path)
    if suffix in _TYPED:
        kind, read = _TYPED[suffix]
        with _or_refused(f"{path} is damaged, or is no {kind} file: export it again, or as CSV"):
            return read(content, path)
    if suffix in (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"):
        with _or_refused(f"{path} is damaged or protected, or is no workbook: text ends in .csv"):
            return workbooks.read_workbook(content, path, wanted, sheet)
    content, found = as_utf8(content, path, encoding)
    if suffix in (".json", ".jsonl", ".ndjson"):
        table = frames.read_json(content, path)
    else:
        table = delimited.read_delimited(content, wanted)
    return table.replace(notes=(read_as_cp1252(path.name),) * (found == "cp1252" != encoding))


@contextlib.contextmanager
def _or_refused(message: str) -> Iterator[None]:
    """Each format's library has errors of its own, and lets others through."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{message} ({str(error).strip()})") from None


def _unpacked(path: Path) -> bytes:
    whole = io.BytesIO()
    with (
        _or_refused(f"cannot unpack {path}: pack the table again, alone"),
        get_handle(path.absolute(), "rb", compression="infer", is_text=False) as packed,
    ):
        while whole.write(packed.handle.read(2**24)):
            check_size(path, whole.tell())
    return whole.getvalue()


@notice("info")
def read_as_cp1252(file: str) -> str:
    return (
        f"{file} was read as Western European text (cp1252). If its labels look garbled, give its "
        f"encoding ({setting('encoding')})."
    )
