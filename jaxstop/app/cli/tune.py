"""The command that tunes a design."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import jaxstop as js
from jaxstop.app.cli import options as o
from jaxstop.app.cli import terminal
from jaxstop.app.cli.certify import REGION, ranges
from jaxstop.app.files.designs import DesignFile
from jaxstop.app.files.saved_designs import design_text
from jaxstop.base.checks import InputError, check_choice


def _objective(name: str, weight: float, budget: float | None, target: float | None) -> Any:
    check_choice("objective", name, ["cost", "samples", "bound", "summed_bound"])
    if sum([budget is not None, target is not None, name != "cost" or weight != 0]) > 1:
        raise InputError(
            "--sample-budget and --regret-target each replace the objective: give only one"
        )
    if budget is not None:
        return js.SampleBudget(budget)
    if target is not None:
        return js.RegretTarget(target)
    if name == "samples":
        return lambda at: at.samples + weight * at.experiment_regret
    if name == "cost" and weight == 0:
        return None
    return js.Cost(weight) if name == "cost" else js.BoundCost(weight, summed=name != "bound")


def tune(
    design: o.DesignPath,
    param: Annotated[list[str], Option(help="A key to tune, such as stop.k. May be repeated.")],
    objective: Annotated[
        str, Option(help="cost, samples, or the paper's bound or summed_bound.")
    ] = "cost",
    experiment_weight: Annotated[float, Option(help="Add this times in-experiment regret.")] = 0.0,
    sample_budget: Annotated[
        float | None, Option(help="Least regret within these mean samples.")
    ] = None,
    regret_target: Annotated[
        float | None, Option(help="Fewest samples for this mean regret.")
    ] = None,
    alpha: Annotated[
        float | None, Option(help="The rate of false winners: set by one key, or a constraint.")
    ] = None,
    power: Annotated[float | None, Option(help="With --alpha, the least power.")] = None,
    region: Annotated[list[str] | None, REGION] = None,
    worst_case: Annotated[
        list[str] | None,
        Option(
            metavar="KEY=LOW:HIGH",
            help="Minimise the largest cost over this range of the problem. May be repeated.",
        ),
    ] = None,
    steps: Annotated[int, Option(help="Steps of gradient descent.")] = 200,
    runs_per_step: Annotated[int | None, Option(help="Runs behind each step's gradient.")] = None,
    runs: Annotated[
        int | None, Option(help="Fresh runs that measure the result: 10,000 or more.")
    ] = None,
    save: Annotated[
        Path | None, Option(metavar="FILE", help="Write the tuned design here.")
    ] = None,
    seed: o.Seed = 0,
    backend: o.Backend = "auto",
    out: o.Out = None,
    json: o.Json = False,
) -> None:
    """Tune a design's numbers by gradient descent, or for a rate of false winners."""
    loaded = (source := DesignFile(design)).build()
    goal = _objective(objective, experiment_weight, sample_budget, regret_target)
    measure = "cost" if alpha is None else "false_winner"
    box = ranges("--worst-case", worst_case)
    terminal.prepare_folder(out, [f"{measure}_curve.csv", "worst_case.csv"], source.inputs)
    files = [*([out / "tuned.toml"] if out else []), *([save] if save else [])]
    for file in files:
        terminal.prepare_folder(file.parent, [file.name], source.inputs)
    paths = [path for text in param for path in o.split(text)]
    with terminal.progress("Tuning") as report:
        effort: dict[str, Any] = {"steps": steps, "runs_per_step": runs_per_step, "runs": runs}
        result = js.tune(
            loaded,
            paths,
            goal,
            alpha=alpha,
            power=power,
            region=ranges("--region", region),
            worst_case=box,
            **effort,
            seed=seed,
            progress=report,
            backend=backend,
        )
    for file in files:
        terminal.write({file: design_text(result.design, file.parent).encode()})
    curve = [{paths[0]: value, measure: figure} for value, figure in result.curve]
    tables = {f"{measure}_curve.csv": curve}
    if box:
        tables["worst_case.csv"] = [
            {"key": path, "value": value, "cost": cost}
            for path, profile in result.profiles.items()
            for value, cost in profile
        ]
    terminal.save(result, out, "tuning", tables)
    terminal.show(result, json)


COMMANDS = (tune,)
