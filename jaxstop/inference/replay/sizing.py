"""How wide the cap must be for a given log, design and test."""

import numpy as np
from scipy import linalg

from jaxstop.engine.history import History
from jaxstop.inference.method import contrast_variances
from jaxstop.inference.replay.cap import Cap
from jaxstop.inference.replay.scenarios import LogFit
from jaxstop.numerics.regression import inverse
from jaxstop.parts.design import Design
from jaxstop.parts.rules.base import flat_rules
from jaxstop.parts.rules.trials import Superiority

_HIGHEST_BOUNDARY = 6.0
"""Equal arms pass it in two runs of a billion, so the cap need follow no higher one."""


def boundary_crossed(design: Design, history: History) -> float:
    """The z that ``superiority`` needed to stop before the horizon, or else 0."""
    if history.winner is None or history.stop_batch == history.horizon:
        return 0.0
    share = float(history.fits.counts[-1].sum() / design.sizes.sum())
    rules = [rule for rule in flat_rules(design.stop) if isinstance(rule, Superiority)]
    highest = max((float(rule.boundary(share)) for rule in rules), default=0.0)
    return min(highest, _HIGHEST_BOUNDARY)


def cap_for(fit: LogFit, weights: np.ndarray, boundary: float) -> Cap:
    """The cap for testing the contrasts ``weights`` (m, K, d) together."""
    estimator, freedom = fit.estimator, fit.sums.freedom
    if estimator.binary:
        return Cap(len(weights), np.inf, boundary, _stretch(fit, weights))
    if estimator.knows_sigma:
        return Cap(len(weights), np.inf, boundary)
    if estimator.sigma is not None:
        return Cap(len(weights), freedom.sum(), boundary)
    parts = contrast_variances(weights, fit.unlevelled_covariance)
    welch = parts.sum(1) ** 2 / (parts**2 / freedom).sum(1)
    return Cap(len(weights), welch.min(), boundary)


def _stretch(fit: LogFit, weights: np.ndarray) -> float:
    """How much more the contrasts vary than their t says, where 0/1 rewards' chances differ."""
    log, chances = fit.log, np.clip(fit.means, 0, 1)
    variances, sandwiches = log.weights * chances * (1 - chances), []
    for arm, bread in enumerate(log.inverse_grams):
        influence = log.contexts[log.arms == arm] @ bread
        sandwiches.append(influence.T @ (influence * variances[log.arms == arm, None]))
    flat = weights.reshape(len(weights), -1)
    actual = flat @ linalg.block_diag(*sandwiches) @ flat.T
    assumed = flat @ linalg.block_diag(*fit.unlevelled_covariance) @ flat.T
    return max(1.0, float(np.linalg.eigvals(inverse(assumed) @ actual).real.max()))
