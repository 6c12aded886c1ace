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
from jaxstop.inference.replay.winner import WinnerEffect
from jaxstop.inference.wald import Wald
from jaxstop.live.forecast import Forecast
from jaxstop.live.recommendation import Recommendation
from jaxstop.notices.notice import Notice, option
from jaxstop.notices.phrases import setting
from jaxstop.parts.design import Design
from jaxstop.parts.rules.trials import Superiority

ABOUT_THE_MODEL = (
    "The decision and the learned policy rest on the design's model. The effects and the other "
    "intervals do not use it."
)
VERDICTS = {
    "better": "Better",
    "worse": "Worse",
    "unclear": "No clear difference",
    "unknown": "Cannot be judged",
}
_REASONS = {
    "horizon": "The horizon was reached",
    "superiority": "The superiority rule found a winner",
    "equivalence": "The equivalence rule found the arms alike",
    "futility": "The futility rule found that no arm is likely to beat the control",
}
_NEAR_AN_END = 0.1
_AGAINST_THE_LEVEL = {
    *("effect_varies_by_batch", "risk_not_borne_out", "context_forgotten"),
    *("rule_met_late_outcomes", "rewards_too_skewed", "one_row_dominates"),
    *("arms_against_design", "arms_against_logged", "uneven_shares"),
    *("uneven_losses", "ridge_off_scale"),
}
"""A notice with one of these codes casts doubt on the level of a rule or an interval."""
_WITHHELD = {
    "sample_ratio_mismatch": "There is a sample-ratio mismatch: rows have probably been lost",
    "one_row_decides": "A single row or person decides the result",
    "totals_mix_ramp_and_time": "Running totals cannot separate the ramp-up from the effect",
}


def casts_doubt(notices: Sequence[Notice]) -> bool:
    return any(notice.code in _AGAINST_THE_LEVEL for notice in notices)


def why_withheld(notices: Sequence[Notice]) -> str | None:
    if not notices or notices[0].severity != "critical":
        return None
    cause = _WITHHELD.get(notices[0].code, "The log has a fault")
    return f"{cause}, so no arm is named or recommended."


def margin_of(design: Design | None) -> float | None:
    """By how much an arm may be worse than the control and still win, if by anything."""
    rules = [design.stop] if design else []
    while rules:
        if isinstance(rule := rules.pop(), Superiority) and rule.margin:
            return float(rule.margin)
        rules += getattr(rule, "rules", ())
    return None


def decision(
    history: History | None,
    winner: str | None,
    margin: float | None,
    forecast: Forecast | None,
    dropped: Sequence[str],
) -> str:
    parts = ["Decision: continue." if history else "No decision on stopping: that needs a design."]
    if history and history.stop_batch is not None:
        reason = history.stop_reason or ""
        is_plain = reason == "superiority" and (winner is None or margin)
        cause = _REASONS.get("" if is_plain else reason, "The rule fired")
        parts = [f"Decision: stop. {cause} at {name_batch(history, history.stop_batch)}."]
        if margin and reason == "superiority" and history.winner is None:
            parts.append(f"The control is better by more than the margin of {margin:g}.")
    if winner is not None:
        within = f"{winner!r} is not worse than the control by the margin of {margin or 0:g}."
        parts.append(within if margin else f"The winner is {winner!r}.")
    if forecast is not None:
        median, low, high, at_horizon = forecast
        horizon = f"; {at_horizon:.0%} chance of reaching the horizon" if at_horizon else ""
        parts.append(f"Batches to go: about {median} (80% range {low} to {high}{horizon}).")
    if dropped:
        parts.append(f"Dropped, and given no more units: {listed(dropped, 10)}.")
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


def _lift(effect: Effect) -> str:
    if math.isnan(effect.lift):
        return ""
    width = effect.lift_upper - effect.lift_lower
    decimals = min(max(1 - math.floor(math.log10(50 * width)), 0), 6) if 0 < width < 1 else 0
    form = f",.{decimals}%"
    lift = f"{effect.lift:+z{form}}"
    lower, upper = (interval_end(end, form) for end in (effect.lift_lower, effect.lift_upper))
    return f"{lift} ({lower} to {upper})" if math.isfinite(width) else ""


