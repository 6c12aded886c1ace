"""Contrasts by the weighted regression of the scores on the contexts."""

import itertools
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxstop.base.checks import InputError
from jaxstop.base.component import static
from jaxstop.core.estimator import Estimator, Intervals, Observed, differences
from jaxstop.inference.aipw import scoring
from jaxstop.inference.aipw.comparison import Comparison
from jaxstop.inference.aipw.regression import Batch, Comparisons, Look, Sums, Support, batch_weight
from jaxstop.inference.aipw.scores import Scores
from jaxstop.inference.aipw.scoring import Predictor, Window
from jaxstop.inference.aipw.sequence import Boundary, ends
from jaxstop.inference.method import Answer, Answers, Question, answers_from, no_interval
from jaxstop.inference.sandwich import whitening
from jaxstop.inference.units import Units, is_binary, weighted_sums
from jaxstop.maths.linalg import linear_forms
from jaxstop.maths.singular import times
from jaxstop.maths.statistics import Fit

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


class AIPW(Estimator):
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
            _no_sums(contrasts, terms),
            _no_sums(effects, 1),
            whitening(setup, terms),
            jnp.asarray(rows.mean(0), float),
            jnp.zeros((arms, terms)),
            jnp.array(True),
        )

    def next_state(self, state: AIPWState, outcomes: Observed) -> AIPWState:
        units, counts = Units.of(outcomes, self._setup), outcomes.statistics.counts
        weights, size = units.assigned.sum(0), counts.sum()
        inverses, hopeless = scoring.inverse_propensities(
            units.propensities, state.window.units_with(size)
        )
        predictor, scored = scoring.score(
            state.predictor, units, outcomes.statistics.gram, inverses
        )
        window, means = state.window.mean_inverses(weights, inverses, hopeless)
        means = jnp.where(predictor.has_one_unit, jnp.inf, means)
        binary = state.binary & is_binary(outcomes, self._setup)
        noise = weighted_sums(units.assigned, scored.noise_terms(units, binary))

        def after(sums: Sums, comparisons: Comparisons, reference: Array, columns: Array) -> Sums:
            values = scored.values + (predictor.centre - reference)

            def of_set(sums: Sums, real: Array, mixes: Array, by_side: tuple[Array, ...]) -> Sums:
                inverses, people, noise = by_side
                inverses = jnp.where(real, inverses, 0)
                support = Support(size, people, (noise * real[:, None]).sum(0))
                rows = weights, columns, linear_forms(mixes, values)
                return sums.after(Batch.of(batch_weight(inverses), support, inverses, *rows))

            by_side = tuple(part[comparisons.arms] for part in (means, counts, noise))
            mixes = jnp.asarray(comparisons.mixes, float)
            return jax.vmap(of_set)(sums, jnp.asarray(comparisons.real), mixes, by_side)

        (contrasts, effects), origin = self._comparisons(*state.origin.shape), outcomes.origin
        lines, whitened = (linear_forms(rows, units.columns) for rows in (origin, state.whitening))
        averages, ones = times(origin, state.average_context)[:, None], jnp.ones_like(weights)[None]
        return state._replace(
            predictor=predictor,
            window=window,
            contrasts=after(state.contrasts, contrasts, lines, whitened),
            effects=after(state.effects, effects, averages, ones),
            origin=origin,
            binary=binary,
        )

    def _details(self, fit: Fit, state: AIPWState, contrasts: Array) -> Look:
        comparisons = self._comparisons(*state.origin.shape)[0]
        whitened = times(state.whitening[None, None], contrasts)
        look = _look(state.contrasts, comparisons, whitened, state.binary, is_mean=False)
        return look._replace(estimate=look.estimate + (contrasts * state.origin[None]).sum((1, 2)))

    def _effects(self, state: AIPWState) -> Look:
        """Each arm's average effect against the first."""
        comparisons = self._comparisons(*state.origin.shape)[1]
        contrasts = jnp.asarray(differences(len(state.origin), 1))
        look = _look(state.effects, comparisons, contrasts, state.binary, is_mean=True)
        means = times(state.origin, state.average_context)
        return look._replace(estimate=look.estimate + means[1:] - means[0])

    def _weight_so_far(self, state: AIPWState, contrasts: Array) -> Array:
        comparisons = self._comparisons(*state.origin.shape)[0]
        return state.contrasts.weight[comparisons.holding(contrasts)[0]]

    def interval(self, fit: Fit, state: AIPWState, contrasts: Array, level: float) -> Intervals:
        look = self._details(fit, state, contrasts)
        boundary = Boundary.at(look, 1 - level, self._setup.horizon)
        return Intervals.around(jnp.asarray(look.estimate), boundary.multiplier * look.se)

    def answer(self, question: Question) -> Answers:
        scores, joint = question.evidence.scores(self.estimate_probabilities), None
        answers = _answers(scores, question.weights, question.nulls, question.alpha)
        if (point := question.joint) is not None:
            # Bonferroni's bound over the coefficients lets each arm use its own batches.
            every = np.eye(point.size).reshape(-1, *point.shape)
            tests = _answers(scores, every, point.ravel(), question.alpha / point.size)
            joint = np.minimum(point.size * np.fmin.reduce([test.p_value for test in tests]), 1)
        involved, source = np.flatnonzero(question.involved.any(0)), scores.propensities.source
        notices = [each.message for each in scores.propensities.obstacles if each.arm in involved]
        if unbounded := sum(np.isinf(answer.upper) for answer in answers):
            why = (
                f"aipw has no interval for {unbounded} of {len(answers)} contrasts: too few units "
                "could have got either arm, or their rewards hardly vary"
            )
            notices.append(no_interval(why))
        assumes = f"{self.assumes}, and {SOURCES[source]}"
        return Answers(answers, joint, {"probabilities": source}, tuple(notices), "", assumes)


