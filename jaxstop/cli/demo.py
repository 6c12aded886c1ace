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
from jaxstop.inference.result import draw_intervals
from jaxstop.live.analysis import draw_path
from jaxstop.studies.simulation import draw_stops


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
            "1. Simulate a design. Thompson sampling assigns two arms in batches of 100, until "
            "no standard error is above 0.14. Arm 1 is better where the context x2 is positive.",
            *self.simulation._blocks(),
            "2. Analyse one run that stopped late. The true differences are 0, 0 and 0.5. A run "
            "stops late when an arm was starved after a poor start, which biases Wald's "
            "interval; replay allows for that.",
            *self.analysis._blocks(),
            f"The plot is {self.picture}. For your own design or log, see jaxstop --help.",
        ]


def plot_demo(simulation: js.Simulation, analysis: js.Analysis) -> Any:
    figure, (stops, path, intervals) = drawing.panels(3)
    draw_stops(stops, {"": simulation})
    draw_path(path, analysis)
    path.set_title(f"One late run stops at batch {analysis.stop_batch}")
    draw_intervals(intervals, [analysis.inference, analysis.wald])
    return figure


def demo(
    out: Annotated[Path, Option(metavar="DIR", help="Save the plot here.")] = Path("jaxstop-demo"),
    seed: o.Seed = 0,
    json: o.Json = False,
) -> None:
    """Simulate a design, analyse one of its runs, and save a plot."""
    design = js.Design(
        problem=js.Problem(beta=[[0, 0, 0], [0, 0, 0.5]]),
        policy=js.Thompson(sigma=1.0, clip=0.1),
        stop=js.Threshold(k=0.02),
        batch_size=100,
        max_batches=30,
        unit_cost=1e-5,
    )
    terminal.prepare_folder(out, [], [])
    with terminal.progress("Simulating") as report:
        simulation = js.simulate(design, 10_000, seed=seed, progress=report)
    late = int(np.argmax(simulation.stop_batch >= np.quantile(simulation.stop_batch, 0.99)))
    with terminal.progress("Analysing") as report:
        analysis = js.analyze(
            js.simulate_log(design, late, seed=seed), design, seed=seed, progress=report
        )
    terminal.save_figure(plot_demo(simulation, analysis), out / "demo.png")
    terminal.show(Demo(simulation, analysis, out / "demo.png"), json)


COMMANDS = (demo,)