def standing(effect: Effect, lower_is_better: bool) -> str:
    if not math.isfinite(effect.upper - effect.lower):
        return "unknown"
    if effect.lower <= 0 <= effect.upper:
        return "unclear"
    return "better" if (effect.estimate < 0) == lower_is_better else "worse"


def best_first(effects: Sequence[Effect], lower_is_better: bool) -> list[Effect]:
    sign = 1 if lower_is_better else -1
    return sorted(effects, key=lambda e: math.inf if math.isnan(e.estimate) else sign * e.estimate)


def share_a_baseline_mean(log: Log, effects: Sequence[Effect]) -> bool:
    """Comparisons that weight the batches differently would give the baseline several means."""
    known = [effect for effect in effects if not math.isnan(effect.estimate)]
    shown = {_Numbers(log, e.estimate, e.lower, e.upper).level(e.baseline_mean) for e in known}
    return len(shown) <= 1


def effect(
    log: Log,
    effect: Effect,
    level: float,
    lower_is_better: bool,
    with_means: bool = True,
    trusted: bool = True,
) -> str:
    arm, baseline = repr(effect.arm), repr(effect.baseline)
    if math.isnan(effect.estimate):
        return f"This log cannot tell how {arm} compares with {baseline}. The warnings say why."
    numbers = _Numbers(log, effect.estimate, effect.lower, effect.upper)
    figures = f"a difference of {numbers.estimate}{numbers.unit}"
    if with_means:
        means = (numbers.level(effect.baseline_mean + gap) for gap in (effect.estimate, 0))
        figures = f"{' against '.join(means)}, {figures}"
    if (place := standing(effect, lower_is_better)) == "unknown":
        return f"There is too little to judge {arm} against {baseline}. So far: {figures}."
    verdict = f"{arm} is {place} than {baseline}"
    if not trusted:
        verdict = f"As logged, {arm} beside {baseline}"
    elif place == "unclear":
        verdict = f"There is no clear difference between {arm} and {baseline}"
    interval = f"{100 * level:g}% interval {numbers.lower} to {numbers.upper}"
    lift = f", or a lift of {lift}" if (lift := _lift(effect)) else ""
    sentence = f"{verdict}: {figures} ({interval}){lift}."
    if effect.batches < len(log.batch_names):
        sentence += (
            f" That is over the {effect.batches:,} of {len(log.batch_names):,} batches in which "
            "both were open to everyone."
        )
    return sentence


def short_effects_table(
    log: Log, effects: Sequence[Effect], level: float, lower_is_better: bool, trusted: bool
) -> Table:
    """One line an arm, where sentences would be too many."""
    rows = []
    for each in effects:
        place = standing(each, lower_is_better)
        figures = ["", "none", ""]
        if not math.isnan(each.estimate):
            numbers = _Numbers(log, each.estimate, each.lower, each.upper)
            interval = "none" if place == "unknown" else f"{numbers.lower} to {numbers.upper}"
            figures = [numbers.estimate + numbers.unit, interval, _lift(each)]
        rows.append([each.arm, VERDICTS[place if trusted else "unknown"].lower(), *figures])
    against = f"against {effects[0].baseline!r}"
    return Table(["arm", against, "difference", f"{100 * level:g}% interval", "lift"], rows)


def winner_effect(log: Log, given_win: WinnerEffect | None, level: float) -> list[str]:
    if given_win is None or not math.isfinite(given_win.upper - given_win.lower):
        return []
    numbers = _Numbers(log, given_win.estimate, given_win.lower, given_win.upper)
    interval = f"{100 * level:g}% interval {numbers.lower} to {numbers.upper}"
    # Near an end of its interval, the estimate is set by the cap and not by the data.
    room = min(given_win.estimate - given_win.lower, given_win.upper - given_win.estimate)
    is_placed = room > _NEAR_AN_END * (given_win.upper - given_win.lower)
    estimate = numbers.estimate + numbers.unit if is_placed else "an amount that is hard to place"
    size = f"{estimate} ({interval})"
    return [
        f"A winner tends to look better than it is. Given that it won, {given_win.arm!r} differs "
        f"from {given_win.baseline!r} by {size}."
    ]


