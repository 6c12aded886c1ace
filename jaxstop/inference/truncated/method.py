"""The paper's section 4.2.4: a normal around the fit, cut to where the rule stops as it did."""

from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from jaxstop.base.checks import check_whole
from jaxstop.base.component import as_arrays, static
from jaxstop.engine.chunks import compiled
from jaxstop.engine.history import for_logs
from jaxstop.engine.logged import pad, padded_length
from jaxstop.engine.precision import precision
from jaxstop.inference.method import Answer, Answers, Question, SigmaMethod
from jaxstop.inference.truncated.scope import check_covered
from jaxstop.inference.truncated.stop_region import StopRegion
from jaxstop.notices import inferring
from jaxstop.numerics.random import Family, as_jax_key, run_keys

CHAINS = 32
_PROPOSALS = 1024


def _contains(region: StopRegion, points: Array) -> Array:
    return jax.lax.map(region.contains, points, batch_size=128)


def _starts(
    region: StopRegion, shape: tuple[int, int], random: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Points in the region, and the share of the normal that it holds (0 if none was drawn)."""

    def propose(spread: float) -> np.ndarray:
        points = spread * random.standard_normal((_PROPOSALS, *shape))
        return points[np.asarray(compiled(_contains)(region, points))]

    exact = [propose(1)]
    while sum(map(len, exact)) < CHAINS and len(exact) < 32:
        exact.append(propose(1))
    if len(found := np.concatenate(exact)):
        return found, len(found) / (len(exact) * _PROPOSALS)
    for spread in (0.5, 2, 2, 2, 0.1, 4, 4, 8, 16, 0):
        if len(found := propose(spread)):
            break
    return found, 0.0


class Truncated(SigmaMethod):
    """The paper's truncated normal, by Gibbs sampling. It covers less than its stated level.

    Args:
        draws: how many, over all 32 chains.
    """

    draws: int = static(default=8000, kw_only=True)

    name: ClassVar[str] = "truncated"
    needs_design: ClassVar[bool] = True
    assumes: ClassVar[str] = (
        "that the fit is normal apart from the rule's cut; adaptive assignment biases it, so it "
        "covers less than its level"
    )

    def validate(self) -> None:
        super().validate()
        check_whole("draws", self.draws, at_least=320, at_most=10_000_000)

    def _region(self, question: Question, roots: np.ndarray) -> StopRegion:
        design, history = question.stopped_by(self.name)
        fits, batches = history.fits, len(history.fired)
        centres = np.linalg.solve(
            roots, (fits.coefficients - question.log.coefficients)[..., None]
        )[..., 0]
        curvature = roots.swapaxes(1, 2) @ np.asarray(fits.gram) @ roots
        by_batch = pad((fits, centres, curvature), padded_length(batches, 8))
        inputs = as_arrays((for_logs(design), history.ending, *by_batch))
        region: StopRegion = compiled(StopRegion.of)(*inputs)
        return region

    def sample(self, question: Question) -> tuple[np.ndarray | None, float]:
        """Draws of β as (chains, draws, K, d), and the share of the normal that is allowed.

        There are no draws if no allowed value is found.
        """
        from jaxstop.inference.truncated.gibbs import sample_chains  # NumPyro is slow to load.

        log = question.log
        check_covered(question)
        self.check_noise_is_seen(log)
        roots, random = (
            np.linalg.cholesky(self.covariance(log)),
            np.random.default_rng(question.seed),
        )
        with precision():
            region = self._region(question, roots)
            starts, share = _starts(region, log.shape, random)
            if not len(starts):
                return None, 0.0
            # A chain that starts from an exact draw of its own has nothing to forget.
            warmup = 0 if share and len(starts) >= CHAINS else 300
            keys = as_jax_key(run_keys(question.seed, np.arange(CHAINS), Family.GIBBS))
            starts = np.resize(starts, (CHAINS, *log.shape))
            points = compiled(sample_chains, warmup, self.draws // CHAINS)(region, keys, starts)
        return log.coefficients + np.einsum("kij,cnkj->cnki", roots, np.asarray(points)), share

    def answer(self, question: Question) -> Answers:
        from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

        draws, share = self.sample(question)
        if draws is None:
            nothing = [Answer(np.nan)] * len(question.weights)
            return Answers(
                nothing,
                None if question.joint is None else np.nan,
                {"empty": True},
                (inferring.empty_region(),),
            )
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
        warnings = [inferring.truncated_undercovers()]
        if diagnostics["r_hat"] > 1.05 or diagnostics["effective_draws"] < 100:
            warnings.append(inferring.chains_unmixed())
        joint = None if question.joint is None else _outside_draws(draws, question.joint)
        return Answers(answers, joint, diagnostics, tuple(warnings))


def _outside_draws(draws: np.ndarray, point: np.ndarray) -> float:
    """The share of draws that lie further out than ``point``, in Mahalanobis distance."""
    rows = np.vstack([point.ravel(), draws.reshape(-1, point.size)])
    rows = (rows - rows[1:].mean(0)) / rows[1:].std(0)
    distances = (rows * np.linalg.solve(np.atleast_2d(np.cov(rows[1:].T)), rows.T).T).sum(1)
    return float((distances >= distances[0]).mean())
