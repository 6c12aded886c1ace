"""Outcomes that are handed to an experiment, and the slips that are easy to make in that."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxstop.base.checks import InputError
from jaxstop.data.log import Log
from jaxstop.files.fingerprints import identifiers, row_texts
from jaxstop.live.units import Units
from jaxstop.notices import assigning
from jaxstop.notices.notice import Notice


def read_arrivals(
    units: Units, arms: Any, rewards: Any, names: Sequence[str], cap: float | None
) -> tuple[Log, np.ndarray]:
    """All the units, and which of them have no outcome."""
    count = len(units.terms)
    try:
        values = np.full(count, np.nan) if rewards is None else np.array(rewards, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"rewards must be numeric: {error}") from None
    blank = np.isnan(values)
    filled = np.where(blank, 0, values if cap is None else np.minimum(values, cap))
    every = Log.from_arrays(units.terms, arms, filled, np.zeros(count), arm_names=names)
    return every, blank


def check_awaited(log: Log, label: str, arrived: Log) -> None:
    if label in log.batch_names and arrived.rows > log.awaited[label]:
        raise InputError(
            f"batch {label!r} awaits {log.awaited[label]:,} outcomes, but {arrived.rows:,} were "
            "given: leave out the units whose outcomes it has already"
        )


def identified(units: Units, chosen: np.ndarray) -> frozenset[str]:
    """A text for each of the ``chosen`` units, if they can be told apart."""
    if not identifiers(units.table, units.context_names):
        return frozenset()
    return frozenset(row_texts(units.table.columns)[chosen])


def order_notices(contexts: Any, **columns: Any) -> list[Notice]:
    """For a pandas Series that has the units' index in another order."""
    index = getattr(contexts, "index", None)
    if not hasattr(index, "equals"):
        return []
    return [
        assigning.index_in_another_order(name)
        for name, column in columns.items()
        if hasattr(column, "reindex")
        and not column.index.equals(index)
        and set(column.index) == set(contexts.index)
    ]
