"""A few quantiles of many numbers. They are bisected, since XLA sorts slowly on a CPU."""

import jax.numpy as jnp
from jax import Array

from jaxstop.maths import meshes


def quantiles(values: Array, shares: Array) -> Array:
    """``jnp.quantile`` of a vector of finite numbers; NaN if any of them is."""
    places = shares * (len(values) - 1)
    ranks = jnp.floor(places) + 1

    def middle(low: Array, high: Array) -> Array:
        return low / 2 + high / 2

    def is_open(state: tuple[Array, Array, Array]) -> Array:
        low, high, count = state
        return ((count > ranks) & (low < middle(low, high)) & (middle(low, high) < high)).any()

    def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, count = state
        cut = middle(low, high)
        below = (values[None] <= cut[:, None]).sum(1, dtype=values.dtype)
        enough = below >= ranks
        return (
            jnp.where(enough, low, cut),
            jnp.where(enough, cut, high),
            jnp.where(enough, below, count),
        )

    ones, least = jnp.ones_like(places), values.min()
    start = ones * (least - jnp.abs(least) - 1), ones * values.max(), ones * len(values)
    _, high, count = meshes.while_loop(is_open, halve, start)
    lower = jnp.where(values[None] <= high[:, None], values[None], -jnp.inf).max(1)
    upper = jnp.where(values[None] > high[:, None], values[None], jnp.inf).min(1)
    upper = jnp.where((count > ranks) | (ranks == len(values)), lower, upper)
    return jnp.where(jnp.isnan(least), jnp.nan, lower + (places - ranks + 1) * (upper - lower))
