"""Gram matrices that may be singular, as those of one small batch are."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxstop.maths import meshes
from jaxstop.maths.linalg import pivot_tolerance, symmetric


class Inverted(NamedTuple):
    inverse: Float[Array, "... d d"]  # generalised: zero for terms that earlier ones explain
    rank: Array
    log_determinant: Array  # of the terms that are kept


def _sweep(gram: Array, rows: Array) -> Inverted:
    def sweep(k: Array, state: Inverted) -> Inverted:
        row, here = state.inverse[k], jnp.arange(len(gram)) == k
        pivot, floor = row[k], pivot_tolerance(gram.dtype) * gram[k, k]
        usable = (pivot > floor) & (state.rank < rows)
        pivot = jnp.where(usable, pivot, 1)
        column = jnp.where(here, -1, row) * jnp.where(usable, jax.lax.rsqrt(pivot), 0)
        rest = jnp.where(here[:, None] | here[None], 0, state.inverse)
        swept = rest - column[:, None] * column[None]
        return Inverted(swept, state.rank + usable, state.log_determinant + jnp.log(pivot))

    start = Inverted(symmetric(gram), jnp.zeros_like(rows), jnp.zeros_like(rows))
    swept: Inverted = meshes.fori_loop(0, len(gram), sweep, start)
    return swept._replace(inverse=-swept.inverse)


def invert_grams(grams: Array, rows: Array | float = jnp.inf) -> Inverted:
    """Invert (..., d, d). The ``rows`` in each sum bound its rank, which rounding could raise."""
    invert = _sweep
    for _ in grams.shape[:-2]:
        invert = jax.vmap(invert)
    limits = jnp.broadcast_to(jnp.asarray(rows, grams.dtype), grams.shape[:-2])
    return Inverted(*invert(grams, limits))


def cholesky(matrices: Array) -> Array:
    """The lower factor of each of (K, d, d), in plain arithmetic: a GPU needs no library for it."""
    places = jnp.arange(matrices.shape[-1])

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        column = (places >= k)[None] * rest[:, k] * jax.lax.rsqrt(rest[:, k, k])[:, None]
        return rest - column[:, :, None] * column[:, None], column

    return jnp.moveaxis(meshes.scan(eliminate, matrices, places)[1], 0, -1)


def times(matrices: Array, vectors: Array) -> Array:
    """Each of (..., d, d) times its own one of (..., d), without a library call for each."""
    return (matrices * vectors[..., None, :]).sum(-1)
