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
from jaxstop.inference.units import contracted, weighted_sums
from jaxstop.logs.grouping import ROWS_AT_ONCE, blocks
from jaxstop.logs.log import Log

MOST_TERMS = 12
"""A run then carries 1,365 fourth moments. Their number grows as the fourth power."""


def meat_of_rows(log: Log, moves: Callable[[Any], Any], arm: int | None = None) -> Any:
    """Over all rows, or those of ``arm``. ``moves`` gives the t of a unit in some, as (p, rows)."""
    places, meat = None if arm is None else np.flatnonzero(log.arms == arm), 0
    if log.units is None:
        for block in blocks(len(log.arms if places is None else places)):
            rows = block if places is None else places[block]
            part = moves(rows) if log.counts is None else moves(rows) * np.sqrt(log.counts[rows])
            meat += part @ part.T
        return meat
    order = np.argsort(log.units) if places is None else places[np.argsort(log.units[places])]
    starts = np.flatnonzero(np.diff(log.units[order], prepend=-1))
    # A block ends where a person does.
    cuts = starts[np.flatnonzero(np.diff(starts // ROWS_AT_ONCE)) + 1]
    for rows in np.split(order, cuts):
        edges = np.flatnonzero(np.diff(log.units[rows], prepend=-1, append=-1))
        totals = moves(rows) @ sparse.csc_array((log.weights[rows], np.arange(len(rows)), edges))
        meat += totals @ totals.T
    return meat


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
        multiples = (places == term) - (places > term) * overlaps[:, None]
        basis = basis * (places != term) + unit[None] * multiples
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
        fourth = contracted("ijkl,rk,sl->rsij", as_tensor(self.fourth, terms, 4), slopes, slopes)
        third = contracted("rijk,sk->rsij", as_tensor(self.third, terms, 3), slopes)
        return fourth - third - third.swapaxes(0, 1) + as_tensor(self.second, terms, 2)
