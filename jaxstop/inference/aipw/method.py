"""Contrasts by the weighted regression of the scores on the contexts."""

import dataclasses
import functools
from typing import ClassVar

import numpy as np

from jaxstop.base.checks import InputError
from jaxstop.inference.aipw.comparison import Comparison
from jaxstop.inference.aipw.scores import Scores
from jaxstop.inference.aipw.sequence import Boundary, ends
from jaxstop.inference.method import Answer, Answers, Method, Question
from jaxstop.inference.rows import sums_by
from jaxstop.numerics.regression import generalised_inverse

SOURCES = {
    "logged": "that arms were drawn with the logged probabilities",
    "design": "that arms were drawn with the design's probabilities",
    "estimated": (
        "that within a batch arms were drawn at random given the contexts; their probabilities "
        "are estimated, so the level is approximate"
    ),
}
"""What each source of the probabilities takes for granted."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class AIPW(Method):
    """Adaptively weighted, augmented inverse-probability weighting (Hadad et al. 2021).

    It needs neither a linear mean nor a steady one. A contrast is about the best linear summary of
    the effect. Its interval holds at every look; ``details`` has the one for a planned look.

    Args:
        estimate_probabilities: ignore those of the log and of the design.
    """

    estimate_probabilities: bool = False

    name: ClassVar[str] = "aipw"
    assumes: ClassVar[str] = "enough units for a normal approximation"
    honours_units: ClassVar[bool] = True
    undermined_by: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.estimate_probabilities, bool):
            raise InputError(
                f"estimate_probabilities must be True or False, got {self.estimate_probabilities!r}"
            )

    def answer(self, question: Question) -> Answers:
        scores = question.known.scores(self.estimate_probabilities)
        regression = functools.lru_cache(1)(lambda arms: _Regression(scores, arms))
        answers = [
            regression(tuple(np.flatnonzero(involved))).answer(weights, null, question.alpha)
            for involved, weights, null in zip(
                question.involved, question.weights, question.nulls, strict=True
            )
        ]
        joint = None if question.joint is None else _joint(scores, question.joint, question.alpha)
        involved = np.flatnonzero(question.involved.any(0))
        warnings = [found.message for found in scores.chances.obstacles if found.arm in involved]
        if unbounded := sum(np.isinf(answer.upper) for answer in answers):
            warnings.append(
                f"aipw has no interval for {unbounded} of {len(answers)} contrasts: too few units "
                "could have got either arm, or their rewards hardly vary."
            )
        source = scores.chances.source
        return Answers(
            answers,
            joint,
            {"probabilities": source},
            tuple(warnings),
            noise="noise of any size",
            assumes=f"{self.assumes}, and {SOURCES[source]}",
        )


class _Regression:
    """Some arms' scores on the contexts, over the batches in which all of them can be judged."""

    def __init__(self, scores: Scores, arms: tuple[int, ...]) -> None:
        self.scores, self.log, self.arms = scores, scores.log, list(arms)
        self.comparison = Comparison.of_arms(scores, self.arms)
        self.weighted = self.log.contexts.T * (self.comparison.weights * self.log.weights)
        self.gram = self.weighted @ self.log.contexts
        self.inverse = generalised_inverse(self.gram)[0]
        # With the arms first, since NumPy is slow along a short last axis.
        self.values = scores.values.T[self.arms]

    def answer(self, weights: np.ndarray, null: float, alpha: float) -> Answer:
        own = weights[self.arms].T
        estimate, se = self._estimate(own) if self._is_estimable(own) else (np.nan, np.nan)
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
        se = comparison.guarded(variance, comparison.implied_by_noise(influence.T), evenness)[-1]
        return float((weights * coefficients).sum()), float(se)


def _joint(scores: Scores, point: np.ndarray, alpha: float) -> float:
    """Bonferroni's bound over the coefficients, which lets each arm use its own batches."""
    p_values = []
    for arm, nulls in enumerate(point):
        regression = _Regression(scores, (arm,))
        for term, null in enumerate(nulls):
            weights = np.zeros(point.shape)
            weights[arm, term] = 1
            p_values.append(regression.answer(weights, null, alpha / point.size).p_value)
    return float(np.minimum(point.size * np.fmin.reduce(p_values), 1))
