"""What all stored files share: a format version, and writes that never leave half a file."""

import os
import uuid
from pathlib import Path
from typing import Any

from jaxstop.base.checks import InputError

FORMAT_VERSION = 1
"""The version of everything that jaxstop stores. Raise it only together with a migration."""


def check_format_version(version: Any, path: Path) -> None:
    if version != FORMAT_VERSION or isinstance(version, bool):
        raise InputError(
            f"{path} has format version {version!r}, and this jaxstop reads version "
            f"{FORMAT_VERSION}: upgrade jaxstop"
        )


def write_atomically(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with open(partial, "wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
