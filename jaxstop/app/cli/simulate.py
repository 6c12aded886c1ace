"""The command that simulates a design."""

from pathlib import Path
from typing import Annotated

from typer import Option

import jaxstop as js
from jaxstop.app.cli import options as o
from jaxstop.app.cli import terminal
from jaxstop.app.files.designs import DesignFile


def simulate(
    design: o.DesignPath,
    runs: o.Runs = 1000,
    by_batch: Annotated[
        bool, Option("--by-batch", help="Also give regret and the arms' shares batch by batch.")
    ] = False,
    against: Annotated[
        list[Path] | None,
        Option(metavar="DESIGN", help="Another design to compare. May be repeated."),
    ] = None,
    rare: Annotated[
        bool, Option("--rare", help="Measure rare false winners by reweighting.")
    ] = False,
    seed: o.Seed = 0,
    backend: o.Backend = "auto",
    out: o.Out = None,
    json: o.Json = False,
) -> None:
    """Simulate a design: when and why it stops, its regret and its cost."""
    files = [DesignFile(path) for path in dict.fromkeys([design, *(against or ())])]
    designs = {str(file.path): file.build() for file in files}
    inputs = [path for file in files for path in file.inputs]
    terminal.prepare_folder(out, ["runs.csv", "by_batch.csv", "comparison.csv"], inputs)
    with terminal.progress("Simulating") as report:
        comparison = js.compare(
            designs, runs, seed=seed, by_batch=by_batch, rare=rare, progress=report, backend=backend
        )
    first, *others = comparison.simulations.values()
    tables = {"by_batch.csv": first.by_batch} if by_batch else {}
    if others:
        tables["comparison.csv"] = comparison._records()
    runs_file = {"runs.csv": first.to_frame().to_csv(index=False).encode()} if out else None
    result = comparison if others else first
    terminal.save(result, out, "simulation", tables, runs_file)
    terminal.show(result, json)


COMMANDS = (simulate,)
