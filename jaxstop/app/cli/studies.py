"""The commands that simulate a design, or measure the device that would."""

from pathlib import Path
from typing import Any

import typer

import jaxstop as js
from jaxstop.app.cli import options as o
from jaxstop.app.cli import parsing
from jaxstop.app.cli.cluster import dask_executor, mpi_executor
from jaxstop.app.cli.flags import REQUIRED, Flag, command
from jaxstop.app.cli.terminal import Output
from jaxstop.app.files.designs import DesignFile
from jaxstop.backend.choice import chosen
from jaxstop.base.checks import InputError, check_choice
from jaxstop.show.progress import reporting
from jaxstop.studies.device_check import check_device
from jaxstop.studies.simulate import check_request
from jaxstop.studies.sweep.grid import Grid
from jaxstop.studies.sweep.sweep import request_of, sweep_grid

_WORST_CASE = "Minimise the largest cost over this range of the problem. May be repeated."
_VARY = "A key and its values, as stop.k=0.01,0.02 or FIRST:LAST:COUNT. May be repeated."


def _contrast(design: js.Design, arm: str | None, term: str | None) -> js.Contrast:
    names = design.world.arm_names or ("0", "1")
    return js.Contrast(arm or names[1], names[0], term=term)


@command(
    design=o.DESIGN,
    runs=o.RUNS,
    by_batch=Flag(bool, "Also give regret and the arms' shares batch by batch.", False),
    against=Flag(list[Path], "Another design to compare. May be repeated.", metavar="DESIGN"),
    rare=o.RARE,
    **o.STUDY,
)
def simulate(output: Output, design: Path, against: list[Path] | None, **options: Any) -> None:
    """Simulate a design: when and why it stops, its regret and its cost."""
    designs = {str(path): output.load(path) for path in dict.fromkeys([design, *(against or ())])}
    output.prepare("runs.csv", "by_batch.csv", "comparison.csv")
    by_batch = options.pop("by_batch", False)
    comparison = js.compare(designs, by_batch=by_batch, progress=True, **options)
    first, *others = comparison.simulations.values()
    files: dict[str, Any] = {"by_batch.csv": first.by_batch} if by_batch else {}
    if others:
        files["comparison.csv"] = comparison._records()
    if output.out:
        files["runs.csv"] = first.to_frame().to_csv(index=False).encode()
    output.save_and_show(comparison if others else first, "simulation", files)


@command(
    design=o.DESIGN,
    method=Flag(str, "default, aipw, replay, wald, anytime, bols or truncated.", "replay"),
    runs=o.RUNS,
    fill=Flag(int, "Search on until each group has this many runs.", 0),
    groups=Flag(str, "Each group's first stop batch, as 5,8.", parse=parsing.values),
    arm=Flag(str, "The contrast's arm; the second by default."),
    term=Flag(str, "The contrast's term, such as x1."),
    intervals=Flag(bool, "Without them, only coverage is found, faster.", True),
    level=o.LEVEL,
    **o.STUDY,
)
def calibrate(output: Output, design: Path, **options: Any) -> None:
    """Measure what a method's intervals cover on a design, overall and by stop time."""
    loaded = output.load(design)
    output.prepare("by_stop_batch.csv")
    contrast = _contrast(loaded, options.pop("arm", None), options.pop("term", None))
    result = js.calibrate(loaded, contrast=contrast, progress=True, **options)
    output.save_and_show(result, "calibration", {"by_stop_batch.csv": result.by_stop_batch})


def _objective(objective: str, experiment_weight: float, **limits: float) -> Any:
    check_choice("objective", objective, ["cost", "samples", "bound", "summed_bound"])
    is_plain = objective == "cost" and experiment_weight == 0
    if len(limits) + (not is_plain) > 1:
        raise InputError("--sample-budget and --regret-target each replace the objective: give one")
    for name, limit in limits.items():
        return js.SampleBudget(limit) if name == "sample_budget" else js.RegretTarget(limit)
    if objective == "samples":
        return lambda at: at.samples + experiment_weight * at.experiment_regret
    if objective == "cost":
        return None if is_plain else js.Cost(experiment_weight)
    return js.BoundCost(experiment_weight, summed=objective != "bound")


