"""Tables whose columns have types: data frames, and Parquet, JSON, Stata and SPSS files."""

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
import pyarrow.parquet as pq

from jaxstop.app.files.table import Categories, Cells, Sheet, check_rows, column_of, spell, tidy
from jaxstop.app.files.text import check_size
from jaxstop.base.checks import InputError

Typed = tuple[Cells, Categories | None]

_BYTES = re.compile(r"\w*binary\w*(\[\d+\])?")
_SPANS = pd.PeriodDtype | pd.IntervalDtype


def is_frame(source: object) -> bool:
    marks = "columns", "__arrow_c_stream__", "to_arrow"
    return any(hasattr(type(source), name) for name in marks)


def read_frame(frame: Any) -> Sheet:
    if not is_frame(frame):
        raise InputError(f"expected a path or a data frame, got {type(frame).__name__}")
    if isinstance(frame, pd.DataFrame):
        # A frame often keeps its identifier in the index.
        named = [n for n in frame.index.names if n is not None and n not in frame.columns]
        frame = frame.reset_index(named) if named else frame
        return _sheet(frame.columns, [_from_series(series) for _, series in frame.items()])
    if hasattr(frame, "collect") and not hasattr(frame, "__arrow_c_stream__"):
        frame = frame.collect()
    # Converting a table that has views of text can crash Arrow.
    return _from_arrow(frame if isinstance(frame, pa.Table) else pa.table(frame))


def _sheet(names: Sequence[Hashable], typed: Sequence[Typed]) -> Sheet:
    sheet = tidy([str(name) for name in names], [column for column, _ in typed])
    marks = (categories for _, categories in typed)
    return sheet.replace(categories=dict(zip(sheet.header, marks, strict=True)))


def _labels(values: Any) -> tuple[str, ...]:
    return tuple(spell(value).strip() for value in values)


def _from_series(series: Any) -> Typed:
    series = series.astype("category") if isinstance(series.dtype, _SPANS) else series
    kinds = series.cat if isinstance(series.dtype, pd.CategoricalDtype) else None
    if kinds and isinstance(kinds.categories.dtype, _SPANS):
        ranked = kinds.categories if kinds.ordered else kinds.categories.sort_values()
        text = kinds.rename_categories(str).astype(object)
        return pa.array(text, pa.string(), from_pandas=True), Categories(_labels(ranked), True)
    try:
        return _decoded(pa.array(series, from_pandas=True))
    except (pa.ArrowException, OverflowError):
        column = column_of([None if pd.isna(cell) is True else cell for cell in series])
    return column, kinds and Categories(_labels(kinds.categories), kinds.ordered, True)


def _decoded(column: Cells) -> Typed:
    """A column without its dictionary or its runs. Arrow cannot cast every kind of those."""
    if isinstance(column.type, pa.BaseExtensionType) or _BYTES.fullmatch(str(column.type)):
        return column_of([_as_text(cell) for cell in column.to_pylist()]), None
    if pa.types.is_run_end_encoded(column.type):
        return pc.run_end_decode(column), None
    if not pa.types.is_dictionary(column.type):
        return column, None
    kind = pa.string() if column.type.value_type == pa.string_view() else column.type.value_type
    chunks = getattr(column, "chunks", [column])
    values = [chunk.dictionary.cast(kind).take(chunk.indices) for chunk in chunks]
    known = pa.chunked_array([chunk.dictionary.cast(kind) for chunk in chunks], kind)
    labels = _labels(known.unique().drop_null().to_pylist())
    return pa.chunked_array(values, kind), Categories(labels, column.type.ordered, True)


def _as_text(cell: Any) -> Any:
    """Some programs store text as bytes. Other bytes, such as hashes, are spelled in hex."""
    if not isinstance(cell, bytes):
        return cell
    text = cell.decode(errors="replace")
    return text if text.isprintable() and "\ufffd" not in text else cell.hex()


