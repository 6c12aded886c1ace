"""Operations that the kernel takes as JAX programs of simpler ones: random keys, small matrices.

A random key is one 64-bit element in the kernel. These functions get and give its two words.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.random import threefry_prng_impl as generator

from jaxstop.backend.kernel.graph import SHORT, UnsupportedError


def _for_each(function: Callable[..., Any], signature: str) -> Callable[..., Any]:
    """``function`` over the leading axes, if its matrices are small."""

    def apply(*operands: Array, **settings: Any) -> Any:
        if "n" in signature and max(operands[0].shape[-2:]) > SHORT:
            raise UnsupportedError(f"the factors of a matrix with more than {SHORT} rows")
        with jax.numpy_rank_promotion("allow"):
            one = jnp.vectorize(lambda *own: function(*own, **settings), signature=signature)
            return one(*operands)

    return apply


def _random_bits(keys: Array, bit_width: int, shape: tuple[int, ...], **_: Any) -> Array:
    bits = jax.vmap(lambda key: generator.random_bits(key, bit_width, shape))(keys.reshape(-1, 2))
    return bits.reshape(*keys.shape[:-1], *shape)


def _random_split(keys: Array, shape: tuple[int, ...], **_: Any) -> Array:
    split = jax.vmap(lambda key: generator.split(key, shape))(keys.reshape(-1, 2))
    return split.reshape(*keys.shape[:-1], *shape, 2)


def _cholesky(matrix: Array) -> Array:
    places, columns = np.arange(len(matrix)), []
    for k in places:
        columns.append(jnp.where(places >= k, matrix[:, k] * jax.lax.rsqrt(matrix[k, k]), 0))
        matrix -= jnp.outer(columns[-1], columns[-1])
    factor = jnp.stack(columns, 1)
    return jnp.where(jnp.isnan(factor[-1, -1]), jnp.nan, factor)


def _lu(matrix: Array) -> tuple[Array, Array, Array]:
    """With partial pivoting: both factors in one matrix, the pivots and the order of the rows."""
    rows, columns = map(np.arange, matrix.shape)
    order, pivots = jnp.asarray(rows, jnp.int32), []
    for k in range(min(matrix.shape)):
        pivots.append(k + jax.lax.argmax(jnp.abs(matrix[k:, k]), 0, jnp.int32))
        is_pivot = rows == pivots[-1]
        matrix = jnp.where(is_pivot[:, None], matrix[k], matrix).at[k].set(matrix[pivots[-1]])
        order = jnp.where(is_pivot, order[k], order).at[k].set(order[pivots[-1]])
        factors = matrix[:, k] / jnp.where(matrix[k, k] == 0, 1, matrix[k, k])
        below = jnp.where(columns == k, factors[:, None], matrix - jnp.outer(factors, matrix[k]))
        matrix = jnp.where((rows > k)[:, None] & (columns >= k), below, matrix)
    return matrix, jnp.stack(pivots), order


def _triangular_solve(matrix: Array, sides: Array, **settings: bool) -> Array:
    is_flipped = settings["transpose_a"] == settings["left_side"]
    matrix, sides = matrix.T if is_flipped else matrix, sides if settings["left_side"] else sides.T
    order, solved = range(len(matrix)), dict[int, Array]()
    for row in order if settings["lower"] != is_flipped else order[::-1]:
        rest = sides[row] - sum(matrix[row, known] * value for known, value in solved.items())
        solved[row] = rest if settings["unit_diagonal"] else rest / matrix[row, row]
    return jnp.stack([solved[row] for row in order], 0 if settings["left_side"] else 1)


def _top_k(values: Array, k: int, axis: int = -1, **_: Any) -> tuple[Array, Array]:
    order = jnp.argsort(values, axis, descending=True).astype(jnp.int32)
    places = jax.lax.slice_in_dim(order, 0, k, axis=axis)
    return jnp.take_along_axis(values, places, axis), places


REWRITES: dict[str, Callable[..., Any]] = {
    "random_seed": lambda seeds, impl: _for_each(generator.seed, "()->(2)")(seeds),
    "random_fold_in": _for_each(generator.fold_in, "(2),()->(2)"),
    "random_split": _random_split,
    "random_bits": _random_bits,
    "cholesky": _for_each(_cholesky, "(n,n)->(n,n)"),
    "lu": _for_each(_lu, "(m,n)->(m,n),(k),(m)"),
    "triangular_solve": _for_each(_triangular_solve, "(n,n),(a,b)->(a,b)"),
    "top_k": _top_k,
}
