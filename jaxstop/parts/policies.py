"""Policies: each gives every arm's probability for a batch of contexts."""

from dataclasses import field
from typing import Any

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxstop.base.checks import InputError, check_numbers
from jaxstop.base.component import Component
from jaxstop.data.statistics import Fit
from jaxstop.numerics import gaussian
from jaxstop.numerics.layout import UNROLL_LIMIT, computed_once, max_rows, sum_rows
from jaxstop.numerics.linalg import linear_forms, quadratic_forms
from jaxstop.parts.schedules import Schedule, check_schedule, value_at


class Policy(Component):
    """Subclass this and write :meth:`probabilities`. Warm-up and clipping are added for you."""

    clip: Schedule = field(default=0.0, kw_only=True)

    def probabilities(self, contexts: Array, fit: Fit, batch: Array) -> Array:
        """Every arm's probability, as (n, K), for contexts (n, d) in batch number ``batch``."""
        raise NotImplementedError(f"{type(self).__name__} must define probabilities()")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_schedule("clip", self.clip, at_least=0, at_most=0.5)

    def validate_for(self, arms: int | None, batches: int) -> None:
        """Check the settings that depend on the number of arms or the horizon."""
        try:
            check_schedule("clip", self.clip, batches, at_least=0, at_most=1 / (arms or 2) + 1e-12)
        except InputError as error:
            raise InputError(f"{error} (the limit is 1/K, with K = {arms or 2} arms)") from None


class UniformPolicy(Policy):
    """Every arm equally often: an ordinary randomised trial."""

    def probabilities(self, contexts: Array, fit: Fit, batch: Array) -> Array:
        return jnp.full((len(contexts), len(fit.counts)), 1 / len(fit.counts))


class EpsilonGreedy(Policy):
    """The best-looking arm, except for a share ``epsilon`` spread evenly over all arms."""

    epsilon: Schedule = 0.1

    def validate(self) -> None:
        check_schedule("epsilon", self.epsilon, at_least=0, at_most=1)

    def validate_for(self, arms: int | None, batches: int) -> None:
        super().validate_for(arms, batches)
        check_schedule("epsilon", self.epsilon, batches, at_least=0, at_most=1)

    def probabilities(self, contexts: Array, fit: Fit, batch: Array) -> Array:
        epsilon = value_at(self.epsilon, batch)
        best = _share_among_best(fit.predict(contexts).T)
        return ((1 - epsilon) * best + epsilon / len(best)).T


class UCB(Policy):
    """The arm with the largest xᵀβ̂ + c·√(xᵀG⁻¹x)."""

    c: Schedule = 1.0

    def validate(self) -> None:
        check_schedule("c", self.c, at_least=0)

    def validate_for(self, arms: int | None, batches: int) -> None:
        super().validate_for(arms, batches)
        check_schedule("c", self.c, batches, at_least=0)

    def probabilities(self, contexts: Array, fit: Fit, batch: Array) -> Array:
        bonus = value_at(self.c, batch) * jnp.sqrt(fit.leverage(contexts).T)
        return _share_among_best(fit.predict(contexts).T + bonus).T


class Thompson(Policy):
    """Each arm's chance of being best under N(β̂, σ²G⁻¹). Without ``sigma``, σ is estimated."""

    sigma: ArrayLike | list[float] | None = None

    def validate(self) -> None:
        if self.sigma is not None:
            check_numbers("sigma", self.sigma, above=0)

    def validate_for(self, arms: int | None, batches: int) -> None:
        super().validate_for(arms, batches)
        check_per_arm("the policy's sigma", self.sigma, arms)

    def probabilities(self, contexts: Array, fit: Fit, batch: Array) -> Array:
        inputs = (fit, fit.covariance(self.sigma), contexts)
        if len(fit.counts) > 2:
            return gaussian.best_probabilities(*computed_once(predictions, batch, *inputs)).T
        means, variances = predictions(*inputs)
        return gaussian.both_sides(means[0], variances[0]).T


def predictions(fit: Fit, covariance: Array, contexts: Array) -> tuple[Array, Array]:
    """Means and variances by arm and context. Two arms give one row: the second arm's lead."""
    coefficients = fit.coefficients
    if len(coefficients) == 2:
        coefficients = coefficients[1:] - coefficients[:1]
        covariance = covariance[1:] + covariance[:1]
    return linear_forms(coefficients, contexts.T), quadratic_forms(covariance, contexts.T)


def check_per_arm(name: str, value: Any, arms: int | None) -> None:
    shape = np.shape(value)
    if len(shape) > 1 or (shape and arms is not None and shape != (arms,)):
        raise InputError(
            f"{name} must be one number or one for each of {arms or 'the'} arms, got shape {shape}"
        )


def _share_among_best(scores: Array) -> Array:
    # Ties are split, so that the order of the arms never matters.
    best = (scores >= max_rows(scores)[None]).astype(scores.dtype)
    return best / sum_rows(best)[None]


def clip_probabilities(chances: Array, floor: Array) -> Array:
    """Raise arms (K, n) to ``floor``; the others give way in proportion to their excess."""
    if len(chances) == 2:
        return jnp.clip(chances, floor, 1 - floor)
    excess = jnp.maximum(chances - floor, 0)
    total = sum_rows(excess)
    return floor + excess * ((1 - len(chances) * floor) / jnp.where(total > 0, total, 1))[None]


def assignment_probabilities(policy: Policy, contexts: Array, fit: Fit, batch: Array) -> Array:
    """The probabilities that units are really assigned with, as (K, n).

    They are uniform until every arm has a fit, and NaN where the policy gives no distribution.
    """
    arms = len(fit.counts)
    chances = jnp.asarray(policy.probabilities(contexts, fit, batch), contexts.dtype)
    chex.assert_shape(chances, (len(contexts), arms))
    chances = chances.T
    proper = (jnp.abs(sum_rows(chances) - 1) < 1e-3) & (max_rows(-chances) < 1e-5)
    clipped = clip_probabilities(chances, value_at(policy.clip, batch))
    return jnp.where(fit.ready.all(), jnp.where(proper[None], clipped, jnp.nan), 1 / arms)


def choose_arms(chances: Array, uniforms: Array) -> Array:
    """0/1 assignments (K, n). NaN probabilities stay NaN, so that the run's status shows them."""
    arms = np.arange(len(chances))[:, None]
    lower: Any
    upper: Any
    if len(chances) > UNROLL_LIMIT:
        upper = jnp.cumsum(chances, 0)
        lower = jnp.roll(upper, 1, 0) * (arms > 0)
    else:
        # Broadcasting instead of stacking keeps all of this in one vectorised loop.
        lower, upper = (
            sum((arms + shift > arm) * row[None] for arm, row in enumerate(chances[:-1]))
            for shift in (0, 1)
        )
    chosen = (uniforms[None] >= lower) & ((uniforms[None] < upper) | (arms == len(chances) - 1))
    return jnp.where(jnp.isnan(upper), jnp.nan, chosen.astype(chances.dtype))
