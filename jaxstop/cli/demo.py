"""A first look that needs no file."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option

import jaxstop as js
from jaxstop.base import drawing
from jaxstop.base.results import Result, Table
from jaxstop.cli import options as o
from jaxstop.cli import terminal


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Demo(Result):
    simulation: js.Simulation
    analysis: Any
    picture: Path

    def to_dict(self) -> dict[str, Any]:
        return {
            "simulation": self.simulation.to_dict(),
            "analysis": self.analysis.to_dict(),
            "plot": str(self.picture),
        }

    def _blocks(self) -> list[str | Table]:
        return [
            "1. Simulate a design. The two arms are exactly alike, but the base rate rises with "
            "every batch. Thompson sampling assigns them, until no standard error is above 0.08.",
            *self.simulation._blocks(),
            "2. Analyse a typical run. The arm that got more of the later units looks better in "
            "an ordinary comparison, which is Wald's below. The true difference is 0.",
            *self.analysis._detailed_blocks(),
            f"The plot is {self.picture}. To plan your own experiment, see jaxstop plan --help.",
        ]


def _draw_interval(axis: Any, ends: Any, label: str, colour: str, style: str) -> None:
    estimate, lower, upper = np.asarray(ends)
    batches = np.arange(len(estimate)) + 1
    axis.plot(batches, estimate, style, color=colour, label=label, markersize=4)
    axis.fill_between(batches, lower, upper, color=colour, alpha=0.18, linewidth=0)


def plot_demo(analysis: js.Analysis) -> Any:
    log, (figure, (world, effect)) = analysis.log, drawing.panels(2)
    batches = np.arange(len(log.batch_names)) + 1
    shares, means = (
        np.bincount(log.batches, own) / log.batch_sizes for own in (log.arms, log.rewards)
    )
    world.bar(batches, shares, color="0.8", label="arm 1's share of the units")
    world.plot(batches, means, "o-", color="0.2", markersize=4, label="mean reward")
    world.set_title("Two equal arms, on a rising base rate")
    ordinary = [js.infer(log.first(batch), "wald").contrasts[0] for batch in batches.tolist()]
    ends = np.transpose([(own.estimate, own.lower, own.upper) for own in ordinary])
    path = analysis.effects_by_batch["1"]
    _draw_interval(effect, (path.estimate, path.lower, path.upper), "jaxstop", "C0", "o-")
    _draw_interval(effect, ends, "ordinary comparison", "C3", "s--")
    effect.axhline(0, color="0.2", linewidth=0.8)
    effect.set_title("Arm 1 less arm 0, with 95% intervals")
    for axis in (world, effect):
        drawing.count_batches(axis)
        axis.legend(frameon=False)
    return figure


def demo(
    out: Annotated[Path, Option(metavar="DIR", help="Save the plot here.")] = Path("jaxstop-demo"),
    seed: o.Seed = 0,
    json: o.Json = False,
) -> None:
    """Simulate a design in a drifting world, analyse one of its runs, and save a plot."""
    design = js.Design(
        problem=js.Problem(beta=[[0], [0]], drift=0.15),
        policy=js.Thompson(sigma=1.0, clip=0.1),
        stop=js.Threshold(k=0.0064),
        batch_size=100,
        max_batches=30,
        unit_cost=1e-5,
    )
    terminal.prepare_folder(out, [], [])
    with terminal.progress("Simulating") as report:
        simulation = js.simulate(design, 10_000, seed=seed, progress=report)
    errors = np.abs(np.diff(simulation.coefficients[:, :, 0]))[:, 0]
    typical = int(np.argsort(errors)[len(errors) // 2])
    with terminal.progress("Analysing") as report:
        log = js.simulate_log(design, typical, seed=seed)
        analysis = js.analyze(log, design, seed=seed, progress=report)
    terminal.save_figure(plot_demo(analysis), out / "demo.png")
    terminal.show(Demo(simulation, analysis, out / "demo.png"), json)


COMMANDS = (demo,)
