"""The command that tunes a design."""

from pathlib import Path
from typing import Any

import jaxstop as js
from jaxstop.app.cli import options as o
from jaxstop.app.cli import parsing
from jaxstop.app.cli.flags import REQUIRED, Flag, command
from jaxstop.app.cli.terminal import Output, prepare_folder, write
from jaxstop.app.files.designs import DesignFile
from jaxstop.app.files.saved_designs import design_text
from jaxstop.base.checks import InputError, check_choice

_WORST_CASE = "Minimise the largest cost over this range of the problem. May be repeated."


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
    loaded, paths = (source := DesignFile(design)).build(), parsing.names(param)
    measure = "false_winner" if "alpha" in options else "cost"
    prepare_folder(output.out, [f"{measure}_curve.csv", "worst_case.csv"], source.inputs)
    files = output.design_files("tuned.toml", options.pop("save", None), source.inputs)
    result = js.tune(loaded, paths, _objective(**goal), progress=True, **options)
    for file in files:
        write({file: design_text(result.design, file.parent).encode()})
    curve = [{paths[0]: value, measure: figure} for value, figure in result.curve]
    tables = {f"{measure}_curve.csv": curve}
    if "worst_case" in options:
        tables["worst_case.csv"] = [
            {"key": path, "value": value, "cost": cost}
            for path, profile in result.profiles.items()
            for value, cost in profile
        ]
    output.save_and_show(result, "tuning", tables)
