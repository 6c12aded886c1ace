"""The commands that simulate a design."""

from pathlib import Path
from typing import Annotated, Any

import jax
from typer import Option

import jaxstop as js
from jaxstop.checks import InputError, check_choice
from jaxstop.cli import options as o
from jaxstop.cli import terminal
from jaxstop.engine.simulate import check_request
from jaxstop.files.designs import DesignFile, save_design
from jaxstop.storage import write_atomically
from jaxstop.sweeping.sweep import sweep_grid


def simulate(
    design: o.DesignPath,
    runs: o.Runs = 1000,
    seed: o.Seed = 0,
    out: o.Out = None,
    json: o.Json = False,
) -> None:
    """Simulate a design: when it stops, its regret and its cost."""
    loaded = (file := DesignFile(design)).build()
    terminal.prepare_folder(out, ["runs.csv"], file.inputs)
    with terminal.progress("Simulating") as report:
        result = js.simulate(loaded, runs, seed=seed, progress=report)
    if out:
        write_atomically(out / "runs.csv", result.to_frame().to_csv(index=False).encode())
    terminal.save(result, out, "simulation")
    terminal.show(result, json)


def calibrate(
    design: o.DesignPath,
    method: Annotated[str, Option(help="wald, truncated, replay, anytime or bols.")] = "replay",
    runs: o.Runs = 1000,
    fill: Annotated[int, Option(help="Search on until each group has this many runs.")] = 0,
    groups: Annotated[str | None, Option(help="Each group's first stop batch, as 5,8.")] = None,
    arm: Annotated[str | None, Option(help="The contrast's arm; the second by default.")] = None,
    term: Annotated[str | None, Option(help="The contrast's term, such as x1.")] = None,
    intervals: Annotated[bool, Option(help="Without them, only coverage is found, faster.")] = True,
    level: o.Level = 0.95,
    seed: o.Seed = 0,
    out: o.Out = None,
    json: o.Json = False,
) -> None:
    """Measure what a method's intervals cover on a design, overall and by stop time."""
    loaded = (file := DesignFile(design)).build()
    terminal.prepare_folder(out, ["by_stop_batch.csv"], file.inputs)
    names = loaded.world.arm_names or ("0", "1")
    with terminal.progress("Calibrating") as report:
        result = js.calibrate(
            loaded,
            method,
            runs,
            contrast=js.Contrast(arm or names[1], names[0], term=term),
            level=level,
            groups=None if groups is None else o.values(groups),
            fill=fill,
            intervals=intervals,
            seed=seed,
            progress=report,
        )
    terminal.save(result, out, "calibration", {"by_stop_batch.csv": result.by_stop_batch})
    terminal.show(result, json)


def _objective(name: str, weight: float, budget: float | None, target: float | None) -> Any:
    check_choice("objective", name, ["cost", "bound", "summed_bound"])
    if sum([budget is not None, target is not None, name != "cost" or weight != 0]) > 1:
        raise InputError(
            "--sample-budget and --regret-target each replace the objective: give only one"
        )
    if budget is not None:
        return js.SampleBudget(budget)
    if target is not None:
        return js.RegretTarget(target)
    return js.Cost(weight) if name == "cost" else js.BoundCost(weight, summed=name != "bound")


def tune(
    design: o.DesignPath,
    param: Annotated[list[str], Option(help="A key to tune, such as stop.k. May be repeated.")],
    objective: Annotated[str, Option(help="cost, or the paper's bound or summed_bound.")] = "cost",
    experiment_weight: Annotated[float, Option(help="Add this times in-experiment regret.")] = 0.0,
    sample_budget: Annotated[
        float | None, Option(help="Least regret within these mean samples.")
    ] = None,
    regret_target: Annotated[
        float | None, Option(help="Fewest samples for this mean regret.")
    ] = None,
    steps: Annotated[int, Option(help="Steps of gradient descent.")] = 200,
    runs: Annotated[int, Option(help="Fresh runs that measure the result.")] = 10_000,
    save: Annotated[
        Path | None, Option(metavar="FILE", help="Write the tuned design here.")
    ] = None,
    seed: o.Seed = 0,
    out: o.Out = None,
    json: o.Json = False,
) -> None:
    """Tune a design's numbers by gradient descent."""
    loaded = (source := DesignFile(design)).build()
    goal = _objective(objective, experiment_weight, sample_budget, regret_target)
    terminal.prepare_folder(out, ["cost_curve.csv"], source.inputs)
    files = [*([out / "tuned.toml"] if out else []), *([save] if save else [])]
    for file in files:
        terminal.prepare_folder(file.parent, [file.name], source.inputs)
    paths = [path for text in param for path in o.split(text)]
    with terminal.progress("Tuning") as report:
        result = js.tune(loaded, paths, goal, steps=steps, runs=runs, seed=seed, progress=report)
    for file in files:
        save_design(result.design, file)
    curve = [{paths[0]: value, "cost": cost} for value, cost in result.curve]
    terminal.save(result, out, "tuning", {"cost_curve.csv": curve})
    terminal.show(result, json)


def sweep(
    design: o.DesignPath,
    vary: Annotated[
        list[str], Option(help="A key and its values, as stop.k=0.01,0.02. May be repeated.")
    ],
    runs: o.Runs = 1000,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Save here. The same command resumes.")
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
    if distributed or (coordinator, hosts, host) != (None, None, None):
        try:
            jax.distributed.initialize(coordinator, hosts, host)
        except ValueError as error:
            raise InputError(
                f"outside a cluster job, give --coordinator, --hosts and --host ({error})"
            ) from None
    file = DesignFile(design)
    grid = {
        key: o.values(text) for key, text in o.pairs("--vary", vary, "stop.k=0.01,0.02").items()
    }
    check_request(loaded := file.build(), runs, seed)
    terminal.prepare_folder(out, ["results.csv", "results.parquet"], file.inputs)
    with terminal.progress("Sweeping") as report:
        result = sweep_grid(loaded, file.build, grid, runs, out, seed, report)
    if jax.process_index() == 0:
        terminal.save(result, out, "results", {"results.csv": result.to_dict()["points"]})
    terminal.show(result, json)
