"""aipw's contrasts from a log's rows, whose residuals can be summed by person."""

import numpy as np

from jaxstop.data.grouping import blocks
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
        terms = self.log.shape[1]
        sums = np.zeros((terms, terms + len(arms) + 1))
        for rows in blocks(len(self.log.arms)):
            contexts, scores_there, weights = self._block(rows)
            columns = np.vstack([contexts, scores_there, np.ones(len(weights))])
            sums += contexts * (weights * self.log.weights[rows]) @ columns.T
        self.gram = sums[:, :terms]
        self.inverse = generalised_inverse(self.gram)[0]
        self.fits, self.fit_of_one = self.inverse @ sums[:, terms:-1], self.inverse @ sums[:, -1]

    def _block(self, rows: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Contexts, scores and weights, with the rows last, along which NumPy is quick."""
        weights = self.comparison.batch_weights[self.log.batches[rows]]
        return self.log.contexts[rows].T, self.scores.values[rows].T[self.arms], weights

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
        centre = self.scores.centre if weights.sum(1).any() else 0
        coefficients = self.fits + centre * self.fit_of_one[:, None]
        # Two arms' difference is one regression, of the difference of their scores.
        is_difference = len(self.arms) == 2 and not weights.sum(1).any()
        mixing = np.array([[1.0, -1.0]]) if is_difference else np.eye(len(self.arms))
        directions = (self.inverse @ weights).T[: len(mixing)]
        scale = np.sqrt(np.einsum("ki,ij,kj->k", directions, self.gram, directions))[:, None]
        errors, squares = np.zeros(len(log.arms)), np.zeros((len(log.batch_names), len(mixing)))
        fourths = np.zeros(len(mixing))
        for rows in blocks(len(log.arms)):
            contexts, values, batch_weights = self._block(rows)
            influence = directions @ contexts * batch_weights
            misfit = mixing @ coefficients.T @ contexts - mixing @ values
            errors[rows] = (influence * (misfit - centre)).sum(0)
            sizes, batches = (influence / scale) ** 2, log.batches[rows]
            counted, starts = (
                sizes * log.weights[rows],
                np.flatnonzero(np.diff(batches, prepend=-1)),
            )
            squares[batches[starts]] += np.add.reduceat(counted, starts, 1).T
            fourths += np.einsum("kn,kn->k", counted, sizes)
        if log.units is None:
            variance = log.weights @ np.square(errors, out=errors)
        else:
            variance = (sums_by(log, log.units, errors) ** 2).sum()
        units = log.batch_sizes @ comparison.used
        variance *= (units - 1) / max(units - len(weights), 1)
        evenness = squares.sum(0) ** 2 / (units * fourths)
        implied = (squares * scale.T**2 * comparison.mean_inverses).cumsum(0)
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