def _from_arrow(table: pa.Table) -> Sheet:
    """With what pandas has noted of its index, its periods and its categories."""
    about = table.schema.pandas_metadata or {}
    for index in about.get("index_columns", ()):
        # An index of consecutive numbers is stored only by its ends.
        if isinstance(index, dict) and index["name"] not in (None, *table.column_names):
            numbers = range(index["start"], index["stop"], index["step"])
            if len(numbers) == len(table):
                table = table.add_column(0, str(index["name"]), pa.array(numbers))
    notes, typed = {note["field_name"]: note for note in about.get("columns", ())}, []
    for place, name in enumerate(table.column_names):
        note = notes.get(name, {})
        if str(note.get("numpy_type")).startswith(("period", "interval")):
            column, categories = _from_series(table.select([place]).to_pandas().reset_index()[name])
        else:
            column, categories = _decoded(table.column(place))
        if categories is None and note.get("pandas_type") == "categorical":
            # Parquet keeps the categories, and so their order, only if they are text.
            categories = Categories((), ordered=False, sorts_as_text=True)
        typed.append((column, categories))
    return _sheet(table.column_names, typed)


def read_parquet(content: bytes, path: Path) -> Sheet:
    file = pq.ParquetFile(pa.BufferReader(content))
    check_rows(file.metadata.num_rows)
    check_size(path, 8 * file.metadata.num_rows * file.metadata.num_columns)
    return _from_arrow(file.read())


def read_json(content: bytes, path: Path) -> Sheet:
    """One object a line, or a list of objects. A nested key ``b`` in ``a`` is the column a.b."""
    records, is_list = list[Any](), content.lstrip().startswith(b"[")
    for number, text in enumerate([content] if is_list else content.split(b"\n")):
        try:
            # Whole numbers stay text, or a gap among long identifiers would round them.
            value = json.loads(text.strip() or "{}", parse_int=str)
        except (ValueError, RecursionError) as error:
            line = number + getattr(error, "lineno", 1)
            raise InputError(f"line {line} of {path} is not one valid JSON object") from None
        records += value if is_list else [value]
    for number, record in enumerate(records, 1):
        if not isinstance(record, dict):
            raise InputError(f'row {number} of {path} must be an object, such as {{"arm": "a"}}')
    check_size(path, 8 * len(records) * len({key for record in records for key in record}))
    return read_frame(pd.json_normalize(records))


def read_stata(content: bytes, path: Path) -> Sheet:
    with (
        warnings.catch_warnings(action="ignore"),  # They are about labels that go unused.
        pd.read_stata(io.BytesIO(content), convert_categoricals=False, iterator=True) as file,
    ):
        frame, label_sets = file.read(), file.value_labels()
    # pandas has no public way to tell a column's label set, and refuses repeated labels.
    return _labelled(frame, dict(zip(frame, map(label_sets.get, file._lbllist), strict=True)))


def read_spss(content: bytes, path: Path) -> Sheet:
    try:
        import pyreadstat
    except ImportError:
        raise InputError("SPSS files need an extra: pip install 'jaxstop[spss]'") from None
    with tempfile.TemporaryDirectory() as folder:
        (unpacked := Path(folder, "log.sav")).write_bytes(content)
        frame, details = pyreadstat.read_sav(str(unpacked))
    return _labelled(frame, details.variable_value_labels)


def _labelled(frame: Any, labels: Mapping[str, Any]) -> Sheet:
    return _sheet(frame.columns, [_with_labels(frame[name], labels.get(name)) for name in frame])


def _with_labels(series: Any, labels: Mapping[Any, str] | None) -> Typed:
    """A column is categorical if every value has a label. One with a few, as for −99, is not."""
    used = sorted(series.dropna().unique()) if labels else []
    names = _labels((labels or {}).get(code, "") for code in used)
    if not names or "" in names:
        return _from_series(series)
    distinct = {
        code: name if names.count(name) == 1 else f"{name} ({spell(code)})"
        for code, name in zip(used, names, strict=True)
    }
    codes = {name: float(code) for code, name in distinct.items() if not isinstance(code, str)}
    text = pa.array(series.map(distinct), pa.string(), from_pandas=True)
    return text, Categories(tuple(distinct.values()), ordered=bool(codes), codes=codes)
