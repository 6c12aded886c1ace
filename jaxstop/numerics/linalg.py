"""Symmetric matrices, one at a time. ``vmap`` adds arms and runs.

LAPACK is called once per matrix, which costs far more than the arithmetic of a small one. Small
matrices therefore have kernels of their own that work across runs.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.base.component import PyTree
from jaxstop.numerics import unrolled
from jaxstop.numerics.layout import (
    FEW_UNITS,
    TERMS_LIMIT,
    UNROLL_LIMIT,
    each_row,
    einsum,
    is_row,
    max_rows,
    pick_row,
    runs_last,
    stored,
    sum_rows,
    total,
)
from jaxstop.numerics.platform import by_platform


def pivot_tolerance(dtype: np.dtype) -> float:
    """A column counts as collinear when the earlier ones leave less than this share of it."""
    return 1e-11 if dtype == np.float64 else 2e-5


def _diagonal(matrix: Array) -> Array:
    size = len(matrix)
    return jax.lax.slice_in_dim(matrix.reshape(-1, *matrix.shape[2:]), 0, None, size + 1)


def _either(in_loop: Callable[..., Any], straight: Callable[..., Any], *arguments: Array) -> Any:
    """Straight-line code takes time to compile that grows with the cube of the matrix's size."""
    if len(arguments[0]) > UNROLL_LIMIT:
        return in_loop(*arguments)
    return by_platform(*arguments, cpu=in_loop, gpu=straight)


@runs_last
def _small_inverse(matrix: Array) -> Any:
    straight = functools.partial(unrolled.invert, tolerance=pivot_tolerance(matrix.dtype))
    return _either(_sweep_inverse, straight, matrix)


