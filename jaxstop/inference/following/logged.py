"""A log's units as padded batches, with those of one context counted together where that pays."""

from typing import NamedTuple

import jax
import numpy as np

from jaxstop.base.checks import InputError
from jaxstop.base.component import PyTree
from jaxstop.core.design import Design
from jaxstop.core.problems.contexts import LoggedContexts, starts_with_ones
from jaxstop.core.step.sampling import UNITS_A_COUNT
from jaxstop.logs.log import MAX_BATCH_CELLS, Log


def padded_length(count: int, least: int = 32) -> int:
    """The next power of two, so that logs of many lengths share one compiled program."""
    return max(least, 1 << (count - 1).bit_length())


def pad(tree: PyTree, length: int) -> PyTree:
    """Lengthen every array's first axis with zeros."""

    def lengthen(part: np.ndarray) -> np.ndarray:
        longer = np.zeros((length, *part.shape[1:]), part.dtype)
        longer[: len(part)] = part
        return longer

    return jax.tree.map(lengthen, tree)


def has_intercept(log: Log) -> bool:
    return starts_with_ones(log.contexts)


class Places(NamedTuple):
    """Where each of a log's rows stands in its padded batch."""

    of_row: np.ndarray
    width: int
    counted: bool

    def contexts(self, log: Log, length: int) -> tuple[np.ndarray, np.ndarray]:
        """The contexts (length, d, width), and the units present at each place."""
        if length * self.width * log.shape[1] > 4 * MAX_BATCH_CELLS:
            raise InputError(
                f"{len(log.batch_names):,} batches of up to {self.width:,} units are too many to "
                "pad to one size, which this rule or method needs"
            )
        columns = np.zeros((length, log.shape[1], self.width))
        columns[log.batches, :, self.of_row] = log.contexts
        flat = log.batches * self.width + self.of_row
        return columns, np.bincount(flat, log.weights, length * self.width).reshape(length, -1)

    def by_arm(self, log: Log, length: int, values: np.ndarray | float) -> np.ndarray:
        """One value a row, summed over its units as (length, K, width)."""
        shape = (length, log.shape[0], self.width)
        flat = np.ravel_multi_index((log.batches, log.arms, self.of_row), shape)
        return np.bincount(flat, log.weights * values, int(np.prod(shape))).reshape(shape)


def places_of(design: Design, log: Log, may_count: bool = True) -> Places:
    """Totals are always counted. Single units are if their batches hold few distinct contexts."""
    starts, widest = log.batch_lengths.cumsum() - log.batch_lengths, int(log.batch_sizes.max())
    sample = log.contexts[:2048]
    repeats = len(np.unique(sample, axis=0)) <= len(sample) / 2
    if log.counts is not None or (may_count and design.by_context and repeats):
        order = np.lexsort((*log.contexts.T, log.batches))
        rows = np.column_stack([log.batches, log.contexts])[order]
        cells = np.append(0, (rows[1:] != rows[:-1]).any(1).cumsum())
        of_row = np.empty(len(order), int)
        of_row[order] = cells - cells[starts[log.batches]]
        width = int(of_row.max()) + 1
        if log.counts is not None or widest >= UNITS_A_COUNT * width * log.shape[0]:
            return Places(of_row, width, True)
    if widest < design.sizes.max() <= 2 * widest:
        widest = int(design.sizes.max())  # So that all logs of one design compile once.
    return Places(np.arange(len(log.batches)) - starts[log.batches], widest, False)


def logged_contexts(
    design: Design, log: Log, length: int, may_count: bool = True
) -> tuple[LoggedContexts, np.ndarray]:
    """The contexts that reruns of ``log`` meet in ``length`` padded batches, and who is present.

    ``may_count`` says that the reruns' noise can be drawn as sums, which totals need.
    """
    places = places_of(design, log, may_count)
    columns, present = places.contexts(log, length)
    return LoggedContexts(columns, present, places.counted, has_intercept(log)), present
