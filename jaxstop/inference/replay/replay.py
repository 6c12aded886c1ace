"""Inference given the stop time, by rerunning the experiment under each null value."""

from collections.abc import Iterator
from dataclasses import field
from typing import Any, ClassVar

import numpy as np

from jaxstop.base.checks import InputError, check_whole
from jaxstop.base.component import static
from jaxstop.core.design import Design
from jaxstop.core.settings import FLAG, choice, whole
from jaxstop.inference import method
from jaxstop.inference.method import Answer, Answers, Question, SigmaEstimator, Unanswerable
from jaxstop.inference.replay.ranks import LEAST_WORTH
from jaxstop.inference.replay.reruns import Replayer, work_of_a_rerun
from jaxstop.inference.replay.scenarios import LogFit
from jaxstop.inference.replay.search import Search
from jaxstop.logs.log import Log
from jaxstop.show.notice import Notice, notice

_NOISES = choice("gaussian", "bernoulli", "residuals")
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

    noise: str | None = field(default=None, kw_only=True, metadata=_NOISES)
    kept: int = field(default=2000, kw_only=True, metadata=whole(static=True, at_least=LEAST_WORTH))
    max_runs: int | None = static(default=None, kw_only=True)
    batch_levels: bool = field(default=True, kw_only=True, metadata=FLAG)

    name: ClassVar[str] = "replay"
    needs_design: ClassVar[bool] = True
    undermined_by: ClassVar[tuple[str, ...]] = ("curvature", "policy")
    assumes: ClassVar[str] = (
        "that the design's policy and rule were followed; it holds given the "
        "batch at which the experiment stopped, and any winner that it named"
    )

    def validate(self) -> None:
        super().validate()
        if self.max_runs is not None:
            check_whole("max_runs", self.max_runs, at_least=self.kept)

    def kept_at(self, alpha: float) -> float:
        """Small levels need more runs for the same relative error in the tail."""
        return self.kept * max(1, 0.05 / alpha)

    def _replayer(self, question: Question) -> Replayer:
        """With the noise that suits the log, and as many reruns as are asked for or affordable."""
        log, history = question.log, method.stopped_by_design(question.evidence, self.name)
        noise = self.noise or ("bernoulli" if log.is_binary else "gaussian")
        design, count = history.design, len(question.weights)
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
        if may_resample and is_affordable(design, log, count, False) and _has_heavy_tails(fit):
            noise = "residuals"
        affordable = _WORK / work_of_a_rerun(design, log, noise != "residuals") / max(count, 1)
        runs = max(min(affordable, _MOST_RUNS), _FEWEST_RUNS, 1.5 * self.kept_at(question.alpha))
        return Replayer(question, history, fit, noise, self.max_runs or int(runs))

    def answer(self, question: Question) -> Answers:
        replayer = self._replayer(question)
        fit, kept, answers = replayer.fit, self.kept_at(question.alpha), []
        for weights, null in zip(question.weights[:, None], question.nulls, strict=True):
            if fit.confounded(weights):
                answers.append(Answer(np.nan, details={"runs_kept": 0}))
            else:
                answers.append(Search(replayer, weights, kept).contrast(weights.ravel(), null))
            if question.progress:
                question.progress(len(answers), len(question.weights))
        diagnostics: dict[str, Any] = {"noise": replayer.noise, "periods": len(fit.levels)}
        joint_p = None
        if question.joint is not None:
            every = np.eye(fit.beta.size).reshape(-1, *fit.beta.shape)
            joint_p, joint = Search(replayer, every, kept).joint(question.joint)
            diagnostics["joint_runs_kept"] = round(joint.kept)
            diagnostics["joint_p_value_se"] = joint.se if joint.resolved else 0.0
        diagnostics["runs"] = replayer.groups_drawn * replayer.size
        notices = tuple(_cautions(answers, question.nulls, joint_p))
        assumed = "0/1 rewards" if fit.statistic.binary else method.EVEN_NOISE
        if len(fit.levels) > 1:
            assumed = f"drift that moves all arms alike, {assumed}"
        return Answers(answers, joint_p, diagnostics, notices, assumed)


def is_affordable(design: Design, log: Log, contrasts: int, may_count: bool = True) -> bool:
    """Whether the fewest reruns that are of any use take under about a minute."""
    return work_of_a_rerun(design, log, may_count) * _FEWEST_RUNS * contrasts <= _WORK


def _has_heavy_tails(fit: LogFit) -> bool:
    """Whether an arm's kurtosis exceeds 4 by six of a normal sample's standard errors."""
    return any((own**4).mean() > 4 + 6 * np.sqrt(24 / len(own)) for own in fit.scaled_residuals())


@notice()
def too_few_reruns(unresolved: int, contrasts: int) -> str:
    return (
        f"for {unresolved} of {contrasts} contrasts, too few reruns resemble the log to resolve "
        "an end or the test: they stop at another batch, or their rewards never vary. Such an end "
        "is put at its cap; a larger max_runs may resolve it."
    )


@notice()
def null_beyond_cap(capped: int, contrasts: int) -> str:
    return (
        f"{capped} of {contrasts} intervals exclude the null value only because an end is held in "
        "by its cap. That rejection keeps its level over all experiments, but not among those "
        "that stop at this batch."
    )


@notice()
def joint_unresolved() -> str:
    return "the joint test is unresolved: under its null, almost no rerun stops as the log did."


def _cautions(answers: list[Answer], nulls: np.ndarray, joint_p: float | None) -> Iterator[Notice]:
    """What a reader of replay's result must be told."""
    confounded = unresolved = capped = 0
    for (_, lower, upper, _, details), null in zip(answers, nulls, strict=True):
        confounded += "p_value_se" not in details
        unresolved += bool(np.isnan([*details.values()]).any())
        if null < lower or null > upper:
            capped += int(details["lower_capped" if null < lower else "upper_capped"])
    if confounded:
        yield method.no_interval(
            f"{confounded} of {len(answers)} contrasts cannot be told from the batches' levels, "
            "and have no interval: a term is constant within each batch, or two arms never ran "
            "together. If nothing drifts, use Replay(batch_levels=False)"
        )
    if unresolved:
        yield too_few_reruns(unresolved, len(answers))
    if capped:
        yield null_beyond_cap(capped, len(answers))
    if joint_p is not None and np.isnan(joint_p):
        yield joint_unresolved()
