"""Numbers and names as the page words them."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol, Self

from jaxstop.base.wording import interval_end

_NAMES_IN_A_SENTENCE = 3


class Estimate(Protocol):
    @property
    def estimate(self) -> float: ...
    @property
    def lower(self) -> float: ...
    @property
    def upper(self) -> float: ...


class Amounts(NamedTuple):
    """Rewards to the digits that their intervals support. Rates show as percentages."""

    are_rates: bool
    form: str

    @classmethod
    def fitting(cls, estimates: Iterable[Estimate], are_rates: bool) -> Self:
        every = list(estimates)
        reaches = [(each.upper - each.lower) / 2 for each in every]
        sizes = [abs(each.estimate) for each in every]
        usable = [[size for size in group if 0 < size < math.inf] for group in (reaches, sizes)]
        finest = min(usable[0] or usable[1] or [1.0]) * (100 if are_rates else 1)
        decimals = 1 - math.floor(math.log10(finest))
        return cls(are_rates, f",.{max(decimals, 0)}f" if -9 < decimals < 7 else ".3g")

    @property
    def factor(self) -> int:
        return 100 if self.are_rates else 1

    @property
    def unit(self) -> str:
        return " points" if self.are_rates else ""

    def change(self, value: float) -> str:
        return with_minus(f"{self.factor * value:+z{self.form}}")

    def level(self, value: float) -> str:
        if self.are_rates:
            return f"{100 * min(max(value, 0), 1):z{self.form}}%"
        return with_minus(f"{value:z{self.form}}")

    def span(self, estimate: Estimate) -> str:
        if not math.isfinite(estimate.upper - estimate.lower):
            return "no interval"
        ends = (
            interval_end(self.factor * end, self.form) for end in (estimate.lower, estimate.upper)
        )
        return with_minus(" to ".join(ends))


def with_minus(number: str) -> str:
    return number.replace("-", "−")


def short(value: float) -> str:
    """Three digits, without an exponent for ordinary sizes."""
    return with_minus(f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:z.3g}")


def share(value: float) -> str:
    if 0 < value < 0.005 or 0.995 <= value < 1:
        return "under 1%" if value < 0.5 else "over 99%"
    return f"{value:.0%}"


def counted(count: int, one: str, many: str | None = None) -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def named(names: Sequence[str], joint: str = "and") -> str:
    words = [f"“{name}”" for name in names]
    if len(words) > _NAMES_IN_A_SENTENCE:
        shown = _NAMES_IN_A_SENTENCE - 1
        words[shown:] = [f"{len(words) - shown} others"]
    return f" {joint} ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
