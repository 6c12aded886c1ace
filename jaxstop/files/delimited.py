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

from jaxstop.base.checks import InputError
from jaxstop.files.headers import HEADER_WITHIN, find_header
from jaxstop.files.table import Sheet, tidy

_LONGEST_ROW = 2**23


def read_delimited(content: bytes, path: Path, wanted: Sequence[str]) -> Sheet:
    """The row that names the ``wanted`` columns decides the separator, whatever stands above it."""
    top = list(itertools.islice(io.BytesIO(content), HEADER_WITHIN))
    lines = [line.decode()[: csv.field_size_limit()] for line in top]
    rows = {
        mark: [next(csv.reader([line], delimiter=mark, skipinitialspace=True)) for line in lines]
        for mark in ",\t;|"
    }
    headers = {mark: find_header(rows[mark], wanted) for mark in rows}
    # A comma that splits no better than another mark is a decimal comma.
    mark = max(headers, key=lambda own: (headers[own].merit, own != "," and headers[own].width > 1))
    _, width, place = headers[mark]
    if not width:
        raise InputError(f"{path} is empty")
    header, start = rows[mark][place], sum(map(len, top[: place + 1]))
    expected = content.count(b"\n", start) + (not content.endswith(b"\n"))
    with tempfile.TemporaryDirectory() as folder:
        body = Path(folder) / "rows.csv"
        body.write_bytes(memoryview(content)[start:])
        has_quotes = content.find(b'"', start) >= 0
        table = _parsed(body, mark, len(header), has_quotes, place + 1)
        numbers = _line_numbers(body, table, expected) + place + 2
    return dataclasses.replace(tidy(header, table.columns, numbers, True), delimiter=mark)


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
            return pa.table(rows)
    except (duckdb.Error, OSError) as error:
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
