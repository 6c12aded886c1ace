"""Contrasts by the weighted regression of the scores on the contexts."""

import itertools
from collections.abc import Iterator
from dataclasses import field
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxstop.base.checks import InputError
from jaxstop.core.estimator import Estimator, Intervals, Observed, differences
from jaxstop.core.settings import FLAG, Part
from jaxstop.inference.aipw import scoring
from jaxstop.inference.aipw.comparison import Comparison
from jaxstop.inference.aipw.regression import Look, Sums, batch_weight, spanning_mixes
from jaxstop.inference.aipw.scoring import Predictor, Window
from jaxstop.inference.aipw.sequence import Boundary, ends
from jaxstop.inference.method import Answer, Answers, Question, answers_from, no_interval
from jaxstop.inference.sandwich import whitening
from jaxstop.inference.units import Units, contracted, is_binary, weighted_sums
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


class Comparisons(NamedTuple):
    """Each set of arms that some contrast involves. Every set has its own weights on batches.

    A run is asked for one contrast or for the differences, so all its sets are of one size.
    """

    arms: Any  # (sets, sides)
    mixes: Any  # (sets, R, K); they span the set's contrasts

    @classmethod
    def of(cls, contrasts: np.ndarray) -> Self:
        involved = contrasts.any(2)
        sets = np.unique(involved, axis=0)[::-1]
        bases = [spanning_mixes(contrasts[(involved == members).all(1)]) for members in sets]
        return cls(np.array([*map(np.flatnonzero, sets)]), np.array(bases))

    def empty_sums(self, terms: int) -> Sums:
        (sets, sides), mixes = self.arms.shape, self.mixes.shape[1]
        return jax.vmap(lambda: Sums.empty(sides, mixes, terms), axis_size=sets)()

    def places_of(self, contrasts: Array) -> Array:
        """The set of each contrast's arms."""
        same = contrasts.any(2)[:, None] == jnp.asarray(self.mixes.any(1))[None]
        return jnp.where(same.all(2).any(1), same.all(2).argmax(1), -1)

    def look(self, sums: Sums, contrasts: Array, binary: Array, is_mean: bool) -> Look:
        """A contrast that no set can express has no estimate."""

        def at(place: Array, contrast: Array) -> Look:
            own, (arms, mixes) = jax.tree.map(lambda x: jnp.asarray(x)[place], (sums, self))
            mixed = contracted("rk,kd->rd", mixes.astype(contrast.dtype), contrast)
            missed = contracted("rk,rd->kd", mixes.astype(contrast.dtype), mixed) - contrast
            is_held = (place >= 0) & (abs(missed).max() <= 1e-4 * abs(contrast).max())
            look = own.look(mixed, contrast[arms], binary, is_mean)
            return look._replace(estimate=jnp.where(is_held, look.estimate, jnp.nan))

        return jax.vmap(at)(self.places_of(contrasts), contrasts)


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


