"""The ordinary interval."""

import dataclasses
from typing import ClassVar

import numpy as np
from scipy import special

from jaxstop.base.checks import InputError, listed
from jaxstop.data.log import Log
from jaxstop.inference.method import (
    EVEN_NOISE,
    Answer,
    Answers,
    Question,
    SigmaMethod,
    contrast_variances,
)
from jaxstop.inference.sandwich import clustered_covariance, count_people, robust_covariance
from jaxstop.numerics.regression import generalised_inverse, inverse

_ENOUGH_PEOPLE = 20


@dataclasses.dataclass(frozen=True, kw_only=True)
class Wald(SigmaMethod):
    """Least squares, arm by arm, as if the sample size and the assignments had been fixed.

    Classical errors use Student's t (Welch's, across arms). With a known ``sigma``, or ``robust``
    errors (HC1), the normal distribution is used. If the log tells people apart, errors are
    clustered by person, with Student's t on one less than their number.
    """

    robust: bool = False

    name: ClassVar[str] = "wald"
    assumes: ClassVar[str] = "that neither the assignments nor the stop depended on the rewards"
    honours_units: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.robust and self.sigma is not None:
            raise InputError("robust errors estimate the noise row by row, so they take no sigma")

    def covariance(self, log: Log) -> np.ndarray:
        if log.units is not None:
            return np.einsum("kikj->kij", self._clustered(log).reshape(log.shape * 2))
        if not self.robust:
            return super().covariance(log)
        return robust_covariance(log)

    def _clustered(self, log: Log) -> np.ndarray:
        if self.sigma is not None:
            raise InputError(
                "errors clustered by person (--unit) estimate the noise, so they take no sigma"
            )
        return clustered_covariance(log)

    def _freedom(self, log: Log, parts: np.ndarray) -> float:
        by_arm = np.asarray(log.totals.counts) - log.shape[1]
        if self.robust or self.knows_sigma:
            return np.inf
        if self.sigma is not None:
            return float(by_arm.sum())
        return float(1 / ((parts / parts.sum()) ** 2 / by_arm).sum())

    def answer(self, question: Question) -> Answers:
        log = question.log
        if log.units is not None:
            return self._answer_by_person(question)
        covariance, silent = self.covariance(log), self.variances(log) == 0
        parts = contrast_variances(question.weights, covariance)
        answers = []
        for index, estimate in enumerate(question.estimates):
            if silent[question.involved[index]].any() or not parts[index].sum() > 0:
                answers.append(Answer(estimate))
                continue
            freedom = self._freedom(log, parts[index])
            answers.append(_student(question, index, parts[index].sum(), freedom))
        joint = None if question.joint is None else self._joint(log, covariance, question.joint)
        return Answers(answers, joint, noise="noise of any size" if self.robust else EVEN_NOISE)

    def _answer_by_person(self, question: Question) -> Answers:
        log, covariance = question.log, self._clustered(question.log)
        people, in_arm = count_people(log)
        # An arm's scores sum to 0, so with no more people than terms they miss some of its noise.
        silent = (self.variances(log) == 0) | (in_arm <= log.shape[1])
        answers = []
        for index, weights in enumerate(question.weights):
            variance = weights.ravel() @ covariance @ weights.ravel()
            if silent[question.involved[index]].any() or not variance > 0:
                answers.append(Answer(question.estimates[index]))
            else:
                answers.append(_student(question, index, variance, people - 1))
        joint = None
        if question.joint is not None:
            gap, (inverted, rank) = (
                log.coefficients - question.joint,
                generalised_inverse(covariance),
            )
            ratio = gap.ravel() @ inverted @ gap.ravel() / gap.size
            resolved = rank == gap.size and not silent.any()
            joint = float(special.fdtrc(gap.size, people - 1, ratio)) if resolved else np.nan
        few = [log.arm_names[arm] for arm in np.flatnonzero(in_arm < _ENOUGH_PEOPLE)]
        warning = (
            f"arm {listed(few)} has fewer than {_ENOUGH_PEOPLE} people, so clustered intervals may "
            "be too narrow, or are unbounded."
        )
        noise = "noise of any size that is independent between people"
        return Answers(answers, joint, {"clusters": people}, (warning,) if few else (), noise)

    def _joint(self, log: Log, covariance: np.ndarray, point: np.ndarray) -> float:
        if (self.variances(log) == 0).any():
            return np.nan
        gap, terms = log.coefficients - point, log.shape[1]
        by_arm = np.einsum("ki,kij,kj->k", gap, inverse(covariance), gap)
        freedom = np.asarray(log.totals.counts) - terms
        if self.sigma is not None and not self.knows_sigma:
            return float(special.fdtrc(gap.size, freedom.sum(), by_arm.sum() / gap.size))
        if self.sigma is None and not self.robust:
            # Each arm's F statistic becomes the χ² with its p-value, and those add up exactly.
            by_arm = special.chdtri(terms, special.fdtrc(terms, freedom, by_arm / terms))
        return float(special.chdtrc(gap.size, by_arm.sum()))


def _student(question: Question, index: int, variance: float, freedom: float) -> Answer:
    estimate, se, freedom = question.estimates[index], np.sqrt(variance), min(freedom, 1e12)
    reach = -special.stdtrit(freedom, question.alpha / 2) * se
    p = 2 * special.stdtr(freedom, -abs(estimate - question.nulls[index]) / se)
    return Answer(estimate, estimate - reach, estimate + reach, p)
