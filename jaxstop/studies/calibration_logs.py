"""Calibrating on simulated logs, for what cannot run inside the scan: replay and the checks."""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxstop.base.component import as_arrays
from jaxstop.base.progress import Report
from jaxstop.data.log import Log
from jaxstop.engine.chunks import compiled, in_threads
from jaxstop.engine.logged import padded_length
from jaxstop.engine.precision import precision
from jaxstop.inference.advice import default_method, method_warnings
from jaxstop.inference.aipw.aipw import AIPW
from jaxstop.inference.aipw.comparison import Comparison
from jaxstop.inference.aipw.effects import AverageEffect, average_effects
from jaxstop.inference.aipw.scores import Scores
from jaxstop.inference.contrasts import Contrast
from jaxstop.inference.evidence import Evidence
from jaxstop.inference.infer import Request, as_method
from jaxstop.inference.method import Answer, Method
from jaxstop.inference.wald import Wald
from jaxstop.parts.design import Design
from jaxstop.parts.estimator import Estimator
from jaxstop.parts.problems.world import World
from jaxstop.studies.calibration import Columns
from jaxstop.studies.unit_logs import simulate_logs

Record = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Default:
    """Whichever method ``infer`` would choose for each log, with these options for replay."""

    replay: Method
    name: ClassVar[str] = "default"

    def choose(self, evidence: Evidence) -> Method:
        name = default_method(evidence)[0]
        return self.replay if name == "replay" else as_method(name)


class Study(NamedTuple):
    """What is to be calibrated, whatever the method."""

    design: Design
    contrast: Contrast
    weights: Float[np.ndarray, "K d"]
    level: float
    intervals: bool
    seed: int


class Truth(NamedTuple):
    """What each batch's world is like."""

    coefficients: Float[np.ndarray, "batches K d"]  # the best linear summary
    means: Float[np.ndarray, "batches K"]


def _truth_by_batch(world: World, beta: Array, batches: Array) -> tuple[Array, Array]:
    return jax.lax.map(lambda t: (world.projection(beta, t), world.average_means(beta, t)), batches)


class Truths:
    """Keeps the latest truths, since the runs of a problem without a prior all share them."""

    def __init__(self, design: Design) -> None:
        self._world = design.world
        self._cached = functools.lru_cache(4)(self._compute)

    def _compute(self, beta: bytes, length: int) -> Truth:
        coefficients = np.frombuffer(beta).reshape(self._world.shape)
        with precision():
            inputs = as_arrays((self._world, coefficients, np.arange(length) + 1))
            return Truth(*map(np.asarray, compiled(_truth_by_batch)(*inputs)))

    def of(self, beta: np.ndarray, batches: int) -> Truth:
        padded = self._cached(np.asarray(beta, float).tobytes(), padded_length(batches))
        return Truth(*(part[:batches] for part in padded))


