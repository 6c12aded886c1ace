"""Confidence sequences: intervals that hold whenever, and why ever, the experiment stopped."""

from dataclasses import field
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxstop.base.checks import listed
from jaxstop.core.estimator import Estimator, Intervals, Observed, Setup
from jaxstop.core.settings import Part, number
from jaxstop.inference import method, mixture
from jaxstop.inference.following.logged import padded_length
from jaxstop.inference.method import EVEN_NOISE, Answers, Question, Unanswerable, answers_from
from jaxstop.inference.mixture import Judged
from jaxstop.inference.scanning import estimate_log
from jaxstop.inference.units import contracted, is_binary
from jaxstop.maths.regression import inverse
from jaxstop.maths.singular import invert_grams
from jaxstop.maths.statistics import Fit

_BOUNDS = number(above=1e-100, below=1e100)
_MOST_SURPRISE = 700.0
"""Minus the log of the smallest p-value that double precision holds."""
_SHUFFLED = 2**16
"""A run shuffles this many of an arm's first units, unless its batches are larger still."""


class FirstContexts(NamedTuple):
    """The Gram matrix of the first 1, 2, 4, … batches: the fewest that have full rank.

    No reward has influenced them, so they can set the scale of the self-normalised bound.
    """

    gram: Float[Array, "d d"]
    done: Array

    def after(self, outcomes: Observed) -> "FirstContexts":
        gram = jnp.where(self.done, self.gram, self.gram + outcomes.statistics.gram.sum(0))
        doubled = outcomes.batch & (outcomes.batch - 1) == 0
        return FirstContexts(gram, self.done | (doubled & (invert_grams(gram).rank == len(gram))))


class Ellipsoids(NamedTuple):
    """Each arm's self-normalised confidence set."""

    shapes: Float[Array, "K d d"]
    prices: Float[Array, " K"]

    @classmethod
    def of(cls, fit: Fit, first: FirstContexts, bound: Any) -> "Ellipsoids":
        ridge, inverses = first.gram[None] / (4 * len(fit.gram)), fit.inverse_gram
        volumes = invert_grams(jnp.concatenate([ridge, fit.gram + ridge])).log_determinant
        shapes = inverses + contracted("kij,jl,klm->kim", inverses, ridge[0], inverses)
        return cls(2 * bound**2 * shapes, (volumes[1:] - volumes[0]) / 2)

    def along(self, contrasts: Any) -> tuple[Any, Any]:
        """Each contrast's spread and price."""
        spreads = contracted("mki,kij,mkj->m", contrasts, self.shapes, contrasts)
        return spreads, (contrasts.any(2) * self.prices[None]).sum(1)


class AnytimeState(NamedTuple):
    """What a sequence does not use is None. Both are kept until the rewards tell which applies."""

    first_contexts: FirstContexts | None
    training: mixture.Training | None
    binary: Array


