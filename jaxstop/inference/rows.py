"""Sums and groups over a log's rows, which count every unit of a row of totals."""

import numpy as np

from jaxstop.base.checks import listed
from jaxstop.data.log import Log

SMALL_BATCH = 30
"""A batch with fewer units says too little alone, and is taken together with its neighbours."""
ROWS_AT_ONCE = 2**13
"""Few enough to stay in a core's cache through several passes."""


def sums_by(log: Log, groups: np.ndarray, values: np.ndarray, count: int = 0) -> np.ndarray:
    """The sum of ``values``, (rows,) or (rows, columns), over the units of each group."""
    if values.ndim == 2:
        return np.column_stack([sums_by(log, groups, column, count) for column in values.T])
    return np.bincount(groups, values if log.counts is None else values * log.counts, count)


def batch_sums(log: Log, values: np.ndarray) -> np.ndarray:
    return sums_by(log, log.batches, values, len(log.batch_names))


def blocks(chosen: np.ndarray) -> list[np.ndarray]:
    """The places of the ``chosen`` rows, a few at a time."""
    places = np.flatnonzero(chosen)
    return np.split(places, range(ROWS_AT_ONCE, len(places), ROWS_AT_ONCE))


def assigned(log: Log) -> np.ndarray:
    """Whether each row got each arm, as (rows, K)."""
    return np.asarray(log.arms[:, None] == np.arange(len(log.arm_names)))


def window_starts(log: Log) -> np.ndarray:
    """For each batch, the latest batch from which on there are enough units up to its end."""
    ends = log.batch_sizes.cumsum()
    return np.searchsorted(ends, ends - SMALL_BATCH, side="right")


def window_sums(log: Log, by_batch: np.ndarray) -> np.ndarray:
    """Each batch's sums, with those of the batches just before it if it is small."""
    running = np.concatenate([np.zeros_like(by_batch[:1]), by_batch.cumsum(0)])
    return np.asarray(running[1:] - running[window_starts(log)])


def periods(log: Log, least: float, alone: float = np.inf) -> np.ndarray:
    """Each batch's period: a run of batches with ``least`` units, or ended by one of ``alone``."""
    numbers, period, units = [], 0, 0
    for size in log.batch_sizes.tolist():
        numbers.append(period)
        units += size
        if units >= least or size >= alone:
            period, units = period + 1, 0
    # What is left over at the end joins the last full period.
    return np.minimum(numbers, max(period - 1, 0))


def varying_terms(log: Log) -> np.ndarray:
    """The terms that are not constant, each with mean 0 and standard deviation 1."""
    terms = log.contexts.compress(log.varying, axis=1)
    terms -= log.weights @ terms / log.rows
    terms /= np.sqrt(np.einsum("n,nd,nd->d", log.weights, terms, terms) / log.rows)
    return terms


def name_rows(log: Log, chosen: np.ndarray) -> str:
    """The ``chosen`` rows by their numbers in the user's file, or else counted from 1."""
    places = np.flatnonzero(chosen)
    numbers = np.unique(places + 1 if log.row_numbers is None else log.row_numbers[places])
    return f"row{'s' * (len(numbers) > 1)} {listed(numbers.tolist())}"
