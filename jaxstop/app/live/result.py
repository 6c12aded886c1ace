"""What ``analyze`` has found, and how that is shown."""

import dataclasses
import functools
import itertools
import math
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxstop.app.live import analysis_checks, panels, sentences
from jaxstop.app.live.forecast import Forecast
from jaxstop.app.live.groups import Group, effects_by_group
from jaxstop.base.checks import listed
from jaxstop.core.design import Design
from jaxstop.inference.aipw.aipw import SOURCES
from jaxstop.inference.aipw.effects import Effect, EffectPath, Gain, average_effects
from jaxstop.inference.aipw.scores import Scores
from jaxstop.inference.checks.check import Check
from jaxstop.inference.following.history import History
from jaxstop.inference.replay.winner import WinnerEffect
from jaxstop.inference.result import Inference, draw_intervals, intervals_height
from jaxstop.inference.value.result import Evaluation
from jaxstop.inference.wald import Wald
from jaxstop.logs.log import Log
from jaxstop.show import drawing
from jaxstop.show.notice import Notice, option
from jaxstop.show.results import Result, Table, as_text
from jaxstop.show.wording import cell_text

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure as Plot

_BATCHES_SHOWN = 15
_ARMS_SHOWN = 8
"""With these, the summary fits on one screen."""


