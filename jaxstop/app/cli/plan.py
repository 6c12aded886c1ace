"""The command that plans a trial."""

import warnings
from pathlib import Path
from typing import Annotated

from typer import Option

from jaxstop.app.cli import options as o
from jaxstop.app.cli import terminal
from jaxstop.app.files.saved_designs import design_text
from jaxstop.base.checks import InputError
from jaxstop.studies.plan.horizon import plan as plan_trial


def plan(
    batch_size: Annotated[int, Option(help="Units between two looks, over all arms.")],
    rates: Annotated[str | None, Option(help="Each arm's rate, as 0.030,0.036.")] = None,
    means: Annotated[str | None, Option(help="Or each arm's mean, as 10,11, with --sd.")] = None,
    sd: Annotated[float | None, Option(help="The standard deviation of one outcome.")] = None,
    alpha: Annotated[float, Option(help="The chance of a winner when the best arms tie.")] = 0.05,
    power: Annotated[float, Option(help="The chance of naming the best arm.")] = 0.8,
    shape: Annotated[
        float, Option(help="0.5 is O'Brien and Fleming's boundary, 0 Pocock's.")
    ] = 0.5,
    policy: Annotated[str, Option(help="uniform, or thompson to favour the leader.")] = "uniform",
    split: Annotated[str | None, Option(help="The arms' shares, as 9,1.")] = None,
    margin: Annotated[
        float | None, Option(help="Show that the second arm is not this much worse than the first.")
    ] = None,
    pilot: Annotated[
        Path | None, Option(metavar="FILE", help="Take the rewards' distribution from this log.")
    ] = None,
    large_batch: Annotated[
        bool, Option("--large-batch", help="Simulate batches by their normal limit.")
    ] = False,
    reward: o.Reward = "reward",
    missing_as: o.MissingAs = None,
    cap: o.Cap = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    sheet: o.SheetName = None,
    lower_is_better: o.LowerIsBetter = False,
    save: Annotated[Path | None, Option(metavar="FILE", help="Write the design here.")] = None,
    seed: o.Seed = 0,
    backend: o.Backend = "auto",
    out: o.Out = None,
    json: o.Json = False,
) -> None:
    """Plan a trial from its rates or means: its boundary, its horizon and its expected size."""
    given = o.numbers("--rates", rates, "0.030,0.036"), o.numbers("--means", means, "10,11.5")
    if save and save.is_dir():
        raise InputError(f"--save takes a file, such as {save / 'design.toml'}, not a folder")
    terminal.prepare_folder(out, ["design.toml", "boundary.csv"], [pilot])
    if save:
        terminal.prepare_folder(save.parent, [save.name], [pilot])
    rewards = None
    if pilot is not None:
        from jaxstop.app.files.pilots import read_pilot

        rewards, notices = read_pilot(
            pilot,
            reward,
            missing_as=missing_as,
            cap=cap,
            decimal=decimal,
            encoding=encoding,
            sheet=sheet,
        )
        for notice in notices:
            warnings.warn(notice, stacklevel=1)
    elif cap is not None:
        raise InputError("--cap applies to the rewards of a --pilot")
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
            split=o.numbers("--split", split, "9,1"),
            margin=margin,
            pilot=rewards,
            large_batch=large_batch,
            seed=seed,
            progress=report,
            backend=backend,
        )
    for file in filter(None, (save, out and out / "design.toml")):
        terminal.write({file: design_text(result.design, file.parent).encode()})
    terminal.save(result, out, "plan", {"boundary.csv": result.boundary})
    terminal.show(result, json)


COMMANDS = (plan,)
