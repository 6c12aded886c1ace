"""The paper's section 4.2.4: β given the stop, from the normal around the fit."""

from collections.abc import Hashable
from dataclasses import KW_ONLY, field
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxstop.base.checks import InputError
from jaxstop.base.component import as_arrays, unchecked
from jaxstop.core.design import Design
from jaxstop.core.estimator import Intervals, Observed, Setup
from jaxstop.core.problems.problem import Problem
from jaxstop.core.settings import FLAG, whole
from jaxstop.core.step.precision import MOST_ERRORS
from jaxstop.inference import method
from jaxstop.inference.evidence import Evidence
from jaxstop.inference.following.history import Ending, for_logs
from jaxstop.inference.following.logged import logged_contexts, padded_length
from jaxstop.inference.infer import check_allows_for_people, gather
from jaxstop.inference.method import Answer, Answers, Question, SigmaEstimator, Unanswerable
from jaxstop.inference.scanning import final_state, fit_of, in_double
from jaxstop.inference.truncated import scope
from jaxstop.inference.truncated.cut import CHAINS, CutNormal
from jaxstop.inference.truncated.divided import DividedNormal, Normal
from jaxstop.inference.truncated.stop_region import StopRegion
from jaxstop.inference.units import BatchSums
from jaxstop.logs.log import Log
from jaxstop.maths.linalg import einsum
from jaxstop.maths.statistics import Fit, Statistics
from jaxstop.maths.uneven_work import few_runs_at_a_time
from jaxstop.show.notice import notice

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


_EMPTY = (
    "the truncated set is empty, or too remote to find: at next to no β near the fit would the "
    "rule have stopped when it did. Use replay"
)


@notice()
def truncated_undercovers() -> str:
    return "as printed, truncated covers less than its level: leave as_printed out."


def _key(seed: ArrayLike, state: BatchSums) -> Array:
    """It follows the arms' counts, so a run and its log share it, while different runs do not."""
    counts = state.sums.counts.astype(jnp.uint32).ravel()
    multipliers = np.random.default_rng(0).integers(2**32, size=len(counts), dtype=np.uint32)
    return jax.random.fold_in(jax.random.key(seed), (counts * multipliers).sum(dtype=jnp.uint32))


