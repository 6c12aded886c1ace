"""The command that says what a policy is worth on a log."""

from pathlib import Path
from typing import Any

import numpy as np

import jaxstop as js
from jaxstop.app.cli import options as o
from jaxstop.app.cli.flags import Flag, command
from jaxstop.app.cli.terminal import Output
from jaxstop.app.files.designs import DesignFile
from jaxstop.base.checks import InputError


def _choices(path: Path, log: js.Log, column: str, reading: dict[str, Any]) -> Any:
    """The policy whose arm for each row of the log stands in ``column``."""
    from jaxstop.app.files.sheets import read_sheet
    from jaxstop.app.files.table import naming
    from jaxstop.app.files.values import read_labels
    from jaxstop.app.live.evaluating import chosen

    if reading.get("cumulative") or log.row_numbers is None:
        raise InputError("--choices needs each row's own outcome, which running totals lack")
    wanted = [column, reading["arm"], reading["reward"]]
    table = read_sheet(path, wanted, reading.get("encoding"), reading.get("sheet"))
    with naming(table.source):
        labels = read_labels(table, column, log.arm_names)
        places = labels.places[np.searchsorted(table.row_numbers, log.row_numbers)]
        if (places < 0).any():
            empty = np.isin(table.row_numbers, log.row_numbers[places < 0])
            raise InputError(f"column {column!r} has no arm in {table.rows_at(empty)}")
        return chosen(log, np.array(labels.names)[places], f"the policy in column {column!r}")


@command(
    log=o.LOG,
    policy=Flag(str, "A policy.json, an arm's name, or learned.", metavar="FILE"),
    choices=Flag(str, "Or the column of arms that your own model chose.", metavar="COL"),
    baseline=Flag(str, "Give the lead over this arm, or this policy.json."),
    design=o.FOLLOWED,
    estimate_probabilities=Flag(bool, "Ignore stated probabilities.", False),
    level=o.LEVEL,
    lower_is_better=o.LOWER_IS_BETTER,
    reading=o.READING,
)
def evaluate(output: Output, log: Path, choices: str | None, reading: Any, **options: Any) -> None:
    """Say what a policy would have earned on a log, or what the learned policy is worth."""
    if ("policy" in options) == (choices is not None):
        raise InputError("give either --policy or --choices")
    if "design" in options:
        options["design"] = DesignFile(options["design"]).build(with_trial=False)
    if choices is not None:  # So that it is not doubted as an unread column.
        reading["as_is"] = [*reading.get("as_is", ()), choices]
    data = js.read_log(log, **reading)
    if choices is not None:
        options["policy"] = _choices(log, data, choices, reading)
    output.show(js.evaluate(data, **options))
