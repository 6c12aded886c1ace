"""The command that reads a log and says what follows from it."""

import dataclasses
from pathlib import Path
from typing import Any

import jaxstop as js
from jaxstop.app.cli import options as o
from jaxstop.app.cli import parsing
from jaxstop.app.cli.flags import Flag, command
from jaxstop.app.cli.terminal import Output, prepare_folder, tell
from jaxstop.app.files.agreement import trial_notices
from jaxstop.app.files.designs import DesignFile
from jaxstop.base.checks import InputError
from jaxstop.core.estimator import named
from jaxstop.inference.points import categories
from jaxstop.show.phrases import setting

_TABLES = ("effects", "coefficients", "contrasts", "path")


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
    written = [*(f"{name}.csv" for name in _TABLES), "report.html", "policy.json", "analysis.json"]
    prepare_folder(output.out, written, [log, design])
    data = js.read_log(log, **reading)
    if file:
        unlike_trial = trial_notices(data, file.content.get("problem", {}))
        data = data.replace(notes=(*data.notes, *unlike_trial))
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
