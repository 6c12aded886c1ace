"""Contrasts by the weighted regression of the scores on the contexts."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxstop.base.checks import InputError
from jaxstop.base.component import static
from jaxstop.data.statistics import Fit
from jaxstop.inference.aipw import guards
from jaxstop.inference.aipw.by_rows import answer_contrasts, joint_p_value
from jaxstop.inference.aipw.predictions import Predictor, Window, predict
from jaxstop.inference.aipw.running import Comparisons, Scored, Sums
from jaxstop.inference.aipw.sequence import Boundary
from jaxstop.inference.method import Answers, Method, Question
from jaxstop.inference.moments import Units, is_binary, weighted_sums, whitening
from jaxstop.notices import inferring
from jaxstop.numerics.linalg import linear_forms
from jaxstop.numerics.singular import times
from jaxstop.parts.estimator import Estimator, Intervals, Observed, differences

SOURCES = {
    "logged": "that arms were drawn with the logged probabilities",
    "design": "that arms were drawn with the design's probabilities",
    "estimated": (
        "that within a batch arms were drawn at random given the contexts; their probabilities "
        "are estimated, so the level is approximate"
    ),
}
"""What each source of the probabilities takes for granted."""


class AIPWState(NamedTuple):
    """Scores are summed less the origin's predictions, and contexts are whitened: for digits."""

    predictor: Predictor
    window: Window  # of each arm's inverse propensities, and then of its hopeless ones
    contrasts: Sums
    effects: Sums  # each arm's mean score less the first arm's
    whitening: Float[Array, "d d"]
    average_context: Float[Array, " d"]
    origin: Float[Array, "K d"]
    binary: Array


class Look(NamedTuple):
    """One entry a contrast or effect. What is unknown is NaN."""

    estimate: Array
    se: Array
    progress: Array