class Truncated(SigmaEstimator):
    """β given the stop: the normal around the fit, divided by the chance of that stop.

    Args:
        draws: how many, over all 32 chains.
        reruns: the simulations around the fit from which that chance is learned.
        as_printed: cut the normal as Cui (2025) does in section 4.2.4, and divide by nothing.
            This is for reproducing the paper, since it covers less than its level.

    >>> import jaxstop as js
    >>> design = js.Design(js.Thompson(), js.Fixed(), 50, 2, js.Problem([[0.0], [2.0]]))
    >>> js.Truncated().posterior(js.simulate_log(design), design).event_shape
    (2, 1)
    """

    _: KW_ONLY
    draws: int = field(default=8000, metadata=whole(static=True, at_least=320, at_most=10_000_000))
    reruns: int = field(default=16384, metadata=whole(static=True, at_least=1024, at_most=2**18))
    as_printed: bool = field(default=False, metadata=FLAG)

    _needs_horizon: ClassVar[bool] = True
    _samples: ClassVar[bool] = True
    name: ClassVar[str] = "truncated"
    needs_design: ClassVar[bool] = True
    assumes: ClassVar[str] = "that the noise is normal and the design was followed"

    @property
    def needs_units(self) -> bool:
        return False

    def initial_state(self, arms: int, terms: int) -> BatchSums:
        if self._setup.design is None:
            raise InputError("truncated needs the design: give it to run(infer=), or to infer")
        scope.check_paper_covers(self._setup.design, self._setup.batches)
        if not self.as_printed:
            scope.check_level_is_kept(self._setup.design, arms * terms, bool(self._setup.binary))
        return BatchSums.empty(self._setup.batches, Statistics.empty(arms, terms), arms, terms)

    def next_state(self, state: BatchSums, outcomes: Observed) -> BatchSums:
        return state.after(outcomes, outcomes.statistics)

    def _normal(
        self, design: Design, ending: Ending, fit: Fit, state: BatchSums, key: Array
    ) -> Normal:
        variances = self.noise_variances(fit)
        roots = jnp.linalg.cholesky(fit.inverse_gram * variances[:, None, None])
        if self.as_printed:
            return CutNormal(fit.coefficients, roots, StopRegion.of(design, ending, state, roots))
        keys = jax.random.key_data(jax.random.split(jax.random.fold_in(key, 1), self.reruns))
        around = fit.coefficients, roots, jnp.sqrt(variances)
        return DividedNormal.learned(design, ending, around, keys)

    def interval(self, fit: Fit, state: BatchSums, contrasts: Array, level: float) -> Intervals:
        def ends(own: Truncated, design: Design, *observed: Any) -> Array:
            fit, state, contrasts, shares = observed
            ending = Ending(state.batches, jnp.array(True), state.batches == design.max_batches)
            key = _key(0, state)
            normal = own._normal(design, ending, fit, state, key)
            draws, _ = normal.sample(key, self.draws // CHAINS)
            values = einsum("cnkd,mkd->mcn", draws, contrasts).reshape(len(contrasts), -1)
            return jnp.quantile(values, shares, axis=1)

        shares = jnp.array([1, 1 - level, 1 + level]) / 2
        median, lower, upper = few_runs_at_a_time(ends)(
            self, self._setup.design, fit, state, contrasts, shares
        )
        return Intervals(median, lower, upper).unbounded_where(jnp.isnan(median))

    def _of_log(self, evidence: Evidence, seed: int = 0) -> tuple[Normal, Array]:
        """The density, and a key for drawing from it."""
        if evidence.design is not None:  # Before a log is followed, which may fail too.
            scope.check_paper_covers(evidence.design, len(evidence.log.batch_names))
        log, history = evidence.log, method.stopped_by_design(evidence, self.name)
        self.check_noise_is_seen(log)
        design, room = for_logs(history.design), padded_length(len(history.fired))
        setup = Setup(batches=room, pooled_rows=False, binary=log.is_binary, design=design)
        state = final_state(self, setup, log)
        if not self.as_printed:
            contexts, _ = logged_contexts(design, log.in_canonical_order(), room)
            design = unchecked(design, problem=Problem(log.coefficients, 1.0, contexts))
        key = _key(np.uint32(seed), state)
        inputs = (self, design, history.ending, fit_of(log), state, key)
        return in_double(Truncated._normal, *inputs), key

    def posterior(self, log: Log, design: Design, baseline: Hashable = None) -> "Distribution":
        """β given the stop, as a NumPyro distribution with event shape (K, d).

        ``baseline`` names the control, if the design has one.
        """
        from jaxstop.inference.truncated.posterior import TruncatedPosterior

        method.check_log(log)
        check_allows_for_people(self, log)
        normal, _ = self._of_log(gather(log, design, baseline))
        errors = np.diagonal(normal.roots, 0, 1, 2)
        if not jax.config.jax_enable_x64 and (np.abs(normal.mean) > MOST_ERRORS * errors).any():  # type: ignore[attr-defined]
            raise InputError(
                "the coefficients dwarf their errors, so single precision would round the "
                "posterior's draws: centre the rewards, or work inside `with jax.enable_x64():`"
            )
        mass = in_double(type(normal).mass, normal)
        if not mass:
            raise InputError(method.no_interval(_EMPTY))
        return TruncatedPosterior(*jax.tree.map(jnp.asarray, as_arrays((normal, mass))))

    def _chains(self, normal: Normal, key: Array) -> tuple[Array, Any]:
        return normal.sample(key, self.draws // CHAINS)

    def answer(self, question: Question) -> Answers:
        from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

        normal, key = self._of_log(question.evidence, question.seed)
        draws, found = in_double(Truncated._chains, self, normal, key)
        diagnostics = {name: value.item() for name, value in found.items()}
        diagnostics["empty"] = bool(np.isnan(draws).any())
        if diagnostics["empty"]:
            nothing = [Answer(np.nan)] * len(question.weights)
            joint = None if question.joint is None else np.nan
            return Answers(nothing, joint, diagnostics, (method.no_interval(_EMPTY),))
        flat = draws.reshape(-1, *question.log.shape)
        values, nulls = np.einsum("nkd,mkd->nm", flat, question.weights), question.nulls
        ends = np.quantile(values, [0.5, question.alpha / 2, 1 - question.alpha / 2], axis=0)
        tails = np.minimum((values <= nulls).sum(0), (values >= nulls).sum(0))
        answers = method.answers_from(ends, np.minimum(1, (1 + 2 * tails) / (1 + len(values))))
        diagnostics["r_hat"] = float(split_gelman_rubin(draws).max())
        diagnostics["effective_draws"] = round(float(effective_sample_size(draws).min()))
        if diagnostics["r_hat"] > 1.05 or diagnostics["effective_draws"] < 100:
            raise Unanswerable(
                f"the chains have not mixed: R-hat is {diagnostics['r_hat']:.2f}, and they are "
                f"worth {diagnostics['effective_draws']} draws. Take more draws."
            )
        joint = None if question.joint is None else _outside_draws(draws, question.joint)
        notices = (truncated_undercovers(),) * self.as_printed
        return Answers(answers, joint, diagnostics, notices, draws=flat)


def _outside_draws(draws: np.ndarray, point: np.ndarray) -> float:
    """The share of draws that lie further out than ``point``, in Mahalanobis distance."""
    rows = np.vstack([point.ravel(), draws.reshape(-1, point.size)])
    rows = (rows - rows[1:].mean(0)) / rows[1:].std(0)
    distances = (rows * np.linalg.solve(np.atleast_2d(np.cov(rows[1:].T)), rows.T).T).sum(1)
    return float((distances >= distances[0]).mean())
