"""The worlds that reruns are drawn from: the observed fit, moved to meet a null hypothesis."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxstop.base.component import Numeric
from jaxstop.logs.fixed_effects import RIDGE, Periods, Regression, Sums
from jaxstop.maths.namespace import Values, inverse, namespace
from jaxstop.maths.statistics import Sigma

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
    sigma: Sigma
    binary: bool

    @property
    def knows_sigma(self) -> bool:
        return not (self.sigma is None or isinstance(self.sigma, str))

    def variances(self, sums: Sums) -> Any:
        """Each arm's σ², around the unweighted fit."""
        xp, shape = namespace(sums.counts), sums.counts.shape
        if self.knows_sigma:
            return xp.broadcast_to(xp.asarray(self.sigma, float) ** 2, shape)
        plain = Regression(sums, self.periods, xp.ones(shape))
        rss = xp.maximum(sums.squares_less(plain.beta, plain.levels_given(plain.beta)), 0)
        freedom = sums.freedom
        pooled = rss.sum(-1, keepdims=True) / freedom.sum(-1, keepdims=True)
        if self.sigma is not None:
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

    def distances(self, noise: Sums, variances: np.ndarray) -> tuple[np.ndarray, float]:
        """The root of each rerun's Wald statistic for all of β, which is in standard errors."""
        fits = Regression(noise, self.periods, variances)
        errors = fits.beta.reshape(fits.information.shape[:-1])
        return np.sqrt(np.einsum("ri,rij,rj->r", errors, fits.information, errors)), 1.0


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

    def confounded(self, weights: np.ndarray) -> bool:
        """Whether a contrast (1, K, d) cannot be told from the levels: only the ridge bounds it."""
        with_levels = weights.ravel() @ self.covariance @ weights.ravel()
        return with_levels > self.arm_variances(weights).sum() * 1e-4 / RIDGE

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
