"""The worlds that reruns are drawn from: the observed fit, moved to meet a null hypothesis."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxstop.base.checks import listed
from jaxstop.base.component import Numeric
from jaxstop.inference.method import SigmaEstimator, Unanswerable
from jaxstop.logs.fixed_effects import RIDGE, Periods, Regression, Sums, constant_of, least_units
from jaxstop.logs.grouping import fitted
from jaxstop.logs.log import Log
from jaxstop.maths.namespace import Values, inverse, namespace

SHRINKAGE = 2
"""Times James and Stein's amount. After a late stop, chance differences are larger than usual."""
_REWEIGHINGS = 8
_ABOUT_THE_WINNER = 0.3
"""A contrast that correlates this much with the winner's lead is tested by moving that lead."""


class Scenario(NamedTuple):
    """One world, or several along a first axis."""

    beta: Float[Any, "K d"]
    levels: Float[Numeric, " P"]

    def at(self, index: int | Numeric) -> "Scenario":
        return Scenario(self.beta[index], self.levels[index])


class Statistic(NamedTuple):
    """How the ranked t statistic is formed. The log and every rerun get the same one."""

    periods: Periods
    method: SigmaEstimator
    binary: bool

    def variances(self, sums: Sums) -> Any:
        """Each arm's σ², around the unweighted fit."""
        xp, shape = namespace(sums.counts), sums.counts.shape
        if self.method.knows_sigma:
            return xp.broadcast_to(xp.asarray(self.method.sigma, float) ** 2, shape)
        plain = Regression(sums, self.periods, xp.ones(shape))
        rss = xp.maximum(sums.squares_less(plain.beta, plain.levels_given(plain.beta)), 0)
        freedom = sums.freedom
        pooled = rss.sum(-1, keepdims=True) / freedom.sum(-1, keepdims=True)
        if self.method.sigma is not None:
            return xp.broadcast_to(pooled, shape)
        if self.binary:
            # One event more, at the pooled rate: an arm with few successes is not known exactly.
            return (rss + 1) * pooled / (freedom * pooled + 1)
        return rss / freedom

    def errors(self, noise: Sums, variances: Values, weights: Values) -> tuple[Values, Values]:
        """Each rerun's error in the contrast ``weights`` (Kd,), and its standard error."""
        fits = Regression(noise, self.periods, variances)
        errors = fits.beta.reshape(-1, len(weights)) @ weights
        return errors, abs(fits.covariance @ weights @ weights) ** 0.5

    def distances(self, noise: Sums, variances: np.ndarray) -> tuple[Numeric, Numeric]:
        """The root of each rerun's Wald statistic for all of β, which is in standard errors."""
        fits = Regression(noise, self.periods, variances)
        errors = fits.beta.reshape(fits.information.shape[:-1])
        roots = np.sqrt(np.einsum("ri,rij,rj->r", errors, fits.information, errors))
        return roots, np.ones_like(roots)


