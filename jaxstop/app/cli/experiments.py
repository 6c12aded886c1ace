"""The commands of a real experiment, from its plan to the use of what it has learned.

They import the readers of tables late, since Arrow and pandas would slow every command's start.
"""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import jaxstop as js
from jaxstop.app.cli import options as o
from jaxstop.app.cli import parsing
from jaxstop.app.cli.flags import REQUIRED, Flag, command
from jaxstop.app.cli.terminal import Output, tell
from jaxstop.app.files.agreement import trial_notices
from jaxstop.app.files.designs import DesignFile
from jaxstop.base.checks import InputError
from jaxstop.core.estimator import named
from jaxstop.inference.points import categories
from jaxstop.logs.pending import assigned_batches
from jaxstop.logs.rows import name_rows
from jaxstop.show.phrases import setting

_TABLES = ("effects", "coefficients", "contrasts", "path")
_UNITS = Flag(Path, "The units that are to get arms, one a row.", REQUIRED, positional=True)
_OUT = Flag(Path, "A folder, or a .csv, .tsv, .xlsx or .parquet file.")
_WITHOUT_A_LOG = "arms", "context", "levels", "decimal", "unit", "fill_contexts", "as_is"
_OF_A_FILE = {name: o.READING[name] for name in ("sheet", "decimal", "encoding")}


def _table(path: Path, wanted: Sequence[str], reading: dict[str, Any]) -> Any:
    from jaxstop.app.files.sheets import read_sheet

    return read_sheet(path, wanted, reading.get("encoding"), reading.get("sheet"))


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
    reading={name: o.READING[name] for name in ("reward", "missing_as", "cap")} | _OF_A_FILE,
)
def plan(output: Output, pilot: Path | None, reading: Any, **options: Any) -> None:
    """Plan a trial from its rates or means: its boundary, its horizon and its expected size."""
    output.prepare("boundary.csv", "design.toml")
    if pilot is not None:
        from jaxstop.app.files.logs import read_pilot

        options["pilot"] = read_pilot(_table(pilot, [reading["reward"]], reading), reading)
    elif "cap" in reading:
        raise InputError("--cap applies to the rewards of a --pilot")
    result = js.plan(progress=True, **options)
    output.save_design(result.design, "design.toml")
    output.save_and_show(result, "plan", {"boundary.csv": result.boundary})


def _method(method: str | None = None, **settings: Any) -> Any:
    """The named method with the settings that were given, all of which it must have."""
    if not settings:
        return method
    method = method or ("aipw" if "estimate_probabilities" in settings else None)
    fields = [field.name for field in dataclasses.fields(named(method))] if method else []
    for key in settings:
        if key not in fields:
            default = method or "the default"
            raise InputError(f"{setting(key)} needs a --method that takes it, not {default}")
    return dataclasses.replace(named(method or ""), **settings)


def _effects_at(log: js.Log, texts: dict[str, str], options: dict[str, Any]) -> list[js.Contrast]:
    base, null = options.get("baseline") or next(iter(log.arm_names), None), options["null"]
    # A level such as 01 stays as it was typed.
    at = texts | {name: parsing.one_or_many(texts[name]) for name in texts.keys() - categories(log)}
    return [js.Contrast(arm, base, at=at, null=null) for arm in log.arm_names if arm != base]