class AIPW(Estimator, Part):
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

    estimate_probabilities: bool = field(default=False, kw_only=True, metadata=FLAG)

    _needs_horizon: ClassVar[bool] = True
    name: ClassVar[str] = "aipw"
    assumes: ClassVar[str] = "enough units for a normal approximation"
    honours_units: ClassVar[bool] = True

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
        smallest = setup.smallest_batch
        scorer = Predictor.empty(arms, terms, smallest), Window.empty(2 * arms, smallest)
        sums = contrasts.empty_sums(terms), effects.empty_sums(1)
        coding = whitening(setup, terms), jnp.asarray(rows.mean(0), float), jnp.zeros((arms, terms))
        return AIPWState(*scorer, *sums, *coding, jnp.array(True))

    def next_state(self, state: AIPWState, outcomes: Observed) -> AIPWState:
        units, batch = Units.of(outcomes, self._setup), outcomes.statistics
        weights, recent = units.assigned.sum(0), state.window.units_with(batch.counts.sum())
        inverses, hopeless = scoring.inverse_propensities(units.propensities, recent)
        predictor, scored = scoring.score(state.predictor, units, batch.gram, inverses)
        window, means = state.window.mean_inverses(weights, inverses, hopeless)
        means = jnp.where(predictor.has_one_unit, jnp.inf, means)
        binary = state.binary & is_binary(outcomes, self._setup)
        noise = weighted_sums(units.assigned, scored.noise_terms(units, binary))

        def after(sums: Sums, sets: Comparisons, reference: Array, columns: Array) -> Sums:
            values = scored.values + (predictor.centre - reference)

            def of_set(sums: Sums, mixes: Array, inverses: Array, people: Array, own: Array) -> Any:
                rows = weights, columns, linear_forms(mixes, values)
                return sums.after(batch_weight(inverses), (inverses, people, own.sum(0)), rows)

            by_side = (part[sets.arms] for part in (means, batch.counts, noise))
            return Sums(*jax.vmap(of_set)(sums, jnp.asarray(sets.mixes, float), *by_side))

        (contrasts, effects), origin = self._comparisons(*state.origin.shape), outcomes.origin
        lines, whitened = (linear_forms(rows, units.columns) for rows in (origin, state.whitening))
        averages, ones = times(origin, state.average_context)[:, None], jnp.ones_like(weights)[None]
        of_contrasts = after(state.contrasts, contrasts, lines, whitened)
        sums = of_contrasts, after(state.effects, effects, averages, ones)
        coding = state.whitening, state.average_context, origin
        return AIPWState(predictor, window, *sums, *coding, binary)

    def _details(self, fit: Fit, state: AIPWState, contrasts: Array) -> Look:
        comparisons = self._comparisons(*state.origin.shape)[0]
        whitened = times(state.whitening[None, None], contrasts)
        look = comparisons.look(state.contrasts, whitened, state.binary, is_mean=False)
        return look._replace(estimate=look.estimate + (contrasts * state.origin[None]).sum((1, 2)))

    def _effects(self, state: AIPWState) -> Look:
        """Each arm's average effect against the first."""
        comparisons = self._comparisons(*state.origin.shape)[1]
        contrasts = jnp.asarray(differences(len(state.origin), 1))
        look = comparisons.look(state.effects, contrasts, state.binary, is_mean=True)
        means = times(state.origin, state.average_context)
        return look._replace(estimate=look.estimate + means[1:] - means[0])

    def _weight_so_far(self, state: AIPWState, contrasts: Array) -> Array:
        comparisons = self._comparisons(*state.origin.shape)[0]
        return state.contrasts.weight[comparisons.places_of(contrasts)]

    def interval(self, fit: Fit, state: AIPWState, contrasts: Array, level: float) -> Intervals:
        look = self._details(fit, state, contrasts)
        boundary = Boundary.at(look, 1 - level, self._setup.horizon)
        return Intervals.around(jnp.asarray(look.estimate), boundary.multiplier * look.se)

    def answer(self, question: Question) -> Answers:
        scores, joint = question.evidence.scores(self.estimate_probabilities), None

        def tested(contrasts: np.ndarray, nulls: np.ndarray, alpha: float) -> Iterator[Answer]:
            # Neighbouring contrasts of the same arms share their passes over the rows.
            involved = [np.flatnonzero(contrast.any(1)).tolist() for contrast in contrasts]
            for arms, group in itertools.groupby(range(len(contrasts)), involved.__getitem__):
                at = list(group)
                look = Comparison.of_arms(scores, arms).contrasts(arms, contrasts[at][:, arms])
                boundary, (estimate, se) = Boundary.at(look, alpha, scores.horizon), look[:2]
                lower, upper = ends(estimate, boundary.fixed_multiplier * se)
                intervals = estimate, *ends(estimate, boundary.multiplier * se)
                p = boundary.p_value((estimate - nulls[at]) / se)
                yield from answers_from(intervals, p, se=se, fixed_lower=lower, fixed_upper=upper)

        answers = list(tested(question.weights, question.nulls, question.alpha))
        if (point := question.joint) is not None:
            # Bonferroni's bound over the coefficients lets each arm use its own batches.
            every = np.eye(point.size).reshape(-1, *point.shape)
            tests = tested(every, point.ravel(), question.alpha / point.size)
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
