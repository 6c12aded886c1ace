"""aipw's contrasts from a log's rows, whose residuals can be summed by person."""

import itertools

import numpy as np

from jaxstop.data.grouping import blocks
from jaxstop.inference.aipw.comparison import Comparison
from jaxstop.inference.aipw.guards import Support
from jaxstop.inference.aipw.scores import Scores
from jaxstop.inference.aipw.sequence import Boundary, ends
from jaxstop.inference.method import Answer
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

    def answers(self, contrasts: np.ndarray, nulls: np.ndarray, alpha: float) -> list[Answer]:
        """For contrasts (m, K, d) among these arms, which share one pass over the rows."""
        weights, boundary = contrasts[:, self.arms], Boundary(alpha, self.comparison.progress[-1])
        estimable = np.array([self._is_estimable(by_arm.T) for by_arm in weights])
        estimates, errors = np.full((2, len(weights)), np.nan)
        if estimable.any():
            estimates[estimable], errors[estimable] = self._estimate(weights[estimable])
        answers = []
        for estimate, se, null in zip(estimates.tolist(), errors.tolist(), nulls, strict=True):
            lower, upper = map(float, ends(estimate, boundary.multiplier * se))
            fixed_lower, fixed_upper = map(float, ends(estimate, boundary.fixed_multiplier * se))
            details = {"se": se, "fixed_lower": fixed_lower, "fixed_upper": fixed_upper}
            p_value = boundary.p_value((estimate - null) / se)
            answers.append(Answer(estimate, lower, upper, p_value, details))
        return answers

    def _is_estimable(self, weights: np.ndarray) -> bool:
        """A term may never vary in the batches that are used."""
        scale = np.sqrt(np.diagonal(self.log.totals.gram, 0, 1, 2).sum(0))[:, None]
        missed = (self.gram @ (self.inverse @ weights) - weights) / scale
        return bool(np.abs(missed).max() <= 1e-3 * np.abs(weights / scale).max())

    def _estimate(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Σ ``weights`` · coefficients, for weights (m, arms, d), and its sandwich error."""
        log, comparison = self.log, self.comparison
        cancels = not weights.sum(1).any()
        centre = 0 if cancels else self.scores.centre
        coefficients = (self.fits + centre * self.fit_of_one[:, None]).T
        # Two arms' difference is one regression, of the difference of their scores.
        is_difference = cancels and len(self.arms) == 2
        mixing = np.array([[1.0, -1.0]]) if is_difference else np.eye(len(self.arms))
        directions = weights[:, : len(mixing)] @ self.inverse
        # Influences of about 1 have fourth powers that neither overflow nor vanish.
        scale = np.sqrt(((directions @ self.gram) * directions).sum((1, 2)))
        directions = directions / scale[:, None, None]
        variance, fourths = np.zeros(len(weights)), np.zeros(directions.shape[:2])
        squares, implied = np.zeros(fourths.shape), np.zeros(weights.shape[:2])
        by_person = np.zeros((len(weights), 0 if log.units is None else log.units.max() + 1))
        for rows in blocks(len(log.arms)):
            (contexts, values, batch_weights), counts = self._block(rows), log.weights[rows]
            influence = directions.reshape(-1, len(contexts)) @ (contexts * batch_weights)
            influence = influence.reshape(*fourths.shape, -1)
            misfit = mixing @ coefficients @ contexts - mixing @ values - centre
            errors = np.einsum("mkn,kn->mn", influence, misfit)
            if log.units is None:
                variance += np.square(errors, out=errors) @ counts
            else:
                for totals, row_errors in zip(by_person, errors, strict=True):
                    np.add.at(totals, log.units[rows], row_errors * counts)
            sizes = np.square(influence, out=influence)
            noise = comparison.mean_inverses.T.take(log.batches[rows], axis=1) * counts
            implied += np.einsum("mkn,kn->mk", sizes, noise)
            squares += sizes @ counts
            fourths += np.square(sizes, out=sizes) @ counts
        units = log.batch_sizes @ comparison.used
        variance += np.einsum("mp,mp->m", by_person, by_person)
        variance *= (units - 1) / max(units - log.shape[1], 1)
        at_end = [part[[-1] * len(weights)] for part in comparison.support[:4]]
        last = Support._make([*at_end, log.is_binary])
        se = last.standard_error(variance, implied, squares**2 / (units * fourths))
        return (weights * coefficients).sum((1, 2)), se * scale


def answer_contrasts(
    scores: Scores, contrasts: np.ndarray, nulls: np.ndarray, alpha: float
) -> list[Answer]:
    answers, involved = (
        [],
        [tuple(np.flatnonzero(arms).tolist()) for arms in np.asarray(contrasts.any(2))],
    )
    for arms, group in itertools.groupby(range(len(contrasts)), involved.__getitem__):
        places = list(group)
        answers += ScoreRegression(scores, arms).answers(contrasts[places], nulls[places], alpha)
    return answers


def joint_p_value(scores: Scores, point: np.ndarray, alpha: float) -> float:
    """Bonferroni's bound over the coefficients, which lets each arm use its own batches."""
    contrasts = np.eye(point.size).reshape(-1, *point.shape)
    answers = answer_contrasts(scores, contrasts, point.ravel(), alpha / point.size)
    p_values = [answer.p_value for answer in answers]
    return float(np.minimum(point.size * np.fmin.reduce(p_values), 1))
