"""Best-arm identification at a fixed confidence.

The proved threshold bounds the log likelihood ratio at the truth, at all looks at once.
Let Q = Σ ‖β̂ − β‖²_G/(2σ²) over the arms concerned, which have k coefficients in all. A leader that
is more than ε behind has a statistic of at most Q. Mixing the likelihood over a flat prior makes
exp(Q)/√det G a supermartingale (Robbins and Siegmund 1970), and 2Q starts as χ² on k, whose tail
Laurent and Massart (2000) bound. So, but for a probability e^−ℓ, at every look

    Q ≤ T = k/2 + √(kℓ) + ℓ + ½·log(det G / det G at the start).

An unknown σ with ν degrees of freedom is mixed over dσ/σ. It adds 2 to k and ½·log(ν/ν at the
start) + 1/6 to T, which then bounds Σ ν/2·log(1 + 2·Q̂/ν), where Q̂ has σ̂ for σ. By concavity T
also bounds Q̂ itself, once σ̂² is raised by the factor (exp(2T/ν) − 1)/(2T/ν).
"""

import math
from dataclasses import field
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxstop.base.checks import InputError
from jaxstop.core.rules.base import Progress
from jaxstop.core.rules.online import NoiseRule, is_known
from jaxstop.core.settings import choice, number
from jaxstop.maths.bernoulli import log_likelihood_ratio
from jaxstop.maths.gaussian import at_least
from jaxstop.maths.linalg import einsum
from jaxstop.maths.statistics import Fit, Sigma
from jaxstop.maths.structured import SharedFit

_SETTLED = 1e12
"""The statistic against an arm that is no rival."""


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


class GLR(NoiseRule):
    """Chernoff's rule: stop, and name the leader, once no rival can be more than ε better.

    The statistic is the least (lead + ε)²/(2·variance of the lead) over the rivals and the recent
    contexts. For 0/1 rewards without contexts it is the log likelihood ratio itself. See Garivier
    and Kaufmann (2016), *Optimal best arm identification with fixed confidence*.

    Args:
        delta: the largest probability of a false winner.
        epsilon: an arm within this of the best is no false winner. Tied arms need it above 0.
        threshold: ``"proved"`` holds at all looks at once. ``"practical"`` is ln((ln N + 1)/δ),
            which papers simulate and nobody has proved.

    >>> import jaxstop as js
    >>> js.GLR(delta=0.05, epsilon=0.1).right_winners([0, 0.95, 1]).tolist()
    [False, True, True]
    """

    delta: float = field(metadata=number(above=0, below=1))
    epsilon: float = field(default=0.0, metadata=number(at_least=0))
    threshold: str = field(default="proved", metadata=choice("proved", "practical"))

    contexts_needed: ClassVar[int] = 100
    by_context: ClassVar[bool] = True
    fires_above: ClassVar[bool] = True

    def _check_under_ridge(self) -> None:
        if self.threshold == "proved":
            raise InputError(
                "GLR's proved threshold does not hold under a ridge, whose bias can pass for a "
                'lead: leave the ridge out, or do without the proof by threshold="practical"'
            )

    def applies(self, progress: Progress) -> Array:
        # The proof starts at the last look that no reward has influenced.
        return progress.fit.is_ready()

    def initial_state(self, arms: int, terms: int) -> Start | None:
        return Start.unknown(arms) if self.threshold == "proved" else None

    def next_state(self, state: Start, progress: Progress) -> Start:
        return state.or_now(progress.fit, self.sigma)

    def compare(self, progress: Progress) -> tuple[ArrayLike, ArrayLike]:
        threshold, sigma = self._threshold_and_sigma(progress)
        ratios = self._ratios(progress, progress.contexts, sigma)
        statistic = jnp.where(progress.context_weights[:, None] > 0, ratios, _SETTLED).min()
        statistic = jnp.where(self._usable(progress.fit), statistic, 0)
        if progress.binary is None or is_known(self.sigma) or progress.contexts.shape[1] > 1:
            return statistic, threshold
        are_rates = progress.binary & _holds_plain_means(progress)
        if self.threshold == "proved":
            for_rates = _threshold_for_rates(progress.fit, self.delta)
            threshold = jnp.where(are_rates, for_rates, threshold)
        return jnp.where(are_rates, self._ratio_of_rates(progress), statistic), threshold

    def winner(self, progress: Progress) -> ArrayLike:
        """The leader. Where the arms cross, only if its lead holds on average over contexts too."""
        leaders = progress.fit.predict(progress.contexts).argmax(1)
        weights = progress.context_weights
        first = leaders[weights.argmax()]
        leads_everywhere = ((leaders == first) | (weights == 0)).all()
        average, leader, variances = _average_context(progress)
        threshold, sigma = self._threshold_and_sigma(progress)
        holds = self._ratios(progress, average[None], sigma, variances[None]).min() >= threshold
        return jnp.where(leads_everywhere, first, jnp.where(holds, leader, -1))

    def right_winners(self, means: Array) -> Array:
        means = jnp.asarray(means)
        rounding = 8 * jnp.finfo(means.dtype).eps * jnp.abs(means).max()
        return means >= means.max() - self.epsilon - rounding

    def _threshold_and_sigma(self, progress: Progress) -> tuple[Array, Sigma]:
        if self.threshold == "proved":
            return _proved(progress, self.delta, self.sigma)
        units = at_least(progress.fit.counts.sum(), 1)
        return jnp.log((jnp.log(units) + 1) / self.delta), self.sigma

    def _ratios(
        self, progress: Progress, contexts: Array, sigma: Sigma, more: ArrayLike = 0
    ) -> Array:
        """Each context's leader against each arm, as (n, K), with ``more`` added to variances."""
        means = progress.fit.predict(contexts)
        variances = progress.fit.difference_variance(contexts, means.argmax(1), sigma) + more
        is_rival = progress.open_arms[None] & (variances > 1e-24)
        leads = jnp.where(is_rival, means.max(1, keepdims=True) - means, 0) + self.epsilon
        z = leads * jax.lax.rsqrt(jnp.where(is_rival, variances, 1))
        return jnp.where(is_rival, jnp.minimum(z, math.sqrt(_SETTLED)) ** 2 / 2, _SETTLED)

    def _ratio_of_rates(self, progress: Progress) -> Array:
        means, counts = progress.fit.coefficients[:, 0], progress.fit.counts
        leader, means = means.argmax(), jnp.where(progress.open_arms, means, 0)
        rates = jnp.clip(means + (means.min() < 0), 0, 1)  # Negated, they count the failures.
        ratios = log_likelihood_ratio(rates[leader], counts[leader], rates, counts, self.epsilon)
        is_rival = progress.open_arms & (jnp.arange(len(rates)) != leader)
        return jnp.where(is_rival, ratios, _SETTLED).min()


