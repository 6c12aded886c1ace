"""The top of the page: the decision, the effects, and what to deploy."""

import math
from typing import NamedTuple

from jaxstop.base.wording import interval_end
from jaxstop.inference.aipw.effects import Effect
from jaxstop.live import sentences
from jaxstop.live.analysis import Analysis
from jaxstop.live.policy_file import LearnedPolicy
from jaxstop.report import charts
from jaxstop.report.amounts import Amounts, counted, named, with_minus

_CAUSES = {
    "horizon": "It reached its planned length",
    "superiority": "Its stopping rule found a winner",
    "equivalence": "Its stopping rule found the arms alike",
    "futility": "Its stopping rule found that no arm is likely to beat the control",
}


class Statement(NamedTuple):
    title: str
    detail: str


class EffectRow(NamedTuple):
    arm: str
    standing: str
    """A key of ``sentences.VERDICTS``."""
    verdict: str
    means: str | None
    change: str | None
    span: str
    lift: str | None
    lift_span: str | None
    range: charts.Range
    batches: int


def best_first(analysis: Analysis) -> list[Effect]:
    return sentences.best_first(analysis.effects, analysis.lower_is_better)


def _standing(effect: Effect, analysis: Analysis) -> str:
    if analysis.best_arm is None:
        return "unknown"
    return sentences.standing(effect, analysis.lower_is_better)


def effect_row(
    effect: Effect, amounts: Amounts, axis: charts.Axis, analysis: Analysis
) -> EffectRow:
    standing, is_known = _standing(effect, analysis), not math.isnan(effect.estimate)
    means = (amounts.level(effect.baseline_mean + gap) for gap in (effect.estimate, 0))
    has_one_mean = sentences.share_a_baseline_mean(analysis.log, analysis.effects)
    width = effect.lift_upper - effect.lift_lower
    decimals = 0 if not 0 < width < 0.2 else 1 if width > 0.02 else 2
    lift, lowest, highest = (
        with_minus(interval_end(value, f",.{decimals}%"))
        for value in (effect.lift, effect.lift_lower, effect.lift_upper)
    )
    return EffectRow(
        arm=effect.arm,
        standing=standing,
        verdict=sentences.VERDICTS[standing],
        means=" against ".join(means) if is_known and has_one_mean else None,
        change=amounts.change(effect.estimate) if is_known else None,
        span=amounts.span(effect),
        lift=None if math.isnan(effect.lift) else lift,
        lift_span=f"{lowest} to {highest}" if math.isfinite(width) else "no interval",
        range=charts.Range.of(effect, axis),
        batches=effect.batches,
    )


def headline(analysis: Analysis, policy: LearnedPolicy) -> str:
    baseline = named([analysis.baseline])
    standings = {effect.arm: _standing(effect, analysis) for effect in best_first(analysis)}
    if analysis.best_arm is None:
        return "This log cannot be relied on"
    if policy.personalised:
        return "Different arms are best for different units"
    if winners := [arm for arm, standing in standings.items() if standing == "better"]:
        return f"{named(winners)} beat{'s' * (len(winners) == 1)} {baseline}"
    if set(standings.values()) == {"worse"}:
        return f"{baseline} beats {named(list(standings))}"
    yet = " yet" * (analysis.decision == "continue")
    if set(standings.values()) == {"unknown"}:
        return f"The arms cannot be compared{yet}"
    return f"No arm clearly beats {baseline}{yet}"


def decision(analysis: Analysis) -> Statement:
    if analysis.design is None:
        detail = "No design was given, so there is no rule to say when the experiment should end."
        return Statement("No decision on stopping", detail)
    if analysis.stop_batch is not None:
        cause = _CAUSES.get(analysis.stop_reason or "", "Its stopping rule was met")
        label = analysis.path[analysis.stop_batch - 1]["batch"]
        later = len(analysis.path) - analysis.stop_batch
        more = f" It has run on for {counted(later, 'batch', 'batches')}." * bool(later)
        margin = sentences.margin_of(analysis.design)
        if analysis.winner and not margin:
            more = f" The winner is {named([analysis.winner])}.{more}"
        if analysis.stop_reason == "superiority" and (margin or analysis.winner is None):
            cause = "Its stopping rule was met"
        elif analysis.stop_reason == "superiority" and analysis._advice.rivals:
            more += " The intervals below are more cautious, as they hold under any rule."
        return Statement("Stop the experiment", f"{cause} at batch {label}.{more}")
    detail = "Its stopping rule has not been met."
    if analysis.forecast is not None:
        median, low, high, _ = analysis.forecast
        likely = f" (likely {low} to {high})" * (low != high)
        detail += f" Expect about {counted(median, 'more batch', 'more batches')}{likely}."
    return Statement("Continue the experiment", detail)


def advice(analysis: Analysis) -> Statement:
    kind, arm, rivals = analysis._advice
    if arm is None:
        return Statement("Nothing to roll out", str(sentences.why_withheld(analysis.notices)))
    if kind == "personalise" and analysis.gain:
        amounts = Amounts.fitting([analysis.gain], analysis.log.is_binary)
        gain = f"{amounts.change(analysis.gain.estimate)}{amounts.unit or ' a unit'}"
        detail = f"That gains {gain} ({amounts.span(analysis.gain)}) over one arm for everyone."
        return Statement("Choose each unit's arm by its context", detail)
    if kind == "unknown":
        detail = f"The log cannot compare the arms, so {named([arm])} would be a guess."
        return Statement("Nothing to roll out yet", detail)
    title, subject = f"Give everyone {named([arm])}", "It"
    if kind == "unclear":
        title, subject = "No clear reason to switch arms", named([arm])
    among = " that were not dropped" * bool(analysis.dropped_arms)
    detail = f"It is clearly ahead of the rest{among}."
    if sentences.casts_doubt(analysis.notices):
        detail = f"It is ahead of the rest{among}, but only if the warnings below do not apply."
    if analysis.winner and (margin := sentences.margin_of(analysis.design)):
        detail = f"It is not worse than the control by the margin of {margin:g}."
    elif rivals:
        detail = f"{subject} looks best, but {named(rivals, 'or')} may be as good or better."
    return Statement(
        title, detail + " Personalising has not been shown to help." * bool(analysis.gain)
    )
