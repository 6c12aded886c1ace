"""Symmetric matrices, one at a time. ``vmap`` adds arms and runs.

Small ones are eliminated in plain arithmetic, which a kernel can hold and a call of LAPACK for each
matrix would only slow down.
"""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxstop.maths import meshes
from jaxstop.maths.uneven_work import in_any_run

TERMS_LIMIT = 16
"""The most rows of a small matrix."""

einsum = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)
"""GPUs would otherwise multiply float32 with a 10-bit mantissa."""

_added = functools.partial(functools.reduce, operator.add)
"""Unlike ``sum`` it adds no 0, which a compiler must keep for the sake of −0."""


def pivot_tolerance(dtype: np.dtype) -> float:
    """A column counts as collinear when the earlier ones leave less than this share of it."""
    return 1e-11 if dtype == np.float64 else 2e-5


def symmetric(matrix: Array) -> Array:
    """From its lower triangle, so that a kernel does the work of only one."""
    return jnp.where(np.tri(len(matrix), dtype=bool), matrix, matrix.T)


class Inverted(NamedTuple):
    inverse: Array  # generalised: zero for terms that earlier ones explain
    rank: Array
    log_determinant: Array  # of the terms that are kept


def sweep(matrix: Array, rows: Array | None = None, exact: bool = False) -> tuple[Inverted, Array]:
    """Gauss–Jordan elimination, and whether it kept every term. What nobody reads costs nothing.

    Args:
        rows: those in a Gram matrix's sum, which bound a rank that rounding could raise.
        exact: keep every positive pivot, also one that may be rounding.
    """

    def eliminate(k: Array, state: tuple[Inverted, Array]) -> tuple[Inverted, Array]:
        (swept, rank, volume), regular = state
        row, here = swept[k], jnp.arange(len(matrix)) == k
        usable = row[k] > (0 if exact else pivot_tolerance(matrix.dtype) * matrix[k, k])
        usable = usable if rows is None else usable & (rank < rows)
        column = jnp.where(here, -1, row) * jax.lax.rsqrt(jnp.where(usable, row[k], jnp.inf))
        swept = jnp.where(here[:, None] | here[None], 0, swept) - jnp.outer(column, column)
        volume += jnp.log(jnp.where(usable, row[k], 1))
        return Inverted(swept, rank + usable, volume), regular & usable

    zero = jnp.zeros_like(matrix[0, 0])
    start = Inverted(symmetric(matrix), zero, zero), jnp.array(True)
    swept, regular = meshes.fori_loop(0, len(matrix), eliminate, start)
    return swept._replace(inverse=-swept.inverse), regular


