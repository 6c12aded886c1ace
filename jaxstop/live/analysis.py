"""``analyze``: whether to stop, what has been learned, and what can be reported."""

import dataclasses
import itertools
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxstop.base import drawing
from jaxstop.base.progress import ProgressOption, reporting
from jaxstop.base.results import Result, Table
from jaxstop.data.log import Log
from jaxstop.data.pending import pending_notices
from jaxstop.engine.history import History
from jaxstop.inference.aipw import effects as averages
from jaxstop.inference.aipw.method import AIPW, SOURCES
from jaxstop.inference.aipw.scores import Scores
from jaxstop.inference.checks.check import Check
from jaxstop.inference.infer import Request, conclude, gather
from jaxstop.inference.method import Method, describe_overrun
from jaxstop.inference.result import Inference, draw_intervals, intervals_height
from jaxstop.inference.wald import Wald
from jaxstop.live import analysis_warnings, learned, sentences
from jaxstop.live.forecast import Forecast, forecast
from jaxstop.live.panels import draw_allocation, draw_effects, draw_verdicts
from jaxstop.notices import analysing, reading
from jaxstop.notices.notice import Notice
from jaxstop.parts.design import Design

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure as Plot

_BATCHES_SHOWN = 15


def decide(history: History) -> str:
    return "continue" if history.stop_batch is None else "stop"


