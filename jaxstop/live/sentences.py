"""An analysis in words that need no training in statistics."""

import math
from collections.abc import Mapping, Sequence

from jaxstop.base.checks import listed
from jaxstop.base.results import Table
from jaxstop.base.wording import PValue, interval_end
from jaxstop.data.log import Log
from jaxstop.engine.history import History
from jaxstop.inference.aipw.effects import Effect, Gain
from jaxstop.inference.checks.check import Check
from jaxstop.inference.method import name_batch
from jaxstop.inference.wald import Wald
from jaxstop.live.forecast import Forecast

_REASONS = {
    "horizon": "The horizon was reached",
    "superiority": "The superiority rule found a winner",
    "equivalence": "The equivalence rule found the arms alike",
    "futility": "The futility rule found that no arm is likely to beat the control",
}


def decision(history: History | None, forecast: Forecast | None, dropped: Sequence[str]) -> str:
    parts = ["Decision: continue." if history else "No decision on stopping: that needs a design."]
    if history and history.stop_batch is not None:
        cause = _REASONS.get(history.stop_reason or "", "The rule fired")
        parts = [f"Decision: stop. {cause} at {name_batch(history, history.stop_batch)}."]
    if history and history.winner is not None:
        parts.append(f"The winner is {history.winner!r}.")
    if forecast is not None:
        median, low, high, chance = forecast
        horizon = f"; {chance:.0%} chance of reaching the horizon" if chance else ""
        parts.append(f"Batches to go: about {median} (80% range {low} to {high}{horizon}).")
    if dropped:
        parts.append(f"Dropped, and given no more units: {listed(dropped, len(dropped))}.")
    return " ".join(parts)


class _Numbers:
    """Rewards to the digits that an interval supports, and rates as percentages."""

    def __init__(self, log: Log, estimate: float, lower: float, upper: float) -> None:
        self.factor, self.level_unit, self.unit = (
            (100, "%", " points") if log.is_binary else (1, "", "")
        )
        scale = self.factor * ((upper - lower) / 2 if math.isfinite(upper) else abs(estimate))
        decimals = 1 - math.floor(math.log10(scale or 1))
        self.form = f",.{max(decimals, 0)}f" if -12 < decimals < 10 else ".3g"
        self.estimate = f"{self.factor * estimate:+z{self.form}}"
        self.lower, self.upper = (
            interval_end(self.factor * end, self.form) for end in (lower, upper)
        )

    def level(self, value: float) -> str:
        value = min(max(value, 0), 1) if self.level_unit else value
        return f"{self.factor * value:z{self.form}}{self.level_unit}"


def _lift(found: Effect) -> str:
    if math.isnan(found.lift):
        return ""
    width = found.lift_upper - found.lift_lower
    decimals = min(max(1 - math.floor(math.log10(50 * width)), 0), 6) if 0 < width < 1 else 0
    form = f",.{decimals}%"
    lift = f"{found.lift:+z{form}}"
    lower, upper = (interval_end(end, form) for end in (found.lift_lower, found.lift_upper))
    return f", or a lift of {lift} ({lower} to {upper})" if math.isfinite(width) else ""


def effect(log: Log, found: Effect, level: float, lower_is_better: bool) -> str:
    arm, baseline = repr(found.arm), repr(found.baseline)
    if math.isnan(found.estimate):
        return f"This log cannot tell how {arm} compares with {baseline}. The warnings say why."
    numbers = _Numbers(log, found.estimate, found.lower, found.upper)
    means = (numbers.level(found.baseline_mean + gap) for gap in (found.estimate, 0))
    figures = f"{' against '.join(means)}, a difference of {numbers.estimate}{numbers.unit}"
    if math.isinf(found.upper):
        return f"There is too little to judge {arm} against {baseline}. So far: {figures}."
    if found.lower <= 0 <= found.upper:
        verdict = f"There is no clear difference between {arm} and {baseline}"
    else:
        is_better = (found.estimate < 0) == lower_is_better
        verdict = f"{arm} is {'better' if is_better else 'worse'} than {baseline}"
    interval = f"{100 * level:g}% interval {numbers.lower} to {numbers.upper}"
    sentence = f"{verdict}: {figures} ({interval}){_lift(found)}."
    if found.batches < len(log.batch_names):
        sentence += (
            f" That is over the {found.batches:,} of {len(log.batch_names):,} batches in which "
            "both were open to everyone."
        )
    return sentence


def winner_and_effects(winner: str | None, effects: Sequence[Effect], method: str) -> list[str]:
    """Why a rule can name a winner whose effect is not clear."""
    unclear = [own for own in effects if own.lower <= 0 <= own.upper]
    if not any(winner in (own.arm, own.baseline) for own in unclear):
        return []
    sharper = " Replay's intervals, below, are made for this very stop." * (method == "replay")
    return [
        "The winner was named at the design's own risk of error. The intervals above ask for more "
        f"evidence, because they must hold whenever you stop.{sharper}"
    ]


def gain(log: Log, found: Gain, best_arm: str) -> str:
    otherwise = f"The best-looking arm for everyone is {best_arm!r}."
    if math.isinf(found.upper):
        return f"It is too early to say what personalising is worth. {otherwise}"
    if found.lower == found.upper:
        return f"Personalising has never picked another arm, so it gains nothing. {otherwise}"
    numbers = _Numbers(log, *found)
    worth = f"{numbers.estimate}{numbers.unit or ' a unit'} ({numbers.lower} to {numbers.upper})"
    if found.lower > 0:
        return f"Personalising pays: picking the arm by context gains {worth} on one arm for all."
    return f"Personalising has not been shown to pay: it gains {worth}. {otherwise}"


def basis(log: Log, baseline: str, named: bool, lower_is_better: bool) -> str:
    names = log.batch_names
    span = f"{len(names):,} batches, from {names[0]} to {names[-1]}"
    order = "in sorted order" if baseline == min(log.arm_names) else "listed"
    why = "" if named else f", the first arm {order}; --baseline names another"
    return (
        f"{log.rows:,} rows in {span if len(names) > 1 else 'one batch'}. The baseline is "
        f"{baseline!r}{why}.{' Lower rewards are better.' * lower_is_better}"
    )


def _ends(lower: float, upper: float) -> tuple[float | None, float | None]:
    return (lower, upper) if math.isfinite(upper - lower) else (None, None)


def effects_table(effects: Sequence[Effect]) -> Table:
    header = ["effect", "estimate", "se", "lower", "upper", "p", "fixed lower", "fixed upper"]
    rows = [
        [
            f"{own.arm} − {own.baseline}",
            own.estimate,
            own.se,
            *_ends(own.lower, own.upper),
            PValue(own.p_value),
            *_ends(own.fixed_lower, own.fixed_upper),
        ]
        for own in effects
    ]
    return Table(header, rows)


def promise() -> str:
    return (
        "These intervals and p-values hold however often you look, and for all arms together. "
        "The fixed ones hold for one arm, at one look planned in advance."
    )


def about_wald(checks: Sequence[Check]) -> str:
    found = [check.name for check in checks if check.failed and check.name in Wald.undermined_by]
    doubt = f" Do not quote them: the checks found {' and '.join(found)}." if found else ""
    return f"For comparison, the ordinary intervals.{doubt}"


def learned_policy(shares: Mapping[str, float], regret: float) -> str:
    picks = ", ".join(f"{arm} for {share:.0%}" for arm, share in shares.items() if share)
    loss = "unknown" if math.isnan(regret) else f"{regret:.3g} a unit"
    return f"The learned policy picks {picks} of contexts. Its estimated regret is {loss}."
