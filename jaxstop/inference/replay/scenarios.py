"""The worlds that reruns are drawn from: the log's fit, moved to meet a null hypothesis."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxstop.data.log import Log
from jaxstop.inference.method import contrast_variances
from jaxstop.inference.replay.levels import RIDGE, Estimator, Regression, Sums
from jaxstop.numerics.regression import inverse

SHRINKAGE = 2
"""Times James and Stein's amount. After a late stop, chance differences are larger than usual."""
_REWEIGHINGS = 8


class Scenario(NamedTuple):
    """One world, or several along a first axis."""

    beta: Any  # (K, d)
    levels: Any  # (P,)

    def at(self, index: int | np.ndarray) -> "Scenario":
        return Scenario(self.beta[index], self.levels[index])


class LogFit:
    """A log's fit with levels, and the scenarios near it."""

    def __init__(self, log: Log, estimator: Estimator, sums: Sums, variances: np.ndarray) -> None:
        self.log, self.estimator, self.sums, self.variances = log, estimator, sums, variances
        self.regression = Regression(sums, estimator.periods, variances)
        self.beta = log.coefficients + self.regression.beta
        self.covariance = self.regression.covariance
        self.levels = self.regression.levels_given(self.regression.beta)

    @property
    def means(self) -> np.ndarray:
        """Each row's fitted mean reward."""
        log = self.log
        levels = self.estimator.periods.by_batch(self.levels, len(log.batch_names))
        by_terms = np.einsum("nd,nd->n", log.contexts, self.beta[log.arms])
        return np.asarray(by_terms + levels[log.batches])

    @property
    def unlevelled_covariance(self) -> np.ndarray:
        """Each arm's covariance (K, d, d) if the levels were known."""
        return np.asarray(self.log.inverse_grams * self.variances[:, None, None])

    def confounded(self, weights: np.ndarray) -> np.ndarray:
        """Which contrasts cannot be told from the levels, so that only the ridge bounds them."""
        flat = weights.reshape(len(weights), self.beta.size)
        with_levels = np.einsum("ci,ij,cj->c", flat, self.covariance, flat)
        without = contrast_variances(weights, self.unlevelled_covariance).sum(1)
        return np.asarray(with_levels > without * 1e-4 / RIDGE)

    def scenario(self, beta: np.ndarray) -> Scenario:
        """The world with coefficients ``beta`` (..., K, d), and the levels that suit them."""
        return Scenario(beta, self.regression.levels_given(beta - self.log.coefficients))

    def scenarios_along(self, weights: np.ndarray, places: np.ndarray) -> Scenario:
        """The worlds in which the contrast ``weights`` (Kd,) exceeds its estimate by ``places``."""
        pull = self.covariance @ weights
        start = self.beta.ravel() - self._chance_differences(pull)
        moves = places[:, None] * pull / (weights @ pull)
        # A 0/1 arm with few successes has a small variance only so long as its rate stays low.
        for _ in range(_REWEIGHINGS if self.estimator.binary else 0):
            pulls = self._covariances_at(moves) @ weights
            moves = (moves + pulls * (places / (pulls @ weights))[:, None]) / 2
        return self.scenario((start + moves).reshape(-1, *self.beta.shape))

    @functools.cached_property
    def _averages(self) -> np.ndarray:
        """Each arm's mean reward and mean context, as (K, 1 + d)."""
        log = self.log
        sums = [np.bincount(log.arms, log.weights * own) for own in (log.rewards, *log.contexts.T)]
        return np.asarray(np.column_stack(sums) / self.sums.counts[:, None])

    def _covariances_at(self, moves: np.ndarray) -> np.ndarray:
        """The fit's covariance if each of ``moves`` (m, Kd) were added to 0/1 rewards' true β."""
        counts = self.sums.counts
        rates, typical = self._averages[:, 0], self._averages[:, 1:]
        changes = np.einsum("mkd,kd->mk", moves.reshape(-1, *self.beta.shape), typical)
        moved = np.clip(rates + changes, 0, 1)
        growth = (counts * moved * (1 - moved) + 1) / (counts * rates * (1 - rates) + 1)
        sums = Sums(*(np.broadcast_to(part, (len(moves), *part.shape)) for part in self.sums))
        return Regression(sums, self.estimator.periods, self.variances * growth).covariance

    def _chance_differences(self, pull: np.ndarray) -> np.ndarray:
        """The part of the arms' differences that looks like noise, apart from along ``pull``.

        Left in the reruns, it would be a true cause to starve an arm and stop late. They would
        then understate how far chance must have moved the contrast in a run that stopped so.
        """
        arms, terms = self.beta.shape
        differences = np.kron(np.eye(arms)[1:] - np.eye(arms)[:1], np.eye(terms))
        towards = self.covariance @ differences.T
        metric = inverse(differences @ towards)
        seen, tested = differences @ self.beta.ravel(), differences @ pull
        if (length := tested @ metric @ tested) > 0:
            seen = seen - tested * (tested @ metric @ seen) / length
        size, expected = seen @ metric @ seen, SHRINKAGE * (len(seen) - 1)
        share = expected / size if size > expected else 1.0
        return np.asarray(share * towards @ metric @ seen)