class AIPW(Method, Estimator):
    """Adaptively weighted, augmented inverse-probability weighting (Hadad et al. 2021).

    It needs neither a linear mean nor a steady one. A contrast is about the best linear summary of
    the effect. Its interval holds at every look; ``details`` has the one for a planned look.

    Args:
        estimate_probabilities: ignore those of the log and of the design. It is for logs only.

    >>> import jaxstop as js
    >>> log = js.Log.from_arrays([[1]] * 40, [0, 1] * 20, range(40), [1] * 40)
    >>> round(js.infer(log, js.AIPW()).contrasts[0].estimate, 6)
    1.0
    """

    estimate_probabilities: bool = static(default=False, kw_only=True)

    _needs_horizon: ClassVar[bool] = True
    name: ClassVar[str] = "aipw"
    assumes: ClassVar[str] = "enough units for a normal approximation"
    honours_units: ClassVar[bool] = True
    undermined_by: ClassVar[tuple[str, ...]] = ()

    def validate(self) -> None:
        if not isinstance(self.estimate_probabilities, bool):
            raise InputError(
                f"estimate_probabilities must be True or False, got {self.estimate_probabilities!r}"
            )

    def _comparisons(self, arms: int, terms: int) -> tuple[Comparisons, Comparisons]:
        """Those of the contrasts, and those of the effects."""
        wanted = self._setup.contrasts
        contrasts = differences(arms, terms) if wanted is None else wanted
        return Comparisons.of(contrasts), Comparisons.of(differences(arms, 1))

    def initial_state(self, arms: int, terms: int) -> AIPWState:
        if self.estimate_probabilities:
            raise InputError(
                "a run knows its propensities, so aipw does not estimate them there: use "
                "calibrate, or infer on a log"
            )
        setup, (contrasts, effects) = self._setup, self._comparisons(arms, terms)
        rows = np.zeros((1, terms)) if setup.typical_contexts is None else setup.typical_contexts
        return AIPWState(
            Predictor.empty(arms, terms, setup.smallest_batch),
            Window.empty(2 * arms, setup.smallest_batch),
            Sums.empty(contrasts, terms),
            Sums.empty(effects, 1),
            whitening(setup, terms),
            jnp.asarray(rows.mean(0), float),
            jnp.zeros((arms, terms)),
            jnp.array(True),
        )

    def next_state(self, state: AIPWState, outcomes: Observed) -> AIPWState:
        units, counts = Units.of(outcomes, self._setup), outcomes.statistics.counts
        weights, size, arms = units.assigned.sum(0), counts.sum(), len(counts)
        predictor, predicted = predict(state.predictor, units, outcomes.statistics.gram)

        recent = state.window.units_with(size)
        inverses, hopeless = guards.inverse_propensities(units.propensities, recent)
        sums = jnp.where(
            weights[None] > 0, jnp.vstack([inverses, hopeless]) * weights[None], 0
        ).sum(-1)
        window_sums = state.window.sums_with(size, sums)
        mean_inverses = guards.mean_inverses(window_sums[:arms], window_sums[arms:], recent)
        # A first unit on its own has nothing to be compared with.
        mean_inverses = jnp.where(predictor.counts.sum() == 1, jnp.inf, mean_inverses)

        residuals, binary = predicted.residuals, state.binary & is_binary(outcomes, self._setup)
        corrections = jnp.where(units.assigned > 0, inverses * residuals[None], 0)
        scores = predicted.predictions + predicted.levels[None] + corrections
        telling = binary | (units.rewards != self._setup.usual_reward)
        noise = weighted_sums(units.assigned, jnp.stack([telling, residuals**2, residuals**4]))

        def scored(reference: Array) -> Scored:
            values = scores + (predictor.centre - reference)
            return Scored(weights, values, mean_inverses, counts, noise)

        (contrasts, effects), origin = self._comparisons(*state.origin.shape), outcomes.origin
        whitened = linear_forms(state.whitening, units.columns)
        means, ones = times(origin, state.average_context)[:, None], jnp.ones_like(weights)[None]
        by_context = scored(linear_forms(origin, units.columns))
        return state._replace(
            predictor=predictor,
            window=state.window.after(size, sums),
            contrasts=state.contrasts.after(contrasts, by_context, whitened),
            effects=state.effects.after(effects, scored(means), ones),
            origin=origin,
            binary=binary,
        )

    def _look(
        self, sums: Sums, comparisons: Comparisons, contrasts: Array, binary: Array, is_mean: bool
    ) -> Look:
        places, held = comparisons.holding(contrasts)
        sums, sets = jax.tree.map(lambda part: jnp.asarray(part)[places], (sums, comparisons))
        estimate, se = jax.vmap(Sums.estimate, (0, 0, 0, None, None))(
            sums, sets, contrasts, binary, is_mean
        )
        progress = guards.progress(sums.units, sums.first_batch, self._setup.horizon)
        return Look(jnp.where(held, estimate, jnp.nan), se, progress)

    def _details(self, fit: Fit, state: AIPWState, contrasts: Array) -> Look:
        comparisons = self._comparisons(*state.origin.shape)[0]
        whitened = times(state.whitening[None, None], contrasts)
        look = self._look(state.contrasts, comparisons, whitened, state.binary, False)
        return look._replace(estimate=look.estimate + (contrasts * state.origin[None]).sum((1, 2)))

    def _effects(self, state: AIPWState) -> Look:
        """Each arm's average effect against the first."""
        comparisons = self._comparisons(*state.origin.shape)[1]
        contrasts = jnp.asarray(differences(len(state.origin), 1))
        look = self._look(state.effects, comparisons, contrasts, state.binary, True)
        means = times(state.origin, state.average_context)
        return look._replace(estimate=look.estimate + means[1:] - means[0])

    def _weight_so_far(self, state: AIPWState, contrasts: Array) -> Array:
        comparisons = self._comparisons(*state.origin.shape)[0]
        return state.contrasts.weight[comparisons.holding(contrasts)[0]]

    def interval(self, fit: Fit, state: AIPWState, contrasts: Array, level: float) -> Intervals:
        estimate, se, progress = self._details(fit, state, contrasts)
        return Intervals.around(estimate, Boundary(1 - level, progress).multiplier * se)

    def answer(self, question: Question) -> Answers:
        scores = question.known.scores(self.estimate_probabilities)
        answers = answer_contrasts(scores, question.weights, question.nulls, question.alpha)
        joint = (
            None
            if question.joint is None
            else joint_p_value(scores, question.joint, question.alpha)
        )
        involved = np.flatnonzero(question.involved.any(0))
        propensities = scores.propensities
        notices = [each.message for each in propensities.obstacles if each.arm in involved]
        if unbounded := sum(np.isinf(answer.upper) for answer in answers):
            notices.append(inferring.too_little_overlap(int(unbounded), len(answers)))
        source = propensities.source
        return Answers(
            answers,
            joint,
            {"probabilities": source},
            tuple(notices),
            noise="noise of any size",
            assumes=f"{self.assumes}, and {SOURCES[source]}",
        )