@command(
    log=o.LOG,
    design=o.FOLLOWED,
    baseline=Flag(str, "The arm to compare with; the first by default."),
    contrasts=Flag(str, "differences, coefficients, or both.", "differences", parse=parsing.split),
    at=Flag(list[str], "Also the effect at a context, as age=30,country=US.", parse=parsing.points),
    null=Flag(float, "The value that contrasts are tested against.", 0.0),
    joint=Flag(str, "Test that all of β is this number or nested list.", parse=parsing.one_or_many),
    level=o.LEVEL,
    robust=Flag(bool, "Heteroskedasticity-robust (HC1) errors for Wald.", False),
    retire=Flag(list[str], "Never recommend this arm, or wait for it.", metavar="ARM"),
    split=Flag(str, "The arms' intended shares, as 9,1 or a=9,b=1.", parse=parsing.shares),
    details=Flag(bool, "Print every table.", False),
    lower_is_better=o.LOWER_IS_BETTER,
    seed=o.SEED,
    out=o.OUT,
    inference={
        "method": Flag(str, "aipw, replay, wald, anytime, bols or truncated; else chosen for you."),
        "sigma": Flag(str, "A known σ, each arm's as 1,2, or pooled.", parse=parsing.one_or_many),
        "noise": Flag(str, "For replay: gaussian, bernoulli or residuals."),
        "max_runs": Flag(int, "For replay: the most reruns a contrast."),
        "noise_bound": Flag(float, "For anytime: half the rewards' range."),
        "estimate_probabilities": Flag(bool, "Use aipw, and ignore stated probabilities.", False),
    },
    reading=o.READING,
)
def analyze(
    output: Output, log: Path, design: Path | None, inference: Any, reading: Any, **options: Any
) -> None:
    """Say whether to stop, what has been learned, and what can be reported."""
    file = None if design is None else DesignFile(design)
    loaded, method = file.build(with_trial=False) if file else None, _method(**inference)
    output.prepare(*(f"{n}.csv" for n in _TABLES), "report.html", "policy.json", "analysis.json")
    data = js.read_log(log, **reading)
    if file:
        data = data.noting(*trial_notices(data, file.content.get("problem", {})))
    for point in options.pop("at", ()):
        options["contrasts"] += _effects_at(data, point, options)
    retired = parsing.names(options.pop("retire", None), data.arm_names)
    result = js.analyze(data, loaded, method, retired=retired, progress=True, **options)
    content = result.to_dict()
    files = {f"{name}.csv": content[name] for name in _TABLES}
    if output.out:
        from jaxstop.app.report.page import report_files

        files |= report_files(result, log.name, reading["reward"], output.command_line)
    output.save_and_show(result, "analysis", files)
    if output.out:
        tell(f"The report is {output.out / 'report.html'}")


def _choices(path: Path, log: js.Log, column: str, reading: dict[str, Any]) -> Any:
    """The policy whose arm for each row of the log stands in ``column``."""
    from jaxstop.app.files.values import read_labels
    from jaxstop.app.live.evaluating import chosen

    if reading.get("cumulative") or log.row_numbers is None:
        raise InputError("--choices needs each row's own outcome, which running totals lack")
    table = _table(path, [column, reading["arm"], reading["reward"]], reading)
    labels = read_labels(table, column, log.arm_names)
    places = labels.places[np.searchsorted(table.row_numbers, log.row_numbers)]
    if (places < 0).any():
        raise InputError(
            f"{table.source}: column {column!r} has no arm in {name_rows(log, places < 0)}"
        )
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
    sheet = options.get("units_sheet", None if log else reading.get("sheet"))
    table = _table(units, reading.get("context", ()), reading | {"sheet": sheet})
    path = output.table_path(f"batch-{experiment.next_batch}-assigned.csv")
    following = label_after(assigned_batches(experiment.log), reading.get("batch_order", ()))
    label = options.get("batch_label") or following
    log_table = (lambda: _table(log, [names.arm, names.reward], reading)) if log else None
    result = write_assignment(experiment, table, path, names, label, options.get("seed"), log_table)
    result.notices.extend(trial_notices(experiment.log, file.content.get("problem", {})))
    output.show(result)


@command(
    policy=Flag(Path, "The policy.json from analyze --out.", REQUIRED, positional=True),
    units=_UNITS,
    out=_OUT,
    unseen=Flag(str, "For a level that the log lacked: error, or default (the best arm).", "error"),
    reading=_OF_A_FILE,
)
def apply(output: Output, policy: Path, units: Path, unseen: str, reading: Any) -> None:
    """Give new units their arms by the policy that an experiment has learned."""
    from jaxstop.app.live.applying import write_application
    from jaxstop.app.live.policy_file import load_policy

    learned = load_policy(policy)
    table = _table(units, learned.context_names, reading)
    path = output.table_path(f"{units.stem}-applied.csv")
    output.show(write_application(learned, table, path, reading.get("decimal"), unseen))
