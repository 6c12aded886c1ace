"""A first look that needs no file: sweep a rule, tune it, and infer after a stop."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import jaxstop as js
from jaxstop.app.cli import options as o
from jaxstop.app.cli.flags import Flag, command
from jaxstop.app.cli.terminal import Output, write
from jaxstop.show import drawing
from jaxstop.show.results import Result, Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure as Plot

_THRESHOLD = "stop.r"
_SIZES: dict[str, Any] = {"batch_size": 100, "max_batches": 30, "unit_cost": 1e-5}
_FOLDER = Path("jaxstop-demo")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Demo(Result):
    sweep: js.Sweep
    tuning: js.Tuning
    simulation: js.Simulation
    analysis: js.Analysis
    picture: Path

    def to_dict(self) -> dict[str, Any]:
        names = "sweep", "tuning", "simulation", "analysis"
        results = {name: getattr(self, name).to_dict() for name in names}
        return results | {"plot": str(self.picture)}

    def _blocks(self) -> list[str | Table]:
        points = self.sweep.to_dict()["points"][::3]
        columns = (_THRESHOLD, "samples", "regret", "cost")
        return [
            "1. Sweep. Two arms with unknown effects are sampled until the expected regret is at "
            "most r. A run costs its regret plus the price of its units.",
            Table(columns, [[point[name] for name in columns] for point in points]),
            "2. Tune r by gradient descent.",
            *self.tuning._blocks(),
            "3. Infer after a stop. Now the two arms are exactly alike, but the base rate rises "
            "with every batch. Thompson sampling assigns them, until no standard error is above "
            f"0.08. This run has the median error of {len(self.simulation.stop_batch):,} runs.",
            *self.analysis._blocks(),
            *self.analysis.inference._blocks(),
            "The arm that got more of the later units looks better in an ordinary comparison, "
            "although the true difference is 0:",
            *self.analysis.wald._blocks(),
            f"The plot is {self.picture}. To plan your own experiment, see jaxstop plan --help.",
        ]

    def plot(self) -> "Plot":
        figure, (costs, world, effect) = drawing.panels(3)
        _draw_costs(costs, self.sweep, self.tuning)
        _draw_world(world, self.analysis.log)
        _draw_effect(effect, self.analysis)
        for axis in (costs, world, effect):
            axis.legend(frameon=False)
        return figure


def _draw_costs(axis: "Axes", sweep: js.Sweep, tuning: js.Tuning) -> None:
    table = sweep.to_frame()
    axis.semilogx(table[_THRESHOLD], table["cost"], "o-", markersize=4, label="sweep")
    tuned = tuning.parameters[_THRESHOLD]
    axis.plot(tuned, tuning.cost.mean, "*", color="C1", markersize=14, label="tuned by gradient")
    if tuning.best_fixed_cost is not None:
        axis.axhline(tuning.best_fixed_cost.mean, color="0.4", ls="--", label="best fixed horizon")
    axis.set(title="The cost of a stopping rule", xlabel="threshold r")


def _draw_world(axis: "Axes", log: js.Log) -> None:
    batches = np.arange(len(log.batch_names)) + 1
    shares, means = (
        np.bincount(log.batches, values) / log.batch_sizes for values in (log.arms, log.rewards)
    )
    axis.bar(batches, shares, color="0.8", label="arm 1's share of the units")
    axis.plot(batches, means, "o-", color="0.2", markersize=4, label="mean reward")
    axis.set_title("Two equal arms, on a rising base rate")
    drawing.count_batches(axis)


def _draw_effect(axis: "Axes", analysis: js.Analysis) -> None:
    log, path = analysis.log, analysis.effects_by_batch["1"]
    looks = [js.infer(log.first(t + 1), "wald").contrasts[0] for t in range(len(log.batch_names))]
    ordinary = np.transpose([(look.estimate, look.lower, look.upper) for look in looks])
    lines: dict[tuple[str, str, str], Any] = {
        ("jaxstop", "C0", "o-"): (path.estimate, path.lower, path.upper),
        ("ordinary comparison", "C3", "s--"): ordinary,
    }
    batches = np.arange(len(looks)) + 1
    for (label, colour, style), (estimate, lower, upper) in lines.items():
        axis.plot(batches, estimate, style, color=colour, label=label, markersize=4)
        axis.fill_between(batches, lower, upper, color=colour, alpha=0.18, linewidth=0)
    axis.axhline(0, color="0.2", linewidth=0.8)
    axis.set_title("Arm 1 less arm 0, with 95% intervals")
    drawing.count_batches(axis)


def _sweep_and_tune(seed: int) -> tuple[js.Sweep, js.Tuning]:
    """The example of the README."""
    problem = js.Problem(beta=[[0, 0], [0, 0]], prior=0.15)
    design = js.Design(js.Thompson(clip=0.1), js.ExpectedRegret(r=0.02), problem=problem, **_SIZES)
    grid = {_THRESHOLD: np.geomspace(3e-4, 0.03, 15)}
    sweep = js.sweep(design, grid, 4000, seed=seed, progress=True)
    return sweep, js.tune(design, _THRESHOLD, steps=80, seed=seed, progress=True)


def _analyse_under_drift(seed: int) -> tuple[js.Simulation, js.Analysis]:
    problem, policy = js.Problem(beta=[[0], [0]], drift=0.15), js.Thompson(sigma=1.0, clip=0.1)
    design = js.Design(policy, js.Threshold(k=0.0064), problem=problem, **_SIZES)
    simulation = js.simulate(design, 10_000, seed=seed, progress=True)
    errors = np.abs(np.diff(simulation.coefficients[:, :, 0]))[:, 0]
    typical = js.simulate_log(design, int(np.argsort(errors)[len(errors) // 2]), seed=seed)
    return simulation, js.analyze(typical, design, seed=seed, progress=True)


@command(out=Flag(Path, "Save the plot here.", _FOLDER, "DIR"), seed=o.SEED)
def demo(output: Output, seed: int) -> None:
    """Sweep a rule, tune it by gradient, analyse a run in a drifting world, and save a plot."""
    from jaxstop.show.canvas import as_png

    output.prepare("demo.png")
    picture = (output.out or _FOLDER) / "demo.png"
    shown = Demo(*_sweep_and_tune(seed), *_analyse_under_drift(seed), picture)
    write({shown.picture: as_png(shown.plot())})
    output.show(shown)
