"""Inference given the stop time, by rerunning the experiment under each null value."""

from typing import Any, ClassVar

import numpy as np

from jaxstop.base.checks import InputError, check_choice, check_whole, listed
from jaxstop.base.component import static
from jaxstop.data.log import Log
from jaxstop.inference.method import EVEN_NOISE, Answer, Answers, Question, SigmaMethod
from jaxstop.inference.replay import cautions
from jaxstop.inference.replay.levels import Estimator, Periods, Sums
from jaxstop.inference.replay.ranks import LEAST_WORTH
from jaxstop.inference.replay.reruns import Replayer
from jaxstop.inference.replay.scenarios import LogFit
from jaxstop.inference.replay.search import Search
from jaxstop.inference.replay.sizing import boundary_crossed, cap_for

_MOST_RUNS, _FEWEST_RUNS = 300_000, 3000
_WORK = 2e10
"""What all contrasts together may cost by default, in :attr:`Replayer.work`: about a minute."""


class Replay(SigmaMethod):
    """Hybrid resampling (Chuang and Lai 2000), conditional on the stop time.

    Args:
        noise: ``"gaussian"``, ``"bernoulli"``, or ``"residuals"`` to resample each arm's own.
            By default, Bernoulli for 0/1 rewards and Gaussian otherwise.
        kept: draw until the test and both ends are as precise as this many independent runs that
            stopped at the observed batch would make them.
        max_runs: the most reruns for one contrast. By default 300,000, or fewer for a large log.
        batch_levels: give each batch its own level, so that drift is not credited to an arm.
    """

    noise: str | None = static(default=None, kw_only=True)
    kept: int = static(default=2000, kw_only=True)
    max_runs: int | None = static(default=None, kw_only=True)
    batch_levels: bool = static(default=True, kw_only=True)

    name: ClassVar[str] = "replay"
    needs_design: ClassVar[bool] = True
    undermined_by: ClassVar[tuple[str, ...]] = ("curvature", "policy")
    assumes: ClassVar[str] = (
        "that the design's policy and rule were followed; it holds given the "
        "batch at which the experiment stopped"
    )

    def validate(self) -> None:
        super().validate()
        if self.noise is not None:
            check_choice("noise", self.noise, ["gaussian", "bernoulli", "residuals"])
        check_whole("kept", self.kept, at_least=LEAST_WORTH)
        if self.max_runs is not None:
            check_whole("max_runs", self.max_runs, at_least=self.kept)
        if not isinstance(self.batch_levels, bool):
            raise InputError(f"batch_levels must be true or false, got {self.batch_levels!r}")

    def _search(self, question: Question, replayer: Replayer) -> Search:
        # Small levels need more runs for the same relative error in the tail.
        kept = self.kept * max(1, 0.05 / question.alpha)
        affordable = _WORK / replayer.work / max(len(question.weights), 1)
        fewest = max(_FEWEST_RUNS, 1.5 * kept)
        runs = self.max_runs or max(min(affordable, _MOST_RUNS), fewest)
        return Search(replayer, question.alpha, kept, int(runs // replayer.size))

    def answer(self, question: Question) -> Answers:
        log, (design, history) = question.log, question.stopped_by(self.name)
        noise, fit = _noise_for(self, log), fit_log(log, self)
        replayer = Replayer(design, fit, history, noise, question.seed, question.workers)
        search, boundary = self._search(question, replayer), boundary_crossed(design, history)
        answers, confounded = [], fit.confounded(question.weights)
        for index, (weights, null) in enumerate(zip(question.weights, question.nulls, strict=True)):
            if confounded[index]:
                answers.append(Answer(np.nan, details={"runs_kept": 0}))
            else:
                cap = cap_for(fit, weights[None], boundary)
                answers.append(search.contrast(weights.ravel(), null, cap, question.intervals))
            if question.progress:
                question.progress(index + 1, len(question.weights))
        diagnostics: dict[str, Any] = {"noise": noise, "periods": len(fit.levels)}
        joint_p = None
        if question.joint is not None:
            every = np.eye(fit.beta.size).reshape(-1, *log.shape)
            joint_p, joint = search.joint(question.joint, cap_for(fit, every, boundary))
            diagnostics["joint_runs_kept"] = round(joint.kept)
            diagnostics["joint_p_value_se"] = joint.se if joint.resolved else 0.0
        diagnostics["runs"] = replayer.groups_drawn * replayer.size
        warnings = cautions.about_noise(fit, noise)
        warnings += cautions.about_levels(fit, self.batch_levels, confounded)
        warnings += cautions.about_answers(answers, question.nulls, joint_p)
        warnings += cautions.about_reruns(question.known.retired, replayer.non_finite)
        assumed = "0/1 rewards" if noise == "bernoulli" else EVEN_NOISE
        if len(fit.levels) > 1:
            assumed = f"drift that moves all arms alike, {assumed}"
        return Answers(answers, joint_p, diagnostics, tuple(warnings), assumed)


def _noise_for(method: Replay, log: Log) -> str:
    if method.noise == "bernoulli" and not log.is_binary:
        raise InputError("Bernoulli noise needs rewards that are all 0 or 1")
    if method.noise == "residuals" and log.counts is not None:
        raise InputError('totals have no single residuals to resample: use noise="bernoulli"')
    return method.noise or ("bernoulli" if log.is_binary else "gaussian")


def fit_log(log: Log, method: Replay | None = None) -> LogFit:
    """The fit with levels whose t statistics are ranked."""
    method = method or Replay()
    binary = _noise_for(method, log) == "bernoulli"
    method.check_noise_is_seen(log)
    periods = Periods.of(log, method.batch_levels)
    estimator, sums = Estimator(periods, method.sigma, binary), Sums.of(log, periods)
    variances = estimator.variances(sums)
    exact = np.flatnonzero(variances <= 1e-12 * method.variances(log))
    if len(exact):
        raise InputError(
            f"the rewards of arm {listed(log.arm_names[arm] for arm in exact)} vary only from "
            "batch to batch, so replay has no estimate of its noise"
        )
    return LogFit(log, estimator, sums, variances)
