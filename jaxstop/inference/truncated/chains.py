"""Draws of β from the truncated normal, for one log or for every run under a ``vmap``."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.inference.truncated.stop_region import StopRegion, standard_normal
from jaxstop.numerics.layout import einsum

CHAINS = 32
_PROPOSALS = 1024
_EXACT_ROUNDS = 32
_SPREADS = np.array([1.0] * _EXACT_ROUNDS + [0.5, 2, 2, 2, 0.1, 4, 4, 8, 16, 0])
"""Each round's scale of proposals. Those after the exact ones only search for a remote region."""
_WARM_UP, _TO_PART = 300, 20
"""Sweeps for chains that start anywhere in the region, and for those that share an exact start."""
_LEAST_SHARE = 0.1
"""Below this share of the normal, fresh draws miss the region too often, and chains need sweeps."""


class Starts(NamedTuple):
    points: Array  # (chains, K, d), in whitened coordinates
    found: Array  # how many different ones they are
    share: Array  # of the normal that the region holds; 0 if no exact draw met it


class CutNormal(NamedTuple):
    """N(``mean``, ``roots``·``roots``ᵀ) for each arm, restricted to ``region``."""

    mean: Array  # (K, d)
    roots: Array  # (K, d, d)
    region: StopRegion

    def starts(self, key: Array) -> Starts:
        def wanted(state: tuple[Array, Starts]) -> Array:
            number, starts = state
            enough = jnp.where(number < _EXACT_ROUNDS, CHAINS, 1)
            return (starts.found < enough) & (number < len(_SPREADS))

        def propose(state: tuple[Array, Starts]) -> tuple[Array, Starts]:
            number, (points, found, share) = state
            shape, spread = (_PROPOSALS, *self.mean.shape), jnp.asarray(_SPREADS, float)[number]
            fresh = spread * standard_normal(jax.random.fold_in(key, number), shape)
            inside = jax.lax.map(self.region.contains, fresh, batch_size=256)
            places = jnp.where(inside, found + inside.cumsum() - 1, CHAINS)
            found += inside.sum(dtype=jnp.int32)
            share = jnp.where(number < _EXACT_ROUNDS, found / (number + 1) / _PROPOSALS, share)
            return number + 1, Starts(points.at[places].set(fresh, mode="drop"), found, share)

        nothing = Starts(jnp.zeros((CHAINS, *self.mean.shape)), jnp.int32(0), jnp.zeros(()))
        starts: Starts = jax.lax.while_loop(wanted, propose, (jnp.int32(0), nothing))[1]
        repeated = starts.points[jnp.arange(CHAINS) % jnp.maximum(starts.found, 1)]
        return starts._replace(points=repeated)

    def sample(self, key: Array, length: int) -> tuple[Array, Starts]:
        """Chains of β as (chains, ``length``, K, d). They are NaN if no allowed β is found."""
        from jaxstop.inference.truncated.gibbs import sample_chains  # NumPyro is slow to load.

        start_key, chain_key = jax.random.split(key)
        starts = self.starts(start_key)
        # A chain that starts from an exact draw of its own has nothing to forget.
        is_exact, is_empty = (starts.share > 0) & (starts.found >= CHAINS), starts.found == 0
        sweeps = (starts.share < _LEAST_SHARE) & ~is_empty
        warm_up = jnp.where(is_exact | is_empty, 0, jnp.where(starts.share > 0, _TO_PART, _WARM_UP))
        keys = jax.random.split(chain_key, CHAINS)
        points = sample_chains(self.region, sweeps, warm_up, length, keys, starts.points)
        draws = self.mean[None, None] + einsum("kij,cnkj->cnki", self.roots, points)
        return jnp.where(is_empty, jnp.nan, draws), starts
