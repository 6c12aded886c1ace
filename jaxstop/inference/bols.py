"""Batched least squares (Zhang, Janson and Murphy 2020)."""

import dataclasses
from typing import ClassVar

import numpy as np
from scipy import special

from jaxstop.inference.method import Answer, Answers, Question, SigmaMethod
from jaxstop.numerics.regression import generalised_inverse


@dataclasses.dataclass(frozen=True, kw_only=True)
class BOLS(SigmaMethod):
    """The sum of the batches' own z statistics over √T. σ is estimated from the whole log.

    A batch in which a contrast cannot be estimated is left out and counted.
    """

    name: ClassVar[str] = "bols"
    assumes: ClassVar[str] = (
        "large batches whose number did not depend on the rewards; the assignments may have"
    )
    undermined_by: ClassVar[tuple[str, ...]] = ("curvature",)  # It compares within batches.

    def answer(self, question: Question) -> Answers:
        log, answers = question.log, []
        grams, scores = (
            np.asarray(log.batch_statistics.gram),
            np.asarray(log.batch_statistics.score),
        )
        inverses, ranks = generalised_inverse(grams)
        variances, scale = self.variances(log), np.sqrt(np.diagonal(log.totals.gram, 0, 1, 2))
        for index, weights in enumerate(question.weights):
            solved = np.einsum("tkij,kj->tki", inverses, weights)
            missed = np.abs((np.einsum("tkij,tkj->tki", grams, solved) - weights) / scale)
            usable = missed.max((1, 2)) <= 1e-6 * np.abs(weights / scale).max()
            details = {"batches_left_out": int((~usable).sum())}
            if not usable.any() or (variances[question.involved[index]] == 0).any():
                answers.append(Answer(np.nan, details=details))
                continue
            precision = np.einsum("tki,ki,k->t", solved[usable], weights, variances) ** -0.5
            shifts = np.einsum("tki,tki->t", solved[usable], scores[usable])
            estimate = question.estimates[index] + precision @ shifts / precision.sum()
            se = np.sqrt(len(precision)) / precision.sum()
            reach = -special.ndtri(question.alpha / 2) * se
            p = 2 * special.ndtr(-abs(estimate - question.nulls[index]) / se)
            answers.append(Answer(estimate, estimate - reach, estimate + reach, p, details))
        left_out = max((answer.details["batches_left_out"] for answer in answers), default=0)
        warning = (
            f"bols left out up to {left_out:,} of {len(grams):,} batches, in which an arm had too "
            "few rows to estimate a contrast."
        )
        joint = self._joint(question, (ranks == log.shape[1]).all(1))
        return Answers(answers, joint, warnings=(warning,) if left_out else ())

    def _joint(self, question: Question, usable: np.ndarray) -> float | None:
        log, variances = question.log, self.variances(question.log)
        if question.joint is None:
            return None
        if not usable.any() or (variances == 0).any():
            return np.nan
        grams = np.asarray(log.batch_statistics.gram)[usable]
        scores = np.einsum("tkij,kj->tki", grams, log.coefficients - question.joint)
        scores += np.asarray(log.batch_statistics.score)[usable]
        z = np.linalg.solve(np.linalg.cholesky(grams), scores[..., None])[..., 0].sum(0)
        return float(special.chdtrc(z.size, (z**2 / variances[:, None]).sum() / len(grams)))
