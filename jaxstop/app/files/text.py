"""From a file to its text."""

import re
import unicodedata
from pathlib import Path

import charset_normalizer

from jaxstop.base.checks import InputError
from jaxstop.base.machine import memory_bytes
from jaxstop.show.phrases import setting

MAX_FILE_BYTES = 4 * 2**30


def check_size(path: Path, size: int) -> None:
    limit = min(MAX_FILE_BYTES, memory_bytes() // 6)
    if size > limit:
        raise InputError(f"{path} holds {size / 2**30:.1f} GB; the limit is {limit / 2**30:.1f} GB")


def read_bytes(path: Path) -> bytes:
    try:
        check_size(path, path.stat().st_size)
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def as_utf8(content: bytes, path: Path, encoding: str | None = None) -> tuple[bytes, str]:
    """The text in UTF-8, with plain line ends and without a byte-order mark, and its encoding."""
    advice = f"save it as UTF-8, or give its encoding ({setting('encoding')})"
    try:
        if encoding is not None:
            content = content.decode(encoding).encode()
        elif not content.isascii():
            content.decode()
    except (LookupError, UnicodeError) as error:
        if encoding is not None:
            raise InputError(f"{path} cannot be read as {encoding} ({error}): {advice}") from None
        # Given the choice, the library would take some valid UTF-8, such as "5€", for cp1252.
        found = charset_normalizer.from_bytes(content, cp_isolation=["utf_16", "cp1252"]).best()
        content, encoding = (str(found).encode(), found.encoding) if found else (b"\0", None)
    if b"\0" in content:
        raise InputError(
            f"{path} is not clearly text in UTF-8, UTF-16 or cp1252: {advice}. A file of another "
            "format needs its own ending, such as .xlsx or .gz."
        )
    content = content.removeprefix("\ufeff".encode()).removesuffix(b"\x1a")
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content, encoding or "utf_8"


def plain_name(name: object) -> str:
    """A header or key as it is compared: without case, and with one kind of gap between words."""
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", str(name)).strip().casefold())
