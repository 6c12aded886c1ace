"""The ordinary interval."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy import linalg, sparse, special

from jaxstop.base.checks import InputError, listed
from jaxstop.base.component import static
from jaxstop.core.estimator import Intervals, Observed
from jaxstop.inference import method
from jaxstop.inference.aipw.sequence import ends
from jaxstop.inference.method import EVEN_NOISE, Answers, Question, SigmaEstimator
from jaxstop.inference.sandwich import Moments, meat_of_rows, monomials, whitening
from jaxstop.inference.scanning import fit_of
from jaxstop.inference.units import Units, contracted
from jaxstop.logs.grouping import columns_at
from jaxstop.logs.log import Log
from jaxstop.maths.linalg import linear_forms
from jaxstop.maths.namespace import namespace
from jaxstop.maths.regression import generalised_inverse, inverse
from jaxstop.maths.singular import invert_grams, times
from jaxstop.maths.statistics import Fit
from jaxstop.maths.student import upper_quantile
from jaxstop.show.notice import option

_ENOUGH_PEOPLE = 20
"""With fewer in an arm, clustered errors are known to be too small."""


class RobustState(NamedTuple):
    whitening: Float[Array, "d d"]
    origin: Float[Array, "K d"]
    moments: Moments  # of each arm's residuals from the origin

    def bread_and_meat(self, fit: Fit) -> tuple[Array, Array]:
        basis = self.whitening
        inverses = invert_grams(contracted("ia,kab,jb->kij", basis, fit.gram, basis)).inverse
        bread = contracted("kij,ja->kia", inverses, basis)
        slopes = times(bread, times(fit.gram, fit.coefficients - self.origin))
        return bread, jax.vmap(Moments.meat)(self.moments, slopes[:, None])[:, 0, 0]


def _robust(fit: Fit, classical: Any, bread: Any, meat: Any) -> Any:
    """HC1. A 0/1 arm that never varied has no residuals, and keeps its pooled variance."""
    hc1 = fit.counts / (fit.counts - bread.shape[1])
    sandwich = contracted("kia,kij,kjb,k->kab", bread, meat, bread, hc1)
    return namespace(meat).where((fit.rss == 0)[:, None, None], classical, sandwich)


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
        moments = jax.tree.map(jnp.add, state.moments, added)
        return RobustState(state.whitening, outcomes.origin, moments)

    @np.errstate(all="ignore")
    def _errors(self, fit: Fit, noise: Any, covariances: Any, contrasts: Any) -> tuple[Any, Any]:
        """Each contrast's standard error, NaN where the noise is unknown, and its freedom."""
        xp, by_arm = namespace(covariances), fit.counts - contrasts.shape[2]
        parts = contracted("mki,kij,mkj->mk", contrasts, covariances, contrasts)
        variance = parts.sum(1)
        known = (variance > 0) & ~(contrasts.any(2) & (noise == 0)[None]).any(1)
        welch = 1 / ((parts / variance[:, None]) ** 2 / by_arm[None]).sum(1)
        freedom = welch if self.sigma is None else by_arm.sum()
        is_student = known & (not (self.robust or self.knows_sigma))
        return xp.sqrt(xp.where(known, variance, np.nan)), xp.where(is_student, freedom, np.inf)

    def interval(
        self, fit: Fit, state: RobustState | None, contrasts: Array, level: float
    ) -> Intervals:
        noise = self.noise_variances(fit)
        covariances = fit.inverse_gram * noise[:, None, None]
        if state is not None:
            covariances = _robust(fit, covariances, *state.bread_and_meat(fit))
        se, freedom = self._errors(fit, noise, covariances, contrasts)
        estimate = (contrasts * fit.coefficients[None]).sum((1, 2))
        return Intervals.around(estimate, upper_quantile((1 - level) / 2, freedom) * se)

    def covariance(self, log: Log) -> Any:
        """The covariance of each arm's coefficients, as (K, d, d)."""
        if log.units is not None:
            return np.einsum("kikj->kij", self._clustered(log).reshape(log.shape * 2))
        classical = log.inverse_grams * self.variances(log)[:, None, None]
        if not self.robust:
            return classical
        meat = [meat_of_rows(log, lambda at: _moves(log, at), arm) for arm in range(log.shape[0])]
        return _robust(fit_of(log), classical, log.inverse_grams, np.array(meat))

    def _clustered(self, log: Log) -> Any:
        """Of all coefficients together, with the correction of statsmodels and Stata."""
        if self.sigma is not None:
            raise InputError(
                f"errors clustered by person ({option('--unit', 'unit=')}) estimate the noise, so "
                "they take no sigma"
            )
        bread, people = linalg.block_diag(*log.inverse_grams), _people_by_arm(log).any(0).sum()

        def moves(rows: np.ndarray) -> Any:
            # A row moves only its own arm's coefficients.
            term, row = np.indices((log.shape[1], len(rows)))
            places = (log.arms[rows].astype(int) * len(term) + term).ravel(), row.ravel()
            return sparse.csc_array((_moves(log, rows).ravel(), places), (len(bread), len(rows)))

        correction = people / max(people - 1, 1) * (log.rows - 1) / (log.rows - len(bread))
        borrowed = np.where(log.pooling_arms, log.noise_variances, 0).repeat(log.shape[1])
        return bread @ meat_of_rows(log, moves) @ bread * correction + bread * borrowed

    def answer(self, question: Question) -> Answers:
        if (log := question.log).units is not None:
            return self._answer_by_person(question)
        covariances, noise = self.covariance(log), self.variances(log)
        tests = _tested(question, *self._errors(fit_of(log), noise, covariances, question.weights))
        joint = None if question.joint is None else np.nan
        if question.joint is not None and noise.all():
            joint = self._joint(log, covariances, log.coefficients - question.joint)
        return Answers(tests, joint, noise="noise of any size" if self.robust else EVEN_NOISE)

    def _answer_by_person(self, question: Question) -> Answers:
        log, covariance, joint = question.log, self._clustered(question.log), None
        met, flat = _people_by_arm(log), question.weights.reshape(-1, len(covariance))
        # An arm's scores sum to 0, so with few people they miss some of its noise.
        people, needed = int(met.any(0).sum()), max(_ENOUGH_PEOPLE, log.shape[1] + 1)
        few = met.sum(1) < needed
        silent, variances = few | (self.variances(log) == 0), (flat @ covariance * flat).sum(1)
        known = (variances > 0) & ~(question.involved & silent).any(1)
        tests = _tested(question, np.sqrt(np.where(known, variances, np.nan)), people - 1)
        if question.joint is not None:
            gap = (log.coefficients - question.joint).ravel()
            inverted, rank = generalised_inverse(covariance)
            p_value = special.fdtrc(gap.size, people - 1, gap @ inverted @ gap / gap.size)
            joint = float(p_value) if rank == gap.size and not silent.any() else np.nan
        names = listed(np.array(log.arm_names)[few].tolist())
        why = f"arm {names} has fewer than {needed} people, too few for a clustered interval"
        notices = (method.no_interval(why),) * bool(few.any())
        noise = "noise of any size that is independent between people"
        return Answers(tests, joint, {"clusters": people}, notices, noise)

    def _joint(self, log: Log, covariances: np.ndarray, gap: np.ndarray) -> float:
        by_arm, terms = np.einsum("ki,kij,kj->k", gap, inverse(covariances), gap), log.shape[1]
        freedom = np.asarray(log.totals.counts) - terms
        if self.sigma is not None and not self.knows_sigma:
            return float(special.fdtrc(gap.size, freedom.sum(), by_arm.sum() / gap.size))
        if self.sigma is None and not self.robust:
            # Each arm's F statistic becomes the χ² with its p-value, and those add up exactly.
            by_arm = special.chdtri(terms, special.fdtrc(terms, freedom, by_arm / terms))
        return float(special.chdtrc(gap.size, by_arm.sum()))


def _moves(log: Log, rows: np.ndarray) -> Any:
    return columns_at(log.contexts, rows) * log.residuals[rows]


def _people_by_arm(log: Log) -> np.ndarray:
    """Whether each arm met each person, as (K, people)."""
    met = np.zeros((log.shape[0], np.max(np.asarray(log.units)) + 1), bool)
    met[log.arms, log.units] = True
    return met


def _tested(question: Question, se: np.ndarray, freedom: Any) -> list[method.Answer]:
    estimates, freedom = question.estimates, np.minimum(freedom, 1e12)
    interval = ends(estimates, -special.stdtrit(freedom, question.alpha / 2) * se)
    p_values = 2 * special.stdtr(freedom, -np.abs(estimates - question.nulls) / se)
    return method.answers_from((estimates, *interval), p_values)