def about_winner(
    winner: str | None, effects: Sequence[Effect], notices: Sequence[Notice]
) -> list[str]:
    """Why a rule can name a winner whose effect is not clear."""
    if winner is not None and casts_doubt(notices):
        return ["The warnings give reason to doubt the rule's winner."]
    unclear = [each for each in effects if each.lower <= 0 <= each.upper]
    if not any(winner in (each.arm, each.baseline) for each in unclear):
        return []
    return [
        "The winner was named at the design's own risk of error. The first intervals ask for more "
        "evidence, because they must hold whenever you stop."
    ]


def next_step(advice: Recommendation, decision: str | None, notices: Sequence[Notice]) -> str:
    if advice.kind == "withheld":
        return "Next: follow the first warning, and analyse again."
    if decision == "continue":
        return f"Next: assign another batch ({option('jaxstop assign', 'Experiment.assign')})."
    first = "Next: settle the warnings. If they do not apply," if casts_doubt(notices) else "Next:"
    saving = option("--out saves it, for jaxstop apply", "apply_policy")
    rivals = f"{listed(advice.rivals, 3)} may be as good" if advice.rivals else ""
    return {
        "personalise": f"{first} choose each unit's arm by the learned policy ({saving}).",
        "unknown": "Next: gather more data, as the arms cannot be compared yet.",
        "unclear": f"Next: there is no clear reason to switch arms. {advice.arm!r} looks best, "
        f"but {rivals}.",
        "one_arm": f"{first} give everyone {advice.arm!r}{rivals and f', though {rivals}'}.",
    }[advice.kind]


def gain(log: Log, gain: Gain) -> str:
    if len(log.batch_names) == 1:
        return (
            f"What personalising is worth takes several batches to judge ({setting('batch_size')})."
        )
    if math.isinf(gain.upper):
        return "It is too early to say what personalising is worth."
    if gain.lower == gain.upper:
        return "Personalising has never picked another arm, so it gains nothing."
    numbers = _Numbers(log, *gain)
    worth = f"{numbers.estimate}{numbers.unit or ' a unit'} ({numbers.lower} to {numbers.upper})"
    if gain.lower > 0:
        return f"Personalising pays: picking the arm by context gains {worth} on one arm for all."
    return f"Personalising has not been shown to pay: it gains {worth}."


def basis(log: Log, baseline: str, named: bool, lower_is_better: bool) -> str:
    names = log.batch_names
    span = f"{len(names):,} batches, from {names[0]} to {names[-1]}"
    order = "in sorted order" if baseline == min(log.arm_names) else "listed"
    why = "" if named else f", the first arm {order}; {setting('baseline')} names another"
    return (
        f"{log.rows:,} {'rows' if log.counts is None else 'units'} in "
        f"{span if len(names) > 1 else 'one batch'}. The baseline is "
        f"{baseline!r}{why}.{' Lower rewards are better.' * lower_is_better}"
    )


def _ends(lower: float, upper: float) -> tuple[float | None, float | None]:
    return (lower, upper) if math.isfinite(upper - lower) else (None, None)


def effects_table(effects: Sequence[Effect]) -> Table:
    header = ["effect", "estimate", "se", "lower", "upper", "p", "fixed lower", "fixed upper"]
    rows = [
        [
            f"{each.arm} − {each.baseline}",
            each.estimate,
            each.se,
            *_ends(each.lower, each.upper),
            PValue(each.p_value),
            *_ends(each.fixed_lower, each.fixed_upper),
        ]
        for each in effects
    ]
    return Table(header, rows)


def promise() -> str:
    return (
        "These intervals and p-values hold however often you look, and for all arms together. "
        "The fixed ones hold for one arm, at one look planned in advance."
    )


def about_wald(checks: Sequence[Check]) -> str:
    faults = [check.name for check in checks if check.failed and check.name in Wald.undermined_by]
    doubt = f" Do not quote them: the checks found {' and '.join(faults)}." if faults else ""
    return f"For comparison, the ordinary intervals.{doubt}"


def learned_policy(shares: Mapping[str, float], regret: float) -> str:
    picks = ", ".join(f"{arm} for {share:.0%}" for arm, share in shares.items() if share)
    loss = "unknown" if math.isnan(regret) else f"{regret:.3g} a unit"
    return (
        f"The fitted means are highest under {picks} of contexts. Their estimated regret is {loss}."
    )
