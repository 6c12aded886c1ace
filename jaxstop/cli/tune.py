"""The command that tunes a design."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import jaxstop as js
from jaxstop.base.checks import InputError, check_choice
from jaxstop.cli import options as o
from jaxstop.cli import terminal
from jaxstop.files.designs import DesignFile
from jaxstop.files.saved_designs import save_design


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
    if name == "cost" and weight == 0:
        return None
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
    alpha: Annotated[
        float | None, Option(help="Instead, set the key for this rate of false winners.")
    ] = None,
    steps: Annotated[int, Option(help="Steps of gradient descent.")] = 200,
    runs: Annotated[
        int | None, Option(help="Fresh runs that measure the result: 10,000, or more with --alpha.")
    ] = None,
    save: Annotated[
        Path | None, Option(metavar="FILE", help="Write the tuned design here.")
    ] = None,
    seed: o.Seed = 0,
    out: o.Out = None,
    json: o.Json = False,
) -> None:
    """Tune a design's numbers by gradient descent, or for a rate of false winners."""
    loaded = (source := DesignFile(design)).build()
    goal = _objective(objective, experiment_weight, sample_budget, regret_target)
    measure = "cost" if alpha is None else "false_winner"
    terminal.prepare_folder(out, [f"{measure}_curve.csv"], source.inputs)
    files = [*([out / "tuned.toml"] if out else []), *([save] if save else [])]
    for file in files:
        terminal.prepare_folder(file.parent, [file.name], source.inputs)
    paths = [path for text in param for path in o.split(text)]
    with terminal.progress("Tuning") as report:
        result = js.tune(
            loaded, paths, goal, alpha=alpha, steps=steps, runs=runs, seed=seed, progress=report
        )
    for file in files:
        save_design(result.design, file)
    curve = [{paths[0]: value, measure: figure} for value, figure in result.curve]
    terminal.save(result, out, "tuning", {f"{measure}_curve.csv": curve})
    terminal.show(result, json)


COMMANDS = (tune,)
