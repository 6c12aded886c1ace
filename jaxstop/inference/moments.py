"""Sandwich errors without keeping the units.

A residual is known only once the last fit is. Its square is a polynomial in the contexts, so a run
carries their moments up to the fourth, and forms the sum of squared residuals at the end.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxstop.base.checks import InputError
from jaxstop.numerics.linalg import einsum
from jaxstop.parts.estimator import Observed, Setup

MOST_TERMS = 12
"""A run then carries 1,365 fourth moments. Their number grows as the fourth power."""


class Units(NamedTuple):
    """A batch in which all the units of a row share an arm and a reward."""

    columns: Float[Array, "d n"]
    assigned: Float[Array, "K n"]  # the units that got each arm
    rewards: Float[Array, " n"]
    propensities: Float[Array, "K n"]

    @classmethod
    def of(cls, outcomes: Observed, setup: Setup) -> "Units":
        columns, counts, sums = outcomes.contexts.T, outcomes.assigned.T, outcomes.rewards.T
        if not setup.pooled_rows:
            rewards = sums.sum(0) / jnp.maximum(counts.sum(0), 1)
            return cls(columns, counts, rewards, outcomes.probabilities.T)
        # A cell of 0/1 rewards is its successes and its failures. Any other cell is three points
        # with its mean, its variance and a normal's kurtosis.
        means = sums / jnp.maximum(counts, 1)
        reach = jnp.sqrt(3 * outcomes.scatter.T / jnp.maximum(counts, 1))
        binary, nothing = is_binary(outcomes, setup), jnp.zeros_like(counts)
        weights = jnp.where(
            binary,
            jnp.stack([counts - sums, nothing, sums]),
            jnp.stack([counts / 6, counts * 2 / 3, counts / 6]),
        )
        rewards = jnp.where(
            binary,
            jnp.stack([nothing, nothing, nothing + 1]),
            jnp.stack([means - reach, means, means + reach]),
        )
        arms = len(counts)
        assigned = jnp.eye(arms)[:, None, :, None] * weights[None]
        return cls(
            jnp.tile(columns, (1, 3 * arms)),
            assigned.reshape(arms, -1),
            rewards.ravel(),
            jnp.tile(outcomes.probabilities.T, (1, 3 * arms)),
        )


def is_binary(outcomes: Observed, setup: Setup) -> Any:
    """Whether all rewards of the batch are 0 or 1."""
    if setup.binary is not None:
        return setup.binary
    counts, sums = outcomes.assigned, outcomes.rewards
    spread = sums * (counts - sums) / jnp.maximum(counts, 1)
    whole = (sums == jnp.round(sums)) & (sums >= 0) & (sums <= counts)
    return (whole & (jnp.abs(outcomes.scatter - spread) <= 1e-3 * spread)).all()


def weighted_sums(weights: Array, values: Array) -> Array:
    """Each row of (p, n) summed under each row of ``weights`` (K, n), as (K, p)."""
    return einsum("kn,pn->kp", weights, values)


def whitening(setup: Setup, terms: int) -> Array:
    """The (d, d) map that makes typical contexts orthonormal, so that no moment loses digits."""
    if terms > MOST_TERMS:
        raise InputError(
            f"inside a run, aipw and robust errors take at most {MOST_TERMS} terms, not {terms}: "
            "use calibrate, or infer on a log"
        )
    if (rows := setup.typical_contexts) is None:
        return jnp.eye(terms)
    moments, basis = rows.T @ rows / len(rows), np.eye(terms)
    for term in range(terms):
        unit = basis[term] / (basis[term] * (moments * basis[term][None]).sum(1)).sum() ** 0.5
        overlaps = (basis * (moments * unit[None]).sum(1)[None]).sum(1)
        places = np.arange(terms)[:, None]
        basis = basis * (places != term) + unit[None] * (
            (places == term) - (places > term) * overlaps[:, None]
        )
    return jnp.asarray(basis, float)


def monomials(columns: Array, degree: int) -> list[Array]:
    """The distinct products of 1, 2, … ``degree`` of the terms (d, n), each as (products, n)."""
    products = [columns]
    for below in range(1, degree):
        parts = [
            column[None] * products[-1][: math.comb(term + below, below)]
            for term, column in enumerate(columns)
        ]
        products.append(jnp.concatenate(parts))
    return products


@functools.cache
def _places(terms: int, degree: int) -> np.ndarray:
    """Where :func:`monomials` puts each product, as (d, …, d)."""
    ordered = np.sort(list(itertools.product(range(terms), repeat=degree)), 1)
    places = [sum(math.comb(t + at, at + 1) for at, t in enumerate(row)) for row in ordered]
    return np.reshape(places, (terms,) * degree)


def as_tensor(packed: Array, terms: int, degree: int) -> Array:
    """Sums of monomials (..., products) as the symmetric (..., d, …, d)."""
    return packed[..., _places(terms, degree)]


class Moments(NamedTuple):
    """For R outcomes v, the weighted sums of x⁴, x³v and x²vv, with no product twice."""

    fourth: Float[Array, " products"]
    third: Float[Array, "R products"]
    second: Float[Array, "R R products"]

    @classmethod
    def empty(cls, outcomes: int, terms: int) -> "Moments":
        fourth, third, second = (math.comb(terms + degree - 1, degree) for degree in (4, 3, 2))
        return cls(*map(jnp.zeros, [fourth, (outcomes, third), (outcomes, outcomes, second)]))

    @classmethod
    def of(cls, products: list[Array], weights: Array, values: Array) -> "Moments":
        """From the :func:`monomials`, ``weights`` (n,) and ``values`` (R, n)."""
        weighted, count = weights[None] * values, len(values)
        squares = (weighted[:, None] * values[None]).reshape(count**2, -1)
        return cls(
            weighted_sums(weights[None], products[3])[0],
            weighted_sums(weighted, products[2]),
            weighted_sums(squares, products[1]).reshape(count, count, -1),
        )

    def meat(self, slopes: Array) -> Array:
        """Σ e_r e_s x xᵀ as (R, R, d, d), for the residuals e = v − ``slopes`` (R, d) · x."""
        terms = slopes.shape[1]
        fourth = einsum("ijkl,rk,sl->rsij", as_tensor(self.fourth, terms, 4), slopes, slopes)
        third = einsum("rijk,sk->rsij", as_tensor(self.third, terms, 3), slopes)
        return fourth - third - third.swapaxes(0, 1) + as_tensor(self.second, terms, 2)
