"""Rows of totals that vary more than independent units would, as people's clicks of views do."""

import numpy as np
from scipy import special

from jaxstop.logs.log import Log
from jaxstop.logs.rows import cell_sums
from jaxstop.show.notice import notice
from jaxstop.show.phrases import setting

_BY_CHANCE = 1e-3
_HARMLESS = 1.15
"""A variance that is this many times too small turns a level of 5% into 7%."""
_ROWS_A_CELL = 5
_LEAST_ROWS_AN_ARM = 20
"""With fewer rows than these, they are more likely segments than people."""


def allow_for_dispersion(log: Log, count: str) -> Log:
    """The log with each row of the table as one person, if the rows' spread calls for that."""
    if not log.rows or not log.noise_variances.all():
        return log
    _, first, row = np.unique(np.asarray(log.row_numbers), return_index=True, return_inverse=True)
    factor = _among_rows(log, first, row)
    if factor and not _are_segments(log, first):
        return log.replace(units=row).noting(rows_taken_for_people(factor, count))
    factor = _among_batches(log)
    return log.noting(effect_varies_by_batch(factor, count)) if factor else log


def _among_rows(log: Log, first: np.ndarray, row: np.ndarray) -> float | None:
    """The design effect of the table's rows within their batch and arm, if it is surely too large.

    Args:
        first: where each of them starts among the log's rows.
        row: which of them each of the log's rows comes from.
    """
    arms, units = log.arms[first], np.bincount(row, log.weights)
    cells = log.batches[first] * len(log.arm_names) + arms
    if len(arms) < _ROWS_A_CELL * len(set(cells)) or np.bincount(arms).min() < _LEAST_ROWS_AN_ARM:
        return None
    errors = np.bincount(row, log.weights * log.residuals / np.sqrt(log.noise_variances)[log.arms])
    share = units / np.bincount(cells, units)[cells]
    squares = ((errors - share * np.bincount(cells, errors)[cells]) ** 2).sum()
    expected = units @ (1 - share)
    # Rare successes make the squares far more variable than a normal's.
    kurtosis = np.maximum(1 / log.noise_variances[arms] - 6, 0) * log.is_binary
    freedom = 2 * expected**2 / ((2 * units + kurtosis) * units @ (1 - share))
    factor = float(squares / expected)
    is_sure = special.chdtrc(freedom, factor * freedom) < _BY_CHANCE
    return factor if is_sure and factor > _HARMLESS else None


def _are_segments(log: Log, first: np.ndarray) -> bool:
    """Whether each row is a context, such as a country, that every arm has once in a batch.

    Such rows differ by their group, and that cancels between the arms.
    """
    keys = np.column_stack([log.batches[first], log.contexts[first]])
    _, segment, sizes = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    cells = np.unique(segment.ravel() * len(log.arm_names) + log.arms[first])
    return bool(len(cells) == len(first) and (sizes > 1).mean() > 0.8)


def _among_batches(log: Log) -> float | None:
    """The same for the differences between arms, unless those only change smoothly over time."""
    sizes, sums = cell_sums(log), cell_sums(log, log.residuals)
    # A cell with only a few events is too far from normal to be judged.
    judged = sizes * (log.noise_variances if log.is_binary else 1) >= 10
    weights, left = judged * sizes / log.noise_variances, sums / np.maximum(sizes, 1)
    freedom = judged.sum() - judged.any(0).sum() - judged.any(1).sum() + 1
    if freedom < 2:
        return None
    for axis in (1, 0) * 50:  # Fixed effects of batches and of arms, by alternating projections.
        total = np.maximum(weights.sum(axis, keepdims=True), 1e-300)
        left = left - (weights * left).sum(axis, keepdims=True) / total
    chi_square = (weights * left**2).sum()
    is_sure = special.chdtrc(freedom, chi_square) < _BY_CHANCE
    scores, pairs = np.sqrt(weights) * left, judged[1:] & judged[:-1]
    jumps = (np.diff(scores, axis=0)[pairs] ** 2 / 2).sum() * judged.sum() / max(pairs.sum(), 1)
    return float(chi_square / freedom) if is_sure and min(chi_square, jumps) > 2 * freedom else None


@notice("info")
def rows_taken_for_people(design_effect: float, count: str) -> str:
    return (
        f"the rows vary {design_effect:.3g} times as much as totals of independent units would, so "
        f"each was taken for one person. If people have several rows, give {setting('unit')}."
    )


@notice("critical")
def effect_varies_by_batch(factor: float, count: str) -> str:
    return (
        f"the difference between the arms jumps from batch to batch, with {factor:.2g} times the "
        f"variance that chance allows. If one person makes up many of {count!r}, the intervals are "
        "too narrow, so no arm is recommended: export a row a person, and give "
        f"{setting('unit')}. If the effect itself changes, give {setting('as_is', count)}."
    )
