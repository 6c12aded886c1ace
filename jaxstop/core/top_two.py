"""Policies that look for the best arm, and do not mind what that costs on the way."""

from dataclasses import field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxstop.core.policies import PosteriorPolicy, chance_of_best
from jaxstop.core.settings import number
from jaxstop.maths.statistics import Fit


def _of_rivals(log_best: Array) -> Array:
    """From (n, K) to (n, K, K), in which row j leaves out arm j."""
    itself = jnp.eye(log_best.shape[1], dtype=bool)
    return jnp.where(itself[None], -jnp.inf, log_best[:, None])


class TopTwo(PosteriorPolicy):
    """Top-two Thompson sampling (Russo 2016, *Simple Bayesian algorithms for best arm
    identification*).

    It draws a leader by its probability of being the best, and a challenger likewise from the rest.

    Args:
        leader_share: how often the leader gets the unit. ``"adaptive"`` gives it to each of the two
            in proportion to the variance of its estimate (You, Qin, Wang and Yang 2023).
        sigma: the noise's standard deviation. Without it, σ is estimated.

    >>> import jaxstop as js
    >>> js.TopTwo(leader_share=0.4).leader_share
    0.4
    """

    leader_share: Any = field(default=0.5, metadata=number("", ["adaptive"], at_least=0, at_most=1))

    by_context: ClassVar[bool] = True

    def probabilities(self, contexts: Array, fit: Fit, batch: Array) -> Array:
        log_best = chance_of_best(fit, contexts, self.sigma, log=True)
        pairs = jnp.exp(log_best)[..., None] * jax.nn.softmax(_of_rivals(log_best), 2)
        if isinstance(share := self.leader_share, str):
            variances = fit.leverage(contexts) * fit.noise_variance(self.sigma)[None] + 1e-18
            share = variances[..., None] / (variances[..., None] + variances[:, None])
        return (share * pairs).sum(2) + ((1 - share) * pairs).sum(1)


class ExplorationSampling(PosteriorPolicy):
    """Shares in proportion to q·(1 − q), where q is an arm's probability of being the best.

    It is from Kasy and Sautmann (2021), *Adaptive treatment assignment in experiments for policy
    choice*. Without ``sigma``, σ is estimated.

    >>> import jaxstop as js
    >>> js.ExplorationSampling(sigma=0.5, clip=0.01).sigma
    0.5
    """

    by_context: ClassVar[bool] = True

    def probabilities(self, contexts: Array, fit: Fit, batch: Array) -> Array:
        log_best = chance_of_best(fit, contexts, self.sigma, log=True)
        return jax.nn.softmax(log_best + jax.nn.logsumexp(_of_rivals(log_best), 2), 1)
