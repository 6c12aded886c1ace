"""What the policy that a log has taught would do, and what it would still lose."""

from collections.abc import Collection
from typing import Any

import numpy as np

from jaxstop.base.component import as_arrays
from jaxstop.data.grouping import blocks
from jaxstop.data.log import Log
from jaxstop.data.statistics import Fit
from jaxstop.engine.chunks import compiled
from jaxstop.engine.precision import precision
from jaxstop.inference.aipw.comparison import Comparison
from jaxstop.inference.aipw.scores import Scores
from jaxstop.inference.rows import batch_sums
from jaxstop.parts.rules.online import expected_regrets


def best_arm_shares(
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


def estimated_regret(log: Log, coefficients: np.ndarray) -> float:
    """The expected loss a unit from always giving the arm with the highest value."""
    if log.unvarying_arms:
        return np.nan
    sums, yes = log.totals, np.ones(len(log.arm_names), bool)
    squares = log.noise_variances * (sums.counts - log.shape[1])
    parts: Any = (coefficients, sums.gram, log.inverse_grams, sums.counts, squares, yes, yes)
    with precision():
        inputs = as_arrays((Fit(*parts), log.typical_contexts(16_384)))
        return float(np.mean(np.asarray(compiled(expected_regrets)(*inputs))))


def best_single_arm(
    scores: Scores, coefficients: np.ndarray, sign: int, dropped: Collection[str]
) -> str:
    """The arm for everyone. The fit decides between two that aipw cannot compare."""
    log = scores.log
    fitted = sign * coefficients @ log.term_moments[0]
    ranked = np.argsort(-fitted, kind="stable").tolist()
    best, *rivals = [arm for arm in ranked if log.arm_names[arm] not in dropped] or ranked
    for rival in rivals:
        weights = Comparison.of_arms(scores, [rival, best]).batch_weights
        if sign * weights @ batch_sums(log, scores.values[:, rival] - scores.values[:, best]) > 0:
            best = rival
    return str(log.arm_names[best])
