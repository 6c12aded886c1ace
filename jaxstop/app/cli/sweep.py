"""The command that simulates a grid of designs."""

import contextlib
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option

from jaxstop.app.cli import options as o
from jaxstop.app.cli import terminal
from jaxstop.app.cli.cluster import Scheduler, dask_executor, mpi_executor
from jaxstop.app.files.designs import DesignFile
from jaxstop.backend.choice import chosen
from jaxstop.base.checks import InputError, check_numbers, check_whole
from jaxstop.inference.contrasts import Contrast
from jaxstop.studies.simulate import check_request
from jaxstop.studies.sweep.grid import Grid
from jaxstop.studies.sweep.sweep import request_of, sweep_grid


def _values(text: str) -> list[Any]:
    """A list, or evenly spaced numbers."""
    if text.count(":") != 2:
        return o.values(text)
    first, last, count = o.values(text.replace(":", ","))
    check_numbers(f"the ends of {text}", [first, last])
    check_whole(f"the count of {text}", count, at_least=2, at_most=1_000_000)
    values = [float(f"{value:.12g}") for value in np.linspace(first, last, count)]
    is_whole = isinstance(first + last, int) and all(value.is_integer() for value in values)
    return [int(value) for value in values] if is_whole else values


def sweep(
    design: o.DesignPath,
    vary: Annotated[
        list[str],
        Option(
            help="A key and its values, as stop.k=0.01,0.02 or FIRST:LAST:COUNT. May be repeated."
        ),
    ],
    runs: o.Runs = 1000,
    infer: Annotated[
        str, Option(help="Estimators whose intervals are judged too, such as wald,aipw.")
    ] = "",
    level: o.Level = 0.95,
    plot: Annotated[str, Option(help="The columns that the plot in --out shows.")] = "",
    out: Annotated[
        Path | None,
        Option(
            metavar="DIR", help="Save here. The same command resumes; more runs or values extend."
        ),
    ] = None,
    arm: Annotated[str | None, Option(help="The arm that --infer judges; the second.")] = None,
    term: Annotated[str | None, Option(help="The term that --infer judges, such as x1.")] = None,
    rare: Annotated[
        bool, Option("--rare", help="Measure rare false winners by reweighting.")
    ] = False,
    scheduler: Scheduler = None,
    distributed: Annotated[
        bool, Option(help="Share the work between the ranks of mpirun or srun.")
    ] = False,
    seed: o.Seed = 0,
    backend: o.Backend = "auto",
    json: o.Json = False,
) -> None:
    """Simulate a grid of designs on common random numbers."""
    if plot and out is None:
        raise InputError("--plot chooses the panels of the plot that --out saves: give --out too")
    file, estimators = DesignFile(design), o.split(infer) if infer else []
    values = {
        key: _values(text) for key, text in o.pairs("--vary", vary, "stop.k=0.01,0.02").items()
    }
    if scheduler and distributed:
        raise InputError("--scheduler and --distributed are two kinds of cluster: give only one")
    cluster = mpi_executor() if distributed else dask_executor(scheduler) if scheduler else None
    with cluster or contextlib.nullcontext() as executor:
        if distributed and executor is None:
            return  # This rank has served the first one.
        check_request(loaded := file.build(), runs, seed)
        names = loaded.world.arm_names or ("0", "1")
        contrast = Contrast(arm or names[1], names[0], term=term) if arm or term else None
        request = request_of(estimators, level, contrast, None, rare)
        terminal.prepare_folder(out, ["results.csv", "results.parquet"], file.inputs)
        with terminal.progress("Sweeping") as report, chosen(backend):
            grid = Grid(loaded, file.build, values, runs, seed, request)
            result = sweep_grid(grid, out, executor, report)
    terminal.save(result, out, "results", {"results.csv": result._points()})
    if plot and out:
        terminal.save_figure(result.plot(*o.split(plot)), out / "results.png")
    terminal.show(result, json)


COMMANDS = (sweep,)
