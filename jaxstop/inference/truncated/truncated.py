"""The paper's section 4.2.4: a normal around the fit, cut to where the rule stops as it did."""

from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxstop.base.checks import InputError, check_whole
from jaxstop.base.component import as_arrays, static
from jaxstop.data.log import Log
from jaxstop.data.statistics import Fit, Statistics, fit_statistics
from jaxstop.engine.history import Ending, for_logs
from jaxstop.engine.logged import padded_length
from jaxstop.engine.precision import MOST_ERRORS
from jaxstop.inference.batch_sums import BatchSums
from jaxstop.inference.evidence import Evidence
from jaxstop.inference.method import Answer, Answers, Question, SigmaMethod, check_log
from jaxstop.inference.scanning import final_state, fit_of, in_double
from jaxstop.inference.truncated import scope
from jaxstop.inference.truncated.chains import CHAINS, Accepted, CutNormal
from jaxstop.inference.truncated.stop_region import StopRegion
from jaxstop.notices import inferring
from jaxstop.numerics.linalg import einsum
from jaxstop.numerics.quantiles import quantiles
from jaxstop.numerics.singular import cholesky, invert_grams, times
from jaxstop.numerics.uneven_work import few_runs_at_a_time
from jaxstop.parts.design import Design, check_design
from jaxstop.parts.estimator import Estimator, Intervals, Observed, Setup

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


def _key(seed: ArrayLike, state: BatchSums) -> Array:
    """It follows the arms' counts, so a run and its log share it, while different runs do not."""
    counts = state.sums.counts.astype(jnp.uint32).ravel()
    multipliers = np.random.default_rng(0).integers(2**32, size=len(counts), dtype=np.uint32)
    return jax.random.fold_in(jax.random.key(seed), (counts * multipliers).sum(dtype=jnp.uint32))


