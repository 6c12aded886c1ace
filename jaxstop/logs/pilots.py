"""A pilot's log with its drift taken out, to make a world from.

An adaptive pilot gives an arm most of its units in a few batches, whose level would otherwise pass
for that arm's effect.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxstop.base.checks import InputError
from jaxstop.logs.fixed_effects import Periods, Regression, Sums, least_units
from jaxstop.logs.log import Log


class Pilot(NamedTuple):
    """Least squares with a level for each period. The levels average 0."""

    log: Log
    beta: Float[np.ndarray, "K d"]
    covariance: Float[np.ndarray, "Kd Kd"]
    sigma: Float[np.ndarray, " K"]
    levels: Float[np.ndarray, " rows"]
    residuals: Float[np.ndarray, " rows"]
    periods: int

    @classmethod
    def of(cls, log: Log) -> "Pilot":
        if not isinstance(log, Log):
            raise InputError(f"a pilot must be a jaxstop Log, got {type(log).__name__}")
        if log.counts is not None:
            raise InputError("a world needs one row a unit, but this log holds totals")
        log = log.in_canonical_order()
        log.check_arms_can_be_fitted()
        periods = Periods.of(log, least_units(log.rewards.mean() if log.is_binary else None))
        sums, variances = Sums.of(log, periods), np.ones(log.shape[0])
        for _ in range(2):  # The first fit gives the arms' weights for the second.
            fit = Regression(sums, periods, variances)
            levels = fit.levels_given(fit.beta)
            variances = np.maximum(sums.squares_less(fit.beta, levels) / sums.freedom, 0)
            sigma, variances = np.sqrt(variances), variances + (1e-6 * variances.max() or 1)
        beta, by_row = log.coefficients + fit.beta, levels[periods.of_batch][log.batches]
        residuals = log.rewards - by_row - (log.contexts * beta[log.arms]).sum(1)
        covariance = Regression(sums, periods, variances).covariance
        return cls(log, beta, covariance, sigma, np.asarray(by_row), residuals, len(levels))

    def steady_rewards(self, random: np.random.Generator) -> np.ndarray:
        """The rewards less their levels. Those of 0 and 1 stay so, and lose them on average."""
        rewards = self.log.rewards
        if not self.log.is_binary:
            return np.asarray(rewards - self.levels)
        # Flipping outcomes adds noise, which only a drift that shows is worth.
        surprise = (self.levels**2 / np.maximum(self.sigma[self.log.arms], 1e-6) ** 2).sum()
        if self.periods == 1 or special.chdtrc(self.periods - 1, surprise) > 0.05:
            return rewards
        rates = np.clip(rewards - self.residuals, 1e-6, 1 - 1e-6)
        chances = np.where(rewards == 1, self.levels / rates, -self.levels / (1 - rates))
        return np.where(random.random(len(rewards)) < chances, 1 - rewards, rewards)
