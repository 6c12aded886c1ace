"""Problems: the worlds in which experiments are simulated."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.base.checks import InputError, check_choice, check_numbers, is_traced, listed
from jaxstop.base.component import Component, static
from jaxstop.data.log import MAX_ARMS, MAX_TERMS
from jaxstop.numerics.layout import sum_rows
from jaxstop.numerics.linalg import linear_forms
from jaxstop.numerics.random import Draws, Stream
from jaxstop.parts.policies import check_per_arm
from jaxstop.parts.problems import contexts as sources
from jaxstop.parts.problems import noise as noises

CONTEXTS = {"uniform": sources.UniformContexts, "gaussian": sources.GaussianContexts}
NOISES = {
    "gaussian": noises.GaussianNoise,
    "bernoulli": noises.BernoulliNoise,
    "student_t": noises.StudentT,
}


class Units(NamedTuple):
    """One batch of units before assignment."""

    columns: Array  # (d, n)
    potential_rewards: Any = None  # (K, n), where the world fixes them in advance


class World(Component):
    """What the experiment step asks of a problem."""

    arm_names: tuple[str, ...] = static(default=(), kw_only=True)
    term_names: tuple[str, ...] = static(default=(), kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, count in zip(("arm_names", "term_names"), self.shape, strict=True):
            names = tuple(str(label) for label in getattr(self, name))
            if names and not len(names) == len(set(names)) == count:
                raise InputError(f"{name} must be {count} different names, got {listed(names)}")
            object.__setattr__(self, name, names)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of arms and of terms."""
        arms, terms = np.shape(self.reference_beta)
        return arms, terms

    @property
    def reference_beta(self) -> Any:
        raise NotImplementedError

    @property
    def gaussian_sigma(self) -> Array | None:
        """Each arm's σ if the noise is Gaussian, which lets a batch's noise be drawn at once."""
        return None

    def scales(self) -> tuple[np.ndarray, float]:
        """Example contexts and the smallest σ, from which the precision is chosen."""
        raise NotImplementedError

    def draw_beta(self, draws: Draws) -> Array:
        return jnp.asarray(self.reference_beta, float)

    def draw_units(self, draws: Draws, count: int) -> Units:
        raise NotImplementedError

    def respond(
        self, draws: Draws, units: Units, assigned: Array, beta: Array
    ) -> tuple[Array, Array]:
        """Each unit's reward, and its residual from the mean that ``beta`` gives it."""
        raise NotImplementedError

    def regret_contexts(self, draws: Draws, count: int) -> Array:
        """Future contexts (d, count) on which a learned policy is judged."""
        raise NotImplementedError


