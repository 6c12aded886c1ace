"""``analyze``: whether to stop, what has been learned, and what can be reported."""

import dataclasses
import functools
import itertools
from collections.abc import Collection, Hashable
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from jaxtyping import Float

from jaxstop.app.live import analysis_checks, learned, panels, sentences
from jaxstop.app.live.forecast import Forecast, forecast
from jaxstop.app.live.recommendation import Recommendation, recommend, rivals_of
from jaxstop.core.design import Design, check_design
from jaxstop.core.estimator import Estimator
from jaxstop.inference.aipw import effects as averages
from jaxstop.inference.aipw.aipw import AIPW, SOURCES
from jaxstop.inference.aipw.scores import Scores
from jaxstop.inference.checks import skew
from jaxstop.inference.checks.check import Check
from jaxstop.inference.checks.sample_ratio import Split, check_sample_ratio, meant_shares
from jaxstop.inference.following.history import History
from jaxstop.inference.infer import Request, conclude, gather
from jaxstop.inference.replay.winner import WinnerEffect, winner_effect
from jaxstop.inference.result import Inference, draw_intervals, intervals_height
from jaxstop.inference.value.on_logs import learned_value
from jaxstop.inference.value.result import Evaluation
from jaxstop.inference.wald import Wald
from jaxstop.logs.log import Log
from jaxstop.show import drawing
from jaxstop.show.notice import Notice, option
from jaxstop.show.progress import ProgressOption, reporting
from jaxstop.show.results import Result, Table

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure as Plot

_BATCHES_SHOWN = 15
_SUMMARY_LINES = 25
"""The summary and its notices fit on one screen."""


