"""Tables in text: CSV and its kin."""

import csv
import dataclasses
import io
import itertools
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxstop.app.files.headers import HEADER_WITHIN, find_header
from jaxstop.app.files.table import Sheet, tidy
from jaxstop.base.checks import InputError, unknown

_LONGEST_ROW = 2**23


def read_delimited(content: bytes, path: Path, wanted: Sequence[str]) -> Sheet:
    """The row that names the ``wanted`` columns decides the separator, whatever stands above it."""
    top = list(itertools.islice(io.BytesIO(content), HEADER_WITHIN))
    lines = [line.decode()[: csv.field_size_limit()] for line in top]
    records = {mark: [_record(lines[at:], mark) for at in range(len(top))] for mark in ",\t;|"}
    headers = {mark: find_header([row for row, _ in records[mark]], wanted) for mark in records}
    # A comma that splits no better than another mark is a decimal comma.
    mark = max(headers, key=lambda own: (headers[own].merit, own != "," and headers[own].width > 1))
    named, width, place = headers[mark]
    if not width:
        raise InputError(f"{path} is empty")
    header, span = records[mark][place]
    start = sum(map(len, top[: place + span]))
    expected = content.count(b"\n", start) + (not content.endswith(b"\n"))
    with tempfile.TemporaryDirectory() as folder:
        body = Path(folder) / "rows.csv"
        body.write_bytes(memoryview(content)[start:])
        has_quotes = content.find(b'"', start) >= 0
        try:
            table = _parsed(body, mark, len(header), has_quotes, place + span)
        except InputError:
            if named or not wanted:
                raise
            raise unknown("column", wanted[0], filter(None, header)) from None
        numbers = _line_numbers(body, table, expected) + place + span + 1
    return dataclasses.replace(tidy(header, table.columns, numbers, True), delimiter=mark)


def _record(lines: list[str], mark: str) -> tuple[list[str], int]:
    """The first row, and its number of lines: a cell may hold line breaks."""
    reader = csv.reader(lines, delimiter=mark, skipinitialspace=True)
    try:
        return next(reader), reader.line_num
    except csv.Error:
        return [], 1


def _parsed(body: Path, mark: str, width: int, has_quotes: bool, lines_above: int) -> pa.Table:
    try:
        with duckdb.connect(config={"temp_directory": str(body.parent)}) as database:
            database.execute("SET enable_progress_bar = false")
            rows = database.read_csv(
                str(body),
                auto_detect=False,
                header=False,
                columns={str(place): "VARCHAR" for place in range(width)},
                sep=mark,
                quotechar='"',
                escapechar='"',
                null_padding=True,
                parallel=not has_quotes,  # A quoted value may span lines.
                max_line_size=str(_LONGEST_ROW),
                buffer_size=2 * _LONGEST_ROW,
            )
            # Copied piece by piece into Arrow's own memory, which it can give back to the system.
            pieces = rows.to_arrow_reader(2**16)
            return pa.Table.from_batches((pa.concat_batches([p]) for p in pieces), pieces.schema)
    except (duckdb.Error, pa.ArrowException, OSError) as error:
        line = re.search(r"on Line: (\d+)", str(error))
        row = f"row {int(line[1]) + lines_above}" if line else "a row"
        if "Expected Number of Columns" in str(error):
            raise InputError(
                f"{row} has more values than the header's {width}; does a value hold the "
                "separator without quotation marks?"
            ) from None
        raise InputError(
            f"{row} cannot be read: is a quotation mark left open, or followed by more text?"
        ) from None


def _line_numbers(body: Path, table: pa.Table, lines: int) -> np.ndarray:
    """Each row's line from 0. Every line that is not empty must have gone into a row."""
    if len(table) >= lines:
        return np.arange(len(table), dtype=np.int32)
    with body.open("rb") as file:
        filled = np.flatnonzero([line != b"\n" for line in file])
    if len(filled) == len(table):
        return filled
    spans = 1 + sum(
        np.asarray(pc.count_substring_regex(c, "\n+").fill_null(0)) for c in table.columns
    )
    if np.sum(spans) < len(filled):
        raise InputError(
            f"a quotation mark is left open after {len(table) - 1:,} rows, and hides the rest"
        )
    return np.arange(len(table), dtype=np.int32)
