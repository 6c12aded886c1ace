"""Rules that look at the data: the paper's two on variance, and one on expected regret."""

from dataclasses import field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxstop.core.rules.base import Progress, Rule
from jaxstop.core.schedules import by_batch, value_at
from jaxstop.core.settings import choice, number
from jaxstop.maths import correlated, gaussian
from jaxstop.maths.linalg import einsum, norm_is_under
from jaxstop.maths.statistics import NORMS, Fit, Sigma
from jaxstop.maths.structured import SharedFit

_SIGMA = number("arms", ["pooled"], above=0)


def check_sigma(sigma: object) -> None:
    """``sigma`` is None (each arm's estimate), ``"pooled"``, or the known value."""
    if sigma is not None:
        _SIGMA["check"]("sigma", sigma, {})


def is_known(sigma: object) -> bool:
    return not (sigma is None or isinstance(sigma, str))


class NoiseRule(Rule):
    """A rule that needs σ: each arm's estimate by default, ``"pooled"``, or a known value."""

    sigma: Any = field(default=None, kw_only=True, metadata=_SIGMA)

    def _usable(self, fit: Fit) -> Array:
        return fit.is_ready(with_noise=not is_known(self.sigma))

    def applies(self, progress: Progress) -> Array:
        return self._usable(progress.fit)


class VarianceRule(NoiseRule):
    """A rule on ‖S‖, where S = G⁻¹·RSS/N. ``scale="paper"`` uses n·S, as the paper prints it."""

    norm: str = field(default="spectral", kw_only=True, metadata=choice(*NORMS))
    scale: str = field(default="variance", kw_only=True, metadata=choice("variance", "paper"))

    def _size(self, fit: Fit) -> Array:
        return fit.inverse_gram_norm(self.norm) * fit.noise_variance(self.sigma, ddof=False)

    def _factor(self, batch_size: ArrayLike) -> ArrayLike:
        return batch_size if self.scale == "paper" else 1.0


class Threshold(VarianceRule):
    """Stop once every arm's ‖S‖ is at most ``k``, so that √k bounds every standard error.

    S = G⁻¹·RSS/N estimates the covariance of an arm's coefficients. The rule is from
    Cui (2025), *Early Stopping in Contextual Bandits and Inferences*. ``k`` may list a value for
    each batch.

    >>> import jaxstop as js
    >>> js.Threshold(k=0.1**2, sigma="pooled").norm
    'spectral'
    """

    k: Any = field(metadata=by_batch(may_be_formula=False, above=0))

    def compare(self, progress: Progress) -> tuple[ArrayLike, ArrayLike]:
        size = self._size(progress.fit) * self._factor(progress.batch_size)
        return size, value_at(self.k, progress.batch)

    def _passes(self, progress: Progress) -> Array | None:
        """A bound on the spectral norm is tested without the cost of finding the norm."""
        if self.norm != "spectral" or type(self).compare is not Threshold.compare:
            return None
        fit = jax.lax.stop_gradient(progress.fit)
        variance = fit.noise_variance(self.sigma, ddof=False) * self._factor(progress.batch_size)
        limits = jax.lax.stop_gradient(value_at(self.k, progress.batch) / variance)
        return jax.vmap(norm_is_under)(fit.inverse_gram, limits)


class OpportunityCost(VarianceRule):
    """Stop once the latest batch lowered no arm's ‖S‖ by more than ``c_prime``.

    S is as for :class:`Threshold`. The rule is from Cui (2025).

    >>> import jaxstop as js
    >>> js.OpportunityCost(c_prime=0.001, patience=2).patience
    2
    """

    c_prime: float = field(metadata=number(above=0))

    def applies(self, progress: Progress) -> Array:
        return self._usable(progress.fit) & self._usable(progress.previous_fit)

    def compare(self, progress: Progress) -> tuple[ArrayLike, ArrayLike]:
        fall = self._size(progress.previous_fit) - self._size(progress.fit)
        return fall * self._factor(progress.batch_size), self.c_prime

    def margin(self, statistic: Array, threshold: Array) -> Array:
        # The statistic can be negative. This is its logarithm when large, and linear near 0.
        return jnp.arcsinh(2.0) - jnp.arcsinh(2 * statistic / threshold)


class ExpectedRegret(NoiseRule):
    """Stop once the expected regret of acting on the current fit is at most ``r``·t^``growth``.

    At a context x it is E[maxₐ xᵀβₐ] − maxₐ xᵀβ̂ₐ, where βₐ is N(β̂ₐ, σₐ²·Gₐ⁻¹): the expected value
    of perfect information.

    The regret is averaged over the latest batch's contexts, or over the latest few batches when
    they have fewer than 100 units. ``r`` may list a value for each batch.

    >>> import jaxstop as js
    >>> js.ExpectedRegret(r=0.003).replace(growth=0.5).growth
    0.5
    """

    r: Any = field(metadata=by_batch(may_be_formula=False, above=0))
    growth: float = field(default=0.0, metadata=number())

    contexts_needed: ClassVar[int] = 100
    by_context: ClassVar[bool] = True

    def limits(self) -> dict[str, tuple[float, float]]:
        return {"growth": (-jnp.inf, jnp.inf)}

    def compare(self, progress: Progress) -> tuple[ArrayLike, ArrayLike]:
        regrets = expected_regrets(progress.fit, progress.contexts, self.sigma)
        average = einsum("n,n->", regrets, progress.context_weights)
        growth = progress.batch.astype(float) ** self.growth
        return average, value_at(self.r, progress.batch) * growth


def expected_regrets(fit: Fit, contexts: Array, sigma: Sigma = None) -> Array:
    """What choosing the best-looking arm is expected to lose at each of contexts (n, d)."""
    if isinstance(fit, SharedFit):
        values = fit.predict(contexts), fit.loadings(contexts, sigma)
        return jax.vmap(correlated.expected_regret)(*values)
    moments = gaussian.predictions(fit.coefficients, fit.covariance(sigma), contexts.T)
    return gaussian.expected_regret(*moments)
