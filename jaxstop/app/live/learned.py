"""What the policy that a log has taught would do, and what it would still lose."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxstop.backend.chunks import compiled
from jaxstop.base.component import as_arrays
from jaxstop.core.rules.online import expected_regrets
from jaxstop.core.step.precision import precision
from jaxstop.inference.aipw.comparison import Comparison
from jaxstop.inference.aipw.scores import Scores
from jaxstop.inference.evidence import Evidence
from jaxstop.inference.following.model_fit import learned_fit
from jaxstop.logs.grouping import blocks
from jaxstop.logs.log import Log
from jaxstop.logs.rows import batch_sums
from jaxstop.maths.statistics import Fit


def _best_arm_shares(
    log: Log, coefficients: np.ndarray, dropped: Collection[str]
) -> dict[str, float]:
    """The share of the units for which each arm has the highest value. Ties are split."""
    is_dropped, units = np.isin(log.arm_names, list(dropped)), np.zeros(len(coefficients))
    for rows in blocks(len(log.arms)):
        values = coefficients @ log.contexts[rows].T
        values[is_dropped] = -np.inf
        best = values == values.max(0)
        units += (best / best.sum(0)) @ log.weights[rows]
    return dict(zip(log.arm_names, (units / log.rows).tolist(), strict=True))


def _least_squares(log: Log, coefficients: np.ndarray) -> Fit:
    sums, yes = log.totals, np.ones(len(log.arm_names), bool)
    squares = log.noise_variances * (sums.counts - log.shape[1])
    if log.design_effects is not None:
        squares = squares * log.design_effects[-1]
    return Fit(coefficients, sums.gram, log.inverse_grams, sums.counts, squares, yes, yes)  # type: ignore[arg-type]


def _estimated_regret(log: Log, fit: Fit) -> float:
    """The expected loss a unit from always giving the arm with the highest value."""
    if log.unvarying_arms:
        return np.nan
    with precision():
        inputs = as_arrays((fit, log.typical_contexts(16_384)))
        return float(np.mean(np.asarray(compiled(expected_regrets)(*inputs))))


class Learned(NamedTuple):
    coefficients: Float[np.ndarray, "K d"]
    best_arm: str
    shares: dict[str, float]
    regret: float


def learn(evidence: Evidence, scores: Scores, sign: int, dropped: Collection[str]) -> Learned:
    """By the design's model if it has one, and otherwise by least squares and the effects."""
    log, design, history = evidence.log, evidence.design, evidence.history
    fit = modelled = learned_fit(design, history) if design and history else None
    if fit is None:
        drifts = evidence.drift.failed
        fit = _least_squares(log, sign * (evidence.level_fit if drifts else log).coefficients)
    gains = np.asarray(fit.coefficients)
    ranked = np.argsort(-gains @ log.term_moments[0], kind="stable").tolist()
    best, *rivals = [arm for arm in ranked if log.arm_names[arm] not in dropped] or ranked
    # The fit decides only between two arms that aipw cannot compare.
    for rival in rivals if modelled is None else ():
        weights = Comparison.of_arms(scores, [rival, best]).batch_weights
        if sign * weights @ batch_sums(log, scores.values[:, rival] - scores.values[:, best]) > 0:
            best = rival
    shares, regret = _best_arm_shares(log, gains, dropped), _estimated_regret(log, fit)
    return Learned(sign * gains, log.arm_names[best], shares, regret)
