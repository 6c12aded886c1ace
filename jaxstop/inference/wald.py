"""The ordinary interval."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy import linalg, special

from jaxstop.base.checks import InputError, listed
from jaxstop.base.component import static
from jaxstop.core.estimator import Intervals, Observed
from jaxstop.inference.following.logged import padded_length
from jaxstop.inference.method import (
    EVEN_NOISE,
    Answer,
    Answers,
    Question,
    SigmaEstimator,
    answers_from,
    no_interval,
)
from jaxstop.inference.sandwich import Moments, meat_of_rows, monomials, whitening
from jaxstop.inference.scanning import fit_of, in_double
from jaxstop.inference.units import Units
from jaxstop.logs.log import Log
from jaxstop.maths.linalg import einsum, linear_forms
from jaxstop.maths.regression import generalised_inverse, inverse
from jaxstop.maths.singular import invert_grams, times
from jaxstop.maths.statistics import Fit
from jaxstop.maths.student import upper_quantile
from jaxstop.show.notice import option

_ENOUGH_PEOPLE = 20
"""With fewer in an arm, clustered errors are known to be too small."""


class Errors(NamedTuple):
    """One entry a contrast. The standard error is NaN where the noise is unknown."""

    estimate: Array
    se: Array
    freedom: Array


class RobustState(NamedTuple):
    whitening: Float[Array, "d d"]
    origin: Float[Array, "K d"]
    moments: Moments  # of each arm's residuals from the origin

    def bread_and_meat(self, fit: Fit) -> tuple[Array, Array]:
        basis = self.whitening
        inverses = invert_grams(einsum("ia,kab,jb->kij", basis, fit.gram, basis)).inverse
        bread = einsum("kij,ja->kia", inverses, basis)
        slopes = times(bread, times(fit.gram, fit.coefficients - self.origin))
        return bread, jax.vmap(Moments.meat)(self.moments, slopes[:, None])[:, 0, 0]


def _student(errors: Errors, level: float) -> Intervals:
    freedom = jnp.where(jnp.isnan(errors.se), jnp.inf, errors.freedom)
    return Intervals.around(errors.estimate, upper_quantile((1 - level) / 2, freedom) * errors.se)


class Wald(SigmaEstimator):
    """Least squares, arm by arm, as if the sample size and the assignments had been fixed.

    Classical errors use Student's t (Welch's, across arms). With a known ``sigma``, or ``robust``
    errors (HC1), the normal distribution is used. If the log tells people apart, errors are
    clustered by person, with Student's t on one less than their number.

    >>> import jaxstop as js
    >>> log = js.Log.from_arrays([[1]] * 4, [0, 0, 1, 1], [1, 2, 4, 5], [1, 1, 1, 1])
    >>> round(js.infer(log, js.Wald(sigma=1)).contrasts[0].upper, 2)
    4.96
    """

    robust: bool = static(default=False, kw_only=True)

    name: ClassVar[str] = "wald"
    assumes: ClassVar[str] = "that neither the assignments nor the stop depended on the rewards"
    honours_units: ClassVar[bool] = True

    def validate(self) -> None:
        super().validate()
        if self.robust and self.sigma is not None:
            raise InputError("robust errors estimate the noise row by row, so they take no sigma")

    @property
    def needs_units(self) -> bool:
        return self.robust

    def initial_state(self, arms: int, terms: int) -> RobustState | None:
        if not self.robust:
            return None
        basis = whitening(self._setup, terms)
        moments = jax.vmap(lambda: Moments.empty(1, terms), axis_size=arms)()
        return RobustState(basis, jnp.zeros((arms, terms)), moments)

    def next_state(self, state: RobustState | None, outcomes: Observed) -> RobustState | None:
        if state is None:
            return None
        units = Units.of(outcomes, self._setup)
        residuals = units.rewards[None] - linear_forms(outcomes.origin, units.columns)
        products = monomials(linear_forms(state.whitening, units.columns), 4)
        added = jax.vmap(Moments.of, (None, 0, 0))(products, units.assigned, residuals[:, None])
        return state._replace(
            origin=outcomes.origin, moments=jax.tree.map(jnp.add, state.moments, added)
        )

    def _covariances(self, fit: Fit, state: RobustState | Array | None) -> Array:
        """Each arm's. In place of the state, a log gives the meat from its rows."""
        classical = fit.inverse_gram * self.noise_variances(fit)[:, None, None]
        if state is None:
            return classical
        bread, meat = (
            state.bread_and_meat(fit) if isinstance(state, tuple) else (fit.inverse_gram, state)
        )
        hc1 = fit.counts / (fit.counts - bread.shape[1])
        sandwich = einsum("kia,kij,kjb,k->kab", bread, meat, bread, hc1)
        # A 0/1 arm that never varied has no residuals, and takes the pooled variance.
        return jnp.where((fit.rss == 0)[:, None, None], classical, sandwich)

    def _details(self, fit: Fit, state: RobustState | Array | None, contrasts: Array) -> Errors:
        parts = (times(self._covariances(fit, state)[None], contrasts) * contrasts).sum(2)
        variance, by_arm = parts.sum(1), fit.counts - contrasts.shape[2]
        if self.robust or self.knows_sigma:
            freedom = jnp.full_like(variance, jnp.inf)
        elif self.sigma is not None:
            freedom = jnp.full_like(variance, by_arm.sum())
        else:
            freedom = 1 / ((parts / variance[:, None]) ** 2 / by_arm[None]).sum(1)
        silent = (contrasts.any(2) & (self.noise_variances(fit) == 0)[None]).any(1)
        se = jnp.sqrt(jnp.where(silent | (variance <= 0), jnp.nan, variance))
        return Errors((contrasts * fit.coefficients[None]).sum((1, 2)), se, freedom)

    def interval(
        self, fit: Fit, state: RobustState | None, contrasts: Array, level: float
    ) -> Intervals:
        return _student(self._details(fit, state, contrasts), level)

    def covariance(self, log: Log) -> np.ndarray:
        """The covariance of each arm's coefficients, as (K, d, d)."""
        if log.units is not None:
            return np.einsum("kikj->kij", self._clustered(log).reshape(log.shape * 2))
        if self.robust:
            return np.asarray(in_double(Wald._covariances, self, fit_of(log), _meat(log)))
        return np.asarray(log.inverse_grams * self.variances(log)[:, None, None])

    def _clustered(self, log: Log) -> np.ndarray:
        """Of all coefficients together, with the correction of statsmodels and Stata."""
        if self.sigma is not None:
            raise InputError(
                f"errors clustered by person ({option('--unit', 'unit=')}) estimate the noise, so "
                "they take no sigma"
            )
        bread, people = linalg.block_diag(*log.inverse_grams), _people_by_arm(log).any(0).sum()
        correction = people / max(people - 1, 1) * (log.rows - 1) / (log.rows - len(bread))
        borrowed = np.where(log.pooling_arms, log.noise_variances, 0).repeat(log.shape[1])
        return np.asarray(bread @ _meat(log) @ bread * correction + bread * borrowed)

    def answer(self, question: Question) -> Answers:
        if (log := question.log).units is not None:
            return self._answer_by_person(question)
        meat = _meat(log) if self.robust else None
        errors = in_double(Wald._details, self, fit_of(log), meat, question.weights)
        joint = None if question.joint is None else self._joint(log, question.joint)
        noise = "noise of any size" if self.robust else EVEN_NOISE
        return Answers(_tested(question, errors), joint, noise=noise)

    def _answer_by_person(self, question: Question) -> Answers:
        log, covariance, joint = question.log, self._clustered(question.log), None
        met = _people_by_arm(log)
        # An arm's scores sum to 0, so with few people they miss some of its noise.
        people, needed = int(met.any(0).sum()), max(_ENOUGH_PEOPLE, log.shape[1] + 1)
        few = met.sum(1) < needed
        silent, flat = (
            few | (self.variances(log) == 0),
            question.weights.reshape(-1, len(covariance)),
        )
        variances = (flat @ covariance * flat).sum(1)
        known = (variances > 0) & ~(question.involved & silent).any(1)
        se = np.sqrt(np.where(known, variances, np.nan))
        errors = Errors._make([question.estimates, se, np.full(len(se), people - 1.0)])
        if question.joint is not None:
            gap = (log.coefficients - question.joint).ravel()
            inverted, rank = generalised_inverse(covariance)
            p_value = special.fdtrc(gap.size, people - 1, gap @ inverted @ gap / gap.size)
            joint = float(p_value) if rank == gap.size and not silent.any() else np.nan
        names = listed(np.array(log.arm_names)[few].tolist())
        why = f"arm {names} has fewer than {needed} people, too few for a clustered interval"
        notices = (no_interval(why),) * bool(few.any())
        noise = "noise of any size that is independent between people"
        return Answers(_tested(question, errors), joint, {"clusters": people}, notices, noise)

    def _joint(self, log: Log, point: np.ndarray) -> float:
        if (self.variances(log) == 0).any():
            return np.nan
        gap, terms = log.coefficients - point, log.shape[1]
        by_arm = np.einsum("ki,kij,kj->k", gap, inverse(self.covariance(log)), gap)
        freedom = np.asarray(log.totals.counts) - terms
        if self.sigma is not None and not self.knows_sigma:
            return float(special.fdtrc(gap.size, freedom.sum(), by_arm.sum() / gap.size))
        if self.sigma is None and not self.robust:
            # Each arm's F statistic becomes the χ² with its p-value, and those add up exactly.
            by_arm = special.chdtri(terms, special.fdtrc(terms, freedom, by_arm / terms))
        return float(special.chdtrc(gap.size, by_arm.sum()))


def _meat(log: Log) -> np.ndarray:
    return meat_of_rows(log, lambda at: log.contexts[at].T * log.residuals[at], by_arm=True)


def _people_by_arm(log: Log) -> np.ndarray:
    """Whether each arm met each person, as (K, people)."""
    met = np.zeros((log.shape[0], np.max(np.asarray(log.units)) + 1), bool)
    met[log.arms, log.units] = True
    return met


def _tested(question: Question, errors: Errors) -> list[Answer]:
    # Padded, so that the quantile is compiled once for all logs.
    count = len(errors.se)
    padded = Errors._make(np.resize(part, padded_length(count, 64)) for part in errors)
    intervals = [part[:count] for part in in_double(_student, padded, question.level)]
    t = np.abs(errors.estimate - question.nulls) / errors.se
    return answers_from(intervals, 2 * special.stdtr(np.minimum(errors.freedom, 1e12), -t))
