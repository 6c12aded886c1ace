"""A few weighted rows that stand for many, with the same second moments."""

import numpy as np

_NODES_A_MOMENT = 4
"""With fewer, matching the moments would leave the weights very uneven."""


def node_count(terms: int, least: int) -> int:
    """A power of two that is enough to match the second moments of so many terms."""
    moments = terms * (terms + 1) // 2
    return max(least, 1 << (_NODES_A_MOMENT * moments - 1).bit_length())


def raked(rows: np.ndarray, weights: np.ndarray, moments: np.ndarray) -> np.ndarray | None:
    """The nearest positive weights that give ``rows`` the mean xxᵀ ``moments``, if there are any.

    This is raking (Deville and Särndal 1992). Moving the weights, and not the rows, keeps every row
    a context that can occur.
    """
    first, second = np.triu_indices(rows.shape[1])
    scale = np.sqrt(np.diag(moments)) + 1e-300
    errors = (rows[:, first] * rows[:, second] - moments[first, second]) / scale[first]
    errors /= scale[second]
    weights = weights / weights.sum()
    for _ in range(100):
        if np.abs(error := weights @ errors).max() < 1e-9:
            return weights
        curvature = errors.T @ (weights[:, None] * errors)
        change = errors @ np.linalg.lstsq(curvature, -error, rcond=1e-12)[0]
        weights = weights * np.exp(change / max(np.abs(change).max(), 1))
        weights /= weights.sum()
    return None


def thinned(table: np.ndarray, least: int) -> tuple[np.ndarray, np.ndarray]:
    """Some rows of ``table`` and their weights, or all of them if no fewer will do."""
    moments, count = table.T @ table / len(table), node_count(table.shape[1], least)
    # Rows are picked in proportion to their leverage, so that a rare category is not missed.
    leverage = 1 + ((table @ np.linalg.pinv(moments, hermitian=True)) * table).sum(1)
    order = np.lexsort(table.T)
    ladder = leverage[order].cumsum() / leverage.sum()
    while count < len(table):
        picked = order[np.searchsorted(ladder, (np.arange(count) + 0.5) / count)]
        if (weights := raked(table[picked], 1 / leverage[picked], moments)) is not None:
            return table[picked], weights
        count *= 2
    return table, np.full(len(table), 1 / len(table))
