"""``infer``: intervals and tests from a log, by any of the five methods."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxstop.base import drawing
from jaxstop.base.checks import (
    InputError,
    check_choice,
    check_number,
    check_numbers,
    check_seed,
    listed,
)
from jaxstop.base.results import Result, Table
from jaxstop.data.log import Log
from jaxstop.engine.chunks import Report
from jaxstop.engine.history import History, departs_from_policy, follow
from jaxstop.inference.anytime import Anytime
from jaxstop.inference.bols import BOLS
from jaxstop.inference.contrasts import choose_contrasts, join_labels
from jaxstop.inference.method import EVEN_NOISE, Method, Question, describe_overrun
from jaxstop.inference.replay.method import Replay
from jaxstop.inference.truncated.method import Truncated
from jaxstop.inference.uneven_noise import understated
from jaxstop.inference.wald import Wald
from jaxstop.parts.design import Design, check_design

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure as Plot

_MOST_INTERVALS = 40

METHODS: dict[str, type[Method]] = {
    kind.name: kind for kind in (Wald, Truncated, Replay, Anytime, BOLS)
}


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

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._warnings

    def to_dict(self) -> dict[str, Any]:
        names = ("method", "reason", "assumes", "level", "joint_p_value", "warnings")
        return {
            **{name: getattr(self, name) for name in names},
            "contrasts": [interval.to_dict() for interval in self.contrasts],
            "diagnostics": dict(self.diagnostics),
        }

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame([interval.to_dict() for interval in self.contrasts])

    def _blocks(self) -> list[str | Table]:
        extra = [
            name
            for name in ("runs_kept", "batches_left_out")
            if any(name in c.details for c in self.contrasts)
        ]
        header = [
            "contrast",
            "estimate",
            "lower",
            "upper",
            "p",
            *(name.replace("_", " ") for name in extra),
        ]
        rows = [
            [
                c.label + (f" (against {c.null:g})" if c.null else ""),
                *c[3:7],
                *(c.details[name] for name in extra),
            ]
            for c in self.contrasts
        ]
        why = f", because {self.reason}" if self.reason else ""
        title = f"{100 * self.level:g}% intervals by {self.method}{why}. It assumes {self.assumes}."
        notes = [
            f"{name.replace('_', ' ')} {_short(value)}" for name, value in self.diagnostics.items()
        ]
        errors = [
            c.details.get(end, np.nan) for c in self.contrasts for end in ("lower_se", "upper_se")
        ]
        if np.isfinite(errors).any():
            notes.append(f"Monte Carlo error of the ends at most {np.nanmax(errors):.2g}")
        if self.joint_p_value is not None:
            notes.insert(0, f"joint test p = {self.joint_p_value:.4g}")
        return [title, Table(header, rows), *(["; ".join(notes)] if notes else [])]

    def plot(self) -> "Plot":
        figure, (axis,) = drawing.panels(1, intervals_height(self))
        draw_intervals(axis, [self])
        return figure


def draw_intervals(axis: "Axes", results: list[Inference]) -> None:
    shown = [result.contrasts[:_MOST_INTERVALS] for result in results]
    numbers = np.array(
        [[c.lower, c.estimate, c.upper, c.null] for own in shown for c in own] or [[0.0]]
    )
    low, high = numbers[np.isfinite(numbers)].min(), numbers[np.isfinite(numbers)].max()
    left, right = low - 0.1 * (high - low or 1), high + 0.1 * (high - low or 1)
    for index, (result, contrasts) in enumerate(zip(results, shown, strict=True)):
        heights, colour = (
            np.arange(len(contrasts)) + 0.25 * (index - (len(results) - 1) / 2),
            f"C{index}",
        )
        for height, c in zip(heights, contrasts, strict=True):
            axis.plot([max(c.lower, left), min(c.upper, right)], [height] * 2, color=colour)
            for end, edge, arrow in ((c.lower, left, "<"), (c.upper, right, ">")):
                axis.plot(
                    [edge] * int(np.isinf(end)), [height] * int(np.isinf(end)), arrow, color=colour
                )
        axis.plot([c.estimate for c in contrasts], heights, "o", color=colour, label=result.method)
    places = np.arange(len(shown[0]))
    axis.vlines([c.null for c in shown[0]], places - 0.5, places + 0.5, color="0.6", linewidth=0.8)
    axis.set_yticks(places, [drawing.text(c.label) for c in shown[0]])
    more = f", the first {_MOST_INTERVALS}" if len(results[0].contrasts) > _MOST_INTERVALS else ""
    axis.set(title=f"{100 * results[0].level:g}% intervals{more}", ylim=(len(places) - 0.5, -0.5))
    axis.legend(loc="upper center", bbox_to_anchor=(0.5, -0.08), ncols=2, frameon=False)


def intervals_height(result: Inference) -> float:
    return max(3.6, 1 + 0.32 * min(len(result.contrasts), _MOST_INTERVALS))


def _short(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def as_method(method: str | Method) -> Method:
    if isinstance(method, Method):
        return method
    check_choice("method", method, METHODS)
    return METHODS[method]()


def default_method(log: Log, history: History | None) -> tuple[str, str]:
    """The name of the method that fits the log, and why."""
    if history is None:
        return "anytime", "no design was given"
    if history.overrun:
        return "anytime", describe_overrun(log, history)
    if log.unvarying_arms:
        return "anytime", f"the rewards of arm {listed(log.unvarying_arms)} never vary"
    return "replay", "the log agrees with the design's rule"


def _joint_point(joint: Any, log: Log) -> np.ndarray | None:
    if joint is None:
        return None
    check_numbers("joint", joint)
    if np.shape(joint) not in ((), log.shape):
        raise InputError(
            f"joint must be one number or have shape {log.shape}, got {np.shape(joint)}"
        )
    return np.broadcast_to(joint, log.shape).astype(float)


def infer(
    log: Log,
    method: str | Method | None = None,
    design: Design | None = None,
    *,
    contrasts: Any = "differences",
    baseline: Any = None,
    null: float = 0.0,
    joint: Any = None,
    level: float = 0.95,
    seed: int = 0,
    progress: Report | None = None,
) -> Inference:
    """Intervals and tests from ``log``.

    Args:
        method: a name, or a method with its options such as ``Wald(robust=True)``. By default,
            ``replay`` if the log agrees with ``design``'s rule, and otherwise ``anytime``.
        contrasts: ``"differences"`` from ``baseline`` (by default the first arm), every arm's
            ``"coefficients"``, a :class:`Contrast`, or a list of these.
        null: the value that differences and coefficients are tested against.
        joint: also test that all of β equals this number or (K, d) array.
    """
    if not isinstance(log, Log):
        raise InputError(f"log must be a jaxstop Log, got {type(log).__name__}; read_log makes one")
    check_number("level", level, above=0, below=1)
    check_seed(seed)
    log.check_arms_can_be_fitted()
    wanted, point = choose_contrasts(log, contrasts, baseline, null), _joint_point(joint, log)
    weights = np.reshape([contrast.matrix(log) for contrast in wanted], (-1, *log.shape))
    history, reason = None, None
    if design is not None and (method is None or as_method(method).needs_design):
        history = follow(check_design(design), log)
    if method is None:
        method, reason = default_method(log, history)
    chosen, nulls = as_method(method), np.array([contrast.null for contrast in wanted])
    answers = chosen.answer(
        Question(log, weights, nulls, 1 - level, point, design, history, seed, progress=progress)
    )
    warnings = list(answers.warnings)
    if log.unvarying_arms:
        warnings.append(
            f"the rewards of arm {listed(log.unvarying_arms)} never vary around their fit, so its "
            "noise is unknown: intervals that need it are unbounded, and rules that need it do "
            "not fire."
        )
    if chosen.name == "replay" and design and history and departs_from_policy(design, log, history):
        warnings.append(
            "the logged arms are very unlikely under the design's policy, so replay reruns a "
            "different experiment. Correct the design, or use anytime."
        )
    if EVEN_NOISE in answers.noise and (narrow := understated(log, weights)).any():
        labels = [wanted[index].label(log) for index in np.flatnonzero(narrow)]
        warnings.append(
            f"the noise changes with the context, so {chosen.name}'s interval is too narrow for "
            f"{listed(labels)}. Compare Wald's robust errors, or use anytime with a noise bound."
        )
    intervals = tuple(
        Interval(
            *c.labels(log),
            float(a.estimate),
            float(a.lower),
            float(a.upper),
            float(a.p_value),
            c.null,
            a.details,
        )
        for c, a in zip(wanted, answers.contrasts, strict=True)
    )
    joint_p = None if answers.joint_p_value is None else float(answers.joint_p_value)
    return Inference(
        chosen.name,
        level,
        intervals,
        joint_p,
        f"a linear mean, {answers.noise}, and {chosen.assumes}",
        reason,
        answers.diagnostics,
        tuple(warnings),
    )
