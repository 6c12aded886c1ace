"""A NumPyro kernel for a standard normal times a bounded weight."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float
from numpyro.infer import MCMC
from numpyro.infer.mcmc import MCMCKernel

_MOVES_A_DRAW, _WARM_UP = 8, 8


class Chains(NamedTuple):
    points: Float[Array, "K d chains"]
    log_weights: Float[Array, " chains"]
    rng_key: Array


class CrankNicolson(MCMCKernel):
    """Metropolis moves that keep the normal, so that only the weight decides (Cotter et al. 2013).

    Each move turns by a random angle towards a fresh draw. Nothing needs tuning.
    """

    def __init__(self, log_weight: Callable[[Array], Array]) -> None:
        self.log_weight = log_weight

    @property
    def sample_field(self) -> str:
        return "points"

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Array, *_: object, **__: object
    ) -> Chains:
        return Chains(init_params, self.log_weight(init_params), rng_key)

    def sample(self, state: Chains, *_: object, **__: object) -> Chains:
        def move(chains: Chains, drawn: tuple[Array, Array]) -> tuple[Chains, None]:
            fresh, (turn, test) = drawn
            kept = turn[None, None]
            points = kept * chains.points + jnp.sqrt(1 - kept**2) * fresh
            log_weights = self.log_weight(points)
            accepts = jnp.log(test) < log_weights - chains.log_weights
            return chains._replace(
                points=jnp.where(accepts[None, None], points, chains.points),
                log_weights=jnp.where(accepts, log_weights, chains.log_weights),
            ), None

        key, normal_key, uniform_key = jax.random.split(state.rng_key, 3)
        normals = jax.random.normal(normal_key, (_MOVES_A_DRAW, *state.points.shape))
        uniforms = jax.random.uniform(uniform_key, (_MOVES_A_DRAW, 2, len(state.log_weights)))
        return jax.lax.scan(move, state._replace(rng_key=key), (normals, uniforms))[0]


def sample_chains(
    log_weight: Callable[[Array], Array], starts: Array, key: Array, length: int
) -> Float[Array, "length K d chains"]:
    """``starts`` should be nearly right already, as the warm-up only parts equal ones."""
    kernel = CrankNicolson(log_weight)
    mcmc = MCMC(kernel, num_warmup=_WARM_UP, num_samples=length, progress_bar=False)
    mcmc.run(key, init_params=starts)
    return jnp.asarray(mcmc.get_samples())
