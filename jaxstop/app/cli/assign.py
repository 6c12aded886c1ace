"""The commands that give units their arms."""

import functools
from pathlib import Path
from typing import Any

import jaxstop as js
from jaxstop.app.cli import options as o
from jaxstop.app.cli import parsing
from jaxstop.app.cli.flags import REQUIRED, Flag, command
from jaxstop.app.cli.terminal import Output
from jaxstop.app.files.agreement import trial_notices
from jaxstop.app.files.designs import DesignFile
from jaxstop.base.checks import InputError
from jaxstop.logs.pending import assigned_batches

_UNITS = Flag(Path, "The units that are to get arms, one a row.", REQUIRED, positional=True)
_OUT = Flag(Path, "A folder, or a .csv, .tsv, .xlsx or .parquet file.")
_WITHOUT_A_LOG = "arms", "context", "levels", "decimal", "unit", "fill_contexts", "as_is"


@command(
    units=_UNITS,
    design=o.FOLLOWED._replace(default=REQUIRED),
    log=Flag(Path, "The log so far. Leave it out for the first batch."),
    batch_label=Flag(str, "This batch's label; the next number by default."),
    retire=Flag(list[str], "Give this arm no more units. Its rows still count.", metavar="ARM"),
    reopen=Flag(list[str], "Give a retired arm units again.", metavar="ARM"),
    baseline=Flag(str, "The control arm, if the design has one.", metavar="ARM"),
    out=_OUT,
    units_sheet=Flag(str, "The sheet that holds the units."),
    lower_is_better=o.LOWER_IS_BETTER,
    seed=Flag(int, "Repeats a call. By default a fresh one is drawn, and printed."),
    reading=o.READING,
)
def assign(
    output: Output, units: Path, design: Path, log: Path | None, reading: Any, **options: Any
) -> None:
    """Write the next batch's units with their arm and every arm's probability."""
    from jaxstop.app.files.batch_order import label_after
    from jaxstop.app.files.keeping import destination
    from jaxstop.app.files.sheets import read_sheet
    from jaxstop.app.live.assigned_file import Names, write_assignment

    loaded = (file := DesignFile(design)).build(with_trial=log is None and "arms" not in reading)
    if "lower_is_better" in options:
        loaded = loaded.replace(lower_is_better=True)
    if log is not None and not log.exists():
        raise InputError(f"{log} does not exist. For the first batch, leave out --log.")
    usable = {name: value for name, value in reading.items() if log or name in _WITHOUT_A_LOG}
    experiment = js.Experiment(loaded, log, baseline=options.get("baseline"), **usable)
    experiment = experiment.reopen(*parsing.names(options.get("reopen"), experiment.log.arm_names))
    experiment = experiment.retire(*parsing.names(options.get("retire"), experiment.log.arm_names))
    batch = None if "batch_size" in reading else reading.get("batch") or "batch"
    names = Names(batch, *map(reading.get, ("arm", "reward", "probability", "count")))
    encoding, sheet = reading.get("encoding"), reading.get("sheet")
    units_sheet = options.get("units_sheet", None if log else sheet)
    table = read_sheet(units, reading.get("context", ()), encoding, units_sheet)
    inputs = [path for path in (units, design, log) if path]
    path = destination(output.out, f"batch-{experiment.next_batch}-assigned.csv", inputs)
    so_far, order = assigned_batches(experiment.log), reading.get("batch_order")
    label = options.get("batch_label") or label_after(so_far, order)
    log_table = functools.partial(read_sheet, log, names[1:3], encoding, sheet) if log else None
    result = write_assignment(experiment, table, path, names, label, options.get("seed"), log_table)
    result.notices.extend(trial_notices(experiment.log, file.content.get("problem", {})))
    output.show(result)


@command(
    policy=Flag(Path, "The policy.json from analyze --out.", REQUIRED, positional=True),
    units=_UNITS,
    out=_OUT,
    unseen=Flag(
        str, "For a level that the log lacked: error, or default for the best arm.", "error"
    ),
    reading={name: o.READING[name] for name in ("sheet", "decimal", "encoding")},
)
def apply(output: Output, policy: Path, units: Path, unseen: str, reading: Any) -> None:
    """Give new units their arms by the policy that an experiment has learned."""
    from jaxstop.app.files.keeping import destination
    from jaxstop.app.files.sheets import read_sheet
    from jaxstop.app.live.applying import write_application
    from jaxstop.app.live.policy_file import load_policy

    learned = load_policy(policy)
    table = read_sheet(units, learned.context_names, reading.get("encoding"), reading.get("sheet"))
    path = destination(output.out, f"{units.stem}-applied.csv", [policy, units])
    output.show(write_application(learned, table, path, reading.get("decimal"), unseen))
