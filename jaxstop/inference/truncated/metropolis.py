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

    sample_field = "points"

    def __init__(self, log_weight: Callable[[Array], Array]) -> None:
        self.log_weight = log_weight

    def init(self, key: Array, _: int, starts: Array, *__: object, **___: object) -> Chains:
        return Chains(starts, self.log_weight(starts), key)

    def sample(self, state: Chains, *_: object, **__: object) -> Chains:
        def move(old: Chains, drawn: tuple[Array, Array]) -> tuple[Chains, None]:
            fresh, (turn, test) = drawn
            points = turn[None, None] * old.points + jnp.sqrt(1 - turn**2)[None, None] * fresh
            log_weights = self.log_weight(points)
            accepts = jnp.log(test) < log_weights - old.log_weights
            points = jnp.where(accepts[None, None], points, old.points)
            return Chains(points, jnp.where(accepts, log_weights, old.log_weights), key), None

        key, normal_key, uniform_key = jax.random.split(state.rng_key, 3)
        normals = jax.random.normal(normal_key, (_MOVES_A_DRAW, *state.points.shape))
        uniforms = jax.random.uniform(uniform_key, (_MOVES_A_DRAW, 2, len(state.log_weights)))
        return jax.lax.scan(move, state, (normals, uniforms))[0]

    def draw(self, key: Array, starts: Array, length: int) -> Float[Array, "length K d chains"]:
        """``starts`` should be nearly right already, as the warm-up only parts equal ones."""
        mcmc = MCMC(self, num_warmup=_WARM_UP, num_samples=length, progress_bar=False)
        mcmc.run(key, init_params=starts)
        return jnp.asarray(mcmc.get_samples())
