"""New units, from a file, a data frame or an array."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from jaxtyping import Float

from jaxstop.app.files import coding, frames
from jaxstop.app.files.headers import header_looks_like_a_row
from jaxstop.app.files.sheets import read_sheet
from jaxstop.app.files.table import Sheet
from jaxstop.app.files.writing import table_bytes
from jaxstop.app.live.contexts import log_coding
from jaxstop.base.checks import InputError, check_numbers, listed
from jaxstop.logs.log import Log


class Units(NamedTuple):
    table: Sheet
    coding: Any
    """How the table's columns became terms; None for terms that were given as an array."""
    terms: Float[np.ndarray, "n d"]
    context_names: Sequence[str]


def read_units(source: Any, names: Sequence[str]) -> Sheet:
    """The table of a path or data frame. A frame must keep all its rows, or arms would shift."""
    is_frame = hasattr(source, "shape")
    table = source if isinstance(source, Sheet) else read_sheet(source, names)
    if is_frame and not names and len(source) and not table.header:
        return Sheet([""], [pa.nulls(len(source))], np.arange(len(source)) + 1)
    if is_frame and len(table.row_numbers) < len(source):
        empty = np.setdiff1d(np.arange(len(source)) + 1, table.row_numbers)
        raise InputError(f"the units have no values in row {listed(empty)}")
    if not len(numbers := table.row_numbers):
        raise InputError("there are no units")
    if not names and not is_frame and header_looks_like_a_row(table):
        raise InputError(
            f"the first row, {listed(table.header)}, looks like a unit and not like a header: "
            "start the file with a row that names every column"
        )
    # In a file of one column, that is how a unit without its context looks.
    empty = np.setdiff1d(np.arange(*numbers[[0, -1]]), numbers)
    if names and len(table.header) == 1 and len(empty):
        raise InputError(f"row {listed(empty)} of the units is empty: fill it in, or remove it")
    return table


def is_filled(table: Sheet, name: str) -> bool:
    rows = len(table.row_numbers)
    return any(table.columns[place].null_count < rows for place in table.places(name))


def with_columns(table: Sheet, added: Mapping[str, Any], path: Path) -> bytes:
    """The file of the units with ``added``, which they may have already only as empty columns."""
    for name in added:
        if is_filled(table, name):
            raise InputError(f"the units already have values in the column {name!r}: rename it")
    kept = table.without(list(added))
    columns = [*zip(kept.header, kept.columns, strict=True), *added.items()]
    return table_bytes(path, columns, table.delimiter)


def as_units(source: Any, log: Log, options: Mapping[str, Any]) -> Units:
    """Units coded as ``log`` is or, while that is empty, as ``options`` say."""
    if not (isinstance(source, Sheet | str | os.PathLike) or frames.is_frame(source)):
        return _from_array(source, log)
    if log.rows:
        known = {column.name: column for column in log_coding(log)}
        names = list(known)
    else:
        wanted = options.get("context", ())
        names = [wanted] if isinstance(wanted, str) else list(wanted)
        known = coding.declare(names, options.get("levels") or {})
    may_fill = not log.rows and bool(options.get("fill_contexts"))
    table = read_units(source, names)
    columns, terms = coding.code_units(table, names, known, options.get("decimal"), may_fill)
    has_intercept = not log.rows or "intercept" in log.term_names
    return Units(table, columns, terms if has_intercept else terms[:, 1:], names)


def _from_array(contexts: Any, log: Log) -> Units:
    check_numbers("contexts", contexts)
    terms = np.asarray(contexts, float)
    wanted = len(log.term_names) if log.rows else None
    if terms.ndim != 2 or 0 in terms.shape or wanted not in (None, terms.shape[1]):
        raise InputError(
            f"contexts must have shape (units, {wanted or 'terms'}), intercept included, got "
            f"{terms.shape}"
        )
    names = [f"x{place}" for place in range(terms.shape[1])]
    table = Sheet(names, [pa.array(term) for term in terms.T], np.arange(len(terms)) + 1)
    return Units(table, log.coding if log.rows else None, terms, names)
