"""What ``tune`` returns."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from scipy import special

from jaxstop.base.figures import Figure
from jaxstop.core.design import Design
from jaxstop.show import drawing
from jaxstop.show.notice import Notice
from jaxstop.show.results import Result, Table
from jaxstop.studies.certify.certificate import Certificate
from jaxstop.studies.tune.parameters import is_tree

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure as Plot

Curve = list[tuple[float, Figure]]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tuning(Result):
    """The tuned design, and what its hard rule costs on fresh runs of real units.

    :func:`tune` returns it, and has an example.
    """

    design: Design
    cost: Figure
    figures: dict[str, Figure]
    """Its regret, samples, stop batch and share of runs at the horizon.

    With ``alpha``, also its ``power``, and ``false_winner`` with equal arms or where the region has
    the most.
    """
    curve: Curve
    """The cost at other values of the first parameter: by a list's mean, or a pytree's multiple.

    With ``alpha``, it is the false-winner rate.
    """
    parameters: dict[str, Any] = dataclasses.field(default_factory=dict)
    warnings: tuple[Notice, ...] = ()
    best_fixed_batches: int | None = None
    best_fixed_cost: Figure | None = None
    """None with ``alpha``, or if no fixed horizon meets the objective's constraint."""
    descent: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    """Each parameter's numbers at each step, and the ``"cost"`` on that step's runs."""
    large_batch: bool = False
    """Whether the search took place in the large-batch limit."""
    limit_cost: Figure | None = None
    """The hard rule's cost there."""
    least_favourable: dict[str, float] | None = None
    """With ``worst_case``, the problem on which ``cost`` and ``figures`` were measured."""
    profiles: dict[str, Curve] = dataclasses.field(default_factory=dict)
    """The tuned design's cost along each side of the box."""
    alpha: float | None = None
    certificate: Certificate | None = None
    """With ``region``, the bound."""
    backend: str = "xla"

    def to_dict(self) -> dict[str, Any]:
        costs = ("cost", "best_fixed_batches", "best_fixed_cost", "limit_cost", "least_favourable")
        names = (*(["alpha"] if self.alpha else costs), "large_batch", "backend", "warnings")
        parameters = {path: _as_data(own) for path, own in self.parameters.items()}
        content = {"parameters": parameters, **self.figures} | {n: getattr(self, n) for n in names}
        if found := self.certificate:
            content |= {"bound": found.bound, "least_favourable": found.least_favourable}
        return content | {"notices": [notice.to_dict() for notice in self.warnings]}

    def _blocks(self) -> list[str | Table]:
        lines: list[str | Table] = [f"Tuned: {_assignments(self.parameters)}"]
        cost = "worst cost" if self.least_favourable else "cost"
        if self.least_favourable:
            lines.append(f"Least favourable problem: {_assignments(self.least_favourable)}")
        if self.limit_cost:
            lines.append(
                f"The descent ran in the large-batch limit, where the {cost} is {self.limit_cost}. "
                "The figures below are from real units."
            )
        if self.certificate:
            lines.append(self.certificate._blocks()[0])
        rows = [] if self.alpha else [(cost, self.cost)]
        if self.best_fixed_cost:
            name = f"{cost} of the best fixed horizon ({self.best_fixed_batches})"
            rows.append((name, self.best_fixed_cost))
        where = "at its largest" if self.certificate else "with equal arms"
        names = {"false_winner": f"false winner, {where}"}
        rows += [(names.get(n, n.replace("_", " ")), figure) for n, figure in self.figures.items()]
        return [*lines, Table(("on fresh runs", "mean ± se"), rows)]

    def plot(self) -> "Plot":
        """The descent, the curve and, with ``worst_case``, the cost against the problem.

        Under constraints it is the descent alone, and with ``region`` the bound.
        """
        if self.certificate:
            return self.certificate.plot()
        first, value = next(iter(self.parameters.items()))
        along, tuned = (f"multiple of {first}", 1) if is_tree(value) else (first, np.mean(value))
        curves = {} if self.alpha and self.descent else {along: self.curve, **self.profiles}
        marked = {along: tuned, **(self.least_favourable or {})}
        figure, axes = drawing.panels(bool(self.descent) + len(curves))
        if self.descent:
            self._draw_descent(axes.pop(0))
        for axis, (label, curve) in zip(axes, curves.items(), strict=True):
            self._draw_curve(axis, curve, marked[label])
            axis.set_xlabel(drawing.text(label))
        return figure

    def _draw_descent(self, axis: "Axes") -> None:
        for place, path in enumerate(self.parameters):
            axis.plot(self.descent[path], color=f"C{place}")[0].set_label(drawing.text(path))
        is_positive = all((self.descent[path] > 0).all() for path in self.parameters)
        axis.set(title="Descent", xlabel="step", yscale="log" if is_positive else "linear")
        axis.legend(frameon=False)

    def _draw_curve(self, axis: "Axes", curve: Curve, marked: float) -> None:
        places, figures = zip(*curve, strict=True)
        means, errors = np.array(figures).T
        axis.plot(places, means, label=f"{'in the limit' if self.large_batch else 'mean'} ± 2 se")
        axis.fill_between(places, means - 2 * errors, means + 2 * errors, alpha=0.3)
        axis.plot(marked, self.figures.get("false_winner", self.cost).mean, "o", label="result")
        fixed = self.best_fixed_cost and self.best_fixed_cost.mean
        if bar := self.alpha or fixed:
            label = "alpha" if self.alpha else "best fixed horizon"
            axis.axhline(bar, color="0.4", linestyle="--", label=label)
        axis.set_ylabel("false-winner rate" if self.alpha else "cost")
        drawing.log_x_if_wide(axis, places)
        axis.legend(frameon=False)


def _assignments(values: dict[str, Any]) -> str:
    return ", ".join(f"{path} = {_shown(path, value)}" for path, value in values.items())


def _shown(path: str, value: Any) -> str:
    def as_text(numbers: Any, form: str) -> str:
        return np.array2string(np.asarray(numbers), 10**6, formatter={"all": form.format})

    if path.endswith(".probability") and not is_tree(value):
        return f"{as_text(value, '{:.6g}')} (z = {as_text(special.ndtri(value), '{:.3f}')})"
    count = sum(np.size(leaf) for leaf in jax.tree.leaves(value))
    return f"{count:,} numbers" if is_tree(value) or count > 12 else as_text(value, "{:z.4g}")


def _as_data(value: Any) -> Any:
    """A pytree of any classes, as a table of its leaves by their paths."""
    leaves = jax.tree.leaves_with_path(value)
    table = {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}
    return table if is_tree(value) else value