def log_notices(log: Log, history: History | None) -> tuple[Notice, ...]:
    overrun = (
        [analysing.ran_past_the_stop(describe_overrun(log, history))]
        if history and history.overrun
        else []
    )
    return (*log.reading_warnings, *pending_notices(log), *overrun)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Analysis(Result):
    """A log's decision, effects, estimates and intervals."""

    log: Log
    design: Design | None
    lower_is_better: bool
    decision: str | None
    """``"stop"`` or ``"continue"``; None without a design."""
    stop_batch: int | None
    stop_reason: str | None
    """The kind of the rule that fired, or ``"horizon"``."""
    winner: str | None
    """The arm that a superiority rule named."""
    dropped_arms: tuple[str, ...]
    """Those that the design dropped, and those retired by hand."""
    forecast: Forecast | None
    baseline: str
    effects: tuple[averages.Effect, ...]
    effects_by_batch: dict[str, averages.EffectPath]
    checks: tuple[Check, ...]
    coefficients: np.ndarray  # (K, d)
    standard_errors: np.ndarray  # (K, d)
    policy_coefficients: np.ndarray  # (K, d)
    """What the learned policy goes by: ``coefficients``, or a fit that allows for drift."""
    best_arm: str
    """The one arm to give everyone, if arms are not to be personalised."""
    best_arm_shares: dict[str, float]
    """The share of the logged contexts for which the learned policy picks each arm."""
    estimated_regret: float
    gain: averages.Gain | None
    """What personalising is worth; None without contexts."""
    inference: Inference
    wald: Inference
    _history: History | None
    _scores: Scores
    _baseline_named: bool
    _warnings: tuple[str, ...]

    @property
    def probabilities(self) -> str:
        """Where the effects' probabilities are from: the log, the design or an estimate."""
        return self._scores.chances.source

    @property
    def effects_assume(self) -> str:
        return f"The effects are by aipw, which assumes {SOURCES[self.probabilities]}."

    def effects_among(self, rows: np.ndarray) -> tuple[averages.Effect, ...]:
        """The effects among some rows of ``log``, marked True by their contexts alone."""
        baseline, alpha = self.log.arm_index(self.baseline), 1 - self.inference.level
        found = averages.average_effects(self._scores.among(rows), baseline, alpha)
        return tuple(effect.last() for effect in found)

    @property
    def path(self) -> list[dict[str, Any]]:
        """Each batch's label and size and, with a design, its statistic against the threshold."""
        # With a delay the rule also looks after batches that have no outcome yet.
        names = self._history.batch_names if self._history else self.log.batch_names
        sizes = itertools.zip_longest(names, self.log.batch_sizes.tolist(), fillvalue=0)
        rows: list[dict[str, Any]] = [{"batch": name, "rows": size} for name, size in sizes]
        for name in ("statistic", "threshold", "fired") if self._history else ():
            for row, value in zip(rows, getattr(self._history, name).tolist(), strict=True):
                row[name] = value
        return rows

    @property
    def notices(self) -> tuple[Notice, ...]:
        """What the reader must know to trust the result, with the critical ones first."""
        every = dict.fromkeys(self._warnings + self.inference.warnings)
        notices = [text if isinstance(text, Notice) else reading.log_note(text) for text in every]
        return tuple(sorted(notices, key=lambda notice: notice.severity != "critical"))

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.notices

    def _coefficient_records(self) -> list[dict[str, Any]]:
        return [
            {
                "arm": arm,
                "term": term,
                "estimate": float(self.coefficients[a, t]),
                "se": float(self.standard_errors[a, t]),
            }
            for a, arm in enumerate(self.log.arm_names)
            for t, term in enumerate(self.log.term_names)
        ]

    def to_dict(self) -> dict[str, Any]:
        wald = self.wald.to_dict()
        return {
            "rows": self.log.rows,
            "batches": len(self.log.batch_names),
            "dropped_rows": self.log.dropped_rows,
            "pending_rows": self.log.pending_rows,
            "decision": self.decision,
            "stop_batch": self.stop_batch,
            "stop_reason": self.stop_reason,
            "winner": self.winner,
            "dropped_arms": self.dropped_arms,
            "forecast": self.forecast and self.forecast._asdict(),
            "effects": [effect._asdict() for effect in self.effects],
            "probabilities": self.probabilities,
            "checks": [check._asdict() for check in self.checks],
            "policy": {
                "best_arm": self.best_arm,
                "best_arm_shares": self.best_arm_shares,
                "estimated_regret": self.estimated_regret,
                "gain": (self.gain or averages.Gain(0.0, 0.0, 0.0))._asdict(),
            },
            "coefficients": self._coefficient_records(),
            "standardised": self.log.standardised,
            **self.inference.to_dict(),
            "wald": {
                key: wald[key] for key in ("assumes", "contrasts", "joint_p_value", "warnings")
            },
            "path": self.path,
            "warnings": self.warnings,
            "notices": [notice.to_dict() for notice in self.notices],
        }

    def to_frame(self) -> "pd.DataFrame":
        """The intervals, one row a contrast."""
        return self.inference.to_frame()

    @property
    def headline(self) -> list[str]:
        """The decision, and then each effect, in plain sentences."""
        log, level = self.log, self.inference.level
        decision = sentences.decision(self._history, self.forecast, self.dropped_arms)
        effects = [sentences.effect(log, own, level, self.lower_is_better) for own in self.effects]
        return [decision, *effects]

    def _blocks(self) -> list[str | Table]:
        blocks: list[str | Table] = [*self.headline]
        blocks += sentences.winner_and_effects(self.winner, self.effects, self.inference.method)
        if self.gain is not None:
            blocks.append(sentences.gain(self.log, self.gain, self.best_arm))
        blocks += [
            sentences.basis(self.log, self.baseline, self._baseline_named, self.lower_is_better),
            sentences.effects_table(self.effects),
            f"{sentences.promise()} {self.effects_assume}",
        ]
        if ran := [check.finding for check in self.checks if check.passed is not None]:
            blocks.append(f"Checks: {' '.join(ran)}")
        if self._history:
            blocks.append(Table.of(self.path[-_BATCHES_SHOWN:]))
        blocks += [
            f"The term {term} is ({term} − {own['centre']:.6g}) / {own['scale']:.6g}."
            for term, own in self.log.standardised.items()
        ]
        blocks += self.inference._blocks()
        if self.wald is not self.inference:
            blocks += [sentences.about_wald(self.checks), *self.wald._blocks()]
        policy = sentences.learned_policy(self.best_arm_shares, self.estimated_regret)
        return [*blocks, "Each arm's own fit:", Table.of(self._coefficient_records()), policy]

    def plot(self) -> "Plot":
        figure, axes = drawing.panels(4 if self.decision else 3, intervals_height(self.inference))
        draw_effects(axes[0], self.effects_by_batch, self.baseline)
        if self.decision:
            draw_path(axes[1], self)
        draw_allocation(axes[-2], self.log)
        draw_intervals(axes[-1], list(dict.fromkeys([self.inference, self.wald])))
        return figure


