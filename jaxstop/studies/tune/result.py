"""What tuning by gradient returns."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxstop.base import drawing
from jaxstop.base.figures import Figure
from jaxstop.base.results import Result, Table
from jaxstop.parts.design import Design

if TYPE_CHECKING:
    from matplotlib.figure import Figure as Plot


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tuning(Result):
    """The tuned design, and what its hard rule costs on fresh runs."""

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
    _warnings: tuple[str, ...]

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._warnings

    def to_dict(self) -> dict[str, Any]:
        parameters = {path: _as_data(value) for path, value in self.parameters.items()}
        names = ("cost", "best_fixed_batches", "best_fixed_cost", "warnings")
        return {"parameters": parameters, **{n: getattr(self, n) for n in names}, **self.figures}

    def _blocks(self) -> list[str | Table]:
        tuned = ", ".join(f"{path} = {_shown(value)}" for path, value in self.parameters.items())
        rows = [
            (name.replace("_", " "), figure)
            for name, figure in {"cost": self.cost, **self.figures}.items()
        ]
        if self.best_fixed_cost is not None:
            rows.insert(
                1,
                (
                    f"cost of the best fixed horizon ({self.best_fixed_batches})",
                    self.best_fixed_cost,
                ),
            )
        return [f"Tuned: {tuned}", Table(("on fresh runs", "mean ± se"), rows)]

    def plot(self) -> "Plot":
        figure, (descent, costs, curve) = drawing.panels(3)
        trails = [self.descent[path] for path in self.parameters]
        for place, (path, trail) in enumerate(zip(self.parameters, trails, strict=True)):
            numbers = trail.reshape(len(trail), -1)
            width = 1.5 if numbers.shape[1] <= 4 else 0.5
            lines = descent.plot(numbers, color=f"C{place}", linewidth=width)
            lines[0].set_label(drawing.text(path))
        descent.set(
            title="Descent",
            xlabel="step",
            yscale="log" if all((t > 0).all() for t in trails) else "linear",
        )
        descent.legend(frameon=False)
        costs.plot(self.descent["cost"], linewidth=0.8)
        costs.set(title="Cost on each step's runs", xlabel="step")
        first, value = next(iter(self.parameters.items()))
        places = [place for place, _ in self.curve]
        means, errors = np.array([cost for _, cost in self.curve]).T
        curve.plot(places, means, label="hard rule ± 2 se")
        curve.fill_between(places, means - 2 * errors, means + 2 * errors, alpha=0.3)
        curve.plot(1 if _is_tree(value) else np.mean(value), self.cost.mean, "o", label="tuned")
        if self.best_fixed_cost is not None:
            curve.axhline(
                self.best_fixed_cost.mean, color="0.4", linestyle="--", label="best fixed horizon"
            )
        along = f"multiple of {first}" if _is_tree(value) else first
        curve.set(title="Cost on fresh runs", xlabel=drawing.text(along))
        curve.legend(frameon=False)
        drawing.log_x_if_wide(curve, places)
        return figure


def _is_tree(value: Any) -> bool:
    return not jax.tree_util.all_leaves([value])


def _shown(value: Any) -> str:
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
