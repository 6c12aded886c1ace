"""The command that checks a method of inference on a design."""

from typing import Annotated

from typer import Option

import jaxstop as js
from jaxstop.app.cli import options as o
from jaxstop.app.cli import terminal
from jaxstop.app.files.designs import DesignFile


def calibrate(
    design: o.DesignPath,
    method: Annotated[
        str, Option(help="default, aipw, replay, wald, anytime, bols or truncated.")
    ] = "replay",
    runs: o.Runs = 1000,
    fill: Annotated[int, Option(help="Search on until each group has this many runs.")] = 0,
    groups: Annotated[str | None, Option(help="Each group's first stop batch, as 5,8.")] = None,
    arm: Annotated[str | None, Option(help="The contrast's arm; the second by default.")] = None,
    term: Annotated[str | None, Option(help="The contrast's term, such as x1.")] = None,
    intervals: Annotated[bool, Option(help="Without them, only coverage is found, faster.")] = True,
    level: o.Level = 0.95,
    seed: o.Seed = 0,
    backend: o.Backend = "auto",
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
            backend=backend,
        )
    terminal.save(result, out, "calibration", {"by_stop_batch.csv": result.by_stop_batch})
    terminal.show(result, json)


COMMANDS = (calibrate,)
