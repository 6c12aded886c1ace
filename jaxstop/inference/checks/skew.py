"""Whether a few large rewards are too much for a normal approximation."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from jaxstop.logs.grouping import blocks
from jaxstop.logs.log import Log
from jaxstop.logs.rows import name_rows
from jaxstop.show.notice import Notice, notice
from jaxstop.show.phrases import setting

_UNITS_A_SKEWNESS = 25
"""Cochran's rule: a mean is near enough to normal from 25 units for each unit of skewness²."""
_SURELY_SKEWED = 15
"""Of N·skewness²/6, which is a χ² on one degree of freedom if the rewards are normal."""
_LEAST_UNITS = 30
_MANY_SUCCESSES = 10
"""0/1 rewards have intervals of their own, which only a person with so many successes upsets."""
_PERCENTILES = (99.9, 99.5, 99, 98, 95, 90)


class Independent(NamedTuple):
    """The independent draws of a log: the rows, or each person's rows in one arm."""

    arms: np.ndarray
    residuals: np.ndarray
    counts: np.ndarray  # the draws in each arm
    of_row: np.ndarray | None  # None if they are the rows

    @classmethod
    def of(cls, log: Log) -> Self:
        if log.units is None:
            return cls(log.arms, log.residuals, np.asarray(log.totals.counts), None)
        cells, of_row = np.unique(log.units * log.shape[0] + log.arms, return_inverse=True)
        arms, totals = cells % log.shape[0], np.bincount(of_row, log.weights * log.residuals)
        return cls(arms, totals, np.bincount(arms, minlength=log.shape[0]), of_row)

    def skewness(self) -> np.ndarray:
        """Each arm's, and 0 where chance explains it."""
        units, residuals = self.counts, self.residuals
        largest, moments = max(residuals.max(), -residuals.min()) or 1, np.zeros((3, len(units)))
        for rows in blocks(len(residuals)):
            scaled = residuals[rows] / largest
            powers = scaled, scaled * scaled, scaled * scaled * scaled
            moments += [np.bincount(self.arms[rows], power, len(units)) for power in powers]
        mean, second, third = moments / np.maximum(units, 1)
        second, third = second - mean**2, third - 3 * mean * second + 2 * mean**3
        skews = third / np.maximum(second, 1e-100) ** 1.5
        return np.where((units * skews**2 / 6 > _SURELY_SKEWED) & (units >= _LEAST_UNITS), skews, 0)


def skewness(log: Log) -> np.ndarray:
    """Each arm's, and 0 for 0/1 rewards or where the log does not show what single draws got."""
    if log.is_binary or (log.counts is not None and log.units is None):
        return np.zeros(log.shape[0])
    return Independent.of(log).skewness()


def is_too_skewed(skews: np.ndarray, units: ArrayLike) -> np.ndarray:
    return np.asarray(_UNITS_A_SKEWNESS * skews**2 > np.asarray(units))


def _cap_that_helps(log: Log, draws: Independent) -> str | None:
    """The highest percentile at which a cap leaves no arm too skewed."""
    if log.counts is not None or log.is_binary:
        return None
    for percentile, cap in zip(_PERCENTILES, np.percentile(log.rewards, _PERCENTILES), strict=True):
        capped = log.replace(rewards=np.minimum(log.rewards, cap))
        if cap <= np.median(log.rewards):
            break
        if not is_too_skewed(skewness(capped), draws.counts).any():
            return f"p{percentile:g}"
    return None


def _overturns(log: Log, draws: Independent, rows: np.ndarray, sign: int) -> bool:
    """Whether one arm leads with the rows, and another is clearly ahead of it without."""
    rewards, weights = sign * log.rewards, log.weights * ~rows
    units = np.bincount(log.arms, weights)
    means = np.bincount(log.arms, weights * rewards) / units
    deviations = weights * (rewards - means[log.arms])
    if draws.of_row is not None:
        deviations = np.bincount(draws.of_row, deviations)
    variances = np.bincount(draws.arms, deviations**2) / units**2
    leader = (np.bincount(log.arms, log.weights * rewards) / log.totals.counts).argmax()
    return bool((means - means[leader] > 2 * np.sqrt(variances + variances[leader])).any())


def check_tails(log: Log, skews: np.ndarray, sign: int) -> list[Notice]:
    counts_successes = log.is_binary and log.units is not None
    if not (skews.any() or counts_successes):
        return []
    draws = Independent.of(log)
    skews = draws.skewness() if counts_successes else skews
    if not (skewed := is_too_skewed(skews, draws.counts)).any():
        return []
    squares = np.bincount(draws.arms, draws.residuals**2, len(skews))
    shares = draws.residuals**2 / np.where(skewed, squares, np.inf)[draws.arms]
    draw, worst = int(shares.argmax()), int((skews**2 / np.maximum(draws.counts, 1)).argmax())
    if counts_successes and (shares[draw] < 0.5 or abs(draws.residuals[draw]) < _MANY_SUCCESSES):
        return []
    cap = _cap_that_helps(log, draws)
    if shares[draw] < 0.5:
        needed = _UNITS_A_SKEWNESS * skews[worst] ** 2 * (log.totals.counts / draws.counts)[worst]
        return [rewards_too_skewed(log.arm_names[worst], skews[worst], needed, cap)]
    rows = (np.arange(len(log.arms)) if draws.of_row is None else draws.of_row) == draw
    culprit, reward = name_rows(log, rows), log.weights[rows] @ log.rewards[rows]
    if log.counts is not None or rows.sum() > 1:
        culprit = f"the person in {culprit}"
    elif draws.residuals[draw] > 0 and cap is None:
        cap = f"{log.rewards[log.rewards < reward].max():g}"
    arm = log.arm_names[draws.arms[draw]]
    if _overturns(log, draws, rows, sign):
        return [one_row_decides(culprit, reward, arm, cap)]
    return [one_row_dominates(culprit, reward, arm, shares[draw], cap)]


def _capping(cap: str | None) -> str:
    return f", or lower the largest rewards with {setting('cap', cap)}" if cap else ""


@notice("critical")
def one_row_decides(row: str, reward: float, arm: str, cap: str | None) -> str:
    return (
        f"{row} decides the result: without its reward of {reward:,.6g} in arm {arm!r}, another "
        f"arm is clearly ahead. So no arm is recommended. Check that reward{_capping(cap)}."
    )


@notice()
def one_row_dominates(row: str, reward: float, arm: str, share: float, cap: str | None) -> str:
    return (
        f"{row}, with a reward of {reward:,.6g}, makes up {share:.0%} of the variance in arm "
        f"{arm!r}, so the intervals may be wrong. Check that reward{_capping(cap)}."
    )


@notice()
def rewards_too_skewed(arm: str, skewness: float, units_needed: float, cap: str | None) -> str:
    return (
        f"the rewards of arm {arm!r} have a skewness of {skewness:.3g}, so the intervals may miss "
        f"more often than they say. Wait until it has about {float(f'{units_needed:.2g}'):,.0f} "
        f"units{_capping(cap)}."
    )