def _sweep_inverse(matrix: Array) -> tuple[Array, Array]:
    floors = pivot_tolerance(matrix.dtype) * _diagonal(matrix)

    def sweep(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        swept, row, regular = state
        pivot, here = pick_row(row, k), is_row(k, row)
        regular &= pivot > pick_row(floors, k)
        column = jnp.where(here, -1, row) * jax.lax.rsqrt(jnp.where(regular, pivot, 1))[None]
        swept = jnp.where(here[:, None] | here[None], 0, swept) - column[:, None] * column[None]
        return swept, pick_row(swept, k + 1), regular

    start = (matrix, matrix[0], jnp.ones(matrix.shape[2:], bool))
    swept, _, regular = jax.lax.fori_loop(0, len(matrix), sweep, start)
    return jnp.where(regular[None, None], -swept, 0), regular


def _cholesky_inverse(matrix: Array) -> tuple[Array, Array]:
    factor = jnp.linalg.cholesky(matrix)
    regular = jnp.all(jnp.diag(factor) ** 2 > pivot_tolerance(matrix.dtype) * jnp.diag(matrix))
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    root = jax.scipy.linalg.solve_triangular(
        jnp.where(regular, factor, identity), identity, lower=True
    )
    return jnp.where(regular, einsum("ki,kj->ij", root, root), 0), regular


@jax.custom_jvp
def invert(matrix: Array) -> tuple[Array, Array]:
    """The inverse of a Gram matrix and whether it exists. A singular matrix gives zeros."""
    return (_small_inverse if len(matrix) <= TERMS_LIMIT else _cholesky_inverse)(matrix)


@invert.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    inverse, regular = invert(*primals)
    slope = -einsum("ij,jk,kl->il", inverse, tangents[0], inverse)
    return (inverse, regular), (slope, np.zeros(regular.shape, jax.dtypes.float0))


@runs_last
def correlate(gram: Array, rows: Array, normals: Array) -> Any:
    """Turn independent normals into a draw from N(0, gram), where gram sums ``rows`` rows.

    Also returns the sum of squares of the normals that were used, and their number: the rank.
    """
    straight = functools.partial(unrolled.correlate, tolerance=pivot_tolerance(gram.dtype))
    return _either(_correlate, straight, gram, rows, normals)


def _correlate(gram: Array, rows: Array, normals: Array) -> tuple[Array, Array, Array]:
    floors = pivot_tolerance(gram.dtype) * _diagonal(gram)

    def eliminate(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        rest, row, draw, squares, rank = state
        pivot = pick_row(row, k)
        usable = (pivot > pick_row(floors, k)) & (rank < rows)
        scale = jnp.where(usable, jax.lax.rsqrt(jnp.where(usable, pivot, 1)), 0)
        scale, normal = stored((scale, jnp.where(usable, pick_row(normals, k), 0)))
        column = row * scale[None]
        rest = rest - column[:, None] * column[None]
        draw += column * normal[None]
        return rest, pick_row(rest, k + 1), draw, squares + normal**2, rank + (scale > 0)

    start = (gram, gram[0], jnp.zeros_like(normals), jnp.zeros_like(rows), jnp.zeros_like(rows))
    _, _, draw, squares, rank = jax.lax.fori_loop(0, len(gram), eliminate, start)
    return draw, squares, rank


def noise_behind(columns: Array, normals: Array, rest: Array, fresh: Array) -> Array:
    """Standard normal noise e (n,) for the columns X (d, n), given what :func:`correlate` drew.

    Xᵀe is its draw from ``normals``. The part of e that X does not span has the sum of squares
    ``rest``, and the direction of the normals ``fresh``, which are 0 where a column is no unit.
    """
    floors = pivot_tolerance(columns.dtype) * total(columns * columns)
    units = total((fresh != 0).astype(columns.dtype))

    def orthogonalise(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        left, spanned, across, rank = state
        row = pick_row(left, k)
        square = total(row * row)
        usable = (square > floors[k]) & (rank < units)
        axis = row * jnp.where(usable, jax.lax.rsqrt(jnp.where(usable, square, 1)), 0)
        left -= einsum("dn,n->d", left, axis)[:, None] * axis[None]
        return (
            left,
            spanned + normals[k] * axis,
            across - total(across * axis) * axis,
            rank + usable,
        )

    start = (columns, jnp.zeros_like(fresh), fresh, jnp.zeros_like(units))
    _, spanned, across, _ = jax.lax.fori_loop(0, len(columns), orthogonalise, start)
    return spanned + across * jnp.sqrt(rest / jnp.maximum(total(across * across), 1e-30))


def solve(inverses: Array, vectors: Array) -> Array:
    """Each of (K, d, d) times its row of (K, d)."""
    return sum_rows(jnp.moveaxis(inverses * vectors[:, None], -1, 0))


def least_squares(grams: Array, scores: Array, squares: Array) -> tuple[Array, ...]:
    """For each arm's XᵀX, Xᵀy and yᵀy: the inverse, whether it exists, the fit and its RSS."""
    inverses, regular = stored(jax.vmap(invert)(grams))
    fits = stored(solve(inverses, scores))
    return inverses, regular, fits, stored(jnp.maximum(squares - sum_rows((fits * scores).T), 0))


def _is_positive(matrix: Array) -> Array:
    """Whether a symmetric matrix is positive definite."""
    if len(matrix) > TERMS_LIMIT:
        factors = jnp.linalg.cholesky(jnp.moveaxis(matrix, (0, 1), (-2, -1)))
        return factors[..., -1, -1] > 0

    def eliminate(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, row, positive = state
        positive &= pick_row(row, k) > 0
        column = row * jax.lax.rsqrt(jnp.where(positive, pick_row(row, k), jnp.inf))[None]
        rest = rest - column[:, None] * column[None]
        return rest, pick_row(rest, k + 1), positive

    start = (matrix, matrix[0], jnp.ones(matrix.shape[2:], bool))
    return jax.lax.fori_loop(0, len(matrix), eliminate, start)[2]


@runs_last
def norm_is_under(matrix: Array, limit: Array) -> Any:
    """Whether a covariance matrix's spectral norm is under ``limit``, without finding the norm."""

    def room(matrix: Array, limit: Array) -> Array:
        identity = np.eye(len(matrix), dtype=bool).reshape(*matrix.shape[:2], *[1] * limit.ndim)
        return jnp.where(identity, 1, 0) - matrix / limit[None, None]

    def screened(matrix: Array, limit: Array) -> Array:
        # The norm lies between the largest diagonal entry and the trace, which mostly settles it.
        diagonal = _diagonal(matrix)
        surely, maybe = sum_rows(diagonal) < limit, max_rows(diagonal) < limit
        return jax.lax.cond(
            (maybe & ~surely).any(), lambda: _is_positive(room(matrix, limit)), lambda: surely
        )

    if len(matrix) == 1:
        return matrix[0, 0] <= limit
    return _either(screened, lambda *both: unrolled.is_positive(room(*both)), matrix, limit)


@runs_last
def _top_by_squaring(matrix: Array) -> tuple[Array, Array]:
    # After m squarings the worst relative error, at a near tie, is about 2^-m / e.
    def per_trace(power: Array) -> Array:
        return 1 / jnp.maximum(sum_rows(_diagonal(power)), 1e-18)[None, None]

    def square(_: Array, power: Array) -> Array:
        return sum(row[:, None] * row[None] for row in power) * per_trace(power) ** 2

    # Scaled to a largest entry of 1, so that no unit of measurement underflows when squared.
    largest = jnp.maximum(max_rows(_diagonal(matrix)), jnp.finfo(matrix.dtype).tiny)
    squarings = 36 if matrix.dtype == np.float64 else 13
    power = jax.lax.fori_loop(0, squarings, square, matrix / largest[None, None])
    projector = power * per_trace(power)
    return stored(sum_rows(sum_rows(projector * matrix))), projector


def _top_eigenspace(matrix: Array) -> tuple[Array, Array]:
    if len(matrix) == 1:
        return matrix[0, 0], jnp.ones_like(matrix)
    if len(matrix) <= TERMS_LIMIT:
        return _top_by_squaring(matrix)
    values, vectors = jnp.linalg.eigh(matrix)
    return values[-1], jnp.outer(vectors[:, -1], vectors[:, -1])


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
    traces = sum_rows(_diagonal(jnp.moveaxis(matrices, 0, -1)))
    return jnp.isfinite(sum_rows(sum(vectors, traces)))


def linear_forms(rows: Array, columns: Array) -> Array:
    """``rows @ columns`` for (K, d) and (d, n)."""
    if len(columns) > TERMS_LIMIT:
        return einsum("kd,dn->kn", rows, columns)
    x = list(columns)
    return each_row(lambda row: _added(row[i] * own for i, own in enumerate(x)), rows)


def quadratic_forms(matrices: Array, columns: Array) -> Array:
    """xᵀAx for each of K symmetric matrices A and each column x of (d, n), as (K, n)."""
    if len(columns) > TERMS_LIMIT:
        return (einsum("kij,jn->kin", matrices, columns) * columns[None]).sum(1)

    def form(matrix: Array) -> Array:
        def row(i: int) -> Array:
            return _added((1 + (j < i)) * matrix[i, j] * x[j] for j in range(i + 1))

        return _added(row(i) * x[i] for i in range(len(x)))

    x = list(columns)
    return each_row(form, matrices)


def _added(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def weighted_grams(columns: Array, weights: Array) -> tuple[Array, Array]:
    """Σ w and Σ w x xᵀ over the columns x of (d, n), for each row w of (K, n)."""
    size = len(columns)
    if size > UNROLL_LIMIT:
        return total(weights), einsum("kin,jn->kij", weights[:, None] * columns[None], columns)
    found: tuple[Array, Array] = by_platform(
        columns, weights, cpu=_packed_grams, gpu=unrolled.weighted_grams
    )
    return found


@runs_last
def _few_unit_grams(columns: Array, weights: Array) -> Array:
    columns, weights = stored((columns, weights))
    weighted = stored(weights[:, None] * columns[None])
    units = range(columns.shape[1])
    return stored(sum(weighted[:, :, None, n] * columns[None, None, :, n] for n in units))


@jax.custom_jvp
def _grams_across_runs(columns: Array, weights: Array) -> Array:
    """A few units cannot fill a vector register, but many runs can."""
    return _few_unit_grams(columns, weights)


@_grams_across_runs.defjvp
def _grams_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    return jax.jvp(lambda x, w: einsum("kn,in,jn->kij", w, x, x), primals, tangents)


def _packed_grams(columns: Array, weights: Array) -> tuple[Array, Array]:
    size = len(columns)
    if columns.shape[1] <= FEW_UNITS:
        return total(weights), _grams_across_runs(columns, weights)
    pairs = [columns[i][None] * columns[: i + 1] for i in range(size)]
    products = jnp.concatenate([*pairs, jnp.ones((1, columns.shape[1]), columns.dtype)])
    # XLA has a fast matrix-vector product, but calls a library for each small matrix product.
    packed = jnp.stack([einsum("pn,n->p", products, row) for row in weights])
    index = np.arange(size)
    larger, smaller = np.maximum.outer(index, index), np.minimum.outer(index, index)
    return packed[:, -1], packed[:, larger * (larger + 1) // 2 + smaller]
