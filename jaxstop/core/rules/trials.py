"""The rules that trialists use: is there a winner, are the arms the same, is it hopeless?

They read each arm's mean at the average context, under the normal posterior of the design's model.
"""

from dataclasses import field
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logit, ndtri
from jax.typing import ArrayLike

from jaxstop.base.component import derived
from jaxstop.core.rules.base import Progress
from jaxstop.core.rules.online import NoiseRule
from jaxstop.core.schedules import by_batch, value_at
from jaxstop.core.settings import number
from jaxstop.maths import comparisons, correlated
from jaxstop.maths.gaussian import cdf
from jaxstop.maths.structured import SharedFit


class Posterior(NamedTuple):
    """The arms' means at the average context x̄, which are N(x̄ᵀβ̂, σ²·x̄ᵀG⁻¹x̄)."""

    means: Array
    errors: Array  # variances (K,) of independent arms, or loadings (K, p) of correlated ones
    is_open: Array

    def lead_as_z(self, arm: Array) -> Array:
        """Φ⁻¹ of the probability that ``arm`` is the best."""
        return (comparisons if self.errors.ndim == 1 else correlated).lead_as_z(*self, arm)

    def chance_all_within(self, margin: Array) -> Array:
        kernels = comparisons if self.errors.ndim == 1 else correlated
        return kernels.chance_all_within(*self, margin)

    def raised(self, arm: int, amount: ArrayLike) -> "Posterior":
        return self._replace(means=self.means.at[arm].add(amount))

    @property
    def leader(self) -> Array:
        return jnp.argmax(self.means).astype(jnp.int32)  # A closed arm's mean is hopeless.


class TrialRule(NoiseRule):
    """A rule that fires once its statistic is at least its threshold."""

    fires_above: ClassVar[bool] = True
    _needs_intercept: ClassVar[bool] = True

    def _posterior(self, progress: Progress) -> Posterior:
        fit, average = progress.fit, progress.fit.average_context()[None]
        if isinstance(fit, SharedFit):
            errors = fit.loadings(average, self.sigma)[0]
        else:
            errors = fit.leverage(average)[0] * fit.noise_variance(self.sigma)
        return Posterior(fit.predict(average)[0], errors, progress.open_arms)


class Pace(NamedTuple):
    """For each batch of a log that is off its plan."""

    planned_rows: Any  # to the end of the plan; more than its units if people have several rows
    raised: Any  # what is added to the boundary; infinite where the batch brings no look
    look: Any  # the planned batch that it has reached


class Superiority(TrialRule):
    """Stop, and name the leader, once its chance of being best is high enough.

    On the normal scale the boundary is Φ⁻¹(``probability``)·(N/N_max)^−``shape`` after N of N_max
    outcomes. This is Wang and Tsiatis's (1987) family, in which shape 0 is Pocock's boundary and
    0.5 is O'Brien and Fleming's. On a log, the
    trial ends at N_max however fast the units come, and looks only on passing a planned size.
    ``probability`` may list a value for each planned batch.

    A ``margin`` makes it a test of non-inferiority: the control counts as that much worse than it
    looks, so another arm wins once it is shown to be no more than ``margin`` behind. If it is
    shown to be further behind, the rule fires and names no arm.

    >>> import jaxstop as js
    >>> round(float(js.Superiority(0.975, shape=0.5).boundary(share=0.25)), 2)
    3.92
    """

    probability: Any = field(metadata=by_batch(may_be_formula=False, above=0.5, below=1))
    shape: float = field(default=0.0, metadata=number(at_least=0, at_most=2))
    margin: Any = field(default=None, kw_only=True, metadata=number(at_least=0))
    _pace: Pace | None = derived()

    def compare(self, progress: Progress) -> tuple[ArrayLike, ArrayLike]:
        posterior = self._posterior(progress)
        planned, raised, look = progress.planned_units, jnp.zeros(()), progress.batch
        if self._pace is not None:
            planned, raised, look = (value_at(part, progress.batch) for part in self._pace)
        boundary = self.boundary(progress.fit.counts.sum() / planned, look.astype(int)) + raised
        return posterior.lead_as_z(posterior.leader), boundary

    def boundary(self, share: ArrayLike, look: ArrayLike = 1) -> Array:
        """The z that the leader needs once ``share`` of the planned outcomes are in.

        ``look`` counts from 1, and matters only where ``probability`` is a list.
        """
        growth = jnp.clip(jnp.asarray(share, float), 1e-9, 1) ** -self.shape
        return jnp.minimum(ndtri(value_at(self.probability, look)) * growth, 1e3)

    def _distance(self, statistic: Array, threshold: Array) -> Array:
        return statistic - threshold

    def _posterior(self, progress: Progress) -> Posterior:
        plain = super()._posterior(progress)
        return plain if self.margin is None else plain.raised(progress.control, -self.margin)

    def _has_control(self) -> bool:
        return self.margin is not None

    def winner(self, progress: Progress) -> ArrayLike:
        leader = self._posterior(progress).leader
        return leader if self.margin is None else jnp.where(leader == progress.control, -1, leader)

    def right_winners(self, means: Array) -> Array:
        if self.margin is None:
            return super().right_winners(means)
        rounding = 1e-4 * self.margin + 4 * jnp.finfo(means.dtype).eps * jnp.abs(means).max()
        return means - means[0] > rounding - self.margin  # An arm on the margin is inferior.


class MarginRule(TrialRule):
    """A rule on the posterior probability of a statement about ``margin``."""

    margin: Any = field(metadata=number(at_least=0))
    probability: float = field(metadata=number(above=0, below=1))

    def _distance(self, statistic: Array, threshold: Array) -> Array:
        return logit(jnp.clip(statistic, 1e-6, 1 - 1e-6)) - logit(threshold)


class Equivalence(MarginRule):
    """Stop once all open arms lie within ``margin`` of each other with ``probability``.

    >>> import jaxstop as js
    >>> js.Equivalence(margin=0.05, probability=0.9).margin
    0.05
    """

    margin: Any = field(metadata=number(above=0))

    def compare(self, progress: Progress) -> tuple[ArrayLike, ArrayLike]:
        posterior = self._posterior(progress)
        chance = posterior.chance_all_within(jnp.asarray(self.margin, float))
        # One arm that is left alone has won. It is not equivalent to anything.
        return jnp.where(posterior.is_open.sum() > 1, chance, 0), self.probability


class Futility(MarginRule):
    """Stop once, with ``probability``, no open arm beats the first by ``margin``.

    >>> import jaxstop as js
    >>> js.Futility(margin=0.02, probability=0.9, min_batches=3).min_batches
    3
    """

    def _has_control(self) -> bool:
        return True

    def compare(self, progress: Progress) -> tuple[ArrayLike, ArrayLike]:
        posterior = self._posterior(progress).raised(progress.control, self.margin)
        return cdf(posterior.lead_as_z(jnp.int32(progress.control))), self.probability
