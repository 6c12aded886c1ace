"""The command that plans a trial."""

import warnings
from pathlib import Path
from typing import Any

import jaxstop as js
from jaxstop.app.cli import options as o
from jaxstop.app.cli import parsing
from jaxstop.app.cli.flags import REQUIRED, Flag, command
from jaxstop.app.cli.terminal import Output, prepare_folder, write
from jaxstop.app.files.saved_designs import design_text
from jaxstop.base.checks import InputError

_READING = "reward", "missing_as", "cap", "decimal", "encoding", "sheet"


@command(
    batch_size=Flag(int, "Units between two looks, over all arms.", REQUIRED),
    rates=Flag(str, "Each arm's rate, as 0.030,0.036.", parse=parsing.numbers),
    means=Flag(str, "Or each arm's mean, as 10,11, with --sd.", parse=parsing.numbers),
    sd=Flag(float, "The standard deviation of one outcome."),
    alpha=Flag(float, "The chance of a winner when the best arms tie.", 0.05),
    power=Flag(float, "The chance of naming the best arm.", 0.8),
    shape=Flag(float, "0.5 is O'Brien and Fleming's boundary, 0 Pocock's.", 0.5),
    policy=Flag(str, "uniform, or thompson to favour the leader.", "uniform"),
    split=Flag(str, "The arms' shares, as 9,1.", parse=parsing.numbers),
    margin=Flag(float, "Show that the second arm is not this much worse than the first."),
    pilot=Flag(Path, "Take the rewards' distribution from this log.", metavar="FILE"),
    large_batch=Flag(bool, "Simulate batches by their normal limit.", False),
    lower_is_better=o.LOWER_IS_BETTER,
    save=Flag(Path, "Write the design here.", metavar="FILE"),
    **o.STUDY,
    reading={name: o.READING[name] for name in _READING},
)
def plan(output: Output, pilot: Path | None, reading: Any, **options: Any) -> None:
    """Plan a trial from its rates or means: its boundary, its horizon and its expected size."""
    prepare_folder(output.out, ["boundary.csv"], [pilot])
    files = output.design_files("design.toml", options.pop("save", None), [pilot])
    if pilot is not None:
        from jaxstop.app.files.pilots import read_pilot

        options["pilot"], notices = read_pilot(pilot, **(dict.fromkeys(_READING) | reading))
        for notice in notices:
            warnings.warn(notice, stacklevel=1)
    elif "cap" in reading:
        raise InputError("--cap applies to the rewards of a --pilot")
    result = js.plan(progress=True, **options)
    for file in files:
        write({file: design_text(result.design, file.parent).encode()})
    output.save_and_show(result, "plan", {"boundary.csv": result.boundary})
