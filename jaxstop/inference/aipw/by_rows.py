"""aipw's contrasts from a log's rows, whose residuals can be summed by person."""

import numpy as np

from jaxstop.inference.aipw.comparison import Comparison
from jaxstop.inference.aipw.scores import Scores
from jaxstop.inference.aipw.sequence import Boundary, ends
from jaxstop.inference.method import Answer
from jaxstop.inference.rows import sums_by
from jaxstop.numerics.regression import generalised_inverse


class ScoreRegression:
    """Some arms' scores on a log's contexts, over the batches in which all can be judged.

    A log has its rows at hand, so its residuals need no moments, and can be summed by person.
    """

    def __init__(self, scores: Scores, arms: tuple[int, ...]) -> None:
        self.scores, self.log, self.arms = scores, scores.log, list(arms)
        self.comparison = Comparison.of_arms(scores, self.arms)
        self.weighted = self.log.contexts.T * (self.comparison.weights * self.log.weights)
        self.gram = self.weighted @ self.log.contexts
        self.inverse = generalised_inverse(self.gram)[0]
        # With the arms first, since NumPy is slow along a short last axis.
        self.values = scores.values.T[self.arms]

    def answer(self, weights: np.ndarray, null: float, alpha: float) -> Answer:
        by_arm = weights[self.arms].T
        estimate, se = self._estimate(by_arm) if self._is_estimable(by_arm) else (np.nan, np.nan)
        boundary = Boundary(alpha, self.comparison.progress[-1])
        lower, upper = map(float, ends(estimate, boundary.multiplier * se))
        fixed_lower, fixed_upper = map(float, ends(estimate, boundary.fixed_multiplier * se))
        details = {"se": se, "fixed_lower": fixed_lower, "fixed_upper": fixed_upper}
        return Answer(estimate, lower, upper, boundary.p_value((estimate - null) / se), details)

    def _is_estimable(self, weights: np.ndarray) -> bool:
        """A term may never vary in the batches that are used."""
        scale = np.sqrt(np.diagonal(self.log.totals.gram, 0, 1, 2).sum(0))[:, None]
        missed = (self.gram @ (self.inverse @ weights) - weights) / scale
        return bool(np.abs(missed).max() <= 1e-3 * np.abs(weights / scale).max())

    def _estimate(self, weights: np.ndarray) -> tuple[float, float]:
        """Σ ``weights`` · coefficients, both (d, arms), and its sandwich error."""
        log, comparison = self.log, self.comparison
        values = self.values + self.scores.centre if weights.sum(1).any() else self.values
        coefficients = self.inverse @ (self.weighted @ values.T)
        influence = (self.inverse @ weights).T @ log.contexts.T
        influence *= comparison.weights
        misfit = coefficients.T @ log.contexts.T
        misfit -= values
        errors = np.einsum("kn,kn->n", influence, misfit)
        if log.units is None:
            variance = log.weights @ errors**2
        else:
            variance = (sums_by(log, log.units, errors) ** 2).sum()
        units = log.batch_sizes @ comparison.used
        variance *= (units - 1) / max(units - len(weights), 1)
        sizes = np.abs(influence, out=misfit)
        sizes /= sizes.max(1, keepdims=True)
        sizes *= sizes
        evenness = (sizes @ log.weights) ** 2 / (units * (sizes**2 @ log.weights))
        implied = comparison.implied_by_noise(influence.T)
        se = comparison.support.standard_error(variance, implied, evenness)[-1]
        return float((weights * coefficients).sum()), float(se)


def joint_p_value(scores: Scores, point: np.ndarray, alpha: float) -> float:
    """Bonferroni's bound over the coefficients, which lets each arm use its own batches."""
    p_values = []
    for arm, nulls in enumerate(point):
        regression = ScoreRegression(scores, (arm,))
        for term, null in enumerate(nulls):
            weights = np.zeros(point.shape)
            weights[arm, term] = 1
            p_values.append(regression.answer(weights, null, alpha / point.size).p_value)
    return float(np.minimum(point.size * np.fmin.reduce(p_values), 1))
