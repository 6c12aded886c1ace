"""The rules that trialists use: is there a winner, are the arms the same, is it hopeless?

They read each arm's mean at the average context, under the normal posterior of the design's model.
"""

from dataclasses import field
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logit, ndtri
from jax.typing import ArrayLike

from jaxstop.base.checks import check_number
from jaxstop.numerics import comparisons
from jaxstop.numerics.gaussian import cdf
from jaxstop.numerics.linalg import linear_forms, quadratic_forms
from jaxstop.parts.rules.base import Detail, Progress, Rule, Verdict, flat_rules
from jaxstop.parts.rules.online import NoiseRule


class Posterior(NamedTuple):
    means: Array
    variances: Array
    is_open: Array

    @property
    def leader(self) -> Array:
        return jnp.argmax(self.means).astype(jnp.int32)  # A closed arm's mean is hopeless.


class TrialRule(NoiseRule):
    """A rule that fires once its statistic is at least its threshold."""

    _fires_above: ClassVar[bool] = True

    def posterior(self, progress: Progress) -> Posterior:
        fit, is_open = progress.fit, progress.open_arms
        average = fit.average_context()[:, None]
        return Posterior(
            linear_forms(fit.coefficients, average)[:, 0],
            quadratic_forms(fit.covariance(self.sigma), average)[:, 0],
            jnp.ones(len(fit.counts), bool) if is_open is None else is_open,
        )


class Superiority(TrialRule):
    """Stop, and name the leader, once its chance of being best is high enough.

    On the normal scale the boundary is Φ⁻¹(``probability``)·(N/N_max)^−``shape`` after N of N_max
    outcomes. Shape 0 is Pocock's boundary, and 0.5 is O'Brien and Fleming's.
    """

    probability: float
    shape: float = 0.0

    def validate(self) -> None:
        super().validate()
        check_number("probability", self.probability, above=0.5, below=1)
        check_number("shape", self.shape, at_least=0, at_most=2)

    def compare(self, progress: Progress) -> tuple[ArrayLike, ArrayLike]:
        posterior = self.posterior(progress)
        boundary = self.boundary(progress.fit.counts.sum() / progress.planned_units)
        return comparisons.lead_as_z(*posterior, posterior.leader), boundary

    def boundary(self, share: ArrayLike) -> Array:
        """The z that the leader needs once ``share`` of the planned outcomes are in."""
        growth = jnp.clip(jnp.asarray(share, float), 1e-9, 1) ** -self.shape
        return jnp.minimum(ndtri(jnp.asarray(self.probability, float)) * growth, 1e3)

    def _distance(self, statistic: Array, threshold: Array) -> Array:
        return statistic - threshold

    def judge(
        self, memory: Any, progress: Progress, detail: Detail = Detail.GAP
    ) -> tuple[Any, Verdict]:
        memory, verdict = super().judge(memory, progress, detail)
        return memory, verdict._replace(winner=self.posterior(progress).leader)


class MarginRule(TrialRule):
    margin: float = field()  # type: ignore[assignment]
    probability: float

    def validate(self) -> None:
        super().validate()
        check_number("probability", self.probability, above=0, below=1)

    def _distance(self, statistic: Array, threshold: Array) -> Array:
        return logit(jnp.clip(statistic, 1e-6, 1 - 1e-6)) - logit(threshold)


class Equivalence(MarginRule):
    """Stop once all open arms lie within ``margin`` of each other with ``probability``."""

    def validate(self) -> None:
        super().validate()
        check_number("margin", self.margin, above=0)

    def compare(self, progress: Progress) -> tuple[ArrayLike, ArrayLike]:
        posterior = self.posterior(progress)
        chance = comparisons.chance_all_within(*posterior, jnp.asarray(self.margin, float))
        # One arm that is left alone has won. It is not equivalent to anything.
        return jnp.where(posterior.is_open.sum() > 1, chance, 0), self.probability


class Futility(MarginRule):
    """Stop once, with ``probability``, no open arm beats the first by ``margin``."""

    def validate(self) -> None:
        super().validate()
        check_number("margin", self.margin, at_least=0)

    def compare(self, progress: Progress) -> tuple[ArrayLike, ArrayLike]:
        means, variances, is_open = self.posterior(progress)
        raised = means.at[progress.control].add(self.margin)
        lead = comparisons.lead_as_z(raised, variances, is_open, jnp.int32(progress.control))
        return cdf(lead), self.probability


def names_winner(rule: Rule) -> bool:
    return any(isinstance(simple, Superiority) for simple in flat_rules(rule))
