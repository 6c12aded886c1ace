"""The top of the page: the decision, the effects, and what to deploy."""

import math
from typing import NamedTuple

from jaxstop.base.wording import interval_end
from jaxstop.inference.aipw.effects import Effect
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
_VERDICTS = {
    "better": "Better",
    "worse": "Worse",
    "unclear": "No clear difference",
    "unknown": "Cannot be judged",
}


class Statement(NamedTuple):
    title: str
    detail: str


class EffectRow(NamedTuple):
    arm: str
    standing: str
    """A key of ``_VERDICTS``."""
    verdict: str
    means: str | None
    change: str | None
    span: str
    lift: str | None
    lift_span: str | None
    range: charts.Range
    batches: int


def standing(effect: Effect, lower_is_better: bool) -> str:
    if not math.isfinite(effect.upper - effect.lower):
        return "unknown"
    if effect.lower <= 0 <= effect.upper:
        return "unclear"
    return "better" if (effect.estimate < 0) == lower_is_better else "worse"


def best_first(analysis: Analysis) -> list[Effect]:
    sign = 1 if analysis.lower_is_better else -1
    known = [effect for effect in analysis.effects if not math.isnan(effect.estimate)]
    unknown = [effect for effect in analysis.effects if math.isnan(effect.estimate)]
    return sorted(known, key=lambda effect: sign * effect.estimate) + unknown


def effect_row(
    effect: Effect, amounts: Amounts, axis: charts.Axis, lower_is_better: bool
) -> EffectRow:
    own, is_known = standing(effect, lower_is_better), not math.isnan(effect.estimate)
    means = (amounts.level(effect.baseline_mean + gap) for gap in (effect.estimate, 0))
    width = effect.lift_upper - effect.lift_lower
    decimals = 0 if not 0 < width < 0.2 else 1 if width > 0.02 else 2
    lift, lowest, highest = (
        with_minus(interval_end(value, f",.{decimals}%"))
        for value in (effect.lift, effect.lift_lower, effect.lift_upper)
    )
    return EffectRow(
        arm=effect.arm,
        standing=own,
        verdict=_VERDICTS[own],
        means=" against ".join(means) if is_known else None,
        change=amounts.change(effect.estimate) if is_known else None,
        span=amounts.span(effect),
        lift=None if math.isnan(effect.lift) else lift,
        lift_span=f"{lowest} to {highest}" if math.isfinite(width) else "no interval",
        range=charts.Range.of(effect, axis),
        batches=effect.batches,
    )


def headline(analysis: Analysis, policy: LearnedPolicy) -> str:
    baseline = named([analysis.baseline])
    standings = {own.arm: standing(own, analysis.lower_is_better) for own in best_first(analysis)}
    if policy.personalised:
        return "Different arms are best for different units"
    if winners := [arm for arm, own in standings.items() if own == "better"]:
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
        if analysis.stop_reason == "superiority" and _rivals(analysis):
            more += " The intervals below are more cautious, as they hold under any rule."
        return Statement("Stop the experiment", f"{cause} at batch {label}.{more}")
    detail = "Its stopping rule has not been met."
    if analysis.forecast is not None:
        median, low, high, _ = analysis.forecast
        likely = f" (likely {low} to {high})" * (low != high)
        detail += f" Expect about {counted(median, 'more batch', 'more batches')}{likely}."
    return Statement("Continue the experiment", detail)


def _rivals(analysis: Analysis) -> list[str]:
    """The arms that the intervals, which hold together, do not put behind the best one."""
    ends = {own.arm: (own.lower, own.upper) for own in best_first(analysis)}
    ends[analysis.baseline] = (0, 0)
    if analysis.lower_is_better:
        ends = {arm: (-upper, -lower) for arm, (lower, upper) in ends.items()}
    least = ends.pop(analysis.best_arm)[0]
    others = (arm for arm in ends if arm not in analysis.dropped_arms)
    return [arm for arm in others if not ends[arm][1] < least]


def advice(analysis: Analysis, policy: LearnedPolicy) -> Statement:
    if policy.personalised and analysis.gain:
        amounts = Amounts.fitting([analysis.gain], analysis.log.is_binary)
        gain = f"{amounts.change(analysis.gain.estimate)}{amounts.unit or ' a unit'}"
        detail = f"That gains {gain} ({amounts.span(analysis.gain)}) over one arm for everyone."
        return Statement("Choose each unit's arm by its context", detail)
    if not policy.compared:
        detail = f"The log cannot compare the arms, so {named([policy.arm])} would be a guess."
        return Statement("Nothing to roll out yet", detail)
    rivals = _rivals(analysis)
    detail = (
        f"It is clearly ahead of the rest{' that were not dropped' * bool(policy.dropped_arms)}."
    )
    if rivals:
        detail = f"It looks best, but {named(rivals, 'or')} may be as good or better."
    if analysis.gain:
        detail += " Personalising has not been shown to help."
    return Statement(f"Give everyone {named([policy.arm])}", detail)
