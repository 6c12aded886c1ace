"""From a file's bytes to its text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import unicodedata
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from jaxstop.base.checks import InputError
from jaxstop.base.machine import memory_bytes
from jaxstop.files.code_pages import guess_code_page
from jaxstop.notices import reading
from jaxstop.notices.notice import Notice
from jaxstop.notices.phrases import setting

MAX_FILE_BYTES = 4 * 2**30

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PACKINGS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


def check_size(path: Path, size: int) -> None:
    limit = min(MAX_FILE_BYTES, memory_bytes() // 6)
    if size > limit:
        raise InputError(
            f"{path} holds {size / 2**30:,.1f} GB; the limit here is {limit / 2**30:,.1f} GB"
        )


def read_bytes(path: Path) -> bytes:
    try:
        check_size(path, path.stat().st_size)
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def unpacked(content: bytes, path: Path) -> bytes:
    """What a gzip, bzip2 or xz file holds. Other content is returned as it is."""
    opener = next((opens for mark, opens in _PACKINGS.items() if content.startswith(mark)), None)
    if opener is None:
        return content
    whole = io.BytesIO()
    try:
        with opener(io.BytesIO(content)) as stream:
            while piece := stream.read(2**24):
                check_size(path, whole.tell() + len(piece))
                whole.write(piece)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path} is damaged or cut short ({error}): pack it again") from None
    return whole.getvalue()


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = content[:400:2].count(0), content[1:400:2].count(0)
    if max(even, odd) > min(len(content), 400) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _check_is_not_damaged_utf8(content: bytes, path: Path, first_fault: int) -> None:
    """Read as a code page, UTF-8 with a few stray bytes would have all its accents garbled."""
    text = content.decode(errors="replace")
    stray = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) > 4 * stray:
        line = content.count(b"\n", 0, first_fault) + 1
        raise InputError(
            f"{path} is UTF-8 apart from a stray byte in line {line}: retype that line, or give "
            f"the encoding ({setting('encoding')})"
        )


def as_utf8(
    content: bytes, path: Path, encoding: str | None = None, expected: Sequence[str] = ()
) -> tuple[bytes, Notice | None]:
    """The text in UTF-8 without a byte-order mark, and a note if its encoding was a guess.

    Words that are ``expected`` in the text guide that guess.
    """
    note, encoding = None, encoding or _marked_encoding(content)
    if encoding is None and not content.isascii():
        try:
            content.decode()
        except UnicodeDecodeError as error:
            _check_is_not_damaged_utf8(content, path, error.start)
            encoding, example = guess_code_page(content, expected)
            note = reading.encoding_guessed(path.name, encoding, example)
    if encoding is not None:
        try:
            content = content.decode(encoding).encode()
        except LookupError:
            raise InputError(
                f"unknown encoding {encoding!r}: give one such as cp1252 or gbk"
            ) from None
        except UnicodeError as error:
            line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(
                f"{path} is not valid {encoding} in line {line}: give its encoding "
                f"({setting('encoding')})"
            ) from None
    if b"\0" in content:
        line = content.count(b"\n", 0, content.index(b"\0")) + 1
        raise InputError(
            f"{path} is not a text file (line {line} has a NUL byte), nor xlsx, Parquet, Stata or "
            "SPSS: save it as CSV"
        )
    # Windows marks a file once for each tool that saved it, and old tools end one with Ctrl-Z.
    while content.startswith(codecs.BOM_UTF8):
        content = content[3:]
    return content.rstrip(b"\x1a"), note


def plain_name(name: object) -> str:
    """A header or key as it is compared: without case, and with one kind of gap between words."""
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", str(name)).strip().casefold())
