"""The posterior given the stop: the normal around the fit, divided by the chance of that stop."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxstop.inference.truncated.cut import CHAINS, CutNormal
from jaxstop.inference.truncated.stop_chance import StopChance
from jaxstop.maths.linalg import einsum

_WIDER = 1.3
"""Proposals are this much wider than the normal, so that they reach the posterior's tails."""
_STARTS, _FOR_MASS = 1024, 2**16


class DividedNormal(NamedTuple):
    """N(``mean``, ``roots``·``roots``ᵀ) for each arm, over ``chance``."""

    mean: Float[Array, "K d"]
    roots: Float[Array, "K d d"]
    chance: StopChance

    def log_factor(self, points: Float[Array, "K d n"]) -> Float[Array, " n"]:
        """The log of what multiplies the normal's density, at whitened ``points``."""
        return -self.chance.log_at(points)

    def any_point(self) -> Float[Array, "K d"]:
        """A whitened point where the density is positive."""
        return jnp.zeros_like(self.mean)

    def _log_weight(self, normals: Array) -> Array:
        """The log of the density over the proposals', at ``_WIDER`` times these ``normals``."""
        narrowing = (1 - _WIDER**2) / 2 * (normals**2).sum((0, 1))
        return self.log_factor(_WIDER * normals) + narrowing + self.mean.size * jnp.log(_WIDER)

    def mass(self) -> Array:
        """The factor's mean under the normal, or 0 if the reruns left it unknown."""
        normals = jax.random.normal(jax.random.key(0), (*self.mean.shape, _FOR_MASS))
        return jnp.where(self.chance.is_known, jnp.exp(self._log_weight(normals)).mean(), 0)

    def sample(self, key: Array, length: int) -> tuple[Array, dict[str, Array]]:
        """Chains of β as (chains, ``length``, K, d), and diagnostics. NaN if it is unknown."""
        from jaxstop.inference.truncated.metropolis import CrankNicolson  # Slow to load.

        proposal_key, start_key, chain_key = jax.random.split(key, 3)
        normals = jax.random.normal(proposal_key, (*self.mean.shape, _STARTS))
        starts = jax.random.categorical(start_key, self._log_weight(normals), shape=(CHAINS,))
        chains = CrankNicolson(self._log_weight).draw(chain_key, normals[..., starts], length)
        draws = self.mean[None, None] + einsum("kij,nkjc->cnki", self.roots, _WIDER * chains)
        at_fit = jnp.exp(self.chance.log_at(self.any_point()[..., None])[0])
        diagnostics = {"stop_chance": at_fit, "reruns_alike": self.chance.alike}
        return jnp.where(self.chance.is_known, draws, jnp.nan), diagnostics


Normal = CutNormal | DividedNormal
"""β given the stop, as the paper prints it or repaired."""
