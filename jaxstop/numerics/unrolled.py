"""A GPU's kernels for small matrices: straight-line arithmetic on their entries, with no loop.

Each entry is an array over the arms and the runs, so the compiler can join all of it into few
kernels. Every function answers as its namesake in :mod:`jaxstop.numerics.linalg` does.
"""

import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstop.base.component import PyTree

_MOST_OUTPUTS = 80
"""More sums than this would not fit in one kernel's registers."""

Entries = dict[tuple[int, int], Array]
"""The lower triangle of a symmetric matrix."""


def _entries(matrix: Array) -> Entries:
    return {(i, j): matrix[i, j] for i in range(len(matrix)) for j in range(i + 1)}


def _as_matrix(entries: Entries, size: int) -> Array:
    rows = [entries[max(i, j), min(i, j)] for i in range(size) for j in range(size)]
    return jnp.stack(rows).reshape(size, size, *rows[0].shape)


def _eliminate(rest: Entries, column: dict[int, Array]) -> Entries:
    return {(i, j): rest[i, j] - column[i] * column[j] for i, j in rest if {i, j} <= set(column)}


def invert(matrix: Array, tolerance: float) -> tuple[Array, Array]:
    size, swept = len(matrix), _entries(matrix)
    regular = jnp.ones(matrix.shape[2:], bool)
    for k in range(size):
        regular &= swept[k, k] > tolerance * matrix[k, k]
        scale = lax.rsqrt(jnp.where(regular, swept[k, k], 1))
        column = {i: swept[max(i, k), min(i, k)] * scale for i in range(size) if i != k}
        swept = _eliminate(swept, column)
        swept |= {(max(i, k), min(i, k)): own * scale for i, own in column.items()}
        swept[k, k] = -scale * scale
    inverse = {place: jnp.where(regular, -entry, 0) for place, entry in swept.items()}
    return _as_matrix(inverse, size), regular


def correlate(
    gram: Array, rows: Array, normals: Array, tolerance: float
) -> tuple[Array, Array, Array]:
    size, rest = len(gram), _entries(gram)
    squares = rank = jnp.zeros_like(rows)
    draw = [squares] * size
    for k in range(size):
        usable = (rest[k, k] > tolerance * gram[k, k]) & (rank < rows)
        scale = jnp.where(usable, lax.rsqrt(jnp.where(usable, rest[k, k], 1)), 0)
        normal = jnp.where(usable, normals[k], 0)
        column = {i: rest[i, k] * scale for i in range(k, size)}
        draw[k:] = [draw[i] + own * normal for i, own in column.items()]
        rest = _eliminate(rest, column)
        squares, rank = squares + normal**2, rank + usable
    return jnp.stack(draw), squares, rank


def is_positive(matrix: Array) -> Array:
    rest, positive = _entries(matrix), jnp.ones(matrix.shape[2:], bool)
    for k in range(len(matrix)):
        positive &= rest[k, k] > 0
        scale = lax.rsqrt(jnp.where(positive, rest[k, k], 1))
        rest = _eliminate(rest, {i: rest[i, k] * scale for i in range(k + 1, len(matrix))})
    return positive


@jax.custom_jvp
def sums(terms: Sequence[Array]) -> list[Array]:
    """Each term summed over its last axis, all in one pass over what they are made of."""

    def add(some: Any, others: Any) -> Any:
        return tuple(map(operator.add, some, others))

    zeros = tuple(np.zeros((), term.dtype) for term in terms)
    return list(lax.reduce(tuple(terms), zeros, add, (terms[0].ndim - 1,)))


@sums.defjvp
def _sums_jvp(primals: PyTree, tangents: PyTree) -> tuple[list[Array], list[Array]]:
    return sums(*primals), [tangent.sum(-1) for tangent in tangents[0]]


def weighted_grams(columns: Array, weights: Array) -> tuple[Array, Array]:
    size = len(columns)
    pairs = [(i, j) for i in range(size) for j in range(i + 1)]
    x = list(columns)
    products = [x[i] * x[j] for i, j in pairs]
    if len(weights) * (len(pairs) + 1) <= _MOST_OUTPUTS:
        summed = sums([term for row in weights for term in (row, *(row * own for own in products))])
        count, *entries = (jnp.stack(summed[at :: len(pairs) + 1]) for at in range(len(pairs) + 1))
    else:
        count, *entries = sums([weights, *(weights * own[None] for own in products)])
    return count, jnp.moveaxis(_as_matrix(dict(zip(pairs, entries, strict=True)), size), -1, 0)
