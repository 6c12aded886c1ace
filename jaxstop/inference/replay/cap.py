"""The bound on a test statistic that keeps intervals finite.

Given the stop time, values far from the estimate may be impossible to reject. So a tenth of α is
spent on a wide interval that holds over all looks, and the conditional test works inside it. This
is the hybrid method of Andrews, Kitagawa and McCloskey.
"""

from typing import Any

import numpy as np
from scipy import special

from jaxstop.base.component import Numeric
from jaxstop.core.design import Design
from jaxstop.core.rules.base import flat_rules
from jaxstop.core.rules.identification import GLR
from jaxstop.core.rules.trials import Superiority
from jaxstop.inference.replay.scenarios import ObservedFit
from jaxstop.maths.namespace import inverse
from jaxstop.maths.student import upper_quantile

SPENT = 0.1
"""The share of α that the cap takes."""
OVER_LOOKS = 283
"""At one look the cap is passed with chance α / this: 3.75 standard errors at α = 0.05."""
_PAST_BOUNDARY = 50
"""Likewise for the room above a boundary, which a run that crosses it exceeds with chance α/10."""
_MOST_FREEDOM = 1e6
_RARE_LEAD = 1.96
"""Equal arms often show a smaller z, so a win by less is no rare event."""
_HIGHEST_LEAD = 6.0
"""Equal arms pass it in two runs of a billion, so the cap need follow no higher one."""


def conditional_level(alpha: float) -> float:
    """The level of the test inside the cap."""
    return (alpha - SPENT * alpha) / (1 - SPENT * alpha)


class Cap:
    """The cap on |t|, or on the root of Wald's statistic for several contrasts together.

    Args:
        weights: the contrasts, as (m, K, d).
        rate_grams: for 0/1 rewards, each arm's Σ p(1 − p) x xᵀ under the fitted rates p.
    """

    def __init__(self, fit: ObservedFit, weights: Numeric, design: Design, rate_grams: Any) -> None:
        statistic, by_arm, self.xp = fit.statistic, fit.sums.freedom, fit.xp
        if statistic.binary or statistic.method.knows_sigma:
            self.freedom: Any = np.inf
        elif statistic.method.sigma is not None:
            self.freedom = by_arm.sum()
        else:
            parts = fit.arm_variances(weights)
            self.freedom = (parts.sum(1) ** 2 / (parts**2 / by_arm).sum(1)).min()
        # The cap alone must not rule out equal arms, so it leaves room beyond a winner's lead.
        self.tested, self.boundary = len(weights), _winning_lead(fit, design)
        self.stretch = _stretch(fit, weights, rate_grams) if statistic.binary else 1.0
        # After a winner the cap holds for every arm that could have won, at every look.
        candidates = len(fit.beta) / SPENT
        over_winners = min(candidates * design.max_batches, max(OVER_LOOKS, candidates))
        self.over_looks = self.xp.where(fit.winner >= 0, over_winners, OVER_LOOKS)

    def _tail(self, square: float) -> float:
        freedom = min(self.freedom, _MOST_FREEDOM)
        return float(special.fdtrc(self.tested, freedom, max(square, 0) / self.tested))

    def _quantile(self, tail: Any) -> Any:
        if self.xp is not np:  # Inside a run, one contrast is tested.
            return upper_quantile(tail / 2, self.xp.asarray(self.freedom, float)) ** 2
        # F's upper quantile is the inverse of a lower one, which stays exact for tiny tails.
        lower = special.fdtri(min(self.freedom, _MOST_FREEDOM), self.tested, tail)
        return float(self.tested / max(lower, 1e-300))

    def reach(self, alpha: float) -> Any:
        """The cap at the level ``alpha``."""
        past_boundary = self.boundary**2 + self._quantile(alpha / _PAST_BOUNDARY)
        plain = self._quantile(alpha / self.over_looks)
        square = self.xp.maximum(plain, past_boundary * (self.boundary > 0))
        return self.xp.sqrt(self.stretch * square)

    def bound(self, statistic: float) -> float:
        """The smallest α at which the cap alone rejects ``statistic``."""
        square = statistic**2 / self.stretch
        past_boundary = _PAST_BOUNDARY * self._tail(square - self.boundary**2) * (self.boundary > 0)
        return float(min(1.0, max(self.over_looks * self._tail(square), past_boundary, 1e-300)))

    def places(self, alpha: float, count: int) -> np.ndarray:
        """Values of t from one end of the cap to the other, evenly spaced on the normal scale."""
        shares = special.ndtr(np.linspace(-3.75, 3.75, count))
        values = special.stdtrit(min(self.freedom, _MOST_FREEDOM), shares)
        values -= values[::-1]  # So that both ends lie exactly on the cap.
        return np.asarray(values / values[-1] * self.reach(alpha))


def _winning_lead(fit: ObservedFit, design: Design) -> Any:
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


def _stretch(fit: ObservedFit, weights: Numeric, rate_grams: Numeric) -> Any:
    """How much more the contrasts vary than their t says, where 0/1 rewards' rates differ."""
    xp = fit.xp
    influences = xp.einsum("kij,mkj->mki", fit.inverse_grams, weights)
    actual = xp.einsum("mki,kij,nkj->mn", influences, rate_grams, influences)
    assumed = xp.einsum("mki,nki,k->mn", influences, weights, fit.variances)
    ratios = inverse(assumed) @ actual
    return xp.maximum(1, ratios[0, 0] if len(ratios) == 1 else xp.linalg.eigvals(ratios).real.max())