class ObservedFit:
    """The fit with fixed effects of a log or a run, and the scenarios near it.

    ``sums`` are taken around ``origin``. ``winner`` is the arm that the rule named, or −1.
    """

    def __init__(self, origin: Any, statistic: Statistic, sums: Sums, winner: Any) -> None:
        self.origin, self.statistic, self.sums, self.winner = origin, statistic, sums, winner
        self.xp, self.variances = namespace(sums.gram), statistic.variances(sums)
        self.regression = Regression(sums, statistic.periods, self.variances)
        self.beta, self.covariance = origin + self.regression.beta, self.regression.covariance
        self.levels = self.regression.levels_given(self.regression.beta)
        self.inverse_grams = inverse(sums.gram)

    def arm_variances(self, weights: Numeric) -> Numeric:
        """What each arm would add to the variance of (m, K, d) if the levels were known."""
        forms = self.xp.einsum("mki,kij,mkj->mk", weights, self.inverse_grams, weights)
        return forms * self.variances

    @property
    def leads(self) -> Numeric:
        """The winner's mean reward less each arm's, at the average context, as (K, Kd)."""
        arms, average = len(self.beta), self.sums.period_contexts.sum((0, 1))
        sides = (self.xp.arange(arms) == self.winner) - np.eye(arms)
        return self.xp.kron(sides, average[None] / self.sums.counts.sum())

    def scenario(self, beta: Numeric) -> Scenario:
        """The world with coefficients ``beta`` (..., K, d), and the levels that suit them."""
        return Scenario(beta, self.regression.levels_given(beta - self.origin))

    def scenarios_along(self, weights: Numeric, places: Numeric) -> Scenario:
        """The worlds in which the contrast ``weights`` (Kd,) exceeds its estimate by ``places``."""
        moved = self._moved_for(weights)
        pull = self.covariance @ moved
        start = -self._chance_differences(pull)
        places = places - weights @ start
        moves = places[:, None] * pull / (weights @ pull)
        # A 0/1 arm with few successes has a small variance only so long as its rate stays low.
        for _ in range(_REWEIGHINGS if self.statistic.binary else 0):
            pulls = self._covariances_at(moves) @ moved
            moves = (moves + pulls * (places / (pulls @ weights))[:, None]) / 2
        return self.scenario(self.beta + (start + moves).reshape(-1, *self.beta.shape))

    def _moved_for(self, weights: Numeric) -> Numeric:
        """The contrast along which the fit is moved.

        Winning has raised the winner above all arms. If only its lead over one were taken back,
        the two would stay ahead of the rest, and winning would look easier than it was.
        """
        lead = self.leads.mean(0)
        shared, sizes = lead @ self.covariance @ weights, weights @ self.covariance @ weights
        sizes = sizes * (lead @ self.covariance @ lead)
        is_about = (self.winner >= 0) & (shared**2 > _ABOUT_THE_WINNER**2 * sizes)
        return self.xp.where(is_about, lead, weights)

    def _covariances_at(self, moves: Numeric) -> Numeric:
        """The fit's covariance if each of ``moves`` (m, Kd) were added to 0/1 rewards' true β."""
        xp, counts = self.xp, self.sums.counts
        typical = self.sums.period_contexts.sum(0) / counts[:, None]
        rates = self.sums.period_residuals.sum(0) / counts + (typical * self.origin).sum(1)
        moved = xp.clip(rates + (moves.reshape(-1, *self.beta.shape) * typical).sum(2), 0, 1)
        growth = (counts * moved * (1 - moved) + 1) / (counts * rates * (1 - rates) + 1)
        sums = Sums(*(xp.broadcast_to(part, (len(moves), *part.shape)) for part in self.sums))
        return Regression(sums, self.statistic.periods, self.variances * growth).covariance

    def _chance_differences(self, pull: Numeric) -> Numeric:
        """The part of the arms' differences that looks like noise, apart from along ``pull``.

        Left in the reruns, it would be a true cause to starve an arm and stop late. They would
        then understate how far chance must have moved the contrast in a run that stopped so.
        """
        xp, (arms, terms) = self.xp, self.beta.shape
        differences = np.kron(np.eye(arms)[1:] - np.eye(arms)[:1], np.eye(terms))
        towards = self.covariance @ differences.T
        metric = inverse(differences @ towards)
        seen, tested = differences @ self.beta.ravel(), differences @ pull
        length = tested @ metric @ tested
        seen = seen - tested * (tested @ metric @ seen) / xp.where(length > 0, length, 1)
        size, expected = seen @ metric @ seen, SHRINKAGE * (len(seen) - 1)
        share = xp.where(size > expected, expected / xp.maximum(size, 1e-30), 1)
        return share * towards @ metric @ seen


class LogFit(ObservedFit):
    """That of a log, with ``levels`` if they are wanted. ``means`` has each row's fitted mean."""

    def __init__(
        self, log: Log, method: SigmaEstimator, binary: bool, levels: bool, winner: int
    ) -> None:
        method.check_noise_is_seen(log)
        constant = constant_of(log) if levels else None
        rate = log.weights @ log.rewards / log.rows if log.is_binary else None
        periods = Periods.of(log, np.inf if constant is None else least_units(rate), constant)
        statistic, sums = Statistic(periods, method, binary), Sums.of(log, periods)
        exact = statistic.variances(sums) <= 1e-12 * method.variances(log)
        if exact.any():
            raise Unanswerable(
                f"the rewards of arm {listed(np.compress(exact, log.arm_names).tolist())} vary "
                "only from batch to batch, so replay has no estimate of its noise"
            )
        super().__init__(log.coefficients, statistic, sums, winner)
        self.log, self.means = log, fitted(log.contexts, log.arms, self.beta)
        self.means += self.levels[periods.of_batch[log.batches]]
        outside = np.average(np.abs(self.means - 0.5) > 0.5 + 1e-9, weights=log.weights)
        if binary and outside > 0.05:
            raise Unanswerable(
                f"{outside:.0%} of the fitted chances lie outside [0, 1], where replay cannot "
                "rerun them. Use aipw."
            )

    def confounded(self, weights: np.ndarray) -> bool:
        """Whether a contrast (1, K, d) cannot be told from the levels: only the ridge bounds it."""
        with_levels = weights.ravel() @ self.covariance @ weights.ravel()
        return with_levels > self.arm_variances(weights).sum() * 1e-4 / RIDGE

    @functools.cached_property
    def rate_grams(self) -> np.ndarray | None:
        """For 0/1 rewards, each arm's Σ p(1 − p) x xᵀ under the fitted rates p."""
        if not self.statistic.binary:
            return None
        log, rates = self.log, np.clip(self.means, 0, 1)
        weighted = log.contexts.T * (log.weights * rates * (1 - rates))
        members = (log.arms == arm for arm in range(len(self.beta)))
        return np.array([weighted[:, rows] @ log.contexts[rows] for rows in members])

    def scaled_residuals(self) -> list[np.ndarray]:
        """Each arm's, in order, with mean 0 and variance 1. The log must not hold totals."""
        residuals = self.log.rewards - self.means
        by_arm = (np.sort(residuals[self.log.arms == arm]) for arm in range(len(self.beta)))
        return [(own - own.mean()) / (own.std() or 1) for own in by_arm]