def _no_sums(comparisons: Comparisons, terms: int) -> Sums:
    (sets, sides), mixes = comparisons.arms.shape, comparisons.mixes.shape[1]
    return jax.vmap(lambda: Sums.empty(sides, mixes, terms), axis_size=sets)()


def _look(
    sums: Sums, comparisons: Comparisons, contrasts: Array, binary: Array, is_mean: bool
) -> Look:
    def at(sums: Sums, own: Comparisons, contrast: Array) -> Look:
        mixed = (own.mixes[:, :, None] * contrast[None]).sum(1)
        return sums.look(mixed, contrast[own.arms], binary, is_mean)

    places, held = comparisons.holding(contrasts)
    sums, sets = jax.tree.map(lambda part: jnp.asarray(part)[places], (sums, comparisons))
    look = jax.vmap(at)(sums, sets, contrasts)
    return look._replace(estimate=jnp.where(held, look.estimate, jnp.nan))


def _answers(
    scores: Scores, contrasts: np.ndarray, nulls: np.ndarray, alpha: float
) -> list[Answer]:
    """Neighbouring contrasts of the same arms share their passes over the rows."""
    answers, involved = [], [np.flatnonzero(arms).tolist() for arms in np.asarray(contrasts.any(2))]
    for arms, group in itertools.groupby(range(len(contrasts)), involved.__getitem__):
        places = list(group)
        look = Comparison.of_arms(scores, arms).contrasts(arms, contrasts[places][:, arms])
        boundary, (estimate, se) = Boundary.at(look, alpha, scores.horizon), look[:2]
        lower, upper = ends(estimate, boundary.fixed_multiplier * se)
        answers += answers_from(
            (estimate, *ends(estimate, boundary.multiplier * se)),
            boundary.p_value((estimate - nulls[places]) / se),
            se=se,
            fixed_lower=lower,
            fixed_upper=upper,
        )
    return answers
