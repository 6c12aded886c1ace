"""What the policy that a log has taught would do, and what it would still lose."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxstop.core.rules.online import expected_regrets
from jaxstop.inference.aipw.comparison import Comparison
from jaxstop.inference.aipw.scores import Scores
from jaxstop.inference.evidence import Evidence
from jaxstop.inference.following.model_fit import learned_fit
from jaxstop.inference.scanning import in_double
from jaxstop.inference.value.terms import greedy
from jaxstop.logs.grouping import blocks
from jaxstop.logs.rows import batch_sums
from jaxstop.maths.statistics import Fit


class Learned(NamedTuple):
    coefficients: Float[np.ndarray, "K d"]
    best_arm: str
    shares: dict[str, float]  # of the units for which each open arm looks best
    regret: float  # the expected loss a unit from always giving that arm


def _least_squares(evidence: Evidence, sign: int) -> Fit:
    log, sums, yes = evidence.log, evidence.log.totals, np.ones(evidence.log.shape[0], bool)
    gains = sign * (evidence.level_fit if evidence.drift.failed else log).coefficients
    squares = log.noise_variances * (sums.counts - log.shape[1])
    if log.design_effects is not None:
        squares = squares * log.design_effects[-1]
    return Fit._make([gains, sums.gram, log.inverse_grams, sums.counts, squares, yes, yes])


def learn(evidence: Evidence, scores: Scores, sign: int) -> Learned:
    """By the design's model if it has one, and otherwise by least squares and the effects."""
    log, design, history = evidence.log, evidence.design, evidence.history
    modelled = learned_fit(design, history) if design and history else None
    fit = modelled or _least_squares(evidence, sign)
    gains, is_closed = np.asarray(fit.coefficients), np.isin(log.arm_names, evidence.closed)
    ranked = np.argsort(-gains @ log.term_moments[0], kind="stable").tolist()
    best, *rivals = [arm for arm in ranked if not is_closed[arm]] or ranked
    # The fit decides only between two arms that aipw cannot compare.
    for rival in rivals if modelled is None else ():
        weights = Comparison.of_arms(scores, [rival, best]).batch_weights
        if sign * weights @ batch_sums(log, scores.values[:, rival] - scores.values[:, best]) > 0:
            best = rival
    units, regret = np.zeros(len(gains)), np.nan
    for rows in blocks(len(log.arms)):
        means = np.where(is_closed[:, None], -np.inf, gains @ log.contexts[rows].T)
        units += greedy(means) @ log.weights[rows]
    shares = dict(zip(log.arm_names, (units / log.rows).tolist(), strict=True))
    if not log.unvarying_arms:
        regret = float(in_double(expected_regrets, fit, log.typical_contexts(16_384)).mean())
    return Learned(sign * gains, log.arm_names[best], shares, regret)
