"""What each unit says of a policy's value: D = Σ π(a | x)·Γ(a), for runs and for logs."""

from typing import Any, NamedTuple, Self

from jaxtyping import Bool, Float

from jaxstop.logs.rows import SMALL_BATCH
from jaxstop.maths.namespace import namespace

LEARNED = "learned"
MOST_PERIODS = 20
"""Cramming asks each earlier period's policy about a unit, so its time grows with their number."""
LARGEST_LAST = 0.6
"""No unit can judge what the last period has taught, so it may hold at most this share of them."""


def least_period(units: Any) -> Any:
    """The units after which a period ends, in an experiment of so many."""
    return namespace(units).maximum(SMALL_BATCH, units / MOST_PERIODS)


def greedy(means: Any, weight: Any = 1.0) -> Any:
    """``weight`` times the shares (K, n) of giving the arm with the best mean. Ties are split."""
    best = (means == means.max(0, keepdims=True)).astype(means.dtype)
    return best * (weight / best.sum(0))[None]


class Crammed(NamedTuple):
    """The greedy policies π_t that were learned before each period t; π_0 gives even shares.

    The last one's value is that of π_0, plus every change since. Each change is judged on all the
    units that came after it, none of which it has seen (Jia, Imai and Li, arXiv:2403.07031).
    """

    coefficients: Float[Any, "periods K d"]
    stretches: Float[Any, " periods"]  # all units, over those from each period on

    def weight(self, t: Any, period: Any) -> Any:
        """That of π_t in Σ (π_t − π_{t−1})·stretch_t, which runs up to a unit's ``period``."""
        xp, stretches = namespace(self.stretches), self.stretches
        following = xp.where(t < period, stretches[xp.minimum(t + 1, len(stretches) - 1)], 0)
        return xp.where(t <= period, stretches[t] - following, 0)


class Terms(NamedTuple):
    """Against a baseline there are two sides: the arms that the policy gives more, and less."""

    values: Float[Any, " n"]  # D
    inverses: Float[Any, " n"]  # Σ π²/p, of the policy and of the baseline
    implied: Float[Any, "sides n"]  # the same for each side of their difference
    members: Bool[Any, "sides n"]  # whether the unit's own arm is on that side
    picked: Bool[Any, "K n"]  # the arms that D rests on

    @classmethod
    def of(cls, shares: Any, baseline: Any, scores: Any, inverses: Any, got: Any) -> Self:
        """All are (K, n): π, the baseline's π or None, Γ, 1/p, and whether a unit got an arm."""
        xp, weights, squares, sides = namespace(scores), shares, shares**2, shares[None]
        if baseline is not None:
            # By the difference alone, a batch would weigh less the more often the two disagree in
            # it, which is just where D is not 0.
            weights, squares = shares - baseline, squares + baseline**2
            sides = xp.maximum(xp.stack([weights, -weights]), 0)
        by_side = (sides**2 * inverses[None]).sum(1), ((sides != 0) & got[None]).any(1)
        return cls((weights * scores).sum(0), (squares * inverses).sum(0), *by_side, weights != 0)
