"""A mixture of worlds, from which each reweighted run draws its own.

Worlds differ in β. They differ in σ too, since a rule that estimates it errs mostly when rewards
look too steady. That is likelier in an arm with few units, so they also multiply the arms' odds.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxstop.backend.estimating import is_binary_world
from jaxstop.base.checks import InputError
from jaxstop.base.component import Component, Numeric, fields_of
from jaxstop.core.design import Design
from jaxstop.core.problems.noise import BernoulliNoise, GaussianNoise, Sums
from jaxstop.core.problems.problem import Problem
from jaxstop.core.rules.base import names_winner
from jaxstop.maths.assignment import at_assigned
from jaxstop.maths.linalg import einsum, linear_forms
from jaxstop.maths.random import Draws, Stream


def checked_likelihood(design: Design, what: str) -> Problem:
    """The design's problem, if its likelihood in β is known and its rule can name a winner."""
    problem = design.world
    if not names_winner(design.stop):
        raise InputError(f"{what} is about false winners, but the design's rule names no winner")
    if not isinstance(problem, Problem):
        cause = "a trial's table or an environment of your own has none"
    elif not isinstance(problem.noise, GaussianNoise | BernoulliNoise):
        cause = "it is known only for gaussian or bernoulli noise"
    elif problem.mean is not None:
        cause = "a mean function hides how β enters it"
    elif problem.prior is not None:
        cause = "a prior gives each run another one: state the problem by its beta"
    elif problem.large_batch:
        cause = "the large-batch limit only approximates it: leave large_batch out"
    else:
        return problem
    raise InputError(f"{what} needs the likelihood of the rewards, and {cause}")


class Mixture(Component):
    """A prior of a few worlds, of which the first is the true one."""

    worlds: Float[Numeric, "M K d"]
    shares: Float[Numeric, " M"]
    odds: Float[Numeric, "M K"]  # factors on the policy's probabilities
    roots: Float[Numeric, "M K d d"]  # of the inverse of each arm's usual Gram matrix
    chances: Float[Numeric, "M strays K"]
    scales: Float[Numeric, "M strays K"]  # of each arm's σ
    spreads: Float[Numeric, "M strays K"]  # of a run's β around its world's, times the roots

    def drawn(self, key: Array) -> tuple[Array, Array, Array]:
        """A run's β, scales and odds."""
        place = (jax.random.uniform(key) >= jnp.cumsum(self.shares)[:-1]).sum()
        parts = self.worlds, self.roots, self.chances, self.scales, self.spreads
        beta, roots, chances, scales, spreads = (jnp.asarray(own)[place] for own in parts)
        lots = jax.random.uniform(jax.random.fold_in(key, 1), (1, len(beta)))
        own = (lots >= jnp.cumsum(chances, 0)[:-1]).sum(0), jnp.arange(len(beta))
        normals = jax.random.normal(jax.random.fold_in(key, 2), beta.shape)
        beta += spreads[own][:, None] * einsum("kij,kj->ki", roots, normals)
        return beta, scales[own], jnp.asarray(self.odds)[place]

    def of_run(self, draws: Draws) -> tuple[Array, Array, Array]:
        return self.drawn(Draws(draws.key, jnp.int32(0)).jax_key(Stream.BETA))

    def __call__(self, key: Array) -> Array:
        return self.drawn(key)[0]


class _ScaledNoise(GaussianNoise):
    mixture: Mixture

    def sample(self, draws: Draws, means: Array, sigma: Array, assigned: Array) -> Array:
        scales = at_assigned(self.mixture.of_run(draws)[1][:, None], assigned)
        return super().sample(draws, means, scales * sigma, assigned)

    def sample_sums(self, draws: Draws, means: Array, sigma: Array, counts: Array) -> Sums:
        return super().sample_sums(draws, means, self.mixture.of_run(draws)[1] * sigma, counts)


class _Steered(Problem):
    def steered(self, draws: Draws, probabilities: Array) -> Array:
        odds = self.prior.of_run(draws)[2][:, None] * probabilities
        return odds / odds.sum(0, keepdims=True)


class TiltedOdds(_Steered):
    """0/1 rewards, whose log odds move by as much as a run's β is off the true one.

    So every chance stays between 0 and 1, whatever the drift and the contexts.
    """

    @property
    def _is_linear(self) -> bool:
        return False

    def origin(self, beta: Array) -> Array:
        return super().origin(jnp.asarray(self.beta))

    def tilt(self, beta: Array, columns: Array, batch: Array) -> tuple[Array, Array]:
        """The true chances as (K, n), and what is added to their log odds."""
        truth = jnp.asarray(self.beta)
        means = linear_forms(self.origin(truth), columns)
        means += super().departures(truth, columns, batch)
        return jnp.clip(means, 0, 1), jnp.clip(linear_forms(beta - truth, columns), -15, 15)

    def departures(self, beta: Array, columns: Array, batch: Array) -> Array:
        chances, tilt = self.tilt(beta, columns, batch)
        added = chances * (1 - chances) * jnp.expm1(tilt) / (1 - chances + chances * jnp.exp(tilt))
        return super().departures(jnp.asarray(self.beta), columns, batch) + added


def tilted(design: Design, mixture: Mixture) -> Design:
    """``design``, with a world from ``mixture`` for each run."""
    settings = {own.name: getattr(design.world, own.name) for own in fields_of(design.world)}
    is_binary = is_binary_world(design.world)
    settings.update(
        prior=mixture, noise=BernoulliNoise(True) if is_binary else _ScaledNoise(mixture)
    )
    return design.replace(problem=(TiltedOdds if is_binary else _Steered)(**settings))
