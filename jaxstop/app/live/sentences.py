"""An analysis's figures in words that need no training in statistics.

The text, the report and the policy file all use these.
"""

import math
from collections.abc import Sequence

from jaxstop.inference.aipw.effects import Effect, Gain
from jaxstop.inference.following.history import History
from jaxstop.inference.method import name_batch
from jaxstop.inference.replay.winner import WinnerEffect
from jaxstop.logs.log import Log
from jaxstop.show.notice import Notice
from jaxstop.show.phrases import setting
from jaxstop.show.results import Table, plain
from jaxstop.show.wording import PValue, interval_end

Estimate = Effect | Gain | WinnerEffect

VERDICTS = {
    "better": "better",
    "worse": "worse",
    "unclear": "no clear difference",
    "unknown": "cannot be judged",
}
"""For each standing that an arm can have against the baseline."""
_REASONS = {
    "horizon": "The horizon was reached",
    "equivalence": "The equivalence rule found the arms alike",
    "futility": "The futility rule found that no arm is likely to beat the control",
}
_WITHHELD = {
    "effect_varies_by_batch": "The totals vary more than those of independent units would",
    "sample_ratio_mismatch": "There is a sample-ratio mismatch: rows have probably been lost",
    "one_row_decides": "A single row or person decides the result",
    "totals_mix_ramp_and_time": "Running totals cannot separate the ramp-up from the effect",
}
_NEAR_AN_END = 0.1


class Amounts:
    """A way to write some estimates from ``log``, to the digits of the most precise.

    Rates show as percentages, and their differences as points.
    """

    def __init__(self, log: Log, estimates: Sequence[Estimate]) -> None:
        self.factor, self.unit = (100, " points") if log.is_binary else (1, "")
        reaches = [(each.upper - each.lower) / 2 for each in estimates]
        sizes = [abs(each.estimate) for each in estimates]
        usable = [[size for size in group if 0 < size < math.inf] for group in (reaches, sizes)]
        finest = self.factor * min(usable[0] or usable[1] or [0])
        decimals = 1 - math.floor(math.log10(finest or 1))
        self.form = f",.{max(decimals, 0)}f" if -12 < decimals < 10 else ".3g"

    def change(self, estimate: Estimate) -> str:
        if math.isnan(estimate.estimate):
            return "unknown"
        return f"{self.factor * estimate.estimate:+z{self.form}}{self.unit}"

    def span(self, estimate: Estimate) -> str:
        return _span(self.factor * estimate.lower, self.factor * estimate.upper, self.form)

    def mean(self, value: float) -> str:
        if self.unit:
            return f"{100 * min(max(value, 0), 1):z{self.form}}%"
        return f"{value:z{self.form}}"

    def means(self, effect: Effect, every: Sequence[Effect]) -> str:
        """Nothing if the effects weight the batches so that the baseline has several means."""
        mean = effect.baseline_mean
        shown = {self.mean(own.baseline_mean) for own in every if not math.isnan(own.estimate)}
        return f"{self.mean(mean + effect.estimate)} against {self.mean(mean)}" * (len(shown) == 1)


def _span(lower: float, upper: float, form: str) -> str:
    if not math.isfinite(upper - lower):
        return "no interval"
    return f"{interval_end(lower, form)} to {interval_end(upper, form)}"


def lift(effect: Effect) -> str:
    """The lift with its interval, or nothing if that is unbounded."""
    width = effect.lift_upper - effect.lift_lower
    if not math.isfinite(effect.lift + width):
        return ""
    decimals = min(max(1 - math.floor(math.log10(50 * width)), 0), 6) if 0 < width < 1 else 0
    form = f",.{decimals}%"
    return f"{effect.lift:+z{form}} ({_span(effect.lift_lower, effect.lift_upper, form)})"


def withheld(critical: Notice) -> str:
    cause = _WITHHELD.get(critical.code, "The log has a fault")
    return f"{cause}, so no arm is named or recommended."


