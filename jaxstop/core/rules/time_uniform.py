"""A bound on the log likelihood ratio at the truth that holds at all looks at once.

Let Q = Σ ‖β̂ − β‖²_G/(2σ²) over the arms concerned, which have k coefficients in all. A leader that
is more than ε behind has a statistic of at most Q. Mixing the likelihood over a flat prior makes
exp(Q)/√det G a supermartingale (Robbins and Siegmund 1970), and 2Q starts as χ² on k, whose tail
Laurent and Massart (2000) bound. So, but for a probability e^−ℓ, at every look

    Q ≤ T = k/2 + √(kℓ) + ℓ + ½·log(det G / det G at the start).

An unknown σ with ν degrees of freedom is mixed over dσ/σ. It adds 2 to k and ½·log(ν/ν at the
start) + 1/6 to T, which then bounds Σ ν/2·log(1 + 2·Q̂/ν), where Q̂ has σ̂ for σ. By concavity T
also bounds Q̂ itself, once σ̂² is raised by the factor (exp(2T/ν) − 1)/(2T/ν).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxstop.core.rules.base import Progress
from jaxstop.core.rules.online import is_known
from jaxstop.maths.gaussian import at_least
from jaxstop.maths.linalg import einsum
from jaxstop.maths.statistics import Fit, Sigma
from jaxstop.maths.structured import SharedFit


class Start(NamedTuple):
    """The first look at which all arms had a fit. What they have in common is split evenly."""

    is_set: Array
    information: Float[Array, " K"]  # log det G
    freedom: Float[Array, " K"]  # log ν

    @classmethod
    def unknown(cls, arms: int) -> "Start":
        return cls(jnp.array(False), jnp.zeros(arms), jnp.zeros(arms))

    def or_now(self, fit: Fit, sigma: Sigma) -> "Start":
        now = Start(jnp.array(True), _information(fit), _log_freedom(fit, sigma))
        return Start(*jax.tree.map(lambda old, new: jnp.where(self.is_set, old, new), self, now))


def _has_one_sigma(fit: Fit, sigma: object) -> bool:
    return isinstance(fit, SharedFit) or isinstance(sigma, str)


def _freedom(fit: Fit, sigma: Sigma) -> Array:
    freedom = fit.degrees_of_freedom()
    return at_least(jnp.where(_has_one_sigma(fit, sigma), freedom.sum(), freedom), 1)


def _log_freedom(fit: Fit, sigma: Sigma) -> Array:
    return jnp.log(_freedom(fit, sigma)) / (len(fit.counts) if _has_one_sigma(fit, sigma) else 1)


def _information(fit: Fit) -> Array:
    """Each arm's log det G, up to a constant. It is 0 for an arm that is closed or has no fit."""
    covariances, arms = fit.inverse_gram, len(fit.counts)
    if isinstance(fit, SharedFit):
        covariances = einsum("kip,kiq->pq", fit.root, fit.root)[None]
    identity = jnp.eye(covariances.shape[1])[None]
    covariances = jnp.where(covariances[:, :1, :1] > 0, covariances, identity)
    if covariances.shape[1] == 1:
        volumes = jnp.log(covariances[:, 0, 0])
    else:
        volumes = jnp.linalg.slogdet(covariances)[1]
    return jnp.broadcast_to(-volumes * (len(volumes) / arms), (arms,))


def threshold_for_rates(fit: Fit, delta: ArrayLike) -> Array:
    """For the likelihood ratio of 0/1 rewards, from Krichevsky and Trofimov's mixture.

    Each of two arms pays log(2√n), and the K − 1 wrong arms share δ (Garivier and Kaufmann 2016).
    """
    return jnp.log(2 * (len(fit.counts) - 1) * at_least(fit.counts.sum(), 1) / delta)


def threshold_and_sigma(progress: Progress, delta: ArrayLike, sigma: Sigma) -> tuple[Array, Sigma]:
    """T, and the σ that goes with it: the known one, ½ for 0/1 rewards, or a raised estimate."""
    fit, start = progress.fit, progress.state
    arms, terms = fit.coefficients.shape
    is_shared, together = isinstance(fit, SharedFit), _has_one_sigma(fit, sigma)
    estimated = not is_known(sigma) and (progress.binary is None or ~progress.binary)
    growth = _information(fit) - start.information
    growth += estimated * (_log_freedom(fit, sigma) - start.freedom)
    growth = jnp.where(progress.open_arms | together, jnp.maximum(growth, 0), 0)
    # Arms with a σ each are judged in pairs, and δ is divided among those.
    sigmas, pairs = (1, 1) if together else (2, arms * (arms - 1) // 2)
    coefficients = fit.root.shape[2] if is_shared else terms * (arms if together else 2)  # type: ignore[attr-defined]
    k, surprise = coefficients + 2.0 * sigmas * estimated, jnp.log(pairs / delta)
    grown = (growth if together else jax.lax.top_k(growth, 2)[0]).sum()
    threshold = k / 2 + jnp.sqrt(k * surprise) + surprise + grown / 2 + estimated * sigmas / 6
    if is_known(sigma):
        return threshold, sigma
    rate = jnp.minimum(2 * threshold / _freedom(fit, sigma), 30)
    raised = fit.noise_variance(sigma) * jnp.expm1(rate) / rate
    spreads = jnp.sqrt(at_least(jnp.where(estimated, raised, 0.25), 1e-24))
    return threshold, spreads[0] if is_shared else spreads