def decide(history: History) -> str:
    return "continue" if history.stop_batch is None else "stop"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Analysis(Result):
    """A log's decision, effects, estimates and intervals.

    It prints as a summary, and ``to_text(details=True)`` gives every table.
    """

    log: Log
    design: Design | None
    lower_is_better: bool
    decision: str | None
    """``"stop"`` or ``"continue"``; None without a design."""
    stop_batch: int | None
    stop_reason: str | None
    """The kind of the rule that fired, or ``"horizon"``."""
    winner: str | None
    """The arm that the rule named."""
    winner_effect: WinnerEffect | None
    """Its effect, given that it won at this batch."""
    dropped_arms: tuple[str, ...]
    """Those that the design dropped, and those retired by hand."""
    forecast: Forecast | None
    baseline: str
    effects: tuple[averages.Effect, ...]
    effects_by_batch: dict[str, averages.EffectPath]
    checks: tuple[Check, ...]
    coefficients: Float[np.ndarray, "K d"]
    standard_errors: Float[np.ndarray, "K d"]
    policy_coefficients: Float[np.ndarray, "K d"]
    """What the learned policy goes by: ``coefficients``, a fit with drift, or the model's."""
    best_arm: str | None
    """The arm that looks best for everyone. A critical notice withholds it, and the winner."""
    best_arm_shares: dict[str, float]
    """The share of the logged contexts for which the learned policy picks each arm."""
    estimated_regret: float
    gain: averages.Gain | None
    """What personalising is worth; None without contexts."""
    value: Evaluation | None
    """The learned policy's or, under drift, its lead; None if the log cannot judge it."""
    inference: Inference
    wald: Inference
    notices: tuple[Notice, ...]
    """What the reader must know to trust the result, with the critical ones first."""
    _history: History | None
    _scores: Scores
    _baseline_named: bool
    _contrasts_wanted: bool
    _in_detail: bool = False

    @property
    def probabilities(self) -> str:
        """Where the effects' probabilities are from: the log, the design or an estimate."""
        return self._scores.propensities.source

    @property
    def effects_assume(self) -> str:
        return f"The effects are by aipw, which assumes {SOURCES[self.probabilities]}."

    def effects_among(self, rows: np.ndarray) -> tuple[averages.Effect, ...]:
        """The effects among some rows of ``log``, marked True by their contexts alone."""
        baseline, alpha = self.log.arm_index(self.baseline), 1 - self.inference.level
        effects = averages.average_effects(self._scores.among(rows), baseline, alpha)
        return tuple(effect.last() for effect in effects)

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
            "winner_effect": self.winner_effect and self.winner_effect.to_dict(),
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
                "value": self.value and self.value.to_dict(),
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

    @functools.cached_property
    def _advice(self) -> Recommendation:
        sign = -1 if self.lower_is_better else 1
        arms = self.best_arm, self.winner
        return recommend(*arms, self.effects, self.gain, self.dropped_arms, sign)

    @property
    def _about_decision(self) -> list[str]:
        facts = self.winner, sentences.margin_of(self.design), self.forecast, self.dropped_arms
        return sentences.decision(self._history, *facts)

    @property
    def _about_winner(self) -> list[str]:
        said = sentences.winner_effect(self.log, self.winner_effect, self.inference.level)
        if sentences.margin_of(self.design):
            return said
        return said + sentences.about_winner(self.winner, self.effects, self.notices)

    @property
    def headline(self) -> list[str]:
        """The decision, and then each effect, in plain sentences."""
        decision, withheld = " ".join(self._about_decision), sentences.why_withheld(self.notices)
        style = self.inference.level, self.lower_is_better
        with_means = sentences.share_a_baseline_mean(self.log, self.effects)
        effects = [
            sentences.effect(self.log, e, *style, with_means, not withheld) for e in self.effects
        ]
        return [f"{withheld} {decision}" if withheld else decision, *effects]

    def _summary(self) -> list[str | Table]:
        log, (decision, *effects) = self.log, self.headline
        trusted = self.best_arm is not None
        after = [" ".join(self._about_winner)] if self._about_winner else []
        if self.gain is not None and trusted:
            after.append(sentences.gain(log, self.gain))
        if self.value:
            after.append(self.value.sentence)
        after.append(
            sentences.basis(log, self.baseline, self._baseline_named, self.lower_is_better)
        )
        if self.design and self.design.model.changes_fit:
            after[-1] += f" {sentences.ABOUT_THE_MODEL}"
        after.append(sentences.next_step(self._advice, self.decision, self.notices))
        if len(effects) <= 2:
            return [decision, *effects, *after]
        # Each block is followed by an empty line, and the table has two lines of header.
        room = max(_SUMMARY_LINES - len(self.notices) - 2 * len(after) - 6, 3)
        shown = sentences.best_first(self.effects, self.lower_is_better)[:room]
        if left_out := len(effects) - len(shown):
            more = option("--details", "to_text(details=True)")
            after[-2] += f" The {left_out} arms that look worst are shown by {more}."
        style = self.inference.level, self.lower_is_better, trusted
        return [decision, sentences.short_effects_table(log, shown, *style), *after]

    def _blocks(self) -> list[str | Table]:
        blocks = self._summary()
        if not self._in_detail:
            return blocks + (self.inference._blocks() if self._contrasts_wanted else [])
        blocks += [
            sentences.effects_table(self.effects),
            f"{sentences.PROMISE} {self.effects_assume}",
        ]
        if ran := [check.finding for check in self.checks if check.passed is not None]:
            blocks.append(f"Checks: {' '.join(ran)}")
        if self._history:
            blocks.append(Table.of(self.path[-_BATCHES_SHOWN:]))
        blocks += [
            f"The term {term} is ({term} − {scaling['centre']:.6g}) / {scaling['scale']:.6g}."
            for term, scaling in self.log.standardised.items()
        ]
        blocks += self.inference._blocks()
        if self.wald is not self.inference:
            blocks += [sentences.about_wald(self.checks), *self.wald._blocks()]
        blocks += ["Each arm's own fit:", Table.of(self._coefficient_records())]
        if self.best_arm is not None:
            blocks.append(sentences.learned_policy(self.best_arm_shares, self.estimated_regret))
        return blocks

    def to_text(self, warnings: bool = True, details: bool = False) -> str:
        return Result.to_text(dataclasses.replace(self, _in_detail=details), warnings)

    def plot(self) -> "Plot":
        figure, axes = drawing.panels(4 if self.decision else 3, intervals_height(self.inference))
        panels.draw_effects(axes[0], self.effects_by_batch, self.log.batch_names)
        axes[0].set_title(f"Effect against {drawing.text(self.baseline)}")
        if self._history:
            panels.draw_verdicts(axes[1], self._history)
            axes[1].set_title(f"Decision: {self.decision}")
        panels.draw_allocation(axes[-2], self.log)
        axes[-2].set_title("Allocation")
        draw_intervals(axes[-1], list(dict.fromkeys([self.inference, self.wald])))
        return figure


