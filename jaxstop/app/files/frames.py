"""Tables whose columns have types: data frames, and Parquet, JSON, Stata and SPSS files."""

import dataclasses
import io
import json
import re
import tempfile
import warnings
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxstop.app.files.table import (
    Categories,
    Cells,
    Sheet,
    check_rows,
    chunks_of,
    column_of,
    spell,
    tidy,
)
from jaxstop.app.files.text import check_size
from jaxstop.base.checks import InputError

Typed = tuple[Cells, Categories | None]

_BYTES = re.compile(r"\w*binary\w*(\[\d+\])?")


def is_frame(source: object) -> bool:
    return any(
        hasattr(type(source), name) for name in ("columns", "__arrow_c_stream__", "to_arrow")
    )


def read_frame(frame: Any) -> Sheet:
    if isinstance(frame, pd.DataFrame):
        # A frame often keeps its identifier in the index.
        named = [n for n in frame.index.names if n is not None and n not in frame.columns]
        frame = frame.reset_index(named) if named else frame
        return _sheet(frame.columns, [_from_series(series) for _, series in frame.items()])
    if isinstance(frame, pa.Table):  # Converting one with views of text can crash Arrow.
        return _from_arrow(frame)
    if is_frame(frame):
        is_lazy = hasattr(frame, "collect") and not hasattr(frame, "__arrow_c_stream__")
        return _from_arrow(pa.table(frame.collect() if is_lazy else frame))
    raise InputError(f"expected a path or a data frame, got {type(frame).__name__}")


def _sheet(names: Sequence[Hashable], typed: Sequence[Typed]) -> Sheet:
    sheet = tidy([str(name) for name in names], [column for column, _ in typed])
    marked = {
        name: categories
        for name, (_, categories) in zip(sheet.header, typed, strict=True)
        if categories
    }
    return dataclasses.replace(sheet, categories=marked)


def _labels(values: Any) -> tuple[str, ...]:
    return tuple(spell(value).strip() for value in values)


def _from_series(series: Any) -> Typed:
    spans = pd.PeriodDtype | pd.IntervalDtype
    if isinstance(series.dtype, spans):
        series = series.astype("category")
    if isinstance(series.dtype, pd.CategoricalDtype) and isinstance(
        series.cat.categories.dtype, spans
    ):
        ranked = series.cat.categories
        ranked = ranked if series.cat.ordered else ranked.sort_values()
        text = series.cat.rename_categories(str).astype(object)
        return pa.array(text, pa.string(), from_pandas=True), Categories(_labels(ranked), True)
    try:
        return _decoded(pa.array(series, from_pandas=True))
    except (pa.ArrowException, OverflowError):
        column = column_of([None if pd.isna(cell) is True else cell for cell in series])
    if isinstance(series.dtype, pd.CategoricalDtype):
        return column, Categories(_labels(series.cat.categories), series.cat.ordered, True)
    return column, None


def _decoded(column: Cells) -> Typed:
    """A column without its dictionary or its runs. Arrow cannot cast every kind of those."""
    chunks = chunks_of(column)
    if isinstance(column.type, pa.BaseExtensionType) or _BYTES.fullmatch(str(column.type)):
        return column_of([_as_text(cell) for cell in column.to_pylist()]), None
    if pa.types.is_run_end_encoded(column.type):
        return pc.run_end_decode(column), None
    if not pa.types.is_dictionary(column.type):
        return column, None
    kind = pa.string() if column.type.value_type == pa.string_view() else column.type.value_type
    dictionaries = [chunk.dictionary.cast(kind) for chunk in chunks]
    values = [
        labels.take(chunk.indices) for labels, chunk in zip(dictionaries, chunks, strict=True)
    ]
    labels = _labels(pa.chunked_array(dictionaries, kind).unique().drop_null().to_pylist())
    return pa.chunked_array(values, kind), Categories(labels, column.type.ordered, True)


def _as_text(cell: Any) -> Any:
    """Some programs store text as bytes. Other bytes, such as hashes, are spelled in hex."""
    if not isinstance(cell, bytes):
        return cell
    text = cell.decode(errors="replace")
    return text if text.isprintable() and "\ufffd" not in text else cell.hex()


