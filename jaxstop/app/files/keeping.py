"""Writing arms to a file without losing what it held.

Beside each file lies a hidden receipt with its checksum. Nothing else could show that someone has
edited a cell of a CSV file.
"""

import io
import json
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from jaxstop.app.files.text import read_bytes
from jaxstop.base import storage
from jaxstop.base.checks import InputError

_WORKBOOK = b"PK\x03\x04"


class Earlier(NamedTuple):
    """A file that jaxstop wrote, and that nobody has added to."""

    path: Path
    content: bytes
    receipt: dict[str, Any]


def _receipt_path(path: Path) -> Path:
    target = storage.real_path(path)
    return target.with_name(f".{target.name}.receipt")


def read_receipt(path: Path) -> dict[str, Any]:
    return storage.read_receipt(_receipt_path(path))


def find_earlier(path: Path) -> Earlier | None:
    """What ``path`` holds, if anything. Any file but one that its receipt shows is refused."""
    if not path.exists() or not (content := read_bytes(path)):
        return None
    receipt = read_receipt(path)
    if receipt.get("sha256") != storage.checksum(content):
        state = "has been changed since jaxstop wrote it" if receipt else "exists"
        raise InputError(
            f"{path} {state} and may hold outcomes or other work, so it is not overwritten: move "
            "it, or give another --out"
        )
    return Earlier(path, content, receipt)


def is_same_table(first: bytes, second: bytes) -> bool:
    """Whether two files that jaxstop wrote differ at most in a workbook's time stamps."""
    if not (first.startswith(_WORKBOOK) and second.startswith(_WORKBOOK)):
        return first == second
    books = [zipfile.ZipFile(io.BytesIO(content)) for content in (first, second)]
    parts = [{n: book.read(n) for n in book.namelist() if n.startswith("xl/")} for book in books]
    return parts[0] == parts[1]


def keep(earlier: Earlier) -> Path:
    """Copy the file to the first free name beside it."""
    copy = storage.copy_name(earlier.path)
    storage.write_together({copy: earlier.content}, like=earlier.path)
    return copy


def write_with_receipt(path: Path, content: bytes, **noted: Any) -> None:
    receipt = {"format_version": storage.FORMAT_VERSION, "sha256": storage.checksum(content)}
    files = {path: content, _receipt_path(path): json.dumps(receipt | noted).encode()}
    storage.write_together(files, like=path)