@jax.custom_jvp
def invert(matrix: Array) -> tuple[Array, Array]:
    """The inverse of a Gram matrix and whether it exists. A singular matrix gives zeros."""
    if len(matrix) <= TERMS_LIMIT:
        swept, regular = sweep(matrix)
        return jnp.where(regular, swept.inverse, 0), regular
    factor, identity = jnp.linalg.cholesky(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
    regular = jnp.all(jnp.diag(factor) ** 2 > pivot_tolerance(matrix.dtype) * jnp.diag(matrix))
    root = solve_triangular(jnp.where(regular, factor, identity), identity, lower=True)
    return jnp.where(regular, einsum("ki,kj->ij", root, root), 0), regular


@invert.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    inverse, regular = invert(*primals)
    slope = -einsum("ij,jk,kl->il", inverse, tangents[0], inverse)
    return (inverse, regular), (slope, np.zeros(regular.shape, jax.dtypes.float0))


def correlate(gram: Array, rows: Array, normals: Array) -> tuple[Array, Array, Array]:
    """Turn independent normals into a draw from N(0, gram), where gram sums ``rows`` rows.

    Also returns the sum of squares of the normals that were used, and their number: the rank.
    """

    def eliminate(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        rest, draw, squares, rank = state
        row = rest[k]
        usable = (row[k] > pivot_tolerance(gram.dtype) * gram[k, k]) & (rank < rows)
        scale = jnp.where(usable, jax.lax.rsqrt(jnp.where(usable, row[k], 1)), 0)
        column = jnp.where(jnp.arange(len(gram)) >= k, row * scale, 0)
        normal = jnp.where(usable, normals[k], 0)
        rest -= jnp.outer(column, column)
        return rest, draw + column * normal, squares + normal**2, rank + usable

    start = (symmetric(gram), jnp.zeros_like(normals), jnp.zeros_like(rows), jnp.zeros_like(rows))
    _, draw, squares, rank = meshes.fori_loop(0, len(gram), eliminate, start)
    return draw, squares, rank


def noise_behind(columns: Array, normals: Array, rest: Array, fresh: Array) -> Array:
    """Standard normal noise e (n,) for the columns X (d, n), given what :func:`correlate` drew.

    Xᵀe is its draw from ``normals``. The part of e that X does not span has the sum of squares
    ``rest``, and the direction of the normals ``fresh``, which are 0 where a column is no unit.
    """
    floors = pivot_tolerance(columns.dtype) * (columns * columns).sum(1)
    units = (fresh != 0).sum(dtype=columns.dtype)

    def orthogonalise(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        left, spanned, across, rank = state
        square = (left[k] ** 2).sum()
        usable = (square > floors[k]) & (rank < units)
        axis = left[k] * jnp.where(usable, jax.lax.rsqrt(jnp.where(usable, square, 1)), 0)
        left -= jnp.outer(einsum("dn,n->d", left, axis), axis)
        across -= (across * axis).sum() * axis
        return left, spanned + normals[k] * axis, across, rank + usable

    start = (columns, jnp.zeros_like(fresh), fresh, jnp.zeros_like(units))
    _, spanned, across, _ = meshes.fori_loop(0, len(columns), orthogonalise, start)
    noise: Array = spanned + across * jnp.sqrt(rest / jnp.maximum((across**2).sum(), 1e-30))
    return noise


def norm_is_under(matrix: Array, limit: Array) -> Array:
    """Whether a covariance matrix's spectral norm is under ``limit``, without finding the norm.

    It is if I − matrix/limit is positive definite.
    """
    if len(matrix) == 1:
        return matrix[0, 0] <= limit
    room = jnp.eye(len(matrix), dtype=matrix.dtype) - symmetric(matrix) * (1 / limit)
    if len(matrix) > TERMS_LIMIT:
        # The norm lies between the largest diagonal entry and the trace, which mostly settles it.
        surely, maybe = jnp.trace(matrix) < limit, jnp.diag(matrix).max() < limit
        is_open = in_any_run(maybe & ~surely)
        return jax.lax.cond(is_open, lambda: jnp.linalg.cholesky(room)[-1, -1] > 0, lambda: surely)  # type: ignore[no-any-return]
    return sweep(room, exact=True)[1]


def _top_eigenspace(matrix: Array) -> tuple[Array, Array]:
    """The largest eigenvalue and its projector. A small matrix is squared until that is left."""
    if len(matrix) == 1:
        return matrix[0, 0], jnp.ones_like(matrix)
    if len(matrix) > TERMS_LIMIT:
        values, vectors = jnp.linalg.eigh(matrix)
        return values[-1], jnp.outer(vectors[:, -1], vectors[:, -1])

    def per_trace(power: Array) -> Array:
        return power * (1 / jnp.maximum(jnp.trace(power), 1e-18))

    def square(_: Array, power: Array) -> Array:
        unit = per_trace(symmetric(power))
        return (unit[:, :, None] * unit[:, None]).sum(0)

    # Scaled to a largest entry of 1, so that no unit of measurement underflows when squared.
    largest = jnp.maximum(jnp.diag(matrix).max(), jnp.finfo(matrix.dtype).tiny)
    # After m squarings the worst relative error, at a near tie, is about 2^-m / e.
    squarings = 36 if matrix.dtype == np.float64 else 13
    projector = per_trace(meshes.fori_loop(0, squarings, square, matrix / largest))
    return (projector * matrix).sum(), projector


@jax.custom_jvp
def top_eigenvalue(matrix: Array) -> Array:
    """The spectral norm of a covariance matrix. Its gradient is finite at repeated eigenvalues."""
    if len(matrix) > TERMS_LIMIT:
        return jnp.linalg.eigvalsh(matrix)[-1]
    return _top_eigenspace(matrix)[0]


@top_eigenvalue.defjvp
def _top_eigenvalue_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value, projector = _top_eigenspace(jax.lax.stop_gradient(primals[0]))
    return value, jnp.sum(projector * tangents[0])


def all_finite(matrices: Array, *vectors: Array) -> Array:
    """Whether the diagonals of (K, d, d), and the vectors (K,), hold only finite numbers."""
    return jnp.isfinite(sum(vectors, jnp.trace(matrices, axis1=1, axis2=2)).sum())


def linear_forms(rows: Array, columns: Array) -> Array:
    """``rows @ columns`` for (K, d) and (d, n)."""
    if len(columns) > TERMS_LIMIT:
        return einsum("kd,dn->kn", rows, columns)
    return _added(rows[:, i, None] * columns[i, None] for i in range(len(columns)))


def quadratic_forms(matrices: Array, columns: Array) -> Array:
    """xᵀAx for each of K symmetric matrices A and each column x of (d, n), as (K, n)."""
    size = len(columns)
    if size > TERMS_LIMIT:
        return (einsum("kij,jn->kin", matrices, columns) * columns[None]).sum(1)
    lower = matrices * (np.tri(size) + np.tri(size, k=-1)).astype(matrices.dtype)[None]
    rows = (linear_forms(lower[:, i, : i + 1], columns[: i + 1]) for i in range(size))
    return _added(row * columns[i, None] for i, row in enumerate(rows))


def weighted_grams(columns: Array, weights: Array) -> tuple[Array, Array]:
    """Σ w and Σ w x xᵀ over the columns x of (d, n), for each row w of (K, n)."""
    grams = einsum("kin,jn->kij", weights[:, None] * columns[None], columns)
    return weights.sum(1), jax.vmap(symmetric)(grams)
