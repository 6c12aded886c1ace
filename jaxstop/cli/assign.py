"""The commands that give units their arms."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import jaxstop as js
from jaxstop.base.checks import InputError
from jaxstop.cli import options as o
from jaxstop.cli import terminal
from jaxstop.files.designs import DesignFile


def assign(
    units: Annotated[Path, Argument(metavar="UNITS", help="The next batch's units, one a row.")],
    design: Annotated[Path, Option(help="The design that the experiment follows.")],
    log: Annotated[
        Path | None, Option(help="The log so far. Leave it out for the first batch.")
    ] = None,
    batch_label: Annotated[
        str | None, Option(help="This batch's label; the next number by default.")
    ] = None,
    out: Annotated[
        Path | None, Option(help="A folder, or a .csv, .tsv, .xlsx or .parquet file.")
    ] = None,
    units_sheet: Annotated[str | None, Option(help="The sheet that holds the units.")] = None,
    lower_is_better: o.LowerIsBetter = False,
    batch: o.Batch = None,
    batch_size: o.BatchSize = None,
    arm: o.Arm = "arm",
    reward: o.Reward = "reward",
    context: o.Context = None,
    arms: o.Arms = None,
    levels: o.Levels = None,
    standardise: o.Standardise = False,
    drop_missing: o.DropMissing = False,
    date_order: o.DateOrder = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    sheet: o.SheetName = None,
    seed: o.Seed = 0,
    json: o.Json = False,
) -> None:
    """Write the next batch's units with their arm and every arm's probability."""
    reading = o.log_options(locals())
    from jaxstop.files.sheets import read_sheet
    from jaxstop.live.assignment import write_assignment

    loaded = DesignFile(design).build(with_trial=log is None and arms is None)
    if lower_is_better:
        loaded = loaded.replace(lower_is_better=True)
    if log is None:
        reading = {key: reading[key] for key in ("arms", "context", "levels", "decimal")}
    elif not log.exists():
        raise InputError(f"{log} does not exist. For the first batch, leave out --log.")
    result = write_assignment(
        js.Experiment(loaded, log, **reading),
        read_sheet(units, reading["context"], encoding, units_sheet or (None if log else sheet)),
        names=(None if batch_size else batch or "batch", arm, reward),
        label=batch_label,
        seed=seed,
        out=out,
        inputs=[path for path in (units, design, log) if path],
    )
    terminal.show(result, json)


COMMANDS = (assign,)
