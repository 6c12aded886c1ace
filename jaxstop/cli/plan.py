"""The command that plans a trial."""

from pathlib import Path
from typing import Annotated

from typer import Option

from jaxstop.base.checks import InputError
from jaxstop.cli import options as o
from jaxstop.cli import terminal
from jaxstop.files.saved_designs import save_design
from jaxstop.studies.plan.plan import plan as plan_trial


def plan(
    batch_size: Annotated[int, Option(help="Units between two looks, over all arms.")],
    rates: Annotated[str | None, Option(help="Each arm's rate, as 0.030,0.036.")] = None,
    means: Annotated[str | None, Option(help="Or each arm's mean, as 10,11, with --sd.")] = None,
    sd: Annotated[float | None, Option(help="The standard deviation of one outcome.")] = None,
    alpha: Annotated[float, Option(help="The chance of a winner among equal arms.")] = 0.05,
    power: Annotated[float, Option(help="The chance of naming the best arm.")] = 0.8,
    shape: Annotated[
        float, Option(help="0.5 is O'Brien and Fleming's boundary, 0 Pocock's.")
    ] = 0.5,
    policy: Annotated[str, Option(help="uniform, or thompson to favour the leader.")] = "uniform",
    lower_is_better: o.LowerIsBetter = False,
    save: Annotated[Path | None, Option(metavar="FILE", help="Write the design here.")] = None,
    seed: o.Seed = 0,
    out: o.Out = None,
    json: o.Json = False,
) -> None:
    """Plan a trial from its rates or means: its boundary, its horizon and its expected size."""
    given = o.numbers("--rates", rates, "0.030,0.036"), o.numbers("--means", means, "10,11.5")
    if save and save.is_dir():
        raise InputError(f"--save takes a file, such as {save / 'design.toml'}, not a folder")
    for folder in (out, save and save.parent):
        terminal.prepare_folder(folder, [], [])
    with terminal.progress("Planning") as report:
        result = plan_trial(
            given[0],
            means=given[1],
            sd=sd,
            batch_size=batch_size,
            alpha=alpha,
            power=power,
            shape=shape,
            policy=policy,
            lower_is_better=lower_is_better,
            seed=seed,
            progress=report,
        )
    for file in filter(None, (save, out and out / "design.toml")):
        save_design(result.design, file)
    terminal.save(result, out, "plan", {"boundary.csv": result.boundary})
    terminal.show(result, json)


COMMANDS = (plan,)
