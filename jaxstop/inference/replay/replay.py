"""Inference given the stop time, by rerunning the experiment under each null value."""

from typing import Any, ClassVar

import numpy as np

from jaxstop.base.checks import InputError, check_choice, check_whole, listed
from jaxstop.base.component import static
from jaxstop.core.design import Design
from jaxstop.inference.method import (
    EVEN_NOISE,
    Answer,
    Answers,
    Question,
    SigmaEstimator,
    Unanswerable,
)
from jaxstop.inference.replay import cautions
from jaxstop.inference.replay.ranks import LEAST_WORTH
from jaxstop.inference.replay.reruns import Replayer, work_of_a_rerun
from jaxstop.inference.replay.scenarios import LogFit, Statistic
from jaxstop.inference.replay.search import Search
from jaxstop.inference.replay.sizing import cap_for
from jaxstop.logs.fixed_effects import Periods, Sums, constant_of, least_units
from jaxstop.logs.log import Log

_MOST_RUNS, _FEWEST_RUNS = 300_000, 3000
_WORK = 2e10
"""What all contrasts together may cost by default, in :func:`work_of_a_rerun`: under a minute."""


class Replay(SigmaEstimator):
    """Hybrid resampling (Chuang and Lai 2000), conditional on the stop time and the winner.

    Args:
        noise: ``"gaussian"``, ``"bernoulli"``, or ``"residuals"`` to resample each arm's own.
            By default, Bernoulli for 0/1 rewards, residuals for heavy tails, or else Gaussian.
        kept: draw until the test and both ends are as precise as this many independent runs that
            stopped at the observed batch would make them.
        max_runs: the most reruns for one contrast. By default 300,000, or fewer for a large log.
        batch_levels: give each batch its own level, so that drift is not credited to an arm.

    >>> import jaxstop as js
    >>> design = js.Design(js.Thompson(), js.Fixed(), 50, 2, js.Problem([[0.0], [2.0]]))
    >>> js.infer(js.simulate_log(design), js.Replay(kept=100), design).diagnostics["periods"]
    2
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
        "batch at which the experiment stopped, and any winner that it named"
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

    def kept_at(self, alpha: float) -> float:
        """Small levels need more runs for the same relative error in the tail."""
        return self.kept * max(1, 0.05 / alpha)

    def _most_runs(self, question: Question, design: Design, noise: str) -> int:
        if self.max_runs:
            return self.max_runs
        work = work_of_a_rerun(design, question.log, noise != "residuals")
        affordable = min(_WORK / work / max(len(question.weights), 1), _MOST_RUNS)
        return int(max(affordable, _FEWEST_RUNS, 1.5 * self.kept_at(question.alpha)))

    def answer(self, question: Question) -> Answers:
        log, (design, history) = question.log, question.stopped_by(self.name)
        winner = -1 if history.winner is None else log.arm_index(history.winner)
        noise, fit = _noise_for(self, log), fit_log(log, self, winner)
        cautions.check_reruns_are_alike(question, fit, self.batch_levels)
        may_resample = self.noise is None and noise == "gaussian" and log.counts is None
        # Where single units are not affordable, the batches' sums are close to normal anyway.
        if may_resample and is_affordable(design, log, len(question.weights), False):
            noise = "residuals" if cautions.has_heavy_tails(fit) else noise
        runs, alpha = self._most_runs(question, design, noise), question.alpha
        asked = (noise, question.seed, question.workers, runs)
        replayer = Replayer(design, fit, history.ending, *asked)
        search = Search(replayer, alpha, self.kept_at(alpha), runs // replayer.size)
        answers, confounded = [], fit.confounded(question.weights)
        for index, (weights, null) in enumerate(zip(question.weights, question.nulls, strict=True)):
            if confounded[index]:
                answers.append(Answer(np.nan, details={"runs_kept": 0}))
            else:
                cap = cap_for(fit, weights[None], design, fit.rate_grams)
                answers.append(search.contrast(weights.ravel(), null, cap, question.intervals))
            if question.progress:
                question.progress(index + 1, len(question.weights))
        diagnostics: dict[str, Any] = {"noise": noise, "periods": len(fit.levels)}
        joint_p = None
        if question.joint is not None:
            every = np.eye(fit.beta.size).reshape(-1, *log.shape)
            joint_p, joint = search.joint(
                question.joint, cap_for(fit, every, design, fit.rate_grams)
            )
            diagnostics["joint_runs_kept"] = round(joint.kept)
            diagnostics["joint_p_value_se"] = joint.se if joint.resolved else 0.0
        diagnostics["runs"] = replayer.groups_drawn * replayer.size
        notices = cautions.about_answers(answers, question.nulls, joint_p)
        assumed = "0/1 rewards" if noise == "bernoulli" else EVEN_NOISE
        if len(fit.levels) > 1:
            assumed = f"drift that moves all arms alike, {assumed}"
        return Answers(answers, joint_p, diagnostics, notices, assumed)


def _noise_for(method: Replay, log: Log) -> str:
    if method.noise == "bernoulli" and not log.is_binary:
        raise InputError("Bernoulli noise needs rewards that are all 0 or 1")
    if method.noise == "residuals" and log.counts is not None:
        raise InputError('totals have no single residuals to resample: use noise="bernoulli"')
    return method.noise or ("bernoulli" if log.is_binary else "gaussian")


def is_affordable(design: Design, log: Log, contrasts: int, may_count: bool = True) -> bool:
    """Whether the fewest reruns that are of any use take under about a minute."""
    return work_of_a_rerun(design, log, may_count) * _FEWEST_RUNS * contrasts <= _WORK


def fit_log(log: Log, method: Replay | None = None, winner: int = -1) -> LogFit:
    """The fit with levels whose t statistics are ranked."""
    method = method or Replay()
    binary = _noise_for(method, log) == "bernoulli"
    method.check_noise_is_seen(log)
    constant = constant_of(log) if method.batch_levels else None
    rate = log.weights @ log.rewards / log.rows if log.is_binary else None
    periods = Periods.of(log, np.inf if constant is None else least_units(rate), constant)
    statistic, sums = Statistic(periods, method.sigma, binary), Sums.of(log, periods)
    variances = statistic.variances(sums)
    exact = np.flatnonzero(variances <= 1e-12 * method.variances(log))
    if len(exact):
        raise Unanswerable(
            f"the rewards of arm {listed(log.arm_names[arm] for arm in exact)} vary only from "
            "batch to batch, so replay has no estimate of its noise"
        )
    return LogFit(log, statistic, sums, variances, winner)
