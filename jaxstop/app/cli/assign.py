"""The commands that give units their arms."""

import functools
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jaxstop.app.cli import options as o
from jaxstop.app.cli import terminal
from jaxstop.app.files.designs import DesignFile
from jaxstop.base.checks import InputError

OutFile = Annotated[Path | None, Option(help="A folder, or a .csv, .tsv, .xlsx or .parquet file.")]


@o.reads_log
def assign(
    units: Annotated[Path, Argument(metavar="UNITS", help="The next batch's units, one a row.")],
    design: Annotated[Path, Option(help="The design that the experiment follows.")],
    reading: dict[str, Any],
    log: Annotated[
        Path | None, Option(help="The log so far. Leave it out for the first batch.")
    ] = None,
    batch_label: Annotated[
        str | None, Option(help="This batch's label; the next number by default.")
    ] = None,
    retire: Annotated[
        list[str] | None,
        Option(metavar="ARM", help="Give this arm no more units. Its rows still count."),
    ] = None,
    reopen: Annotated[
        list[str] | None, Option(metavar="ARM", help="Give a retired arm units again.")
    ] = None,
    baseline: Annotated[
        str | None, Option(metavar="ARM", help="The control arm, if the design has one.")
    ] = None,
    out: OutFile = None,
    units_sheet: Annotated[str | None, Option(help="The sheet that holds the units.")] = None,
    lower_is_better: o.LowerIsBetter = False,
    seed: Annotated[
        int | None, Option(help="Repeats a call. By default a fresh one is drawn, and printed.")
    ] = None,
    json: o.Json = False,
) -> None:
    """Write the next batch's units with their arm and every arm's probability."""
    from jaxstop.app.files.agreement import trial_notices
    from jaxstop.app.files.batch_order import label_after
    from jaxstop.app.files.keeping import destination
    from jaxstop.app.files.sheets import read_sheet
    from jaxstop.app.live.assigned_file import Names, write_assignment
    from jaxstop.app.live.experiment import Experiment
    from jaxstop.logs.pending import assigned_batches

    file = DesignFile(design)
    loaded = file.build(with_trial=log is None and reading["arms"] is None)
    if lower_is_better:
        loaded = loaded.replace(lower_is_better=True)
    if log is not None and not log.exists():
        raise InputError(f"{log} does not exist. For the first batch, leave out --log.")
    first = {
        key: reading[key]
        for key in ("arms", "context", "levels", "decimal", "unit", "fill_contexts", "as_is")
    }
    experiment = Experiment(loaded, log, baseline=baseline, **(reading if log else first))
    opened, closed = (o.arms(experiment.log.arm_names, texts) for texts in (reopen, retire))
    batch = None if reading["batch_size"] else reading["batch"] or "batch"
    names = Names(batch, *(reading[key] for key in ("arm", "reward", "probability", "count")))
    encoding, sheet = reading["encoding"], reading["sheet"]
    inputs = [path for path in (units, design, log) if path]
    log_table = functools.cache(functools.partial(read_sheet, log, names[1:3], encoding, sheet))
    result = write_assignment(
        experiment.reopen(*opened).retire(*closed),
        read_sheet(units, reading["context"], encoding, units_sheet or (None if log else sheet)),
        destination(out, f"batch-{experiment.next_batch}-assigned.csv", inputs),
        names=names,
        label=batch_label or label_after(assigned_batches(experiment.log), reading["batch_order"]),
        seed=seed,
        read_log_table=log_table if log else None,
    )
    mismatches = trial_notices(experiment.log, file.content.get("problem", {}))
    terminal.show(result.warned(*mismatches), json)


def apply(
    policy: Annotated[Path, Argument(metavar="POLICY", help="The policy.json from analyze --out.")],
    units: Annotated[Path, Argument(metavar="UNITS", help="New units, one a row.")],
    out: OutFile = None,
    unseen: Annotated[
        str, Option(help="For a level that the log lacked: error, or default for the best arm.")
    ] = "error",
    sheet: Annotated[str | None, Option(help="The sheet that holds the units.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark: . or ,")] = None,
    encoding: Annotated[str | None, Option(help="The text's encoding, such as cp1250.")] = None,
    json: o.Json = False,
) -> None:
    """Give new units their arms by the policy that an experiment has learned."""
    from jaxstop.app.files.keeping import destination
    from jaxstop.app.files.sheets import read_sheet
    from jaxstop.app.live.applying import write_application
    from jaxstop.app.live.policy_file import load_policy

    learned = load_policy(policy)
    table = read_sheet(units, learned.context_names, encoding, sheet)
    path = destination(out, f"{units.stem}-applied.csv", [policy, units])
    terminal.show(write_application(learned, table, path, decimal, unseen), json)


COMMANDS = (assign, apply)
