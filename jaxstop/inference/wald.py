"""The ordinary interval."""

import dataclasses
from typing import ClassVar

import numpy as np
from scipy import special

from jaxstop.base.checks import InputError
from jaxstop.data.log import Log
from jaxstop.inference.method import (
    EVEN_NOISE,
    Answer,
    Answers,
    Question,
    SigmaMethod,
    contrast_variances,
)
from jaxstop.numerics.regression import inverse


@dataclasses.dataclass(frozen=True, kw_only=True)
class Wald(SigmaMethod):
    """Least squares, arm by arm, as if the sample size and the assignments had been fixed.

    Classical errors use Student's t (Welch's, across arms). With a known ``sigma``, or ``robust``
    errors (HC1), the normal distribution is used.
    """

    robust: bool = False

    name: ClassVar[str] = "wald"
    assumes: ClassVar[str] = "that neither the assignments nor the stop depended on the rewards"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.robust and self.sigma is not None:
            raise InputError("robust errors estimate the noise row by row, so they take no sigma")

    def covariance(self, log: Log) -> np.ndarray:
        if not self.robust:
            return super().covariance(log)
        sandwiches = []
        for arm, bread in enumerate(log.inverse_grams):
            own = log.arms == arm
            scores = (log.contexts[own] * log.residuals[own, None]) @ bread
            sandwiches.append(scores.T @ scores * len(scores) / (len(scores) - len(bread)))
        return np.array(sandwiches)

    def _freedom(self, log: Log, parts: np.ndarray) -> float:
        by_arm = np.asarray(log.totals.counts) - log.shape[1]
        if self.robust or self.knows_sigma:
            return np.inf
        if self.sigma is not None:
            return float(by_arm.sum())
        return float(1 / ((parts / parts.sum()) ** 2 / by_arm).sum())

    def answer(self, question: Question) -> Answers:
        log = question.log
        covariance, silent = self.covariance(log), self.variances(log) == 0
        parts = contrast_variances(question.weights, covariance)
        answers = []
        for index, estimate in enumerate(question.estimates):
            if silent[question.involved[index]].any() or not parts[index].sum() > 0:
                answers.append(Answer(estimate))
                continue
            se, freedom = np.sqrt(parts[index].sum()), self._freedom(log, parts[index])
            reach = -special.stdtrit(min(freedom, 1e12), question.alpha / 2) * se
            p = 2 * special.stdtr(min(freedom, 1e12), -abs(estimate - question.nulls[index]) / se)
            answers.append(Answer(estimate, estimate - reach, estimate + reach, p))
        joint = None if question.joint is None else self._joint(log, covariance, question.joint)
        return Answers(answers, joint, noise="noise of any size" if self.robust else EVEN_NOISE)

    def _joint(self, log: Log, covariance: np.ndarray, point: np.ndarray) -> float:
        if (self.variances(log) == 0).any():
            return np.nan
        gap, terms = log.anchor - point, log.shape[1]
        by_arm = np.einsum("ki,kij,kj->k", gap, inverse(covariance), gap)
        freedom = np.asarray(log.totals.counts) - terms
        if self.sigma is not None and not self.knows_sigma:
            return float(special.fdtrc(gap.size, freedom.sum(), by_arm.sum() / gap.size))
        if self.sigma is None and not self.robust:
            # Each arm's F statistic becomes the χ² with its p-value, and those add up exactly.
            by_arm = special.chdtri(terms, special.fdtrc(terms, freedom, by_arm / terms))
        return float(special.chdtrc(gap.size, by_arm.sum()))
