"""Where a chart's marks go, in percent of its box.

Only shapes are SVG. Labels are the page's own text, so they keep their size on a phone.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np
from matplotlib.ticker import LogLocator, MaxNLocator

from jaxstop.report.amounts import Estimate, short

_MOST_POINTS = 300
_MOST_DOTS = 40


class Tick(NamedTuple):
    place: float
    label: str


class Axis(NamedTuple):
    low: float
    high: float
    is_logarithmic: bool = False

    @classmethod
    def around(cls, values: Iterable[float], may_be_logarithmic: bool = False) -> Self:
        finite = [value for value in values if math.isfinite(value)] or [0.0]
        low, high = min(finite), max(finite)
        if may_be_logarithmic and low > 0 and high > 10 * low:
            return cls(math.log10(low) - 0.15, math.log10(high) + 0.15, True)
        margin = 0.07 * (high - low or abs(high) or 1)
        return cls(low - margin, high + margin)

    def place(self, values: np.ndarray | float) -> np.ndarray:
        """From 0 to 100. What lies far outside is drawn just outside, and is cut off."""
        with np.errstate(divide="ignore", invalid="ignore"):
            scaled = np.log10(values) if self.is_logarithmic else np.asarray(values)
        return np.clip(100 * (scaled - self.low) / (self.high - self.low), -400, 500).round(2)

    def ticks(self, label: Callable[[float], str] = short) -> list[Tick]:
        values = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(self.low, self.high)
        if self.is_logarithmic:
            steps = (1, 3) if self.high - self.low < 3 else (1,)
            values = LogLocator(subs=steps, numticks=6).tick_values(10**self.low, 10**self.high)
        ticks = (Tick(float(self.place(value)), label(value)) for value in values)
        return [tick for tick in ticks if 0 <= tick.place <= 100]


class Range(NamedTuple):
    """An estimate and its interval on a horizontal line."""

    zero: float
    estimate: float | None
    start: float | None
    end: float | None

    @classmethod
    def of(cls, effect: Estimate, axis: Axis) -> Self:
        places = axis.place(np.array([0, effect.estimate, effect.lower, effect.upper])).tolist()
        zero, estimate, start, end = places
        if math.isfinite(effect.upper - effect.lower):
            return cls(zero, estimate, start, end)
        return cls(zero, estimate if 0 <= estimate <= 100 else None, None, None)


def range_axis(estimates: Sequence[Estimate]) -> Axis:
    ends = [end for each in estimates for end in (each.lower, each.upper) if math.isfinite(end)]
    return Axis.around([0, *(ends or (each.estimate for each in estimates))])


class Shape(NamedTuple):
    kind: str
    """The class that the style sheet draws it by."""
    path: str


class Chart(NamedTuple):
    description: str
    shapes: list[Shape]
    heights: list[Tick]
    batches: list[Tick]

    @property
    def label_width(self) -> int:
        return max((len(tick.label) for tick in self.heights), default=1)


class Timeline:
    """Draws values that belong to successive batches."""

    def __init__(self, names: Sequence[str], axis: Axis) -> None:
        self._names, self._axis = names, axis
        self._shown = np.unique(np.linspace(0, len(names) - 1, _MOST_POINTS).round().astype(int))

    def _across(self, batches: np.ndarray | float) -> np.ndarray:
        return np.round(100 * (batches + 0.5) / len(self._names), 2)

    def _points(self, values: np.ndarray, batches: np.ndarray) -> list[str]:
        heights = (100 - self._axis.place(values[batches])).round(2)
        return [f"{x:g} {y:g}" for x, y in zip(self._across(batches), heights, strict=True)]

    def _stretches(self, values: np.ndarray) -> list[np.ndarray]:
        """The unbroken stretches of batches in which ``values`` are finite."""
        known = np.flatnonzero(np.isfinite(values[self._shown]))
        parts = np.split(known, np.flatnonzero(np.diff(known) > 1) + 1)
        return [self._shown[part] for part in parts if len(part)]

    def line(self, values: np.ndarray, kind: str = "line") -> Shape:
        parts = ("L".join(self._points(values, batches)) for batches in self._stretches(values))
        return Shape(kind, "".join(f"M{part}h0" for part in parts))

    def dots(self, values: np.ndarray) -> Shape:
        batches = np.flatnonzero(np.isfinite(values))
        points = self._points(values, batches if len(values) <= _MOST_DOTS else batches[-1:])
        return Shape("dots", "".join(f"M{point}h0" for point in points))

    def band(self, lower: np.ndarray, upper: np.ndarray) -> Shape:
        outlines = (
            self._points(upper, batches) + self._points(lower, batches[::-1])
            for batches in self._stretches(upper - lower)
        )
        return Shape("band", "".join(f"M{'L'.join(outline)}Z" for outline in outlines))

    def steps(self, values: np.ndarray) -> Shape:
        """A filled step a batch or, for very many batches, one for the mean of several."""
        groups = np.array_split(np.arange(len(values)), min(len(values), _MOST_POINTS))
        tops = [100 - float(self._axis.place(values[batches].mean())) for batches in groups]
        ends = [float(self._across(batches[-1] + 0.5)) for batches in groups]
        outline = "".join(f"V{top:.2f}H{end:g}" for top, end in zip(tops, ends, strict=True))
        return Shape("steps", f"M0 100{outline}V100Z")

    def zero(self) -> Shape:
        return Shape("zero", f"M0 {100 - float(self._axis.place(0.0)):.2f}H100")

    def moment(self, batch: int) -> Shape:
        return Shape("moment", f"M{float(self._across(batch)):g} 0V100")

    def chart(
        self, description: str, shapes: list[Shape], label: Callable[[float], str] = short
    ) -> Chart:
        return Chart(description, shapes, self._axis.ticks(label), self._batch_ticks())

    def _batch_ticks(self) -> list[Tick]:
        count = len(self._names)
        longest = max(map(len, self._names))
        step = math.ceil(count / (8 if longest < 3 else 5))
        chosen = sorted({0, count - 1}) if longest > 4 else range(0, count, step)
        return [Tick(float(self._across(batch)), self._names[batch]) for batch in chosen]
