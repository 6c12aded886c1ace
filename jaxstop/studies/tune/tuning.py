"""What tuning by gradient returns."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxstop.base.figures import Figure
from jaxstop.core.design import Design
from jaxstop.show import drawing
from jaxstop.show.notice import Notice
from jaxstop.show.results import Result, Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure as Plot


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tuning(Result):
    """The tuned design, and what its hard rule costs on fresh runs of real units.

    :func:`tune` returns it, and has an example.
    """

    design: Design
    parameters: dict[str, Any]
    cost: Figure
    figures: dict[str, Figure]
    """The tuned design's regret, samples, stop batch and share of runs at the horizon."""
    best_fixed_batches: int | None
    best_fixed_cost: Figure | None
    """None if no fixed horizon meets the objective's constraint."""
    descent: dict[str, np.ndarray]
    """Each parameter's numbers at each step, and the ``"cost"`` on that step's runs."""
    curve: list[tuple[float, Figure]]
    """The cost at other values of the first parameter: by a list's mean, or a pytree's multiple."""
    _warnings: tuple[Notice, ...]
    _: dataclasses.KW_ONLY
    large_batch: bool = False
    """Whether the search took place in the large-batch limit."""
    limit_cost: Figure | None = None
    """The hard rule's cost there."""
    least_favourable: dict[str, float] | None = None
    """With ``worst_case``, the problem on which ``cost`` and ``figures`` were measured."""
    profiles: dict[str, list[tuple[float, Figure]]] = dataclasses.field(default_factory=dict)
    """The tuned design's cost along each side of the box."""
    backend: str = "xla"

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._warnings

    def _noted(self) -> dict[str, Any]:
        notices = [notice.to_dict() for notice in self._warnings]
        how = {"large_batch": self.large_batch, "backend": self.backend}
        return how | {"warnings": self.warnings, "notices": notices}

    @property
    def _parameters_as_data(self) -> dict[str, Any]:
        return {path: _as_data(value) for path, value in self.parameters.items()}

    def to_dict(self) -> dict[str, Any]:
        parameters = self._parameters_as_data
        names = ("cost", "best_fixed_batches", "best_fixed_cost", "limit_cost", "least_favourable")
        head = {"parameters": parameters, **{name: getattr(self, name) for name in names}}
        return head | self.figures | self._noted()

    def _blocks(self) -> list[str | Table]:
        lines, cost = [f"Tuned: {_assignments(self.parameters)}"], "cost"
        if self.least_favourable:
            lines.append(f"Least favourable problem: {_assignments(self.least_favourable)}")
            cost = "worst cost"
        if self.large_batch:
            lines.append(
                f"The descent ran in the large-batch limit, where the {cost} is {self.limit_cost}. "
                "The figures below are from real units."
            )
        rows = [(cost, self.cost)]
        if self.best_fixed_cost is not None:
            name = f"{cost} of the best fixed horizon ({self.best_fixed_batches})"
            rows.append((name, self.best_fixed_cost))
        rows += [(name.replace("_", " "), figure) for name, figure in self.figures.items()]
        return [*lines, Table(("on fresh runs", "mean ± se"), rows)]

    def plot(self) -> "Plot":
        """The descent, the cost curve and, with ``worst_case``, the cost against the problem."""
        figure, (descent, costs, curve, *sides) = drawing.panels(3 + len(self.profiles))
        draw_descent(descent, {path: self.descent[path] for path in self.parameters})
        costs.plot(self.descent["cost"], linewidth=0.8)
        costs.set(title="Cost on each step's runs", xlabel="step")
        first, value = next(iter(self.parameters.items()))
        along, tuned = (f"multiple of {first}", 1) if _is_tree(value) else (first, np.mean(value))
        self._draw_costs(curve, self.curve, along, float(tuned), "tuned")
        where = "the least favourable problem" if self.least_favourable else "fresh runs"
        curve.set(title=f"Cost on {where}")
        drawing.log_x_if_wide(curve, [place for place, _ in self.curve])
        for axis, (path, worst) in zip(sides, (self.least_favourable or {}).items(), strict=True):
            self._draw_costs(axis, self.profiles[path], path, worst, "least favourable")
            axis.set(title="Cost against the problem")
        return figure

    def _draw_costs(
        self, axis: "Axes", curve: list[tuple[float, Figure]], along: str, at: float, marked: str
    ) -> None:
        draw_curve(axis, curve, "in the limit" if self.large_batch else "hard rule")
        axis.plot(at, self.cost.mean, "o", label=marked)
        if self.best_fixed_cost is not None:
            fixed = self.best_fixed_cost.mean
            axis.axhline(fixed, color="0.4", linestyle="--", label="best fixed horizon")
        axis.set(xlabel=drawing.text(along))
        axis.legend(frameon=False)


def draw_descent(axis: "Axes", trails: dict[str, np.ndarray]) -> None:
    """Positive settings get a log scale. Beside them, the others get a linear one on the right."""
    positive = {path for path, trail in trails.items() if (trail > 0).all()}
    linear, handles = axis.twinx() if 0 < len(positive) < len(trails) else axis, []
    for place, (path, trail) in enumerate(trails.items()):
        numbers, side = trail.reshape(len(trail), -1), axis if path in positive else linear
        width = 1.5 if numbers.shape[1] <= 4 else 0.5
        lines = side.plot(numbers, color=f"C{place}", linewidth=width)
        lines[0].set_label(drawing.text(path) + " (right)" * (side is not axis))
        handles.append(lines[0])
    axis.set(title="Descent", xlabel="step", yscale="log" if positive else "linear")
    linear.legend(handles=handles, frameon=False, loc="best" if linear is axis else "center right")


def draw_curve(axis: "Axes", curve: list[tuple[float, Figure]], label: str) -> None:
    places = [place for place, _ in curve]
    means, errors = np.array([figure for _, figure in curve]).T
    axis.plot(places, means, label=f"{label} ± 2 se")
    axis.fill_between(places, means - 2 * errors, means + 2 * errors, alpha=0.3)


def _assignments(values: dict[str, Any]) -> str:
    return ", ".join(f"{path} = {shown(value)}" for path, value in values.items())


def _is_tree(value: object) -> bool:
    return not jax.tree_util.all_leaves([value])


def shown(value: Any) -> str:
    count = sum(np.size(leaf) for leaf in jax.tree.leaves(value))
    if _is_tree(value) or count > 12:
        return f"{count:,} numbers"
    return np.array2string(np.asarray(value), formatter={"all": "{:z.4g}".format})


def _as_data(value: Any) -> Any:
    """A pytree of any classes, as a table of its leaves by their paths."""
    if not _is_tree(value):
        return value
    leaves = jax.tree.leaves_with_path(value)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}