class Anytime(Estimator, Part):
    """A confidence sequence. Its promise is over all stop times together, not for each one.

    Args:
        noise_bound: R, where the noise is R-sub-Gaussian: half the range of bounded rewards. With
            it, and for 0/1 rewards, the self-normalised bound of Abbasi-Yadkori, Pál and
            Szepesvári (2011) is used. Otherwise a normal-inverse-gamma mixture is.

    >>> import jaxstop as js
    >>> log = js.Log.from_arrays([[1]] * 4, [0, 0, 1, 1], [0, 1, 1, 1], [1, 1, 1, 1])
    >>> js.infer(log, js.Anytime()).diagnostics["bound"]
    'self-normalised'
    """

    noise_bound: float | None = field(default=None, kw_only=True, metadata=_BOUNDS)

    _needs_horizon: ClassVar[bool] = True
    name: ClassVar[str] = "anytime"
    assumes: ClassVar[str] = "nothing about the assignments or the stop"
    honours_units: ClassVar[bool] = False
    undermined_by: ClassVar[tuple[str, ...]] = ("drift", "curvature")

    @property
    def needs_units(self) -> bool:
        return self.noise_bound is None

    def initial_state(self, arms: int, terms: int) -> AnytimeState:
        bounded = self.noise_bound is not None or self._setup.binary
        first = FirstContexts(jnp.zeros((terms, terms)), jnp.array(False))
        training = None if bounded else mixture.Training.empty(arms, terms)
        return AnytimeState(None if bounded is False else first, training, jnp.array(True))

    def next_state(self, state: AnytimeState, outcomes: Observed) -> AnytimeState:
        first, training, setup = state.first_contexts, state.training, self._setup
        if training is not None:
            order = setup.shuffle
            if order is None and setup.matches_log:
                length = min(setup.horizon or _SHUFFLED, max(_SHUFFLED, len(outcomes.contexts)))
                order = jnp.asarray(mixture.shuffle(length, seed=0))
            training = mixture.train(training, outcomes, order)
        binary = state.binary & is_binary(outcomes, setup)
        return AnytimeState(None if first is None else first.after(outcomes), training, binary)

    def _is_reading(self, state: AnytimeState) -> Array | None:
        if state.training is None or state.first_contexts is not None:
            return None
        return ~state.training.done.all()

    def _details(self, fit: Fit, state: AnytimeState, contrasts: Array) -> tuple[Any, Any]:
        (first, training, _), bound = state, 0.5 if self.noise_bound is None else self.noise_bound
        return first and Ellipsoids.of(fit, first, bound), training and Judged.of(fit, training)

    def interval(self, fit: Fit, state: AnytimeState, contrasts: Array, level: float) -> Intervals:
        ellipsoids, judged = self._details(fit, state, contrasts)
        estimate = (contrasts * fit.coefficients[None]).sum((1, 2))
        surprise, options = jnp.full_like(estimate, -jnp.log1p(-level)), []
        if ellipsoids is not None:
            spreads, prices = ellipsoids.along(contrasts)
            options.append(Intervals.around(estimate, jnp.sqrt(spreads * (prices + surprise))))
        if judged is not None:
            ends = Intervals.around(judged.centres(contrasts), judged.reach(contrasts, surprise))
            options.append(ends._replace(estimate=estimate))
        pairs = zip(options[0], options[-1], strict=True)
        return Intervals(*(jnp.where(state.binary, *pair) for pair in pairs))

    def answer(self, question: Question) -> Answers:
        log = question.log
        bound = self.noise_bound or (0.5 if log.is_binary else None)
        length = padded_length(len(log.arms), 4096)
        order = None if bound else mixture.shuffle(length, question.seed)
        setup = Setup(pooled_rows=False, binary=log.is_binary, shuffle=order)
        intervals, (ellipsoids, judged) = estimate_log(self, setup, question)
        if bound:
            return _self_normalised_tests(question, intervals, ellipsoids, bound)
        return _mixture_tests(question, intervals, judged)


def _self_normalised_tests(
    question: Question, intervals: Intervals, ellipsoids: Ellipsoids, bound: float
) -> Answers:
    log, joint = question.log, None
    spreads, prices = ellipsoids.along(question.weights)
    p_values = np.exp(np.minimum(prices - (question.estimates - question.nulls) ** 2 / spreads, 0))
    if question.joint is not None:
        gap = log.coefficients - question.joint
        distance = np.einsum("ki,kij,kj->", gap, inverse(np.asarray(ellipsoids.shapes)), gap)
        joint = np.exp(min(ellipsoids.prices.sum() - distance, 0))
    spread = float(np.sqrt(np.max(log.totals.squares / log.totals.counts)))
    if spread > 1.2 * bound:
        raise Unanswerable(
            f"the residuals' spread is {spread:.3g}, so the noise bound {bound:g} is too small"
        )
    diagnostics = {"bound": "self-normalised", "noise_bound": bound}
    noise = f"noise within a range of {2 * bound:g}, or as light-tailed"
    return Answers(answers_from(intervals, p_values), joint, diagnostics, (), noise)


def _mixture_tests(question: Question, intervals: Intervals, judged: Judged) -> Answers:
    # Bisection finds minus the log of the level at which each interval just reaches its null.
    gaps = abs(judged.centres(question.weights) - question.nulls)
    surprises = np.zeros(len(gaps))
    for step in _MOST_SURPRISE / 2.0 ** np.arange(1, 61):
        surprises += step * (judged.reach(question.weights, surprises + step) < gaps)
    joint = None if question.joint is None else 1.0
    if question.joint is not None and judged.known.all():
        gap = judged.coefficients - question.joint
        growth = np.einsum("ki,kij,kj->k", gap, judged.gram, gap) / judged.rss
        joint = np.exp(-max((judged.counts / 2 * np.log1p(growth) - judged.price).sum(), 0))
    short = [question.log.arm_names[arm] for arm in np.flatnonzero(~judged.known)]
    why = f"arm {listed(short)} has too few varying rows for anytime to bound its intervals"
    notices, noise = (method.no_interval(why),) * bool(short), f"Gaussian {EVEN_NOISE}"
    tests = answers_from(intervals, np.exp(-surprises))
    return Answers(tests, joint, {"bound": "normal-inverse-gamma"}, notices, noise)
