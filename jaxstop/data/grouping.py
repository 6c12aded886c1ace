"""The sufficient statistics of a log's rows, group by group."""

from typing import Any

import numpy as np

from jaxstop.data.statistics import Statistics


def statistics_by_group(
    values: np.ndarray,
    rewards: np.ndarray,
    counts: np.ndarray | None,
    groups: np.ndarray,
    shape: tuple[int, ...],
) -> Statistics:
    """``values`` holds each row's contexts and then its residual, times the root of its count."""
    count = int(np.prod(shape))
    sums = products_by_group(values, groups, count)
    lowest, highest = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(lowest, groups, rewards)
    np.maximum.at(highest, groups, rewards)
    units = np.bincount(groups, counts, count).astype(float)
    parts = (units, sums[:, :-1, :-1], sums[:, -1, :-1], sums[:, -1, -1], lowest, highest)
    shaped: list[Any] = [part.reshape(*shape, *part.shape[1:]) for part in parts]
    return Statistics(*shaped)


def products_by_group(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """Σ v vᵀ for each group: by one product a group if they are large, else entry by entry."""
    size = values.shape[1]
    sums = np.zeros((count, size, size))
    if count * 20 <= values.size:
        order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups, minlength=count)
        for group, rows in enumerate(np.split(order, sizes.cumsum()[:-1])):
            sums[group] = values[rows].T @ values[rows]
    else:
        for i, j in zip(*np.tril_indices(size), strict=True):
            sums[:, i, j] = sums[:, j, i] = np.bincount(groups, values[:, i] * values[:, j], count)
    return sums