@command(
    design=o.DESIGN,
    param=Flag(list[str], "A key to tune, such as stop.k. May be repeated.", REQUIRED),
    alpha=Flag(float, "The rate of false winners: set by one key, or a constraint."),
    power=Flag(float, "With --alpha, the least power."),
    region=o.REGION,
    worst_case=Flag(list[str], _WORST_CASE, None, "KEY=LOW:HIGH", parsing.ranges),
    steps=Flag(int, "Steps of gradient descent.", 200),
    runs_per_step=Flag(int, "Runs behind each step's gradient."),
    runs=Flag(int, "Fresh runs that measure the result: 10,000 or more."),
    save=Flag(Path, "Write the tuned design here.", metavar="FILE"),
    **o.STUDY,
    goal={
        "objective": Flag(str, "cost, samples, or the paper's bound or summed_bound.", "cost"),
        "experiment_weight": Flag(float, "Add this times in-experiment regret.", 0.0),
        "sample_budget": Flag(float, "Least regret within these mean samples."),
        "regret_target": Flag(float, "Fewest samples for this mean regret."),
    },
)
def tune(output: Output, design: Path, param: list[str], goal: Any, **options: Any) -> None:
    """Tune a design's numbers by gradient descent, or for a rate of false winners."""
    loaded, paths = output.load(design), parsing.names(param)
    measure = "false_winner" if "alpha" in options else "cost"
    output.prepare(f"{measure}_curve.csv", "worst_case.csv", "tuned.toml")
    result = js.tune(loaded, paths, _objective(**goal), progress=True, **options)
    output.save_design(result.design, "tuned.toml")
    curve = [{paths[0]: value, measure: figure} for value, figure in result.curve]
    tables = {f"{measure}_curve.csv": curve}
    if "worst_case" in options:
        tables["worst_case.csv"] = [
            {"key": path, "value": value, "cost": cost}
            for path, profile in result.profiles.items()
            for value, cost in profile
        ]
    output.save_and_show(result, "tuning", tables)


@command(
    design=o.DESIGN,
    region=o.REGION._replace(default=REQUIRED),
    confidence=Flag(float, "The least chance that the bound is true.", 0.99),
    slack=Flag(float, "Refine until within this share of the rate.", 0.1),
    max_runs=Flag(int, "Refining also ends here.", 500_000_000),
    scheduler=o.SCHEDULER,
    **o.STUDY,
)
def certify(output: Output, design: Path, scheduler: str | None, **options: Any) -> None:
    """Bound the rate of false winners everywhere in a region of the problem's coefficients."""
    with dask_executor(scheduler) as executor:
        loaded = output.load(design)
        output.prepare("tiles.csv")
        result = js.certify(loaded, executor=executor, progress=True, **options)
    output.save_and_show(result, "certificate", {"tiles.csv": result.tiles.to_dict("records")})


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
        contrast = _contrast(loaded, arm, term) if arm or term else None
        request = request_of(options["infer"], options["level"], contrast, None, "rare" in options)
        output.inputs.extend(file.inputs)
        output.prepare("results.csv", "results.parquet")
        with reporting(True, "Sweeping") as report, chosen(options["backend"]):
            grid = Grid(loaded, file.build, vary, runs, seed, request)
            result = sweep_grid(grid, output.out, executor, report)
    files = {"results.csv": result._points()}
    output.save_and_show(result, "results", files, *options.get("plot", ()))


@command()
def benchmark(output: Output) -> None:
    """Check the kernel and XLA on this device, and time them beside plain JAX."""
    with reporting(True, "Measuring") as report:
        result = check_device(report)
    output.show(result)
    if not result.agrees:
        raise typer.Exit(1)