def _running_average(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    totals = weights.cumsum()
    return np.asarray((weights * values).cumsum() / np.where(totals > 0, totals, np.nan))


def _holds(lower: Any, truth: Any, upper: Any) -> bool:
    return not np.any((truth < lower) | (truth > upper))


@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    evidence: Evidence
    request: Request
    truth: Truth
    intervals: bool

    def _target(self, method: Method) -> float:
        """The contrast's true value, with the batches weighted as ``method`` weighs them."""
        (weights,), sizes = self.request.weights, self.evidence.log.batch_sizes
        by_batch = np.einsum("tkd,kd->t", self.truth.coefficients, weights)
        if isinstance(method, AIPW):
            scores = self.evidence.scores(method.estimate_probabilities)
            comparison = Comparison.of_arms(scores, np.flatnonzero(weights.any(1)).tolist())
            sizes = sizes * comparison.batch_weights if comparison.used.any() else sizes
        return float(np.average(by_batch, weights=sizes))

    @functools.cached_property
    def _wald(self) -> Answer:
        return Wald().answer(self.request.question(self.evidence, Wald())).contrasts[0]

    def _answer(self, method: Method, truth: float) -> tuple[Answer, bool]:
        """The method's answer, and whether it came with a warning."""
        if self.evidence.log.unvarying_arms and method.needs_design:
            return Answer(np.nan), True
        question = self.request.question(self.evidence, method, intervals=self.intervals, workers=1)
        if not self.intervals:
            question = dataclasses.replace(question, nulls=np.array([truth]))
        answers = method.answer(question)
        warnings = answers.notices or method_warnings(question, method, answers, [""])
        return answers.contrasts[0], bool(warnings)

    def record(self, asked: Method | Default) -> Record:
        method = asked.choose(self.evidence) if isinstance(asked, Default) else asked
        truth, wald, wald_truth = self._target(method), self._wald, self._target(Wald())
        answer, warned = self._answer(method, truth)
        width, rejected = answer.upper - answer.lower, answer.p_value <= 1 - self.request.level
        covered = answer.lower <= truth <= answer.upper
        # An end that replay could not resolve lies on its cap, and has no Monte Carlo error.
        end_errors = [answer.details.get(name, 0) for name in ("lower_se", "upper_se")]
        unresolved = np.isinf(width) or np.isnan(end_errors).any()
        if not self.intervals:
            covered, unresolved, width = not rejected, np.isnan(answer.p_value), np.nan
        record = {
            "stop_batch": len(self.truth.means),
            "truth": truth,
            "estimate": answer.estimate,
            "width": width,
            "wald_width": wald.upper - wald.lower,
            "covered": covered,
            "rejected": rejected,
            "unresolved": unresolved,
            "invalid": not answer.lower <= answer.upper,
            "warned": warned,
            "wald_covered": wald.lower <= wald_truth <= wald.upper,
            "wald_error": wald.estimate - wald_truth,
        }
        if isinstance(asked, Default):
            return record | {"by_replay": method is asked.replay} | self._effects(False)
        if isinstance(asked, AIPW):
            fixed = _holds(answer.details["fixed_lower"], truth, answer.details["fixed_upper"])
            return record | {"fixed_covered": fixed} | self._effects(asked.estimate_probabilities)
        return record

    def _effects(self, estimate_probabilities: bool) -> Record:
        scores = self.evidence.scores(estimate_probabilities)
        effects = average_effects(scores, 0, 1 - self.request.level)
        every_look, fixed, errors, ratios = np.array([self._judge(scores, e) for e in effects]).T
        checks = (self.evidence.drift, self.evidence.curvature, self.evidence.policy)
        return {
            "effects_covered": bool(every_look.all()),
            "effects_fixed_covered": fixed.mean(),
            "effects_unresolved": np.isnan(ratios).mean(),
            "effects_error": errors.mean(),
            "effects_se_over_wald": ratios.mean(),
            **{f"failed_{check.name}": check.failed for check in checks},
        }

    def _judge(self, scores: Scores, effect: AverageEffect) -> tuple[bool, bool, float, float]:
        """Whether it covers at every look and at the last, its error, and its se over Wald's."""
        log, path, last = scores.log, effect.path, effect.last()
        true_effects = self.truth.means[:, effect.arm] - self.truth.means[:, effect.baseline]
        truths = _running_average(true_effects, effect.comparison.batch_weights * log.batch_sizes)
        typical = log.weights @ log.contexts / log.rows
        covariance = Wald().covariance(log)[[effect.arm, effect.baseline]].sum(0)
        wald_se = np.sqrt(typical @ covariance @ typical)
        return (
            _holds(path.lower, truths, path.upper),
            _holds(last.fixed_lower, truths[-1], last.fixed_upper),
            last.estimate - truths[-1],
            last.se / wald_se if wald_se > 0 else np.nan,
        )


def judge_logs(
    study: Study,
    method: Method | Estimator | Default,
    numbers: np.ndarray,
    report: Report | None = None,
) -> Columns:
    """A record of each numbered run, from its log."""
    if not len(numbers):
        return {"warned": np.zeros(0)}
    design, truths = study.design, Truths(study.design)
    asked = method if isinstance(method, Default) else as_method(method)

    def assess(job: tuple[int, tuple[Log, np.ndarray]]) -> Record:
        number, (log, beta) = job
        evidence = Evidence(log, design)
        follows = isinstance(asked, Default) or asked.needs_design
        if follows and evidence.history and evidence.history.overrun:
            # Double precision can tip a verdict that was within rounding of its threshold.
            evidence = Evidence(log.first(evidence.history.stop_batch or 0), design)
        seed = (study.seed * 1_000_003 + int(number)) % 2**32
        request = Request([study.contrast], study.weights[None], None, study.level, seed)
        truth = truths.of(beta, len(evidence.log.batch_names))
        return Run(evidence, request, truth, study.intervals).record(asked)

    records = []
    for record in in_threads(
        assess, zip(numbers, simulate_logs(design, numbers, study.seed), strict=True)
    ):
        records.append(record)
        if report:
            report(len(records), len(numbers))
    return {name: np.array([record[name] for record in records]) for name in records[0]}
