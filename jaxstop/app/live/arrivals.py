"""Outcomes that are handed to an experiment. None may go to another unit, or count twice."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxstop.app.files.fingerprints import identifiers, row_texts
from jaxstop.app.live.units import Units
from jaxstop.base.checks import InputError
from jaxstop.logs.log import Log

_TELLING_ROWS = 20
"""So many rows do not have the very same arms and rewards twice by chance."""


class Observed(NamedTuple):
    """The units of one call whose outcomes are in, as hashes."""

    batch: str
    units: np.ndarray
    with_outcomes: np.ndarray


def aligned(name: str, column: Any, contexts: Any) -> Any:
    """A pandas Series in the order of the units' index. Anything else goes by its position."""
    if not isinstance(column, pd.Series) or not isinstance(contexts, pd.DataFrame):
        return column
    index = contexts.index
    if column.index.equals(index):
        return column
    if index.is_unique and column.index.is_unique and set(index) == set(column.index):
        return column.reindex(index)
    if column.index.equals(pd.RangeIndex(len(index))):
        return column  # It has no labels of its own.
    raise InputError(
        f"the index of the {name} does not match the units' index. To match them by that index, "
        f"give {name}.reindex(units.index). To match them by position, give {name}.to_numpy()."
    )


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


def observed(label: str, units: Units, every: Log, blank: np.ndarray) -> Observed:
    """It is empty if the units cannot be told apart."""
    chosen = ~blank & bool(identifiers(units.table, units.context_names))
    hashes = pd.util.hash_array(row_texts(units.table.columns)[chosen])
    outcomes = pd.util.hash_array(every.rewards[chosen]) + every.arms[chosen].astype(np.uint64)
    return Observed(label, hashes, hashes ^ outcomes)


def check_is_awaited(log: Log, arrived: Log, now: Observed, earlier: Sequence[Observed]) -> None:
    """Refuse outcomes that their batch has already."""
    if arrived.rows > (awaited := log.awaited.get(now.batch, arrived.rows)):
        raise InputError(
            f"batch {now.batch!r} awaits {awaited:,} outcomes, but {arrived.rows:,} were given: "
            "leave out the units whose outcomes it has already"
        )
    again = sum(np.isin(now.units, own.units).sum() for own in earlier if own.batch == now.batch)
    if again:
        raise InputError(
            f"{again:,} of these units have an outcome in batch {now.batch!r} already: leave them "
            "out, or give NaN for their rewards"
        )


def check_is_new(log: Log, arrived: Log, now: Observed, earlier: Sequence[Observed]) -> None:
    """Refuse, as a new batch, the rows of an earlier one."""
    repeated = [
        own.batch
        for own in earlier
        if (shorter := min(len(own.units), len(now.units))) >= _TELLING_ROWS
        and np.isin(now.with_outcomes, own.with_outcomes).sum() >= shorter
    ]
    if arrived.rows >= _TELLING_ROWS and np.ptp(arrived.rewards):
        for batch in np.flatnonzero(log.batch_lengths == arrived.rows):
            rows = log.batches == batch
            pairs = (log.arms[rows], arrived.arms), (log.rewards[rows], arrived.rewards)
            if all(np.allclose(*pair, rtol=1e-12, atol=0) for pair in pairs):
                repeated.append(log.batch_names[batch])
    if repeated:
        raise InputError(
            f"these rows have their outcomes in batch {repeated[0]!r} already. If they are new "
            f"all the same, give batch={now.batch!r}."
        )
