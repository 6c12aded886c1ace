"""The command that says what a policy is worth on a log."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

import jaxstop as js
from jaxstop.app.cli import options as o
from jaxstop.app.cli import terminal
from jaxstop.base.checks import InputError


def _choices(path: Path, log: js.Log, column: str, reading: dict[str, Any]) -> Any:
    """The policy whose arm for each row of the log stands in ``column``."""
    from jaxstop.app.files.sheets import read_sheet
    from jaxstop.app.files.table import naming
    from jaxstop.app.files.values import read_labels
    from jaxstop.app.live.evaluating import chosen

    if reading["cumulative"] or log.row_numbers is None:
        raise InputError("--choices needs each row's own outcome, which running totals lack")
    wanted = [column, reading["arm"], reading["reward"]]
    table = read_sheet(path, wanted, reading["encoding"], reading["sheet"])
    with naming(table.source):
        labels = read_labels(table, column, log.arm_names)
        places = labels.places[np.searchsorted(table.row_numbers, log.row_numbers)]
        if (places < 0).any():
            empty = np.isin(table.row_numbers, log.row_numbers[places < 0])
            raise InputError(f"column {column!r} has no arm in {table.rows_at(empty)}")
        return chosen(log, np.array(labels.names)[places], f"the policy in column {column!r}")


@o.reads_log
def evaluate(
    log: Annotated[Path, Argument(metavar="LOG", help="The experiment's rows, as a table.")],
    reading: dict[str, Any],
    policy: Annotated[
        str | None, Option(metavar="FILE", help="A policy.json, an arm's name, or learned.")
    ] = None,
    choices: Annotated[
        str | None, Option(metavar="COL", help="Or the column of arms that your own model chose.")
    ] = None,
    baseline: Annotated[
        str | None, Option(help="Give the lead over this arm, or this policy.json.")
    ] = None,
    design: Annotated[Path | None, Option(help="The design that the experiment follows.")] = None,
    estimate_probabilities: Annotated[
        bool, Option("--estimate-probabilities", help="Ignore stated probabilities.")
    ] = False,
    level: o.Level = 0.95,
    lower_is_better: o.LowerIsBetter = False,
    json: o.Json = False,
) -> None:
    """Say what a policy would have earned on a log, or what the learned policy is worth."""
    from jaxstop.app.files.designs import DesignFile

    if (policy is None) == (choices is None):
        raise InputError("give either --policy or --choices")
    loaded = None if design is None else DesignFile(design).build(with_trial=False)
    if choices is not None:  # So that it is not doubted as an unread column.
        reading["as_is"] = [*reading["as_is"], choices]
    data = js.read_log(log, **reading)
    result = js.evaluate(
        data,
        str(policy) if choices is None else _choices(log, data, choices, reading),
        baseline,
        loaded,
        level=level,
        lower_is_better=lower_is_better or None,
        estimate_probabilities=estimate_probabilities,
    )
    terminal.show(result, json)


COMMANDS = (evaluate,)