class Advice(NamedTuple):
    """What to roll out. The text, the report and the policy file all go by this."""

    kind: Literal["withheld", "personalise", "unknown", "unclear", "one_arm"]
    """``"unknown"`` means that the arms cannot be compared, and ``"unclear"`` that none leads."""
    action: str
    reason: str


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
    effects: tuple[Effect, ...]
    effects_by_batch: dict[str, EffectPath]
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
    gain: Gain | None
    """What personalising is worth; None without contexts."""
    value: Evaluation | None
    """The learned policy's or, under drift, its lead; None if the log cannot judge it."""
    inference: Inference
    wald: Inference
    notices: tuple[Notice, ...]
    """What the reader must know to trust the result, with the critical ones first."""
    _history: History | None
    _scores: Scores
    _contrasts_wanted: bool

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.notices

    @property
    def probabilities(self) -> str:
        """Where the effects' probabilities are from: the log, the design or an estimate."""
        return self._scores.propensities.source

    @property
    def effects_assume(self) -> str:
        return f"The effects are by aipw, which assumes {SOURCES[self.probabilities]}."

    def effects_among(self, rows: np.ndarray) -> tuple[Effect, ...]:
        """The effects among some rows of ``log``, marked True by their contexts alone."""
        baseline, alpha = self.log.arm_index(self.baseline), 1 - self.inference.level
        effects = average_effects(self._scores.among(rows), baseline, alpha)
        return tuple(effect.last() for effect in effects)

    @functools.cached_property
    def groups(self) -> dict[str, list[Group]]:
        """The effects within groups, for the three contexts across which they differ most.

        They take several passes over the log, so they are estimated when first asked for.
        """
        return effects_by_group(self.log, self.effects_among) if self.gain else {}

    @property
    def path(self) -> list[dict[str, Any]]:
        """Each batch's label and size and, with a design, its statistic against the threshold."""
        # With a delay the rule also looks after batches that have no outcome yet.
        names = (self._history or self.log).batch_names
        sizes = itertools.zip_longest(names, self.log.batch_sizes.tolist(), fillvalue=0)
        rows: list[dict[str, Any]] = [{"batch": name, "rows": size} for name, size in sizes]
        for name in ("statistic", "threshold", "fired") if self._history else ():
            for row, value in zip(rows, getattr(self._history, name).tolist(), strict=True):
                row[name] = value
        return rows

    def _coefficient_records(self) -> list[dict[str, Any]]:
        names = itertools.product(self.log.arm_names, self.log.term_names)
        figures = zip(names, self.coefficients.flat, self.standard_errors.flat, strict=True)
        return [
            {"arm": arm, "term": term, "estimate": float(estimate), "se": float(se)}
            for (arm, term), estimate, se in figures
        ]

    def to_dict(self) -> dict[str, Any]:
        wald = self.wald.to_dict()
        as_they_are = "decision", "stop_batch", "stop_reason", "winner", "dropped_arms"
        return {
            "rows": self.log.rows,
            "batches": len(self.log.batch_names),
            "dropped_rows": self.log.dropped_rows,
            "pending_rows": self.log.pending_rows,
            **{name: getattr(self, name) for name in as_they_are},
            "winner_effect": self.winner_effect and self.winner_effect.to_dict(),
            "forecast": self.forecast and self.forecast._asdict(),
            "effects": [effect._asdict() for effect in self.effects],
            "probabilities": self.probabilities,
            "checks": [check._asdict() for check in self.checks],
            "policy": {
                "best_arm": self.best_arm,
                "best_arm_shares": self.best_arm_shares,
                "estimated_regret": self.estimated_regret,
                "gain": (self.gain or Gain(0.0, 0.0, 0.0))._asdict(),
                "value": self.value and self.value.to_dict(),
            },
            "coefficients": self._coefficient_records(),
            "standardised": self.log.standardised,
            **self.inference.to_dict(),
            "wald": {k: wald[k] for k in ("assumes", "contrasts", "joint_p_value", "warnings")},
            "path": self.path,
            "warnings": self.warnings,
            "notices": [notice.to_dict() for notice in self.notices],
        }

    def to_frame(self) -> "pd.DataFrame":
        """The intervals, one row a contrast."""
        return self.inference.to_frame()

    @property
    def _standings(self) -> list[tuple[Effect, str]]:
        """The effects, with the best first, and each one's key in ``sentences.VERDICTS``."""
        sign, standings = -1 if self.lower_is_better else 1, []
        for effect in self.effects:
            standing = "better" if sign * effect.estimate > 0 else "worse"
            if self.best_arm is None or not math.isfinite(effect.upper - effect.lower):
                standing = "unknown"
            elif effect.lower <= 0 <= effect.upper:
                standing = "unclear"
            standings.append((effect, standing))
        return sorted(standings, key=lambda own: np.nan_to_num(-sign * own[0].estimate, nan=np.inf))

    @property
    def _recommended(self) -> str | None:
        """A winner may have been retired since, and must then not be given."""
        return self.best_arm if self.winner in (None, *self.dropped_arms) else self.winner

    @property
    def _advice(self) -> Advice:
        arm, sign = self._recommended, -1 if self.lower_is_better else 1
        if arm is None:
            return Advice("withheld", "nothing to roll out", sentences.withheld(self.notices[0]))
        doubt = " Settle the warnings first." * analysis_checks.casts_doubt(self.notices)
        if self.gain and self.gain.lower > 0:
            how = f"{option('jaxstop apply', 'apply_policy')} does that, by the learned policy."
            return Advice("personalise", "choose each unit's arm by its context", how + doubt)
        if arm == self.winner and (margin := analysis_checks.margin_of(self.design)):
            within = f"It is not worse than the control by the margin of {margin:g}."
            return Advice("one_arm", f"give everyone {arm!r}", within + doubt)
        rivals = analysis_checks.rivals_of(arm, self.effects, self.dropped_arms, sign)
        if not rivals:
            lead = "ahead" if doubt else "clearly ahead"
            rest = "the other open arms" if self.dropped_arms else "the rest"
            return Advice("one_arm", f"give everyone {arm!r}", f"It is {lead} of {rest}.{doubt}")
        if not any(math.isfinite(e.upper) for e in self.effects if arm in (e.arm, e.baseline)):
            guess = f"The log cannot compare the arms, so {arm!r} would be a guess."
            return Advice("unknown", "nothing to roll out yet", guess)
        rivalry = f"{listed(rivals, 3)} may be as good or better."
        if arm == self.winner or (arm, "better") in [(e.arm, own) for e, own in self._standings]:
            return Advice("one_arm", f"give everyone {arm!r}", f"But {rivalry}{doubt}")
        reason = f"{arm!r} looks best, but {rivalry}"
        return Advice("unclear", "no clear reason to switch arms", reason)

    @property
    def _about_decision(self) -> list[str]:
        """What goes with the decision: its cause or the forecast, and the closed arms."""
        said, margin = [], analysis_checks.margin_of(self.design)
        if self._history and self.stop_batch:
            said.append(sentences.stop(self._history, self.winner, margin))
        if self.forecast:
            said.append(self.forecast.sentence)
        if self.dropped_arms:
            said.append(f"Dropped, and given no more units: {listed(self.dropped_arms, 10)}.")
        return said

    @property
    def _about_winner(self) -> str:
        """Its corrected effect, and why a rule can name a winner whose effect is not clear."""
        said, given_win = [], self.winner_effect
        if given_win and math.isfinite(given_win.upper - given_win.lower):
            said.append(sentences.winner_effect(self.log, given_win, self.inference.level))
        is_clear = self.winner not in [
            arm for e in self.effects if e.lower <= 0 <= e.upper for arm in (e.arm, e.baseline)
        ]
        if self.winner and analysis_checks.casts_doubt(self.notices):
            said.append("The warnings give reason to doubt the rule's winner.")
        elif not (is_clear or analysis_checks.margin_of(self.design)):
            said.append(
                "The winner was named at the design's own risk of error. The first intervals ask "
                "for more evidence, because they must hold whenever you stop."
            )
        return " ".join(said)

    @property
    def headline(self) -> list[str]:
        """The decision, and then each effect, in plain sentences."""
        said = [self._advice.reason] * (self.best_arm is None)
        no_design = "No decision on stopping: that needs a design."
        said += [f"Decision: {self.decision}." if self.decision else no_design]
        standings = {effect.arm: own for effect, own in self._standings}
        every, level = self.effects, self.inference.level
        effects = [sentences.effect(self.log, e, every, standings[e.arm], level) for e in every]
        return [" ".join(said + self._about_decision), *effects]

    def _next_step(self) -> str:
        kind, action, reason = self._advice
        if kind == "withheld":
            return "Next: follow the first warning, and analyse again."
        if self.decision == "continue":
            return f"Next: assign another batch ({option('jaxstop assign', 'Experiment.assign')})."
        if kind in ("personalise", "one_arm") and analysis_checks.casts_doubt(self.notices):
            return f"Next: settle the warnings. If they do not apply, {action}."
        return f"Next: {action}. {reason}"

    def _summary(self) -> list[str | Table]:
        blocks: list[str | Table] = [*self.headline]
        basis = sentences.basis(self.log, self.baseline, self.lower_is_better)
        if len(self.effects) > 2:
            best = self._standings[:_ARMS_SHOWN]
            blocks[1:] = [sentences.verdicts_table(self.log, best, self.inference.level)]
        if (left_out := len(self.effects) - _ARMS_SHOWN) > 0:
            more = option("--details", "to_text(details=True)")
            basis += f" The {left_out} arms that look worst are shown by {more}."
        if self.design and self.design.model.changes_fit:
            basis += " Only the decision and the learned policy rest on the design's model."
        gain = self.gain and self.best_arm is not None and sentences.gain(self.log, self.gain)
        after = self._about_winner, gain, self.value and self.value.sentence, basis
        return [*blocks, *(said for said in after if said), self._next_step()]

    def _blocks(self) -> list[str | Table]:
        return self._summary() + (self.inference._blocks() if self._contrasts_wanted else [])

    def _details(self) -> list[str | Table]:
        blocks: list[str | Table] = [
            sentences.effects_table(self.effects),
            "These intervals and p-values hold however often you look, and for all arms together. "
            "The fixed ones hold for one arm, at one look planned in advance.",
            self.effects_assume,
            f"Checks: {' '.join(check.finding for check in self.checks)}",
            Table.of(self.path[-_BATCHES_SHOWN:]),
            *self._contrasts(),
        ]
        if self.wald is not self.inference:
            faults = [c.name for c in self.checks if c.failed and c.name in Wald.undermined_by]
            doubt = f" Do not quote them: the checks found {' and '.join(faults)}." * bool(faults)
            blocks += [f"For comparison, the ordinary intervals.{doubt}", *self.wald._blocks()]
        blocks += ["Each arm's own fit:", Table.of(self._coefficient_records())]
        if self.best_arm is not None:
            shares = self.best_arm_shares.items()
            picks = ", ".join(f"{arm} for {share:.0%}" for arm, share in shares if share)
            regret = f"Their estimated regret a unit is {cell_text(self.estimated_regret)}."
            blocks.append(f"The fitted means are highest under {picks} of contexts. {regret}")
        return blocks

    def _contrasts(self) -> list[str | Table]:
        """The method's intervals, with the meaning of each term that was standardised."""
        return self.inference._blocks() + [
            f"The term {term} is ({term} − {scaling['centre']:.6g}) / {scaling['scale']:.6g}."
            for term, scaling in self.log.standardised.items()
        ]

    def to_text(self, warnings: bool = True, details: bool = False) -> str:
        blocks = self._summary() + self._details() if details else self._blocks()
        return as_text(blocks, self.warnings if warnings else ())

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
