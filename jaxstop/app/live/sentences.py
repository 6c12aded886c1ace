"""An analysis in words that need no training in statistics."""

import math
from collections.abc import Mapping, Sequence

from jaxstop.app.live.amounts import Amounts, lift, worth
from jaxstop.app.live.forecast import Forecast
from jaxstop.app.live.recommendation import Recommendation
from jaxstop.base.checks import listed
from jaxstop.core.design import Design
from jaxstop.core.rules.base import flat_rules
from jaxstop.core.rules.trials import Superiority
from jaxstop.inference.aipw.effects import Effect, Gain
from jaxstop.inference.checks.check import Check
from jaxstop.inference.following.history import History
from jaxstop.inference.method import name_batch
from jaxstop.inference.replay.winner import WinnerEffect
from jaxstop.inference.wald import Wald
from jaxstop.logs.log import Log
from jaxstop.show.notice import Notice, option
from jaxstop.show.phrases import setting
from jaxstop.show.results import Table
from jaxstop.show.wording import PValue

ABOUT_THE_MODEL = (
    "The decision and the learned policy rest on the design's model. The effects and the other "
    "intervals do not use it."
)
PROMISE = (
    "These intervals and p-values hold however often you look, and for all arms together. "
    "The fixed ones hold for one arm, at one look planned in advance."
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
    *("context_forgotten", "rewards_too_skewed", "one_row_dominates", "uneven_losses"),
    *("arms_against_design", "arms_against_logged", "uneven_shares", "ridge_off_scale"),
    "winner_needs_the_intervals",
}
"""A notice with one of these codes casts doubt on the level of a rule or an interval."""
_WITHHELD = {
    "effect_varies_by_batch": "The totals vary more than those of independent units would",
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


def margin_of(design: Design | None) -> float:
    """By how much an arm may be worse than the control and still win."""
    rules = flat_rules(design.stop) if design else []
    return max((float(r.margin or 0) for r in rules if isinstance(r, Superiority)), default=0.0)


def decision(
    history: History | None,
    winner: str | None,
    margin: float,
    forecast: Forecast | None,
    dropped: Sequence[str],
) -> list[str]:
    """The decision itself, and then what goes with it."""
    parts = ["Decision: continue." if history else "No decision on stopping: that needs a design."]
    if history and history.stop_batch is not None:
        reason = history.stop_reason or ""
        is_plain = reason == "superiority" and (winner is None or margin)
        cause = _REASONS.get("" if is_plain else reason, "The rule fired")
        parts = ["Decision: stop.", f"{cause} at {name_batch(history, history.stop_batch)}."]
        if margin and reason == "superiority" and history.winner is None:
            parts.append(f"The control is better by more than the margin of {margin:g}.")
    if winner is not None:
        within = f"{winner!r} is not worse than the control by the margin of {margin:g}."
        parts.append(within if margin else f"The winner is {winner!r}.")
    if forecast is not None:
        median, low, high, at_horizon = forecast
        horizon = f"; {at_horizon:.0%} chance of reaching the horizon" if at_horizon else ""
        parts.append(f"Batches to go: about {median} (80% range {low} to {high}{horizon}).")
    if dropped:
        parts.append(f"Dropped, and given no more units: {listed(dropped, 10)}.")
    return parts


def _lift(effect: Effect) -> str:
    return "{} ({})".format(*parts) if (parts := lift(effect)) else ""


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
    shown = {Amounts.fitting([e], log.is_binary).level(e.baseline_mean) for e in known}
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
    amounts = Amounts.fitting([effect], log.is_binary)
    figures = f"{amounts.means(effect)}, " * with_means
    figures += f"a difference of {amounts.change(effect.estimate)}{amounts.unit}"
    if (place := standing(effect, lower_is_better)) == "unknown":
        return f"There is too little to judge {arm} against {baseline}. So far: {figures}."
    verdict = f"{arm} is {place} than {baseline}"
    if not trusted:
        verdict = f"As logged, {arm} beside {baseline}"
    elif place == "unclear":
        verdict = f"There is no clear difference between {arm} and {baseline}"
    relative = f", or a lift of {_lift(effect)}" if lift(effect) else ""
    sentence = f"{verdict}: {figures} ({100 * level:g}% interval {amounts.span(effect)}){relative}."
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
            amounts = Amounts.fitting([each], log.is_binary)
            interval = "none" if place == "unknown" else amounts.span(each)
            figures = [amounts.change(each.estimate) + amounts.unit, interval, _lift(each)]
        rows.append([each.arm, VERDICTS[place if trusted else "unknown"].lower(), *figures])
    against = f"against {effects[0].baseline!r}"
    return Table(["arm", against, "difference", f"{100 * level:g}% interval", "lift"], rows)


def winner_effect(log: Log, given_win: WinnerEffect | None, level: float) -> list[str]:
    if given_win is None or not math.isfinite(given_win.upper - given_win.lower):
        return []
    amounts = Amounts.fitting([given_win], log.is_binary)
    # Near an end of its interval, the estimate is set by the cap and not by the data.
    room = min(given_win.estimate - given_win.lower, given_win.upper - given_win.estimate)
    is_placed = room > _NEAR_AN_END * (given_win.upper - given_win.lower)
    size = amounts.change(given_win.estimate) + amounts.unit
    size = size if is_placed else "an amount that is hard to place"
    interval = f"{100 * level:g}% interval {amounts.span(given_win)}"
    return [
        f"A winner tends to look better than it is. Given that it won, {given_win.arm!r} differs "
        f"from {given_win.baseline!r} by {size} ({interval})."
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
    size = worth(gain, log.is_binary)
    if gain.lower > 0:
        return f"Personalising pays: picking the arm by context gains {size} on one arm for all."
    return f"Personalising has not been shown to pay: it gains {size}."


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
