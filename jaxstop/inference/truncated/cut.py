"""The paper's cut normal, and draws from it for one log or for every run under a ``vmap``."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxstop.inference.truncated.gibbs import swept
from jaxstop.inference.truncated.stop_region import StopRegion
from jaxstop.maths.linalg import einsum
from jaxstop.maths.random import Draws, Stream, key_words

CHAINS = 32
_PROPOSALS = 1024
_EXACT_ROUNDS = 32
_SPREADS = np.array([1.0] * _EXACT_ROUNDS + [0.5, 2, 2, 2, 0.1, 4, 4, 8, 16, 0])
"""Each round's scale of proposals. Those after the exact ones only search for a remote region."""
_LEAST_A_ROUND = 4
"""Where a round of proposals yields fewer draws than this, a Gibbs sweep costs less."""
_WARM_UP, _TO_PART = 300, 20
"""Sweeps for chains that start anywhere in the region, and for those that share an exact start."""


class Accepted(NamedTuple):
    """Proposals that lie in the region, in whitened coordinates."""

    points: Float[Array, "wanted K d"]
    found: Array  # how many there are; the rows beyond that are blank
    exact: Any  # whether they are independent draws from the truncated normal
    rounds: Array  # of proposals that it took


class CutNormal(NamedTuple):
    """N(``mean``, ``roots``·``roots``ᵀ) for each arm, restricted to ``region``."""

    mean: Float[Array, "K d"]
    roots: Float[Array, "K d d"]
    region: StopRegion

    def log_factor(self, points: Float[Array, "K d n"]) -> Float[Array, " n"]:
        """The log of what multiplies the normal's density, at whitened ``points``."""
        return jnp.where(self.region.contains(points), 0.0, -jnp.inf)

    def any_point(self) -> Float[Array, "K d"]:
        """A whitened point where the density is positive."""
        return self.accepted(jax.random.key(0))[0].points[0]

    def mass(self) -> Array:
        """The normal's share in the region, to about ± 0.002: 1 if too small to see, 0 if empty."""
        accepted, shares = jax.lax.map(self.accepted, jax.random.split(jax.random.key(0), 64))
        return jnp.where(shares.any(), shares.mean(), accepted.found.any().astype(float))

    def accepted(self, key: Array, wanted: int = 1) -> tuple[Accepted, Array]:
        """Rejection sampling for as long as it pays, and the normal's share in the region, if seen.

        An arm that the stop confines to a small radius R is proposed with s² = R²/d in place of 1.
        The target's density over the proposal's is then largest at that radius.
        """
        arms, terms = self.mean.shape
        scales = jnp.minimum(self.region.radii / terms**0.5, 1)
        lost = (1 - scales**2) / 2

        def goes_on(state: Accepted) -> Array:
            _, found, exact, rounds = state
            pays = (rounds < _EXACT_ROUNDS) | (exact & (found >= _LEAST_A_ROUND * rounds))
            return jnp.where(found == 0, rounds < len(_SPREADS), pays & (found < wanted))

        def propose(state: Accepted) -> Accepted:
            points, found, exact, rounds = state
            draws, searches = Draws(key_words(key), rounds), ~exact & (rounds >= _EXACT_ROUNDS)
            normals = draws.normal(Stream.BETA, arms, terms, _PROPOSALS)
            spread = jnp.where(searches, jnp.asarray(_SPREADS, float)[rounds], 1)
            fresh = spread * scales[:, None, None] * normals
            log_ratio = (lost[:, None] * ((normals.swapaxes(0, 1) ** 2).sum(0) - terms)).sum(0)
            passes = searches | (draws.uniform(Stream.RESAMPLING, _PROPOSALS) < jnp.exp(log_ratio))
            inside = passes & self.region.contains(fresh)
            counts = found + inside.cumsum(dtype=jnp.int32)
            places = jnp.where(inside, counts - 1, wanted)
            points = points.at[places].set(jnp.moveaxis(fresh, -1, 0), mode="drop")
            return Accepted(points, counts[-1], ~searches & (counts[-1] > 0), rounds + 1)

        nothing = Accepted(jnp.zeros((wanted, arms, terms)), jnp.int32(0), False, jnp.int32(0))
        accepted = jax.lax.while_loop(goes_on, propose, nothing)
        largest_ratio = jnp.exp(terms * (jnp.log(scales) + lost).sum())
        share = largest_ratio * accepted.found / accepted.rounds / _PROPOSALS
        return accepted, jnp.where(accepted.exact, share, 0)

    def sample(self, key: Array, length: int) -> tuple[Array, dict[str, Array]]:
        """Chains of β as (chains, ``length``, K, d), and diagnostics. NaN if none is found.

        Each chain takes exact draws while they last, and then Gibbs sweeps.
        """
        proposal_key, chain_key = jax.random.split(key)
        (points, found, exact, _), share = self.accepted(proposal_key, CHAINS * length)
        exact_steps = jnp.where(found == 0, length, jnp.where(exact, found // CHAINS, 0))

        def advance(last: Array, step: Array) -> tuple[Array, Array]:
            is_exact, warm_up = step < exact_steps, jnp.where(exact, _TO_PART, _WARM_UP)
            last = jnp.where(is_exact, points.reshape(length, *last.shape)[step], last)
            sweeps = jnp.where(is_exact, 0, jnp.where(step == 0, warm_up, 1))
            last = swept(self.region, last, jax.random.fold_in(chain_key, step), sweeps)
            return last, last

        starts = points[jnp.arange(CHAINS) % jnp.maximum(found, 1)]
        _, chains = jax.lax.scan(advance, starts, jnp.arange(length))
        draws = self.mean[None, None] + einsum("kij,nckj->cnki", self.roots, chains)
        return jnp.where(found == 0, jnp.nan, draws), {"allowed_share": share}
