"""The command that simulates a grid of designs."""

from pathlib import Path
from typing import Annotated

from typer import Option

from jaxstop.cli import options as o
from jaxstop.cli import terminal
from jaxstop.files.designs import DesignFile
from jaxstop.studies.simulate import check_request
from jaxstop.studies.sweep.hosts import meet
from jaxstop.studies.sweep.sweep import sweep_grid


def sweep(
    design: o.DesignPath,
    vary: Annotated[
        list[str], Option(help="A key and its values, as stop.k=0.01,0.02. May be repeated.")
    ],
    runs: o.Runs = 1000,
    out: Annotated[
        Path | None,
        Option(
            metavar="DIR", help="Save here. The same command resumes; more runs or values extend."
        ),
    ] = None,
    distributed: Annotated[
        bool, Option(help="Share the work between a cluster job's hosts.")
    ] = False,
    coordinator: Annotated[
        str | None, Option(help="HOST:PORT of host 0, outside a cluster job.")
    ] = None,
    hosts: Annotated[int | None, Option(help="How many hosts, with --coordinator.")] = None,
    host: Annotated[
        int | None, Option(help="This host's number from 0, with --coordinator.")
    ] = None,
    seed: o.Seed = 0,
    json: o.Json = False,
) -> None:
    """Simulate a grid of designs on common random numbers."""
    file = DesignFile(design)
    grid = {
        key: o.values(text) for key, text in o.pairs("--vary", vary, "stop.k=0.01,0.02").items()
    }
    if distributed or (coordinator, hosts, host) != (None, None, None):
        meet(coordinator, hosts, host, detect=distributed)
    check_request(loaded := file.build(), runs, seed)
    terminal.prepare_folder(out, ["results.csv", "results.parquet"], file.inputs)
    with terminal.progress("Sweeping") as report:
        result = sweep_grid(loaded, file.build, grid, runs, out, seed, report)
    terminal.save(result, out, "results", {"results.csv": result._points()})
    terminal.show(result, json)


COMMANDS = (sweep,)