class Truncated(SigmaMethod, Estimator):
    """The truncated normal of Cui (2025), section 4.2.4. It covers less than its stated level.

    Args:
        draws: how many, over all 32 chains.

    >>> import jaxstop as js
    >>> design = js.Design(js.Thompson(), js.Fixed(), 50, 2, js.Problem([[0.0], [2.0]]))
    >>> js.Truncated().posterior(js.simulate_log(design), design).event_shape
    (2, 1)
    """

    draws: int = static(default=8000, kw_only=True)

    _needs_horizon: ClassVar[bool] = True
    _samples: ClassVar[bool] = True
    name: ClassVar[str] = "truncated"
    needs_design: ClassVar[bool] = True
    assumes: ClassVar[str] = (
        "that the fit is normal apart from the rule's cut; adaptive assignment biases it, so it "
        "covers less than its level"
    )

    def validate(self) -> None:
        super().validate()
        check_whole("draws", self.draws, at_least=320, at_most=10_000_000)

    @property
    def needs_units(self) -> bool:
        return False

    def initial_state(self, arms: int, terms: int) -> BatchSums:
        if self._setup.design is None:
            raise InputError("truncated needs the design: give it to run(infer=), or to infer")
        scope.check_design_covered(self._setup.design)
        scope.check_batches(self._setup.batches)
        return BatchSums.empty(self._setup.batches, Statistics.empty(arms, terms), arms, terms)

    def next_state(self, state: BatchSums, outcomes: Observed) -> BatchSums:
        return state.after(outcomes, outcomes.statistics)

    def _normal(self, design: Design, ending: Ending, fit: Fit, state: BatchSums) -> CutNormal:
        sums = state.sums
        so_far = jax.tree.map(lambda part: part.cumsum(0), sums)._replace(
            lowest=jax.lax.cummin(sums.lowest), highest=jax.lax.cummax(sums.highest)
        )
        fits = jax.vmap(fit_statistics, (0, None))(so_far, state.origin)
        covariance = fit.inverse_gram * self.noise_variances(fit)[:, None, None]
        roots = cholesky(covariance)
        unroots = einsum("kji,kjl->kil", roots, invert_grams(covariance).inverse)
        centres = times(unroots[None], fits.coefficients - fit.coefficients[None])
        curvature = einsum("kia,tkij,kjb->tkab", roots, fits.gram, roots)
        region = StopRegion.of(design, ending, fits, centres, curvature)
        return CutNormal(fit.coefficients, roots, region)

    def interval(self, fit: Fit, state: BatchSums, contrasts: Array, level: float) -> Intervals:
        def ends(normal: CutNormal, key: Array, contrasts: Array, shares: Array) -> Array:
            draws, _ = normal.sample(key, self.draws // CHAINS)
            values = einsum("cnkd,mkd->mcn", draws, contrasts).reshape(len(contrasts), -1)
            return jax.vmap(quantiles, (0, None), 1)(values, shares)

        design = self._setup.design
        ending = Ending(state.batches, jnp.array(True), state.batches == design.max_batches)
        normal, shares = self._normal(design, ending, fit, state), [1, 1 - level, 1 + level]
        median, lower, upper = few_runs_at_a_time(ends)(
            normal, _key(0, state), contrasts, jnp.array(shares) / 2
        )
        return Intervals(median, lower, upper).unbounded_where(jnp.isnan(median))

    def _of_log(self, question: Question) -> tuple[CutNormal, BatchSums]:
        log, (design, history) = question.log, scope.check_covered(question)
        self.check_noise_is_seen(log)
        design, room = for_logs(design), padded_length(len(history.fired))
        state = final_state(self, Setup(batches=room, pooled_rows=False, design=design), log)
        inputs = (self, design, history.ending, fit_of(log), state)
        return in_double(Truncated._normal, *inputs), state

    def posterior(self, log: Log, design: Design) -> "Distribution":
        """β given the stop, as a NumPyro distribution with event shape (K, d)."""
        from jaxstop.inference.truncated.posterior import TruncatedPosterior

        check_log(log)
        evidence = Evidence(log, check_design(design))
        nothing = np.zeros((0, *log.shape)), np.zeros(0)
        normal, _ = self._of_log(Question(log, *nothing, 0.05, None, design, evidence.history))
        errors = np.diagonal(normal.roots, 0, 1, 2)
        if not jax.config.jax_enable_x64 and (np.abs(normal.mean) > MOST_ERRORS * errors).any():  # type: ignore[attr-defined]
            raise InputError(
                "the coefficients dwarf their errors, so single precision would round the "
                "posterior's draws: centre the rewards, or work inside `with jax.enable_x64():`"
            )
        share, found = in_double(_share, normal)
        if not found:
            raise InputError(inferring.empty_region())
        return TruncatedPosterior(*jax.tree.map(jnp.asarray, as_arrays((normal, share))))

    def _chains(self, normal: CutNormal, state: BatchSums, seed: Array) -> tuple[Array, Accepted]:
        return normal.sample(_key(seed, state), self.draws // CHAINS)

    def sample(self, question: Question) -> tuple[np.ndarray | None, float]:
        """Draws of β as (chains, draws, K, d), and the share of the normal that is allowed.

        There are no draws if no allowed value is found.
        """
        seed = np.uint32(question.seed)
        draws, accepted = in_double(Truncated._chains, self, *self._of_log(question), seed)
        return draws if accepted.found else None, float(accepted.share)

    def answer(self, question: Question) -> Answers:
        from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

        draws, share = self.sample(question)
        if draws is None:
            nothing = [Answer(np.nan)] * len(question.weights)
            joint = None if question.joint is None else np.nan
            return Answers(nothing, joint, {"empty": True}, (inferring.empty_region(),))
        answers = []
        for weights, null in zip(question.weights, question.nulls, strict=True):
            values = np.einsum("cnkd,kd->cn", draws, weights)
            lower, median, upper = np.quantile(
                values, [question.alpha / 2, 0.5, 1 - question.alpha / 2]
            )
            tail = min((values <= null).sum(), (values >= null).sum())
            answers.append(Answer(median, lower, upper, min(1, (1 + 2 * tail) / (1 + values.size))))
        diagnostics: dict[str, Any] = {
            "empty": False,
            "allowed_share": share,
            "r_hat": float(split_gelman_rubin(draws).max()),
            "effective_draws": round(float(effective_sample_size(draws).min())),
        }
        notices = [inferring.truncated_undercovers()]
        if diagnostics["r_hat"] > 1.05 or diagnostics["effective_draws"] < 100:
            notices.append(inferring.chains_unmixed())
        joint = None if question.joint is None else _outside_draws(draws, question.joint)
        flat = draws.reshape(-1, *question.log.shape)
        return Answers(answers, joint, diagnostics, tuple(notices), draws=flat)


def _share(normal: CutNormal) -> tuple[Array, Array]:
    """The share of the normal in the region, to about ± 0.002, and whether any β lies in it."""
    accepted = jax.lax.map(normal.accepted, jax.random.split(jax.random.key(0), 64))
    return accepted.share.mean(), accepted.found.any()


def _outside_draws(draws: np.ndarray, point: np.ndarray) -> float:
    """The share of draws that lie further out than ``point``, in Mahalanobis distance."""
    rows = np.vstack([point.ravel(), draws.reshape(-1, point.size)])
    rows = (rows - rows[1:].mean(0)) / rows[1:].std(0)
    distances = (rows * np.linalg.solve(np.atleast_2d(np.cov(rows[1:].T)), rows.T).T).sum(1)
    return float((distances >= distances[0]).mean())