def analyze(
    log: Log,
    design: Design | None = None,
    method: str | Estimator | None = None,
    *,
    robust: bool = False,
    lower_is_better: bool | None = None,
    retired: Collection[Hashable] = (),
    split: Split | None = None,
    seed: int = 0,
    progress: ProgressOption = None,
    **options: Any,
) -> Analysis:
    """The decision, the effects, the learned policy, and intervals by ``method`` and by Wald.

    Args:
        robust: heteroskedasticity-robust (HC1) errors for the coefficients and for Wald.
        lower_is_better: by default, as the design says.
        retired: arms that get no more units, if the log's probabilities do not show that yet.
        split: the shares that the arms were meant to have, by name or in the log's order.
        options: as for :func:`infer`, such as ``contrasts``, ``baseline`` and ``level``.

    >>> import jaxstop as js, pandas as pd
    >>> totals = pd.DataFrame({"batch": 1, "arm": ["a", "b"], "n": 5000, "reward": [200, 350]})
    >>> analysis = js.analyze(js.read_log(totals, count="n"), split=[1, 1])
    >>> analysis.best_arm, round(analysis.effects[0].estimate, 3)
    ('b', 0.03)
    """
    # Read what is asked.
    request, named = Request.of(log, seed=seed, **options), options.get("baseline")
    baseline, alpha = 0 if named is None else log.arm_index(named), 1 - request.level
    shares = None if split is None else meant_shares(log, split)
    design = design and check_design(design).on_units()
    if design:
        analysis_checks.check_plan_can_count(design, log)
        if lower_is_better is not None:
            design = design.replace(lower_is_better=lower_is_better)
    if isinstance(method, Wald) and robust:
        method = dataclasses.replace(method, robust=True)
    estimates_propensities = isinstance(method, AIPW) and method.estimate_probabilities

    # Follow the design through the log.
    evidence = gather(log, design, named, [retired] if isinstance(retired, str) else retired)
    design, history = evidence.design, evidence.history
    sign = design.sign if design else -1 if lower_is_better else 1
    dropped = evidence.closed
    goes_on = history and history.stop_batch is None and not log.unvarying_arms
    to_go = forecast(design, log, seed, history) if design and goes_on else None

    # Estimate.
    ordinary = method if isinstance(method, Wald) else Wald(robust=robust)
    inference = wald = conclude(evidence, request, ordinary)
    if method != "wald" and method is not ordinary:
        with reporting(progress, "Analysing") as report:
            inference = conclude(evidence, request, method, report)
        if method is None and inference.method == "wald":
            inference = wald = dataclasses.replace(wald, reason=inference.reason)
    errors = np.sqrt(np.diagonal(ordinary.covariance(log), 0, 1, 2))
    scores = evidence.scores(estimates_propensities)
    effects = averages.average_effects(scores, baseline, alpha)
    gain = averages.personalising_gain(scores, sign, alpha, dropped) if log.varying.any() else None
    policy = learned.learn(evidence, scores, sign, dropped)
    value = learned_value(evidence, sign, baseline, request.level, estimates_propensities)

    # Check.
    skews = skew.skewness(log)
    against_winner = analysis_checks.about_winner(evidence, skews)
    notices = [
        *check_sample_ratio(evidence, shares, trusts_logged=not estimates_propensities),
        *analysis_checks.about_log(log, design, history),
        *analysis_checks.about_effects(evidence, scores, effects, inference.method),
        *skew.check_tails(log, skews, sign),
        *against_winner,
        *cast(tuple[Notice, ...], inference.warnings),
    ]
    trusted = not any(notice.severity == "critical" for notice in notices)
    last, margin = tuple(effect.last() for effect in effects), sentences.margin_of(design)
    winner = history.winner if history and trusted else None
    if winner and against_winner and rivals_of(winner, last, dropped, sign, margin):
        winner = None
    given_win = winner_effect(evidence, baseline, request.level, seed) if winner else None
    notices += given_win.notices if given_win else ()
    notices = sorted(dict.fromkeys(notices), key=lambda notice: notice.severity != "critical")

    # The analysis words itself when it is shown.
    return Analysis(
        log=log,
        design=design,
        lower_is_better=sign < 0,
        decision=decide(history) if history else None,
        stop_batch=history.stop_batch if history else None,
        stop_reason=history.stop_reason if history else None,
        winner=winner,
        winner_effect=given_win,
        dropped_arms=dropped,
        forecast=to_go,
        baseline=log.arm_names[baseline],
        effects=last,
        effects_by_batch={log.arm_names[effect.arm]: effect.path for effect in effects},
        checks=evidence.checks,
        coefficients=log.coefficients,
        standard_errors=np.where(ordinary.variances(log)[:, None] > 0, errors, np.nan),
        policy_coefficients=policy.coefficients,
        best_arm=policy.best_arm if trusted else None,
        best_arm_shares=policy.shares if trusted else dict.fromkeys(log.arm_names, np.nan),
        estimated_regret=policy.regret,
        gain=gain,
        value=value if trusted else None,
        inference=inference,
        wald=wald,
        notices=tuple(notices),
        _history=history,
        _scores=scores,
        _baseline_named=named is not None,
        _contrasts_wanted=method is not None
        or request.joint is not None
        or options.get("null", 0) != 0
        or options.get("contrasts", "differences") not in ("differences", ["differences"]),
    )
