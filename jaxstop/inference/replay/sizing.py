"""How wide the cap must be for a given fit, design and test."""

import numpy as np

from jaxstop.base.component import Numeric
from jaxstop.core.design import Design
from jaxstop.core.rules.base import flat_rules
from jaxstop.core.rules.identification import GLR
from jaxstop.core.rules.trials import Superiority
from jaxstop.inference.replay.cap import OVER_LOOKS, SPENT, Cap
from jaxstop.inference.replay.scenarios import ObservedFit
from jaxstop.maths.namespace import inverse

_RARE_LEAD = 1.96
"""Equal arms often show a smaller z, so a win by less is no rare event."""
_HIGHEST_LEAD = 6.0
"""Equal arms pass it in two runs of a billion, so the cap need follow no higher one."""


def cap_for(
    fit: ObservedFit, weights: Numeric, design: Design, rate_grams: Numeric | None = None
) -> Cap:
    """The cap for testing the contrasts ``weights`` (m, K, d) together.

    For 0/1 rewards, ``rate_grams`` is each arm's Σ p(1 − p) x xᵀ under the fitted rates p.
    """
    xp, statistic, by_arm = fit.xp, fit.statistic, fit.sums.freedom
    freedom: Numeric | float
    if statistic.binary or statistic.knows_sigma:
        freedom = np.inf
    elif statistic.sigma is not None:
        freedom = by_arm.sum()
    else:
        parts = fit.arm_variances(weights)
        freedom = (parts.sum(1) ** 2 / (parts**2 / by_arm).sum(1)).min()
    stretch = _stretch(fit, weights, rate_grams) if statistic.binary else 1.0
    # After a winner the cap holds for every arm that could have won, at every look.
    candidates = len(fit.beta) / SPENT
    over_winners = min(candidates * design.max_batches, max(OVER_LOOKS, candidates))
    over_looks = xp.where(fit.winner >= 0, over_winners, OVER_LOOKS)
    return Cap(len(weights), freedom, _winning_lead(fit, design), stretch, over_looks)


def _winning_lead(fit: ObservedFit, design: Design) -> Numeric:
    """The largest z by which the winner is ahead, if that is rare among equal arms; or else 0.

    A rule's margin counts as lead: it is at that distance that its win is rare.
    """
    xp, leads, margin = fit.xp, fit.leads, 0.0
    for rule in flat_rules(design.stop):
        if isinstance(rule, Superiority | GLR):
            allowed = rule.epsilon if isinstance(rule, GLR) else rule.margin
            margin = xp.maximum(margin, 0 if allowed is None else allowed)
    variances = (leads @ fit.covariance * leads).sum(1)
    gaps = xp.abs(leads @ fit.beta.ravel()) + margin
    z = (gaps / xp.where(variances > 0, variances, np.inf) ** 0.5).max()
    return xp.where((fit.winner >= 0) & (z > _RARE_LEAD), xp.minimum(z, _HIGHEST_LEAD), 0)


def _stretch(fit: ObservedFit, weights: Numeric, rate_grams: Numeric | None) -> Numeric:
    """How much more the contrasts vary than their t says, where 0/1 rewards' rates differ."""
    xp = fit.xp
    influences = xp.einsum("kij,mkj->mki", fit.inverse_grams, weights)
    actual = xp.einsum("mki,kij,nkj->mn", influences, rate_grams, influences)
    assumed = xp.einsum("mki,nki,k->mn", influences, weights, fit.variances)
    ratios = inverse(assumed) @ actual
    return xp.maximum(1, ratios[0, 0] if len(ratios) == 1 else xp.linalg.eigvals(ratios).real.max())