class Problem(World):
    """A linear problem: arm a's mean reward at context x is xᵀ``beta[a]``.

    Args:
        beta: one row of coefficients for each arm.
        sigma: the noise's standard deviation; one number, or one for each arm.
        contexts: ``"uniform"`` or ``"gaussian"`` (each a leading 1, then independent terms), an
            array of rows to resample, or ``function(key, n)`` that returns (n, d).
        noise: ``"gaussian"``, ``"bernoulli"``, a :class:`StudentT`, or ``function(key, n)`` that
            returns n draws with mean 0, which ``sigma`` multiplies.
        prior: draws β afresh for each run. Either standard deviations around ``beta`` in any shape
            that broadcasts to it, or ``function(key)`` that returns (K, d).
    """

    beta: Any
    sigma: Any = 1.0
    contexts: Any = "uniform"
    noise: Any = "gaussian"
    prior: Any = None

    def validate(self) -> None:
        check_numbers("beta", self.beta)
        check_arms_and_terms("beta", np.shape(self.beta))
        arms, terms = self.shape
        check_numbers("sigma", self.sigma, above=0)
        check_per_arm("sigma", self.sigma, arms)
        object.__setattr__(self, "contexts", _as_contexts(self.contexts))
        object.__setattr__(self, "noise", _as_noise(self.noise))
        self.contexts.validate_for(terms)
        if callable(self.prior):
            sources.check_sampler("prior", self.prior, self.shape)
        elif self.prior is not None:
            check_numbers("prior", self.prior, at_least=0)
            if np.shape(self.prior) not in ((), (terms,), (1, terms), (arms, 1), self.shape):
                raise InputError(
                    f"prior has shape {np.shape(self.prior)}, which does not fit beta's "
                    f"{self.shape}"
                )
        if isinstance(self.noise, noises.BernoulliNoise) and not self.noise.clip_means:
            self._check_probabilities()

    def _check_probabilities(self) -> None:
        if is_traced((self.beta, self.contexts)):
            return
        low, high = self.contexts.mean_range(np.asarray(self.beta))
        if low < -1e-6 or high > 1 + 1e-6:
            raise InputError(
                f"Bernoulli rewards need means in [0, 1], but beta gives {low:g} to {high:g}"
            )

    def scales(self) -> tuple[np.ndarray, float]:
        return self.contexts.examples(self.shape[1]), float(np.min(self.sigma))

    @property
    def reference_beta(self) -> Any:
        return self.beta

    @property
    def gaussian_sigma(self) -> Array | None:
        return self._sigmas if isinstance(self.noise, noises.GaussianNoise) else None

    @property
    def _sigmas(self) -> Array:
        return jnp.broadcast_to(jnp.asarray(self.sigma, float), self.shape[:1])

    def draw_beta(self, draws: Draws) -> Array:
        if callable(self.prior):
            return jnp.asarray(self.prior(draws.key(Stream.BETA)), float)
        beta = super().draw_beta(draws)
        if self.prior is None:
            return beta
        spread = jnp.broadcast_to(self.prior, self.shape)
        return beta + spread * draws.few_normals(Stream.BETA, *self.shape)

    def draw_units(self, draws: Draws, count: int) -> Units:
        return Units(self.contexts.sample(draws, Stream.CONTEXTS, self.shape[1], count))

    def respond(
        self, draws: Draws, units: Units, assigned: Array, beta: Array
    ) -> tuple[Array, Array]:
        means = assigned_means(beta, units.columns, assigned)
        sigma = sum_rows(assigned * self._sigmas[:, None])
        residuals = self.noise.sample(draws, means, sigma, assigned)
        return self.noise.rewards(means, residuals), residuals

    def regret_contexts(self, draws: Draws, count: int) -> Array:
        columns: Array = self.contexts.spread_out(draws, self.shape[1], count)
        return columns


def assigned_means(beta: Array, columns: Array, assigned: Array) -> Array:
    return sum_rows(assigned * linear_forms(beta, columns))


def check_arms_and_terms(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] < 2 or shape[1] < 1:
        raise InputError(f"{name} needs a row for each of at least 2 arms, got shape {shape}")
    if shape[0] > MAX_ARMS or shape[1] > MAX_TERMS:
        raise InputError(
            f"{name} has {shape[0]} arms and {shape[1]} terms; the limits are {MAX_ARMS} and "
            f"{MAX_TERMS}"
        )


def _as_contexts(contexts: str | Callable[..., Array] | Any) -> sources.Contexts:
    if isinstance(contexts, sources.Contexts):
        return contexts
    if isinstance(contexts, str):
        check_choice("contexts", contexts, CONTEXTS)
        return CONTEXTS[contexts]()
    if callable(contexts):
        return sources.SampledContexts(contexts)
    return sources.ResampledContexts(
        contexts if isinstance(contexts, jax.Array) else np.asarray(contexts)
    )


def _as_noise(noise: str | Callable[..., Array] | noises.Noise) -> noises.Noise:
    if isinstance(noise, noises.Noise):
        return noise
    if callable(noise):
        return noises.SampledNoise(noise)
    check_choice("noise", noise, NOISES)
    return NOISES[noise]()
