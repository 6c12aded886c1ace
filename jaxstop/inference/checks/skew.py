"""Whether a few large rewards are too much for a normal approximation."""

import numpy as np
from numpy.typing import ArrayLike

from jaxstop.data.grouping import blocks
from jaxstop.data.log import Log
from jaxstop.inference.rows import name_rows
from jaxstop.notices import analysing
from jaxstop.notices.notice import Notice

_UNITS_A_SKEWNESS = 25
"""Cochran's rule: a mean is near enough to normal from 25 units for each unit of skewness²."""
_SURELY_SKEWED = 15
"""Of N·skewness²/6, which is a χ² on one degree of freedom if the rewards are normal."""
_LEAST_UNITS = 30
_PERCENTILES = (99.9, 99.5, 99, 98, 95, 90)


def skewness(log: Log) -> np.ndarray:
    """Each arm's, and 0 where chance explains it or the log does not show single rewards."""
    units, residuals = np.asarray(log.totals.counts), log.residuals
    if log.counts is not None or log.is_binary or not residuals.any():
        return np.zeros(len(units))
    largest, moments = max(residuals.max(), -residuals.min()), np.zeros((3, len(units)))
    for rows in blocks(len(residuals)):
        scaled = residuals[rows] / largest
        powers = scaled, scaled * scaled, scaled * scaled * scaled
        moments += [np.bincount(log.arms[rows], power, len(units)) for power in powers]
    mean, second, third = moments / units
    second, third = second - mean**2, third - 3 * mean * second + 2 * mean**3
    skews = third / np.maximum(second, 1e-100) ** 1.5
    return np.where((units * skews**2 / 6 > _SURELY_SKEWED) & (units >= _LEAST_UNITS), skews, 0)


def is_too_skewed(skews: np.ndarray, units: ArrayLike) -> np.ndarray:
    return np.asarray(_UNITS_A_SKEWNESS * skews**2 > np.asarray(units))


def _cap_that_helps(log: Log) -> str | None:
    """The highest percentile at which a cap leaves no arm too skewed."""
    for percentile, cap in zip(_PERCENTILES, np.percentile(log.rewards, _PERCENTILES), strict=True):
        capped = log.replace(rewards=np.minimum(log.rewards, cap))
        if cap <= np.median(log.rewards):
            break
        if not is_too_skewed(skewness(capped), log.totals.counts).any():
            return f"p{percentile:g}"
    return None


def _overturns(log: Log, row: int, sign: int) -> bool:
    """Whether one arm leads with the row, and another is clearly ahead of it without."""
    others = np.arange(len(log.arms)) != row
    arms, rewards = log.arms[others], sign * log.rewards[others]
    units = np.bincount(arms)
    means = np.bincount(arms, rewards) / units
    variances = np.bincount(arms, (rewards - means[arms]) ** 2) / units**2
    leader = (sign * np.bincount(log.arms, log.rewards) / log.totals.counts).argmax()
    return bool((means - means[leader] > 2 * np.sqrt(variances + variances[leader])).any())


def check_tails(log: Log, skews: np.ndarray, sign: int) -> list[Notice]:
    if not (skewed := is_too_skewed(skews, log.totals.counts)).any():
        return []
    shares = log.residuals**2 / np.where(skewed, log.totals.squares, np.inf)[log.arms]
    row, worst = int(shares.argmax()), int((skews**2 / log.totals.counts).argmax())
    cap = _cap_that_helps(log)
    if shares[row] < 0.5:
        needed = _UNITS_A_SKEWNESS * skews[worst] ** 2
        return [analysing.rewards_too_skewed(log.arm_names[worst], skews[worst], needed, cap)]
    if log.residuals[row] > 0 and cap is None:
        cap = f"{log.rewards[log.rewards < log.rewards[row]].max():g}"
    outlier = name_rows(log, np.arange(len(shares)) == row), log.rewards[row]
    arm = log.arm_names[log.arms[row]]
    if _overturns(log, row, sign):
        return [analysing.one_row_decides(*outlier, arm, cap)]
    return [analysing.one_row_dominates(*outlier, arm, shares[row], cap)]
