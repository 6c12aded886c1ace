"""Inference given the stop time, by rerunning the experiment under each null value."""

from typing import Any, ClassVar

import numpy as np

from jaxstop.base.checks import InputError, check_choice, check_whole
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
from jaxstop.inference.replay.cap import cap_for
from jaxstop.inference.replay.cautions import about_answers
from jaxstop.inference.replay.log_fit import LogFit
from jaxstop.inference.replay.ranks import LEAST_WORTH
from jaxstop.inference.replay.reruns import Replayer, work_of_a_rerun
from jaxstop.inference.replay.search import Search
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

    def _replayer(self, question: Question) -> Replayer:
        """With the noise that suits the log, and as many reruns as are asked for or affordable."""
        log, (design, history) = question.log, question.stopped_by(self.name)
        noise, count = (
            self.noise or ("bernoulli" if log.is_binary else "gaussian"),
            len(question.weights),
        )
        if noise == "bernoulli" and not log.is_binary:
            raise InputError("Bernoulli noise needs rewards that are all 0 or 1")
        if noise == "residuals" and log.counts is not None:
            raise InputError('totals have no single residuals to resample: use noise="bernoulli"')
        winner = -1 if history.winner is None else log.arm_index(history.winner)
        fit = LogFit(log, self, noise == "bernoulli", self.batch_levels, winner)
        lacks_levels = self.batch_levels and not fit.statistic.periods.constant.any()
        if lacks_levels and question.evidence.drift.failed:
            raise Unanswerable(
                "the rewards drift, and without an intercept replay can fit no levels. Use aipw."
            )
        may_resample = self.noise is None and noise == "gaussian" and log.counts is None
        # Where single units are not affordable, the batches' sums are close to normal anyway.
        if may_resample and is_affordable(design, log, count, False) and fit.has_heavy_tails():
            noise = "residuals"
        affordable = _WORK / work_of_a_rerun(design, log, noise != "residuals") / max(count, 1)
        runs = max(min(affordable, _MOST_RUNS), _FEWEST_RUNS, 1.5 * self.kept_at(question.alpha))
        most = self.max_runs or int(runs)
        return Replayer(design, fit, history.ending, noise, question.seed, question.workers, most)

    def answer(self, question: Question) -> Answers:
        replayer = self._replayer(question)
        fit, alpha, answers = replayer.fit, question.alpha, []
        rate_grams = fit.rate_grams() if fit.statistic.binary else None

        def search(tested: np.ndarray) -> Search:
            cap = cap_for(fit, tested, replayer.design, rate_grams)
            return Search(replayer, cap, alpha, self.kept_at(alpha))

        for weights, null in zip(question.weights[:, None], question.nulls, strict=True):
            if fit.confounded(weights):
                answers.append(Answer(np.nan, details={"runs_kept": 0}))
            else:
                answers.append(search(weights).contrast(weights.ravel(), null, question.intervals))
            if question.progress:
                question.progress(len(answers), len(question.weights))
        diagnostics: dict[str, Any] = {"noise": replayer.noise, "periods": len(fit.levels)}
        joint_p = None
        if question.joint is not None:
            every = np.eye(fit.beta.size).reshape(-1, *fit.beta.shape)
            joint_p, joint = search(every).joint(question.joint)
            diagnostics["joint_runs_kept"] = round(joint.kept)
            diagnostics["joint_p_value_se"] = joint.se if joint.resolved else 0.0
        diagnostics["runs"] = replayer.groups_drawn * replayer.size
        notices = tuple(about_answers(answers, question.nulls, joint_p))
        assumed = "0/1 rewards" if fit.statistic.binary else EVEN_NOISE
        if len(fit.levels) > 1:
            assumed = f"drift that moves all arms alike, {assumed}"
        return Answers(answers, joint_p, diagnostics, notices, assumed)


def is_affordable(design: Design, log: Log, contrasts: int, may_count: bool = True) -> bool:
    """Whether the fewest reruns that are of any use take under about a minute."""
    return work_of_a_rerun(design, log, may_count) * _FEWEST_RUNS * contrasts <= _WORK
