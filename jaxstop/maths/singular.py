"""Gram matrices that may be singular, as those of one small batch are."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxstop.maths.linalg import Inverted, sweep


def invert_grams(grams: Array, rows: Array | float = jnp.inf) -> Inverted:
    """Invert (..., d, d). The ``rows`` in each sum bound its rank, which rounding could raise."""
    invert = sweep
    for _ in grams.shape[:-2]:
        invert = jax.vmap(invert)
    return invert(grams, jnp.broadcast_to(jnp.asarray(rows, grams.dtype), grams.shape[:-2]))[0]


def times(matrices: Array, vectors: Array) -> Array:
    """Each of (..., d, d) times its own one of (..., d), without a library call for each."""
    return (matrices * vectors[..., None, :]).sum(-1)
