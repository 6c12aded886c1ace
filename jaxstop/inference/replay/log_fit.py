"""A log's fit with levels, whose t statistics replay ranks, and the noise that suits it."""

import numpy as np

from jaxstop.base.checks import listed
from jaxstop.inference.method import SigmaEstimator, Unanswerable
from jaxstop.inference.replay.scenarios import ObservedFit, Statistic
from jaxstop.logs.fixed_effects import Periods, Sums, constant_of, least_units
from jaxstop.logs.log import Log


class LogFit(ObservedFit):
    """``means`` has each row's fitted mean reward."""

    def __init__(
        self, log: Log, method: SigmaEstimator, binary: bool, levels: bool, winner: int
    ) -> None:
        method.check_noise_is_seen(log)
        constant = constant_of(log) if levels else None
        rate = log.weights @ log.rewards / log.rows if log.is_binary else None
        periods = Periods.of(log, np.inf if constant is None else least_units(rate), constant)
        statistic, sums = Statistic(periods, method.sigma, binary), Sums.of(log, periods)
        exact = statistic.variances(sums) <= 1e-12 * method.variances(log)
        if exact.any():
            raise Unanswerable(
                f"the rewards of arm {listed(np.compress(exact, log.arm_names).tolist())} vary "
                "only from batch to batch, so replay has no estimate of its noise"
            )
        super().__init__(log.coefficients, statistic, sums, winner)
        self.log, self.means = log, np.einsum("nd,nd->n", log.contexts, self.beta[log.arms])
        self.means += self.levels[periods.of_batch[log.batches]]
        outside = np.average(np.abs(self.means - 0.5) > 0.5 + 1e-9, weights=log.weights)
        if binary and outside > 0.05:
            raise Unanswerable(
                f"{outside:.0%} of the fitted chances lie outside [0, 1], where replay cannot "
                "rerun them. Use aipw."
            )

    def rate_grams(self) -> np.ndarray:
        """For 0/1 rewards, each arm's Σ p(1 − p) x xᵀ under the fitted rates p."""
        log, rates = self.log, np.clip(self.means, 0, 1)
        weighted = log.contexts.T * (log.weights * rates * (1 - rates))
        members = (log.arms == arm for arm in range(len(self.beta)))
        return np.array([weighted[:, rows] @ log.contexts[rows] for rows in members])

    def scaled_residuals(self) -> list[np.ndarray]:
        """Each arm's, in order, with mean 0 and variance 1. The log must not hold totals."""
        residuals = self.log.rewards - self.means
        by_arm = (np.sort(residuals[self.log.arms == arm]) for arm in range(len(self.beta)))
        return [(own - own.mean()) / (own.std() or 1) for own in by_arm]

    def has_heavy_tails(self) -> bool:
        """Whether an arm's kurtosis exceeds 4 by six of a normal sample's standard errors."""
        return any(
            (own**4).mean() > 4 + 6 * np.sqrt(24 / len(own)) for own in self.scaled_residuals()
        )
