"""Effects and rewards to the digits that their intervals support."""

import math
from collections.abc import Iterable
from typing import NamedTuple, Protocol, Self

from jaxstop.inference.aipw.effects import Effect
from jaxstop.show.wording import interval_end


class Estimate(Protocol):
    @property
    def estimate(self) -> float: ...
    @property
    def lower(self) -> float: ...
    @property
    def upper(self) -> float: ...


class Amounts(NamedTuple):
    """A way to write the numbers of some estimates. Rates show as percentages."""

    are_rates: bool
    form: str

    @classmethod
    def fitting(cls, estimates: Iterable[Estimate], are_rates: bool) -> Self:
        every = list(estimates)
        reaches = [(each.upper - each.lower) / 2 for each in every]
        sizes = [abs(each.estimate) for each in every]
        usable = [[size for size in group if 0 < size < math.inf] for group in (reaches, sizes)]
        finest = min(usable[0] or usable[1] or [0]) * (100 if are_rates else 1)
        decimals = 1 - math.floor(math.log10(finest or 1))
        return cls(are_rates, f",.{max(decimals, 0)}f" if -12 < decimals < 10 else ".3g")

    @property
    def factor(self) -> int:
        return 100 if self.are_rates else 1

    @property
    def unit(self) -> str:
        return " points" if self.are_rates else ""

    def change(self, value: float) -> str:
        return f"{self.factor * value:+z{self.form}}"

    def level(self, value: float) -> str:
        if self.are_rates:
            return f"{100 * min(max(value, 0), 1):z{self.form}}%"
        return f"{value:z{self.form}}"

    def means(self, effect: Effect) -> str:
        return " against ".join(self.level(effect.baseline_mean + g) for g in (effect.estimate, 0))

    def span(self, estimate: Estimate) -> str:
        return _span(self.factor * estimate.lower, self.factor * estimate.upper, self.form)


def _span(lower: float, upper: float, form: str) -> str:
    if not math.isfinite(upper - lower):
        return "no interval"
    return f"{interval_end(lower, form)} to {interval_end(upper, form)}"


def lift(effect: Effect) -> tuple[str, ...]:
    """The lift and its interval, or nothing if that is unbounded."""
    width = effect.lift_upper - effect.lift_lower
    if not math.isfinite(effect.lift + width):
        return ()
    decimals = min(max(1 - math.floor(math.log10(50 * width)), 0), 6) if 0 < width < 1 else 0
    form = f",.{decimals}%"
    return f"{effect.lift:+z{form}}", _span(effect.lift_lower, effect.lift_upper, form)


def worth(gain: Estimate, are_rates: bool) -> str:
    amounts = Amounts.fitting([gain], are_rates)
    return f"{amounts.change(gain.estimate)}{amounts.unit or ' a unit'} ({amounts.span(gain)})"