def stop(history: History, winner: str | None, margin: float) -> str:
    """Why a log has ended, and who won. With a ``margin``, a winner need only not be worse."""
    cause = _REASONS.get(history.stop_reason or "", "The rule fired")
    ended = f"{cause} at {name_batch(history, history.stop_batch or 0)}."
    if winner is not None and margin:
        return f"{ended} {winner!r} is not worse than the control by the margin of {margin:g}."
    if margin and history.stop_reason == "superiority" and history.winner is None:
        return f"{ended} The control is better by more than the margin of {margin:g}."
    return ended if winner is None else f"{ended} The winner is {winner!r}."


def effect(log: Log, effect: Effect, every: Sequence[Effect], standing: str, level: float) -> str:
    arm, baseline, amounts = repr(effect.arm), repr(effect.baseline), Amounts(log, [effect])
    if math.isnan(effect.estimate):
        return f"This log cannot tell how {arm} compares with {baseline}. The warnings say why."
    verdict = {
        "unclear": f"There is no clear difference between {arm} and {baseline}",
        "unknown": f"{arm} cannot be judged against {baseline}. As logged",
    }.get(standing, f"{arm} is {standing} than {baseline}")
    interval = f"{100 * level:g}% interval " * math.isfinite(effect.upper) + amounts.span(effect)
    means = amounts.means(effect, every)
    figures = f"{means}{means and ', '}a difference of {amounts.change(effect)} ({interval})"
    relative = lift(effect) and f", or a lift of {lift(effect)}"
    partly = f" That is over the {effect.batches:,} batches in which both were open to everyone."
    return f"{verdict}: {figures}{relative}.{partly * (effect.batches < len(log.batch_names))}"


def verdicts_table(log: Log, standings: Sequence[tuple[Effect, str]], level: float) -> Table:
    """One line an arm, where sentences would be too many."""
    rows = []
    for each, standing in standings:
        amounts = Amounts(log, [each])
        figures = amounts.change(each), amounts.span(each), lift(each)
        rows.append([each.arm, VERDICTS[standing], *figures])
    against = f"against {standings[0][0].baseline!r}"
    return Table(["arm", against, "difference", f"{100 * level:g}% interval", "lift"], rows)


def effects_table(effects: Sequence[Effect]) -> Table:
    names = "estimate", "se", "lower", "upper", "fixed_lower", "fixed_upper"
    records = []
    for each in effects:
        figures = plain({name: getattr(each, name) for name in names})
        label = f"{each.arm} − {each.baseline}"
        records.append({"effect": label, **figures, "p": PValue(each.p_value)})
    return Table.of(records)


def winner_effect(log: Log, given_win: WinnerEffect, level: float) -> str:
    amounts, (lower, upper) = Amounts(log, [given_win]), (given_win.lower, given_win.upper)
    # Near an end of its interval, the estimate is set by the cap and not by the data.
    room = min(given_win.estimate - lower, upper - given_win.estimate)
    is_placed = room > _NEAR_AN_END * (upper - lower)
    size = amounts.change(given_win) if is_placed else "an amount that is hard to place"
    return (
        f"A winner tends to look better than it is. Given that it won, {given_win.arm!r} differs "
        f"from {given_win.baseline!r} by {size} ({100 * level:g}% interval "
        f"{amounts.span(given_win)})."
    )


def gain(log: Log, gain: Gain | None) -> str:
    if gain is None:
        return "The log has no contexts to personalise by."
    if math.isinf(gain.upper):
        return "It takes more batches to say what personalising is worth."
    if gain.lower == gain.upper:
        return "Personalising has never picked another arm, so it gains nothing."
    amounts = Amounts(log, [gain])
    size = f"{amounts.change(gain)} a unit ({amounts.span(gain)})"
    if gain.lower > 0:
        return f"Personalising pays: picking the arm by context gains {size} on one arm for all."
    return f"Personalising has not been shown to pay: it gains {size}."


def basis(log: Log, baseline: str, lower_is_better: bool) -> str:
    names = log.batch_names
    span = f"{len(names):,} batches, from {names[0]} to {names[-1]}"
    return (
        f"{log.rows:,} units in {span if len(names) > 1 else 'one batch'}. The baseline "
        f"({setting('baseline')}) is {baseline!r}.{' Lower rewards are better.' * lower_is_better}"
    )
