"""Tables in text: CSV and its kin."""

import contextlib
import csv
import io
import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from jaxstop.app.files.headers import HEADER_WITHIN, find_header
from jaxstop.app.files.table import Sheet, tidy
from jaxstop.base.checks import InputError, unknown

_LONGEST_ROW = 2**22
_QUOTED = rb'"(?:[^"]++|"")*+"'


def read_delimited(content: bytes, wanted: Sequence[str]) -> Sheet:
    """The row that names the ``wanted`` columns decides the separator, whatever stands above it."""
    top = list(itertools.islice(io.BytesIO(content), HEADER_WITHIN))
    lines = [line.decode()[: csv.field_size_limit()] for line in top]
    # Any line may start the header, as a title above it may leave a quotation mark open.
    rows = {mark: [_first_row(lines[at:], mark) for at in range(len(top))] for mark in ",\t;|"}
    headers = {mark: find_header([row for row, _ in rows[mark]], wanted) for mark in rows}
    # A comma that splits no better than another mark is a decimal comma.
    mark = max(headers, key=lambda own: (headers[own].merit, own != "," and headers[own].width > 1))
    named, width, place = headers[mark]
    if not width:
        raise InputError("the file is empty")
    header, span = rows[mark][place]
    try:
        table = _body(content, sum(map(len, top[: place + span])), mark, len(header), place + 2)
    except InputError:
        if named or not wanted:
            raise
        raise unknown("column", wanted[0], filter(None, header)) from None
    return tidy(header, table.columns, place + 2, unescape=True).replace(delimiter=mark)


def _first_row(lines: list[str], mark: str) -> tuple[list[str], int]:
    """With its number of lines, since a cell may hold line breaks."""
    reader = csv.reader(lines, delimiter=mark, skipinitialspace=True)
    with contextlib.suppress(csv.Error):
        return next(reader), reader.line_num
    return [], 1


def _body(content: bytes, start: int, mark: str, width: int, first_row: int) -> pa.Table:
    """The rows from the byte ``start`` on, empty ones included."""
    ends, has_quotes = f"{mark}\n".encode(), content.find(b'"', start) >= 0
    if has_quotes and re.search(rb' "(?<=[ %b] ")' % ends, content):
        # Arrow would take a quotation mark after a space for text.
        body = re.sub(rb"(?<![^%b]) *(%b)" % (ends, _QUOTED), rb"\1", content[start:])
        content = content[:start] + body
    text = pa.py_buffer(content)[start:]
    if has_quotes and not _is_well_quoted(text, ends):
        sound = re.compile(rb'(?:[^"]++|(?<=[^%b])"|%b *+(?![^%b]))*+' % (ends, _QUOTED, ends))
        line = content.count(b"\n", 0, next(sound.finditer(content, start)).end()) + 1
        raise InputError(f"in line {line}, a quotation mark is left open, or followed by text")
    with contextlib.suppress(pa.ArrowInvalid):
        return _parsed(text or b"\n", mark, width, has_quotes)
    return _evened(text, mark, width, first_row)


def _is_well_quoted(text: pa.Buffer, ends: bytes) -> bool:
    """Arrow's reader would take "10"5 for 105, and let an open mark swallow rows."""
    value = rb'(?:"(?:[^"]|"")*" *|[^"%b][^%b]*)?' % (ends, ends)
    offsets = pa.py_buffer(np.array([0, len(text)], np.int64))
    whole = pa.Array.from_buffers(pa.large_binary(), 1, [None, offsets, text])
    pattern = b"^%b(?:[%b]%b)*$" % (value, ends, value)
    return bool(pc.match_substring_regex(whole, pattern)[0].as_py())


def _parsed(text: Any, mark: str, width: int, has_quotes: bool, if_uneven: Any = None) -> pa.Table:
    types = {str(place): pa.string() for place in range(width)}
    reading = arrow_csv.ReadOptions(column_names=list(types), block_size=_LONGEST_ROW)
    reading.use_threads = not if_uneven  # Only a single thread knows a row's number.
    parsing = arrow_csv.ParseOptions(delimiter=mark, invalid_row_handler=if_uneven)
    parsing.ignore_empty_lines, parsing.newlines_in_values = False, has_quotes
    converting = arrow_csv.ConvertOptions(check_utf8=False, column_types=types)
    return arrow_csv.read_csv(pa.BufferReader(text), reading, parsing, converting)


def _evened(text: Any, mark: str, width: int, first_row: int) -> pa.Table:
    """Programs differ in how many empty values they write at the end of a row."""
    uneven, mended = [], []
    try:
        even = _parsed(text, mark, width, True, lambda row: uneven.append(row) or "skip")  # type: ignore[func-returns-value]
    except pa.ArrowInvalid:
        raise InputError(f"a row is longer than the limit of {_LONGEST_ROW:,} bytes") from None
    for row in uneven:
        extra, line = mark * (row.actual_columns - width), row.text.rstrip(" ")
        if not line.endswith(extra):
            raise InputError(
                f"row {row.number + first_row - 1} has more values than the header's {width}; does "
                "a value hold the separator without quotation marks?"
            )
        mended.append(line.removesuffix(extra) + mark * (width - row.actual_columns) + "\n")
    places = [row.number - 1 - before for before, row in enumerate(uneven)]
    order = np.insert(np.arange(len(even)), places, len(even) + np.arange(len(uneven)))
    rest = _parsed("".join(mended).encode(), mark, width, True)
    return pa.concat_tables([even, rest]).take(order)
