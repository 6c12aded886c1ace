"""The command that simulates a design."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import jaxstop as js
from jaxstop.base.results import Result, Table
from jaxstop.base.storage import write_atomically
from jaxstop.cli import options as o
from jaxstop.cli import terminal
from jaxstop.files.designs import DesignFile
from jaxstop.notices import simulating as notices


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """One design's simulation, beside those of others."""

    label: str
    first: js.Simulation
    others: dict[str, js.Simulation]

    @property
    def warnings(self) -> tuple[str, ...]:
        every = {self.label: self.first, **self.others}
        return tuple(
            notices.in_source(name, one) for name, own in every.items() for one in own.warnings
        )

    def to_dict(self) -> dict[str, Any]:
        against = {name: own.to_dict() for name, own in self.others.items()}
        return {**self.first.to_dict(), "against": against, "warnings": self.warnings}

    def _blocks(self) -> list[str | Table]:
        columns = [own._figures() for own in (self.first, *self.others.values())]
        names = dict.fromkeys(name for column in columns for name in column)
        rows = [[name, *(str(column.get(name, "")) for column in columns)] for name in names]
        head = f"{len(self.first.status):,} runs of each design, as mean ± se"
        return [head, Table(["figure", self.label, *self.others], rows)]

    def plot(self) -> Any:
        return self.first.plot(self.others, self.label)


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
    seed: o.Seed = 0,
    out: o.Out = None,
    json: o.Json = False,
) -> None:
    """Simulate a design: when and why it stops, its regret and its cost."""
    files = [DesignFile(path) for path in dict.fromkeys([design, *(against or ())])]
    designs = [file.build() for file in files]
    inputs = [path for file in files for path in file.inputs]
    terminal.prepare_folder(out, ["runs.csv", "by_batch.csv"], inputs)
    simulations = {}
    for file, loaded in zip(files, designs, strict=True):
        with terminal.progress("Simulating") as report:
            found = js.simulate(loaded, runs, seed=seed, by_batch=by_batch, progress=report)
        simulations[str(file.path)] = found
    first = simulations.pop(str(design))
    result = Comparison(str(design), first, simulations) if simulations else first
    if out:
        write_atomically(out / "runs.csv", first.to_frame().to_csv(index=False).encode())
    terminal.save(result, out, "simulation", {"by_batch.csv": first.by_batch} if by_batch else None)
    terminal.show(result, json)


COMMANDS = (simulate,)
