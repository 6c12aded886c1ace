"""From a file's bytes to its text."""

import codecs
import re
import unicodedata
from pathlib import Path

from jaxstop.base.checks import InputError
from jaxstop.base.machine import memory_bytes

MAX_FILE_BYTES = 4 * 2**30

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = content[:400:2].count(0), content[1:400:2].count(0)
    if max(even, odd) > min(len(content), 400) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _legacy_encoding(content: bytes) -> str:
    # Detectors misjudge Western text with a few accents, but do well on whole words of high bytes.
    if not re.search(rb"[\x80-\xff]{4}", content):
        return "mac_roman" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", content) else "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(content).best()
    return best.encoding if best else "latin-1"


def _check_is_not_damaged_utf8(content: bytes, path: Path, first_fault: int) -> None:
    """Read as a code page, UTF-8 with a few stray bytes would have all its accents garbled."""
    text = content.decode(errors="replace")
    stray = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) > 4 * stray:
        line = content.count(b"\n", 0, first_fault) + 1
        raise InputError(
            f"{path} is UTF-8 apart from a stray byte in line {line}: retype that line, or give "
            "the encoding (--encoding)"
        )


def as_utf8(content: bytes, path: Path, encoding: str | None = None) -> tuple[bytes, str | None]:
    """The text in UTF-8 without a byte-order mark, and a note if its encoding was a guess."""
    note, encoding = None, encoding or _marked_encoding(content)
    if encoding is None and not content.isascii():
        try:
            content.decode()
        except UnicodeDecodeError as error:
            _check_is_not_damaged_utf8(content, path, error.start)
            encoding = _legacy_encoding(content)
            note = (
                f"{path.name} is not UTF-8 and was read as {encoding}. If labels look wrong, give "
                "its encoding (--encoding)."
            )
    if encoding is not None:
        try:
            content = content.decode(encoding).encode()
        except LookupError:
            raise InputError(f"unknown encoding {encoding!r}") from None
        except UnicodeError as error:
            raise InputError(f"{path} is not valid {encoding}: {error}") from None
    if b"\0" in content:
        raise InputError(f"{path} is not a text file, an xlsx workbook or Parquet")
    # Windows marks a file once for each tool that saved it, and old tools end one with Ctrl-Z.
    while content.startswith(codecs.BOM_UTF8):
        content = content[3:]
    return content.rstrip(b"\x1a"), note


def plain_name(name: object) -> str:
    """A header or key as it is compared: without case, and with one kind of gap between words."""
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", str(name)).strip().casefold())
