"""What each unit says of a policy's value: D = Σ π(a | x)·Γ(a), for runs and for logs."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxstop.base.component import Numeric
from jaxstop.logs.rows import SMALL_BATCH
from jaxstop.maths import meshes
from jaxstop.maths.linalg import linear_forms
from jaxstop.maths.namespace import namespace

LEARNED = "learned"
MOST_PERIODS = 20
"""Cramming asks each earlier period's policy about a unit, so its time grows with their number."""
LARGEST_LAST = 0.6
"""No unit can judge what the last period has taught, so it may hold at most this share of them."""


def least_period(units: Numeric | int) -> Numeric:
    """The units after which a period ends, in an experiment of so many."""
    return namespace(units).maximum(SMALL_BATCH, units / MOST_PERIODS)  # type: ignore[no-any-return]


def greedy(coefficients: Array, columns: Array) -> Array:
    """The shares (K, n) of always giving the arm with the highest fit. Ties are split."""
    means = linear_forms(coefficients, columns)
    best = jnp.where(means == means.max(0, keepdims=True), 1.0, 0.0)
    return best / best.sum(0, keepdims=True)


class Crammed(NamedTuple):
    """The greedy policies π_t that were learned before each period t; π_0 gives even shares.

    The last one's value is that of π_0, plus every change since. Each change is judged on all the
    units that came after it, none of which it has seen (Jia, Imai and Li, arXiv:2403.07031).
    """

    coefficients: Float[Numeric, "periods K d"]
    stretches: Float[Numeric, " periods"]  # all units, over those from each period on

    def shares(self, columns: Array, period: Array) -> Array:
        """Σ (π_t − π_{t−1})·stretch_t up to each unit's ``period``, as (K, n)."""
        coefficients, stretches = map(jnp.asarray, self)

        def add(t: Array, total: Array) -> Array:
            following = jnp.where(t < period, stretches[jnp.minimum(t + 1, len(stretches) - 1)], 0)
            weight = jnp.where(t <= period, stretches[t] - following, 0)
            return total + jnp.atleast_1d(weight)[None] * greedy(coefficients[t], columns)

        nothing = jnp.zeros((coefficients.shape[1], columns.shape[1]))
        shares: Array = meshes.fori_loop(jnp.int32(0), period.max() + 1, add, nothing)
        return shares


class Terms(NamedTuple):
    """Against a baseline there are two sides: the arms that the policy gives more, and less."""

    values: Float[Array, " n"]  # D
    inverses: Float[Array, " n"]  # Σ π²/p, of the policy and of the baseline
    implied: Float[Array, "sides n"]  # the same for each side of their difference
    members: Bool[Array, "sides n"]  # whether the unit's own arm is on that side
    picked: Bool[Array, "K n"]  # the arms that D rests on

    @classmethod
    def of(
        cls, shares: Array, baseline: Array | None, scores: Array, inverses: Array, got: Array
    ) -> Self:
        """All are (K, n): π, the baseline's π, Γ, 1/p, and whether each unit got each arm."""
        weights, squares, sides = shares, shares**2, shares[None]
        if baseline is not None:
            # By the difference alone, a batch would weigh less the more often the two disagree in
            # it, which is just where D is not 0.
            weights, squares = shares - baseline, squares + baseline**2
            sides = jnp.maximum(jnp.stack([weights, -weights]), 0)
        return cls(
            jnp.where(weights != 0, weights * scores, 0).sum(0),
            (squares * inverses).sum(0),
            (sides**2 * inverses[None]).sum(1),
            ((sides != 0) & got[None]).any(1),
            weights != 0,
        )
