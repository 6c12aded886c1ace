"""Effects and rewards to the digits that their intervals support."""

import math
from collections.abc import Sequence

from jaxstop.inference.aipw.effects import Effect, Gain
from jaxstop.inference.replay.winner import WinnerEffect
from jaxstop.logs.log import Log
from jaxstop.show.wording import interval_end

Estimate = Effect | Gain | WinnerEffect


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
