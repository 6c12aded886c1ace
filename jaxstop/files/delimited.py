"""Tables in text: CSV and its kin, and JSON lines."""

import collections
import csv
import dataclasses
import io
import itertools
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.csv

from jaxstop.base.checks import InputError
from jaxstop.files.headers import HEADER_WITHIN, find_header
from jaxstop.files.table import Cells, Sheet, column_of, columns_of, tidy
from jaxstop.files.text import check_size


def read_delimited(content: bytes, path: Path, wanted: Sequence[str]) -> Sheet:
    try:
        return _parse(content, path, wanted)
    except csv.Error as error:
        raise InputError(
            f"{path} is not a valid table; is a quotation mark left open? ({error})"
        ) from None


def _records(content: bytes, delimiter: str, strict: bool) -> Any:
    lines = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", newline="")
    return csv.reader(lines, delimiter=delimiter, strict=strict, skipinitialspace=True)


def _parse(content: bytes, path: Path, wanted: Sequence[str]) -> Sheet:
    declared = re.match(rb'"?sep=([,;\t|])"?[,;\t ]*[\r\n]', content)
    tops = {
        mark: list(itertools.islice(_records(content, mark, strict=False), HEADER_WITHIN))
        for mark in (declared[1].decode() if declared else "\t;,|")
    }
    headers = {mark: find_header(rows, wanted) for mark, rows in tops.items()}
    delimiter = max(headers, key=lambda mark: headers[mark].merit)
    _, width, place = headers[delimiter]
    if not width:
        raise InputError(f"{path} is empty")
    header = tops[delimiter][place]
    columns = _parse_regular(content, delimiter, place + 1, len(header))
    if columns is None:
        rows = itertools.islice(_records(content, delimiter, strict=False), place + 1, None)
        columns = columns_of(_checked_quotes(rows, content, delimiter), len(header), place + 2)
    return dataclasses.replace(tidy(header, columns, place + 2, unescape=True), delimiter=delimiter)


def _checked_quotes(
    rows: Iterable[list[str]], content: bytes, delimiter: str
) -> Iterable[list[str]]:
    """A value may span lines only if the file's quoting is flawless, or rows could be swallowed."""
    checked = False
    for row in rows:
        if not checked and any("\n" in cell or "\r" in cell for cell in row):
            collections.deque(_records(content, delimiter, strict=True), maxlen=0)
            checked = True
        yield row


def _parse_regular(content: bytes, delimiter: str, skipped: int, width: int) -> list[Cells] | None:
    """The fast way, which serves if every line is one full row."""
    names = [str(place) for place in range(width)]
    if re.search(b'(?:^|[\n%b]) +"' % re.escape(delimiter.encode()), content[:100_000]):
        return None
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(skip_rows=skipped, column_names=names),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    lines = content.count(b"\n") + (not content.endswith(b"\n"))
    return list(table.columns) if len(table) + skipped == lines else None


def is_json(content: bytes, path: Path) -> bool:
    if re.search(r"\.(jsonl?|ndjson)\b", path.name.lower()) and b"{" in content[:1000]:
        return True
    return bool(re.match(rb'\s*(\[\s*)?\{\s*"', content))


def read_json(content: bytes, path: Path) -> Sheet:
    """One object a line, or a list of objects. A nested key ``b`` in ``a`` is the column a.b."""
    cells: dict[str, list[Any]] = {}
    count = 0
    for count, record in enumerate(_json_records(content, path), 1):
        if not isinstance(record, dict):
            raise InputError(f'row {count} of {path} must be an object, such as {{"arm": "a"}}')
        for name, value in dict(_flattened(record)).items():
            if name not in cells:
                check_size(path, 8 * count * len(cells))  # Keys may differ from row to row.
            column = cells.setdefault(name, [])
            column += [None] * (count - 1 - len(column)) + [value]
    columns = [column_of(values + [None] * (count - len(values))) for values in cells.values()]
    return tidy(list(cells), columns, 1)


def _json_records(content: bytes, path: Path) -> Iterator[Any]:
    if re.match(rb"\s*\[", content):
        yield from _json_value(content, path, 1)
        return
    for number, line in enumerate(content.splitlines(), 1):
        text = line.decode().strip().lstrip("\ufeff")
        yield _json_value(text, path, number) if text else {}


def _json_value(text: str | bytes, path: Path, first_line: int) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        line = first_line + getattr(error, "lineno", 1) - 1
        raise InputError(
            f"line {line} of {path} is not valid JSON ({getattr(error, 'msg', error)}): give one "
            "whole object a line"
        ) from None


def _flattened(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, json.dumps(value) if isinstance(value, list) else value
