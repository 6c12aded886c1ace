"""The command that simulates a grid of designs."""

from pathlib import Path
from typing import Any

from jaxstop.app.cli import options as o
from jaxstop.app.cli import parsing
from jaxstop.app.cli.cluster import dask_executor, mpi_executor
from jaxstop.app.cli.flags import REQUIRED, Flag, command
from jaxstop.app.cli.terminal import Output, prepare_folder
from jaxstop.app.files.designs import DesignFile
from jaxstop.backend.choice import chosen
from jaxstop.base.checks import InputError
from jaxstop.inference.contrasts import Contrast
from jaxstop.show.progress import reporting
from jaxstop.studies.simulate import check_request
from jaxstop.studies.sweep.grid import Grid
from jaxstop.studies.sweep.sweep import request_of, sweep_grid

_VARY = "A key and its values, as stop.k=0.01,0.02 or FIRST:LAST:COUNT. May be repeated."


@command(
    design=o.DESIGN,
    vary=Flag(list[str], _VARY, REQUIRED, parse=parsing.grid),
    runs=o.RUNS,
    infer=Flag(str, "Estimators to judge too, such as wald,aipw.", "", parse=parsing.split),
    level=o.LEVEL,
    plot=Flag(str, "The columns that the plot in --out shows.", parse=parsing.split),
    out=Flag(Path, "Save here. The same command resumes; more runs or values extend.", None, "DIR"),
    arm=Flag(str, "The arm that --infer judges; the second."),
    term=Flag(str, "The term that --infer judges, such as x1."),
    rare=o.RARE,
    scheduler=o.SCHEDULER,
    distributed=Flag(bool, "Share the work between the ranks of mpirun or srun.", False),
    seed=o.SEED,
    backend=o.STUDY["backend"],
)
def sweep(output: Output, design: Path, vary: Any, runs: int, seed: int, **options: Any) -> None:
    """Simulate a grid of designs on common random numbers."""
    if "plot" in options and output.out is None:
        raise InputError("--plot chooses the panels of the plot that --out saves: give --out too")
    if (distributed := "distributed" in options) and "scheduler" in options:
        raise InputError("--scheduler and --distributed are two kinds of cluster: give only one")
    file, arm, term = DesignFile(design), options.get("arm"), options.get("term")
    with mpi_executor() if distributed else dask_executor(options.get("scheduler")) as executor:
        if distributed and executor is None:
            return  # This rank has served the first one.
        check_request(loaded := file.build(), runs, seed)
        names = loaded.world.arm_names or ("0", "1")
        contrast = Contrast(arm or names[1], names[0], term=term) if arm or term else None
        request = request_of(options["infer"], options["level"], contrast, None, "rare" in options)
        prepare_folder(output.out, ["results.csv", "results.parquet"], file.inputs)
        with reporting(True, "Sweeping") as report, chosen(options["backend"]):
            grid = Grid(loaded, file.build, vary, runs, seed, request)
            result = sweep_grid(grid, output.out, executor, report)
    output.save_and_show(
        result, "results", {"results.csv": result._points()}, *options.get("plot", ())
    )