def _average_context(progress: Progress) -> tuple[Array, Array, Array]:
    """Its estimate, the leader there, and the variance that its own error adds to each lead."""
    fit, recent = progress.fit, einsum("n,ni->i", progress.context_weights, progress.contexts)
    units = at_least(fit.counts.sum(), 1)
    moments = fit.gram.sum(0) / units
    # Only with an intercept do the Gram matrices hold the sum of all contexts.
    has_intercept = jnp.abs(moments[0, 0] - 1) + jnp.abs(recent[0] - 1) < 1e-4
    average = jnp.where(has_intercept, moments[0], recent)
    leader = fit.predict(average[None]).argmax()
    gaps = (fit.coefficients - fit.coefficients[leader][None]) * progress.open_arms[:, None]
    scatter = einsum("ki,ij,kj->k", gaps, moments - jnp.outer(average, average), gaps)
    rows = jnp.where(has_intercept, units, jnp.minimum(units, GLR.contexts_needed))
    return average, leader, jnp.maximum(scatter, 0) / rows


def _holds_plain_means(progress: Progress) -> Array:
    """Whether the fit is each arm's mean reward, without a context, a model or a design effect."""
    fit = progress.fit
    is_plain = jnp.abs(fit.inverse_gram[:, 0, 0] * fit.counts - 1) < 1e-5
    is_one = (progress.contexts[:, 0] == 1) | (progress.context_weights == 0)
    return (is_plain | ~progress.open_arms).all() & is_one.all()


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


def _threshold_for_rates(fit: Fit, delta: ArrayLike) -> Array:
    """For the likelihood ratio of 0/1 rewards, from Krichevsky and Trofimov's mixture.

    Each of two arms pays log(2√n), and the K − 1 wrong arms share δ (Garivier and Kaufmann 2016).
    """
    return jnp.log(2 * (len(fit.counts) - 1) * at_least(fit.counts.sum(), 1) / delta)


def _proved(progress: Progress, delta: ArrayLike, sigma: Sigma) -> tuple[Array, Sigma]:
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
