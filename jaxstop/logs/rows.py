"""Sums and groups over a log's rows, which count every unit of a row of totals."""

from typing import Any

import numpy as np

from jaxstop.base.checks import listed
from jaxstop.logs.grouping import columns_at
from jaxstop.logs.log import Log

SMALL_BATCH = 30
"""A batch with fewer units says too little alone, and is taken together with its neighbours."""


def sums_by(log: Log, groups: np.ndarray, values: np.ndarray, count: int = 0) -> np.ndarray:
    """The sum of ``values``, (rows,) or (rows, columns), over the units of each group."""
    if values.ndim == 2:
        return np.column_stack([sums_by(log, groups, column, count) for column in values.T])
    return np.bincount(groups, values if log.counts is None else values * log.counts, count)


def batch_sums(log: Log, values: np.ndarray) -> np.ndarray:
    """:func:`sums_by` the batches, whose rows lie together."""
    lengths = log.batch_lengths
    counted = values if log.counts is None else (values.T * log.counts).T
    sums = np.zeros((len(lengths), *values.shape[1:]))
    starts = (lengths.cumsum() - lengths)[lengths > 0]
    sums[lengths > 0] = np.add.reduceat(counted, starts, dtype=float) if len(starts) else 0
    return sums


def cell_sums(log: Log, values: np.ndarray | None = None) -> np.ndarray:
    """The sum of ``values``, or the units, in each batch and arm, as (batches, K)."""
    batches, arms = len(log.batch_names), len(log.arm_names)
    counted = log.weights if values is None else log.weights * values
    sums = np.bincount(log.batches * arms + log.arms, counted, batches * arms)
    return sums.reshape(batches, arms)


def by_row(log: Log, by_batch: np.ndarray) -> np.ndarray:
    return np.repeat(by_batch, log.batch_lengths, axis=0)


def assigned(log: Log) -> np.ndarray:
    """Whether each row got each arm, as (rows, K)."""
    return np.asarray(log.arms[:, None] == np.arange(len(log.arm_names)))


def window_sums(log: Log, by_batch: np.ndarray) -> np.ndarray:
    """Each batch's sums, with those of the batches just before it if it is small."""
    running = np.concatenate([np.zeros_like(by_batch[:1]), by_batch.cumsum(0)])
    ends = log.batch_sizes.cumsum()
    return np.asarray(running[1:] - running[np.searchsorted(ends, ends - SMALL_BATCH, "right")])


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


def varying_terms(log: Log, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
    """The terms that are not constant, with mean 0 and standard deviation 1, as (terms, rows)."""
    columns = log.contexts[rows].T if isinstance(rows, slice) else columns_at(log.contexts, rows)
    means, spreads = (moment[log.varying, None] for moment in log.term_moments)
    terms = columns[log.varying] - means
    terms /= spreads
    return np.asarray(terms)


def possible(log: Log, values: Any, weights: np.ndarray | None = None) -> np.ndarray:
    """Finite estimates or ends, held to what 0/1 rewards allow.

    They are of a difference of two means, or of the contrast with these ``weights`` (K, d).
    """
    if not log.is_binary or (weights is not None and log.shape[1] > 1):
        return np.asarray(values)  # A fitted line may leave that range.
    parts = np.array([-1, 1]) if weights is None else weights[:, 0] / log.contexts[0, 0]
    held = np.clip(values, np.minimum(parts, 0).sum(), np.maximum(parts, 0).sum())
    return np.where(np.isfinite(values), held, values)


def name_rows(log: Log, chosen: np.ndarray) -> str:
    """The ``chosen`` rows by their numbers in the user's file, or else counted from 1."""
    places = np.flatnonzero(chosen)
    numbers = np.unique(places + 1 if log.row_numbers is None else log.row_numbers[places])
    return f"row{'s' * (len(numbers) > 1)} {listed(numbers.tolist())}"