def draw_path(axis: "Axes", analysis: Analysis) -> None:
    draw_verdicts(axis, analysis.path, f"Decision: {analysis.decision}")


def analyze(
    log: Log,
    design: Design | None = None,
    method: str | Method | None = None,
    *,
    robust: bool = False,
    lower_is_better: bool | None = None,
    retired: Collection[Any] = (),
    seed: int = 0,
    progress: ProgressOption = None,
    **options: Any,
) -> Analysis:
    """The decision, the effects, the learned policy, and intervals by ``method`` and by Wald.

    Args:
        robust: heteroskedasticity-robust (HC1) errors for the coefficients and for Wald.
        lower_is_better: by default, as the design says.
        retired: arms that get no more units, if the log's probabilities do not show that yet.
        options: as for :func:`infer`, such as ``contrasts``, ``baseline`` and ``level``.
    """
    request, named = Request.of(log, seed=seed, **options), options.get("baseline")
    if isinstance(design, Design) and lower_is_better is not None:
        design = design.replace(lower_is_better=lower_is_better)
    evidence = gather(log, design, named, [retired] if isinstance(retired, str) else retired)
    design, history = evidence.design, evidence.history
    if isinstance(method, Wald) and robust:
        method = dataclasses.replace(method, robust=True)
    ordinary = method if isinstance(method, Wald) else Wald(robust=robust)
    inference = wald = conclude(evidence, request, ordinary)
    if method != "wald" and method is not ordinary:
        with reporting(progress, "Analysing") as report:
            inference = conclude(evidence, request, method, report)
    scores = evidence.scores(isinstance(method, AIPW) and method.estimate_probabilities)
    baseline, alpha = 0 if named is None else log.arm_index(named), 1 - request.level
    effects = averages.average_effects(scores, baseline, alpha)
    sign = design.sign if design else -1 if lower_is_better else 1
    fit = evidence.level_fit.coefficients if evidence.drift.failed else log.coefficients
    stop_batch = history.stop_batch if history else None
    dropped = {*evidence.retired, *(history.dropped_arms if history else ())}
    going_on = stop_batch is None and not log.unvarying_arms
    errors = np.sqrt(np.diagonal(ordinary.covariance(log), 0, 1, 2))
    return Analysis(
        log=log,
        design=design,
        lower_is_better=sign < 0,
        decision=decide(history) if history else None,
        stop_batch=stop_batch,
        stop_reason=history.stop_reason if history else None,
        winner=history.winner if history else None,
        dropped_arms=tuple(arm for arm in log.arm_names if arm in dropped),
        forecast=forecast(design, log, seed, history) if design and going_on else None,
        baseline=log.arm_names[baseline],
        effects=tuple(effect.last() for effect in effects),
        effects_by_batch={log.arm_names[effect.arm]: effect.path for effect in effects},
        checks=evidence.checks,
        coefficients=log.coefficients,
        standard_errors=np.where(ordinary.variances(log)[:, None] > 0, errors, np.nan),
        policy_coefficients=fit,
        best_arm=learned.best_single_arm(scores, fit, sign, dropped),
        best_arm_shares=learned.best_arm_shares(log, sign * fit, dropped),
        estimated_regret=learned.estimated_regret(log, sign * fit),
        gain=averages.personalising_gain(scores, sign, alpha, dropped)
        if log.varying.any()
        else None,
        inference=inference,
        wald=wald,
        _history=history,
        _scores=scores,
        _baseline_named=named is not None,
        _warnings=(
            *log_notices(log, history),
            *analysis_warnings.about_design(log, design),
            *analysis_warnings.about_effects(evidence, scores, effects, inference),
        ),
    )
