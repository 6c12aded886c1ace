"""The meat of a sandwich error: Σ t tᵀ, where t is an independent draw's residuals times contexts.

A residual is known only once the last fit is. Its square is a polynomial in the contexts, so a run,
which keeps no units, carries their moments up to the fourth. A log has its rows, and needs them:
it may have 200 terms, and a person's rows must be added up before they are squared.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy import sparse

from jaxstop.base.checks import InputError
from jaxstop.core.estimator import Setup
from jaxstop.inference.units import weighted_sums
from jaxstop.logs.grouping import blocks, products_by_group
from jaxstop.logs.log import Log
from jaxstop.maths.linalg import einsum

MOST_TERMS = 12
"""A run then carries 1,365 fourth moments. Their number grows as the fourth power."""


def meat_of_rows(log: Log, moves: Callable[[Any], np.ndarray], by_arm: bool = False) -> np.ndarray:
    """``moves`` gives the t of one unit in each of some rows, as (p, rows).

    The result is (p, p). ``by_arm`` it is (K, p, p) or, as a person may meet several, (K·p, K·p).
    """

    def counted(rows: Any) -> np.ndarray:
        return moves(rows) if log.counts is None else moves(rows) * np.sqrt(log.counts[rows])

    arms, parts = log.shape[0], blocks(len(log.arms))
    if log.units is None and by_arm:
        return products_by_group(counted, log.arms, arms)
    if log.units is None:
        return np.asarray(sum(part @ part.T for part in map(counted, parts)))
    cells, of_row = np.arange(log.units.max() + 1), log.units
    if by_arm:
        cells, of_row = np.unique(log.units * arms + log.arms, return_inverse=True)
    totals = np.zeros((len(moves(slice(0))), len(cells)))
    for rows in parts:
        for total, row in zip(totals, moves(rows) * log.weights[rows], strict=True):
            np.add.at(total, of_row[rows], row)
    if not by_arm:
        return np.asarray(totals @ totals.T)
    places = (cells % arms * len(totals))[None] + np.arange(len(totals))[:, None]
    people = np.broadcast_to(cells // arms, places.shape)
    shape = arms * len(totals), cells[-1] // arms + 1
    by_person = sparse.csr_array((totals.ravel(), (places.ravel(), people.ravel())), shape)
    return np.asarray((by_person @ by_person.T).toarray())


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
    return np.array(places, np.int32).reshape((terms,) * degree)  # One type in either precision.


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
