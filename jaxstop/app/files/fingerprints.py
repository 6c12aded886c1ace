"""Telling whether two tables hold the same units, whatever format each was saved in."""

import collections
import contextlib
import hashlib
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxstop.app.files.table import Cells, Sheet, spell

_IDENTIFYING_NAME = re.compile(
    r"(?i)id$|^id|(^|[\W_])(key|no|nr|number|code)$|name|mail|phone|user|unit|customer|visitor"
    r"|person|patient|participant|subject|account|timestamp"
)
_ROWS_THAT_TELL_APART = 10
_KEPT_BITS = 32


def _rounded(numbers: np.ndarray) -> np.ndarray:
    """Without the last digits, which other programs change. Large numbers may be IDs, and stay."""
    fractions, exponents = np.frexp(numbers)
    rounded = np.ldexp(np.round(fractions * 2.0**_KEPT_BITS), exponents - _KEPT_BITS)
    return np.where(np.abs(numbers) < 1e6, rounded, numbers) + 0.0


def _as_text(column: Cells) -> Cells:
    """One spelling for each value, so that 1.50 in a file equals 1.5 in a data frame."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_string(column.type) or pa.types.is_floating(column.type):
        with contextlib.suppress(pa.ArrowInvalid):
            numbers = column.cast(pa.float64()).to_numpy(zero_copy_only=False)
            if not (np.abs(numbers) >= 2**53).any():
                column = pa.array(_rounded(numbers), from_pandas=True)
                column = column.cast(pa.int64())
    if pa.types.is_integer(column.type) or column.type in (pa.string(), pa.float64()):
        return column.cast(pa.string()).fill_null("")
    cells = column.to_pylist()
    return pa.array(["" if cell is None else spell(cell) for cell in cells], pa.string())


def row_texts(columns: Sequence[Cells]) -> np.ndarray:
    """Each row's cells as one string."""
    joined = pc.binary_join_element_wise(*map(_as_text, columns), "\x1f")
    return np.asarray(joined.to_numpy(zero_copy_only=False))


def fingerprint(rows: np.ndarray) -> tuple[str, np.ndarray]:
    """A hash of the rows, and their order in it. Only where some are alike does order matter."""
    texts = pa.array(rows, pa.large_string())
    are_distinct = len(pc.unique(texts)) == len(rows)
    order = np.asarray(pc.sort_indices(texts)) if are_distinct else np.arange(len(rows))
    return hashlib.sha256("\x1e".join(rows[order]).encode()).hexdigest(), order


def identifiers(units: Sheet, contexts: Sequence[str]) -> list[str]:
    """The columns that seem to name each unit."""
    taken = {place for name in contexts for place in units.places(name)}
    count, names = len(units.row_numbers), []
    for place, (name, column) in enumerate(zip(units.header, units.columns, strict=True)):
        texts = _as_text(column)
        if place in taken or column.null_count or len(pc.unique(texts)) < count:
            continue
        if pc.any(pc.match_substring_regex(texts, r"^-?\d{1,6}\.\d+$")).as_py():
            continue  # A measurement.
        # A few values are distinct whatever they mean, so then the name must say it.
        if count >= _ROWS_THAT_TELL_APART or _IDENTIFYING_NAME.search(name):
            names.append(name)
    return names


def are_anonymous(units: Sheet, rows: np.ndarray, contexts: Sequence[str]) -> bool:
    """Whether other units could well make the very same table."""
    stretches = 1 + int((rows[1:] != rows[:-1]).sum())
    return stretches < _ROWS_THAT_TELL_APART and not identifiers(units, contexts)


def holds_rows(log: Sheet, part: Sheet, names: Sequence[str]) -> bool:
    """Whether ``log`` has a row of its own for each row of ``part``, in the columns ``names``."""
    if any(len(table.places(name)) != 1 for table in (log, part) for name in names):
        return False
    texts = (row_texts([table.column(name) for name in names]) for table in (log, part))
    have, need = map(collections.Counter, texts)
    return need <= have
