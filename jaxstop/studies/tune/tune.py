"""``tune``: a design's numbers by gradient descent."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxstop.base import drawing
from jaxstop.base.checks import check_whole
from jaxstop.base.figures import Figure
from jaxstop.base.results import Result, Table
from jaxstop.engine.chunks import Report
from jaxstop.parts.design import Design
from jaxstop.studies.simulate import check_request
from jaxstop.studies.tune.descent import descend
from jaxstop.studies.tune.evaluation import cheapest_allowed, evaluate
from jaxstop.studies.tune.objectives import RegretTarget, SampleBudget, as_objective
from jaxstop.studies.tune.parameters import choose_parameters, with_parameters

if TYPE_CHECKING:
    from matplotlib.figure import Figure as Plot

_CURVE = np.linspace(-1.5, 1.5, 25)
"""Where the cost curve is measured, around the first parameter and on its free scale."""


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
    """Each parameter's value at each step, and the ``"cost"`` on that step's runs."""
    curve: list[tuple[float, Figure]]
    """The cost at other values of the first parameter; at their mean, if it is a list."""
    _warnings: tuple[str, ...]

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._warnings

    def to_dict(self) -> dict[str, Any]:
        names = ("parameters", "cost", "best_fixed_batches", "best_fixed_cost", "warnings")
        return {**{name: getattr(self, name) for name in names}, **self.figures}

    def _blocks(self) -> list[str | Table]:
        tuned = ", ".join(
            f"{path} = {np.array2string(np.asarray(v), formatter={'all': '{:.4g}'.format})}"
            for path, v in self.parameters.items()
        )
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
        for path, trail in zip(self.parameters, trails, strict=True):
            descent.plot(trail.reshape(len(trail), -1))[0].set_label(drawing.text(path))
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
        curve.plot(np.mean(value), self.cost.mean, "o", label="tuned")
        if self.best_fixed_cost is not None:
            curve.axhline(
                self.best_fixed_cost.mean, color="0.4", linestyle="--", label="best fixed horizon"
            )
        curve.set(title="Cost on fresh runs", xlabel=drawing.text(first))
        curve.legend(frameon=False)
        drawing.log_x_if_wide(curve, places)
        return figure


def tune(
    design: Design,
    parameters: str | Sequence[str],
    objective: Any = None,
    *,
    steps: int = 200,
    runs_per_step: int | None = None,
    runs: int = 10_000,
    seed: int = 0,
    progress: Report | None = None,
) -> Tuning:
    """Minimise ``objective`` over the settings at the given paths, such as ``"stop.k"``.

    A setting that starts above 0 stays there, apart from ``growth``. Start one of your own at 0 to
    let it take either sign.

    Args:
        objective: ``Cost()`` by default, a :class:`BoundCost`, :class:`SampleBudget` or
            :class:`RegretTarget`, or ``function(IfStopped)`` that returns a cost for each entry.
        runs_per_step: by default 256, and 2,048 when a policy's noisier gradient is needed.
        runs: the fresh runs on which the result is measured.
    """
    check_request(design, runs, seed)
    check_whole("steps", steps, at_least=4, at_most=100_000)
    chosen = choose_parameters(design, parameters)
    if runs_per_step is None:
        runs_per_step = 2048 if any(p.path.startswith("policy") for p in chosen) else 256
    check_whole("runs_per_step", runs_per_step, at_least=2, at_most=2**32 // steps // 2)
    goal = as_objective(objective).completed(design)
    descent = descend(design, chosen, goal, steps, runs_per_step, seed, progress)
    free, first = descent.settled(), chosen[0]

    def shifted(shifts: np.ndarray) -> list[Design]:
        return [with_parameters(design, chosen, [free[0] + shift, *free[1:]]) for shift in shifts]

    # Other settings of a rule share the tuned design's runs. A policy's need runs of their own.
    shared = first.path.startswith("stop")
    if shared and isinstance(goal, SampleBudget | RegretTarget):
        # Descent meets a constraint to about 1%, and a search on other runs closes that gap.
        # The extra 0 gives it as many settings as the cost curve, so both share one program.
        shifts = np.append(0, _CURVE * np.abs(_CURVE) / 10)
        nearby = evaluate(shifted(shifts), goal, runs, seed ^ 1).settings
        free[0] = free[0] + np.append(0, shifts)[cheapest_allowed(nearby) or 0]
    tuned, others = with_parameters(design, chosen, free), shifted(_CURVE[:: 1 if shared else 6])
    measured = evaluate([tuned, *others] if shared else [tuned], goal, runs, seed)
    figures, *nearby = measured.settings
    nearby = nearby or [evaluate([other], goal, runs, seed).settings[0] for other in others]
    curve = [
        (float(np.mean(d.get(first.path))), f["cost"]) for d, f in zip(others, nearby, strict=True)
    ]

    best = cheapest_allowed(measured.horizons)
    trails = zip(chosen, zip(*descent.free, strict=True), strict=True)
    return Tuning(
        design=tuned,
        parameters={p.path: tuned.get(p.path) for p in chosen},
        cost=figures["cost"],
        figures={name: figure for name, figure in figures.items() if name not in ("cost", "usage")},
        best_fixed_batches=best,
        best_fixed_cost=None if best is None else measured.horizons[best - 1]["cost"],
        descent={p.path: np.asarray(p.value(np.array(own))) for p, own in trails}
        | {"cost": descent.cost},
        curve=curve,
        _warnings=_warnings(first.path, figures, nearby),
    )


def _warnings(
    path: str, tuned: dict[str, Figure], nearby: list[dict[str, Figure]]
) -> tuple[str, ...]:
    found, cost, usage = [], tuned["cost"], tuned["usage"]
    noise = max(2 * cost.se, 0.01 * abs(cost.mean))
    if tuned["hit_horizon"].mean > 0.2:
        found.append(
            f"{tuned['hit_horizon'].mean:.0%} of the tuned design's runs reach the horizon, so "
            "the optimum may lie beyond it: raise max_batches, or start from a looser rule."
        )
    if np.ptp([own["cost"].mean for own in nearby]) <= noise:
        found.append(
            f"the objective is flat in {path} around the result, so its value means little."
        )
    elif any(own["cost"].mean < cost.mean - 2 * noise and own["usage"].mean <= 1 for own in nearby):
        found.append(
            f"a nearby value of {path} costs clearly less: take more steps, or start from there."
        )
    if usage.mean > 1.02 + 2 * usage.se:
        found.append(
            f"the constraint is exceeded by {usage.mean - 1:.0%}; it may be out of this rule's "
            "reach."
        )
    return tuple(found)
