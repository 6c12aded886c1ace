"""Batched least squares (Zhang, Janson and Murphy 2020)."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jaxtyping import Bool, Float, Integer
from scipy import special

from jaxstop.core.estimator import Intervals, Observed, Setup
from jaxstop.inference.following.logged import padded_length
from jaxstop.inference.method import Answers, Question, SigmaEstimator, answers_from
from jaxstop.inference.scanning import estimate_log
from jaxstop.inference.units import BatchSums
from jaxstop.maths.singular import invert_grams, times
from jaxstop.maths.statistics import Fit, Statistics


class BatchMean(NamedTuple):
    estimate: Float[Array, " m"]
    se: Float[Array, " m"]
    left_out: Integer[Array, " m"]  # the batches in which the contrast cannot be estimated
    fitted: Bool[Array, " batches"]  # whether every arm has a fit of its own
    sums: tuple[Array, Array, Array]


def _kept(sums: Statistics) -> tuple[Array, Array, Array]:
    """Every run carries these for each batch up to the horizon, so nothing else is kept."""
    return sums.counts, sums.score, sums.gram


class BOLS(SigmaEstimator):
    """The sum of the batches' own z statistics over √T (Zhang, Janson and Murphy 2020).

    σ is estimated from the whole log. A batch in which a contrast cannot be estimated is left out
    and counted.

    >>> import jaxstop as js
    >>> log = js.Log.from_arrays([[1]] * 4, [0, 1, 0, 1], [1, 2, 4, 7], [1, 1, 2, 2])
    >>> round(js.infer(log, js.BOLS(sigma=1)).contrasts[0].estimate, 6)
    2.0
    """

    _needs_horizon: ClassVar[bool] = True
    name: ClassVar[str] = "bols"
    assumes: ClassVar[str] = (
        "large batches whose number did not depend on the rewards; the assignments may have"
    )
    undermined_by: ClassVar[tuple[str, ...]] = ("curvature",)  # It compares within batches.

    @property
    def needs_units(self) -> bool:
        return False

    def initial_state(self, arms: int, terms: int) -> BatchSums:
        nothing = _kept(Statistics.empty(arms, terms))
        return BatchSums.empty(self._setup.batches, nothing, arms, terms)

    def next_state(self, state: BatchSums, outcomes: Observed) -> BatchSums:
        return state.after(outcomes, _kept(outcomes.statistics))

    def _details(self, fit: Fit, state: BatchSums, contrasts: Array) -> BatchMean:
        counts, scores, grams = state.sums
        inverses, ranks, _ = invert_grams(grams, counts)
        variances, regular = self.noise_variances(fit), ranks == contrasts.shape[2]
        scale = jnp.sqrt(jnp.diagonal(fit.gram, 0, 1, 2))
        rounding = 1e-6 if scale.dtype == jnp.float64 else 1e-3

        def combine(weights: Array) -> tuple[Array, Array, Array]:
            solved = times(inverses, weights[None])
            missed = jnp.abs((times(grams, solved) - weights[None]) / scale[None]).max(2)
            usable = (regular | (missed <= rounding * jnp.abs(weights / scale).max())).all(1)
            spread = (solved * (weights * variances[:, None])[None]).sum((1, 2))
            precision = jnp.where(usable, jax.lax.rsqrt(spread), 0)
            shift = (precision * (solved * scores).sum((1, 2))).sum() / precision.sum()
            silent = (weights.any(1) & (variances == 0)).any()
            unknown = silent | (state.batches > len(counts))
            estimate = jnp.where(unknown, jnp.nan, (weights * state.origin).sum() + shift)
            return estimate, jnp.sqrt(usable.sum()) / precision.sum(), state.batches - usable.sum()

        return BatchMean._make([*jax.lax.map(combine, contrasts), regular.all(1), state.sums])

    def interval(self, fit: Fit, state: BatchSums, contrasts: Array, level: float) -> Intervals:
        mean = self._details(fit, state, contrasts)
        return Intervals.around(mean.estimate, -ndtri((1 - level) / 2) * mean.se)

    def answer(self, question: Question) -> Answers:
        log = question.log
        batches = len(log.batch_statistics.counts)  # Which refuses more than memory can hold.
        setup = Setup(batches=padded_length(batches), pooled_rows=False)
        intervals, mean = estimate_log(self, setup, question)
        p_values = 2 * special.ndtr(-np.abs(mean.estimate - question.nulls) / mean.se)
        joint = None if question.joint is None else self._joint(question, mean)
        return Answers(answers_from(intervals, p_values, batches_left_out=mean.left_out), joint)

    def _joint(self, question: Question, mean: BatchMean) -> float:
        log, variances = question.log, self.variances(question.log)
        if not mean.fitted.any() or (variances == 0).any():
            return np.nan
        _, scores, grams = (part[mean.fitted] for part in mean.sums)
        scores += np.einsum("tkij,kj->tki", grams, log.coefficients - question.joint)
        z = np.linalg.solve(np.linalg.cholesky(grams), scores[..., None])[..., 0].sum(0)
        return float(special.chdtrc(z.size, (z**2 / variances[:, None]).sum() / len(grams)))
