"""The result of inference: one method's intervals and tests, and their plot."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxstop.inference.contrasts import join_labels
from jaxstop.show import drawing
from jaxstop.show.results import Result, Table
from jaxstop.show.wording import PValue

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure as Plot

_MOST_INTERVALS = 40
_DETAILS_SHOWN = ("fixed_lower", "fixed_upper", "runs_kept", "batches_left_out")
_JOINT_ERROR, _ENDS_ERRORS = "joint_p_value_se", ("lower_se", "upper_se")


class Interval(NamedTuple):
    """One contrast's result. ``details`` holds the method's own figures, such as its errors."""

    arm: str | None
    baseline: str | None
    term: str
    estimate: float
    lower: float
    upper: float
    p_value: float
    null: float
    details: Mapping[str, float]

    @property
    def label(self) -> str:
        return join_labels(self.arm, self.baseline, self.term)

    def to_dict(self) -> dict[str, Any]:
        return {**dict(zip(self._fields[:-1], self, strict=False)), **self.details}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Inference(Result):
    """Intervals and tests by one method. An end that could not be resolved is infinite."""

    method: str
    level: float
    contrasts: tuple[Interval, ...]
    joint_p_value: float | None
    assumes: str
    reason: str | None
    """Why this method was chosen, if the user left the choice open."""
    diagnostics: Mapping[str, Any]
    _warnings: tuple[str, ...]
    draws: np.ndarray | None = None
    """Of β, as (draws, K, d), from a method that has them."""

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._warnings

    def to_dict(self) -> dict[str, Any]:
        names = ("method", "reason", "assumes", "level", "joint_p_value", "warnings")
        parts = {"contrasts": [one.to_dict() for one in self.contrasts]}
        own = {name: getattr(self, name) for name in names}
        return own | parts | {"diagnostics": dict(self.diagnostics)}

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame([interval.to_dict() for interval in self.contrasts])

    def _blocks(self) -> list[str | Table]:
        extra = [name for name in _DETAILS_SHOWN if any(name in c.details for c in self.contrasts)]
        header = ["contrast", "estimate", "lower", "upper", "p", *extra]
        rows = []
        for c in self.contrasts:
            label = c.label + (f" (against {c.null:g})" if c.null else "")
            p_value = PValue(c.p_value, c.details.get("p_value_se"))
            rows.append([label, c.estimate, c.lower, c.upper, p_value, *map(c.details.get, extra)])
        why = f", because {self.reason}" if self.reason else ""
        title = f"{100 * self.level:g}% intervals by {self.method}{why}. It assumes {self.assumes}."
        notes = [
            f"{name.replace('_', ' ')} = {_short(value)}"
            for name, value in self.diagnostics.items()
            if name not in ("probabilities", _JOINT_ERROR)
        ]
        errors = [c.details.get(end, np.nan) for c in self.contrasts for end in _ENDS_ERRORS]
        if np.isfinite(errors).any():
            notes.append(f"Monte Carlo error of the ends at most {np.nanmax(errors):.2g}")
        if self.joint_p_value is not None:
            joint = PValue(self.joint_p_value, self.diagnostics.get(_JOINT_ERROR))
            notes.insert(0, f"joint test p = {joint}")
        table = Table([name.replace("_", " ") for name in header], rows)
        return [title, table, *[f"Diagnostics: {'; '.join(notes)}."] * bool(notes)]

    def plot(self) -> "Plot":
        figure, (axis,) = drawing.panels(1, intervals_height(self))
        draw_intervals(axis, [self])
        return figure


def draw_intervals(axis: "Axes", results: list[Inference]) -> None:
    shown = [result.contrasts[:_MOST_INTERVALS] for result in results]
    tables = [np.reshape([(*c[3:6], c.null) for c in own], (-1, 4)).T for own in shown]
    known = [*filter(np.isfinite, np.concatenate(tables, None))] or [0.0]
    margin, places = 0.1 * (np.ptp(known) or 1), np.arange(len(shown[0]))
    for index, (result, (estimates, *ends, _)) in enumerate(zip(results, tables, strict=True)):
        heights = np.arange(len(estimates)) + 0.25 * (index - (len(results) - 1) / 2)
        drawn, colour = np.clip(ends, min(known) - margin, max(known) + margin), f"C{index}"
        axis.hlines(heights, *drawn, color=colour)
        for is_open, end, arrow in zip(np.isinf(ends), drawn, "<>", strict=True):
            axis.plot(end[is_open], heights[is_open], arrow, color=colour)
        axis.plot(estimates, heights, "o", color=colour, label=result.method)
    axis.vlines(tables[0][3], places - 0.5, places + 0.5, color="0.6", linewidth=0.8)
    axis.set_yticks(places, [drawing.text(c.label) for c in shown[0]])
    more = f", the first {_MOST_INTERVALS}" if len(results[0].contrasts) > _MOST_INTERVALS else ""
    axis.set(title=f"{100 * results[0].level:g}% intervals{more}", ylim=(len(places) - 0.5, -0.5))
    axis.legend(loc="upper center", bbox_to_anchor=(0.5, -0.08), ncols=2, frameon=False)


def intervals_height(result: Inference) -> float:
    return max(3.6, 1 + 0.32 * min(len(result.contrasts), _MOST_INTERVALS))


def _short(value: object) -> str:
    return f"{value:.3g}" if isinstance(value, float) else str(value)