def _from_arrow(table: Any) -> Sheet:
    about = table.schema.pandas_metadata or {}
    for index in about.get("index_columns", ()):
        # pandas stores an index of consecutive numbers only by its ends.
        if isinstance(index, dict) and index["name"] not in (None, *table.column_names):
            numbers = range(index["start"], index["stop"], index["step"])
            if len(numbers) == len(table):
                table = table.add_column(0, str(index["name"]), pa.array(numbers))
    from_pandas = {entry["field_name"]: entry for entry in about.get("columns", ())}
    typed = []
    for place, field in enumerate(table.schema):
        entry = from_pandas.get(field.name, {})
        if str(entry.get("numpy_type")).startswith(("period", "interval")):
            typed.append(_from_series(table.select([place]).to_pandas().reset_index()[field.name]))
            continue
        column, categories = _decoded(table.column(place))
        if categories is None and entry.get("pandas_type") == "categorical":
            # Parquet keeps the categories, and so their order, only if they are text.
            categories = Categories((), ordered=False, sorts_as_text=True)
        typed.append((column, categories))
    return _sheet(table.column_names, typed)


def read_parquet(content: bytes, path: Path) -> Sheet:
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        check_rows(file.metadata.num_rows)
        check_size(path, 8 * file.metadata.num_rows * file.metadata.num_columns)
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} is a damaged Parquet file ({error}): export it again") from None
    return _from_arrow(table)


def read_json(content: bytes, path: Path) -> Sheet:
    """One object a line, or a list of objects. A nested key ``b`` in ``a`` is the column a.b."""
    records: list[Any] = []
    is_list = content.lstrip().startswith(b"[")
    for number, text in enumerate([content] if is_list else content.split(b"\n")):
        try:
            # Whole numbers stay text, or a gap among long identifiers would round them.
            value = json.loads(text.strip() or "{}", parse_int=str)
        except (ValueError, RecursionError) as error:
            line = number + getattr(error, "lineno", 1)
            raise InputError(
                f"line {line} of {path} is not valid JSON: give one whole object a line"
            ) from None
        records += value if is_list else [value]
    for number, record in enumerate(records, 1):
        if not isinstance(record, dict):
            raise InputError(f'row {number} of {path} must be an object, such as {{"arm": "a"}}')
    check_size(path, 8 * len(records) * len({key for record in records for key in record}))
    return read_frame(pd.json_normalize(records))


def read_stata(content: bytes, path: Path) -> Sheet:
    try:
        with (
            warnings.catch_warnings(action="ignore"),  # They are about labels that go unused.
            pd.read_stata(io.BytesIO(content), convert_categoricals=False, iterator=True) as file,
        ):
            coded, label_sets = file.read(), file.value_labels()
            # pandas has no public way to tell a column's label set, and refuses repeated labels.
            sets = dict(zip(coded.columns, file._lbllist, strict=True))
    except Exception as error:  # pandas lets the errors of its unpacking through.
        raise InputError(
            f"{path} cannot be read as a Stata file ({str(error).strip()}): export it as CSV"
        ) from None
    return _from_coded(coded, {name: label_sets.get(key, {}) for name, key in sets.items()})


def read_spss(content: bytes, path: Path) -> Sheet:
    try:
        import pyreadstat
    except ImportError:
        raise InputError(
            f"{path} is an SPSS file, which needs an extra: pip install 'jaxstop[spss]'"
        ) from None
    with tempfile.TemporaryDirectory() as folder:
        unpacked = Path(folder) / "log.sav"
        unpacked.write_bytes(content)
        try:
            coded, details = pyreadstat.read_sav(str(unpacked))
        except Exception as error:  # Its own errors, and those of decoding text.
            raise InputError(
                f"{path} cannot be read as an SPSS file ({error}): export it as CSV"
            ) from None
    return _from_coded(coded, details.variable_value_labels)


def _from_coded(frame: Any, value_labels: Mapping[str, Mapping[Any, str]]) -> Sheet:
    """A column is categorical if every value has a label. One with a few, as for −99, is not."""
    typed: list[Typed] = []
    for name, series in frame.items():
        labels = value_labels.get(name, {})
        used = sorted(series.dropna().unique()) if labels else []
        names = _labels(labels.get(code, "") for code in used)
        if not names or "" in names:
            typed.append(_from_series(series))
            continue
        names = tuple(
            label if names.count(label) == 1 else f"{label} ({spell(code)})"
            for label, code in zip(names, used, strict=True)
        )
        codes = {} if isinstance(used[0], str) else dict(zip(names, map(float, used), strict=True))
        text = pa.array(
            series.map(dict(zip(used, names, strict=True))), pa.string(), from_pandas=True
        )
        typed.append((text, Categories(names, ordered=bool(codes), codes=codes)))
    return _sheet(frame.columns, typed)
