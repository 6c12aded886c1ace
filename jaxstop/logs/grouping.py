"""A log's rows group by group, a few at a time, so that no copy of the whole log is made."""

from collections.abc import Callable, Iterator

import numpy as np

Columns = Callable[[np.ndarray], np.ndarray]
"""Gives the values of some rows, as (size, rows)."""

ROWS_AT_ONCE = 2**14
"""Few enough to stay in a core's cache through several passes."""
_VALUES_A_PRODUCT = 200
"""A matrix product of fewer values takes longer to call than to compute."""


def blocks(rows: int) -> Iterator[slice]:
    return (slice(start, start + ROWS_AT_ONCE) for start in range(0, rows, ROWS_AT_ONCE))


def blocks_by_group(groups: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each group with the places of some of its rows, until all rows have come."""
    for block in blocks(len(groups)):
        lowest = groups[block].min()
        local = groups[block] - lowest
        sizes = np.bincount(local)
        # Small integers sort by radix.
        order = np.argsort(local.astype(np.min_scalar_type(len(sizes))), kind="stable")
        present, ends = np.flatnonzero(sizes), sizes.cumsum()
        for group in present.tolist():
            yield group + lowest, block.start + order[ends[group] - sizes[group] : ends[group]]


def columns_at(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """``table[rows].T``, in the layout in which NumPy is quick along the rows."""
    if table.flags.f_contiguous:
        return table.T.take(rows, axis=1)
    return np.ascontiguousarray(table[rows].T)


def fitted(contexts: np.ndarray, arms: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """Each row's mean under its own arm's coefficients, from ``beta`` (K, d)."""
    means = np.empty(len(arms))
    for rows in blocks(len(arms)):
        means[rows] = np.einsum("ni,ni->n", contexts[rows], beta.take(arms[rows], axis=0))
    return means


def products_by_group(columns: Columns, groups: np.ndarray, count: int) -> np.ndarray:
    """Σ v vᵀ for each group, where v holds a row's ``columns``."""
    size = len(columns(np.zeros(0, int)))
    sums = np.zeros((count, size, size))
    if count * _VALUES_A_PRODUCT <= len(groups) * size**2:
        for group, rows in blocks_by_group(groups):
            values = columns(rows)
            sums[group] += values @ values.T
    else:
        values = columns(np.arange(len(groups)))
        for i, j in zip(*np.tril_indices(size), strict=True):
            sums[:, i, j] = sums[:, j, i] = np.bincount(groups, values[i] * values[j], count)
    return sums


def fits_by_group(columns: Columns, groups: np.ndarray, count: int) -> np.ndarray:
    """Each group's least-squares fit of the last column on the others; the shortest, if several."""
    size = len(columns(np.zeros(0, int)))
    triangles, fits = np.zeros((count, size, size)), np.zeros((count, size - 1))
    for group, rows in blocks_by_group(groups):
        # The triangle of a QR decomposition stands for all the rows that went into it.
        triangles[group] = np.linalg.qr(np.hstack([triangles[group].T, columns(rows)]).T, "r")
    for group, length in enumerate(np.bincount(groups, minlength=count).tolist()):
        terms, rewards = triangles[group, :, :-1], triangles[group, :, -1]
        scale = np.linalg.norm(terms, axis=0)
        scale[scale == 0] = 1
        rounding = np.finfo(float).eps * max(length, size)
        fits[group] = np.linalg.lstsq(terms / scale, rewards, rounding)[0] / scale
    return fits
