"""The command that reads a log and says what follows from it."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

import jaxstop as js
from jaxstop.app.cli import options as o
from jaxstop.app.cli import terminal
from jaxstop.app.files.agreement import trial_notices
from jaxstop.app.files.designs import DesignFile
from jaxstop.base.checks import InputError
from jaxstop.core.estimator import named
from jaxstop.inference.points import categories

_TABLES = ("effects", "coefficients", "contrasts", "path")


def _method(name: str | None, settings: dict[str, Any]) -> Any:
    """The named method with the options that were given, all of which it must have."""
    given = {key: value for key, value in settings.items() if value is not None}
    if not given:
        return name
    fields = [] if name is None else [field.name for field in dataclasses.fields(named(name))]
    for key in given:
        if key not in fields:
            raise InputError(
                f"--{key.replace('_', '-')} needs a --method that takes it, not "
                f"{name or 'the default'}"
            )
    return dataclasses.replace(named(name or ""), **given)


def _split(text: str | None) -> list[float] | dict[str, float] | None:
    if text is None or "=" not in text:
        return o.numbers("--split", text, "9,1")
    named = o.pairs("--split", o.split(text), "control=9,new=1")
    return dict(zip(named, o.numbers("--split", ",".join(named.values()), "9") or (), strict=True))


def _contrasts(
    log: js.Log, kind: str, points: list[str] | None, baseline: str | None, null: float
) -> list[Any]:
    base, wanted = baseline or next(iter(log.arm_names), None), list[Any](o.split(kind))
    for point in points or ():
        texts = o.pairs("--at", o.split(point), "age=30,country=US")
        # A level such as 01 stays as it was typed.
        at = {
            name: text if name in categories(log) else o.one_or_many(text)
            for name, text in texts.items()
        }
        wanted += [js.Contrast(arm, base, at=at, null=null) for arm in log.arm_names if arm != base]
    return wanted


@o.reads_log
def analyze(
    log: Annotated[Path, Argument(metavar="LOG", help="The experiment's rows, as a table.")],
    reading: dict[str, Any],
    invocation: Context,
    design: Annotated[Path | None, Option(help="The design that the experiment follows.")] = None,
    method: Annotated[
        str | None,
        Option(help="aipw, replay, wald, anytime, bols or truncated; chosen for you by default."),
    ] = None,
    baseline: Annotated[
        str | None, Option(help="The arm to compare with; the first by default.")
    ] = None,
    contrasts: Annotated[
        str, Option(help="differences, coefficients, or both with a comma.")
    ] = "differences",
    at: Annotated[
        list[str] | None, Option(help="Also the effect at a context, as age=30,country=US.")
    ] = None,
    null: Annotated[float, Option(help="The value that contrasts are tested against.")] = 0.0,
    joint: Annotated[
        str | None, Option(help="Test that all of β is this number or nested list.")
    ] = None,
    level: o.Level = 0.95,
    robust: Annotated[
        bool, Option(help="Heteroskedasticity-robust (HC1) errors for Wald.")
    ] = False,
    sigma: Annotated[
        str | None, Option(help="A known σ, one for each arm as 1,2, or pooled.")
    ] = None,
    noise: Annotated[
        str | None, Option(help="For replay: gaussian, bernoulli or residuals.")
    ] = None,
    max_runs: Annotated[int | None, Option(help="For replay: the most reruns a contrast.")] = None,
    noise_bound: Annotated[
        float | None, Option(help="For anytime: half the rewards' range.")
    ] = None,
    estimate_probabilities: Annotated[
        bool, Option("--estimate-probabilities", help="Use aipw, and ignore stated probabilities.")
    ] = False,
    retire: Annotated[
        list[str] | None, Option(metavar="ARM", help="Never recommend this arm, or wait for it.")
    ] = None,
    split: Annotated[
        str | None, Option(help="The shares that the arms were meant to have, as 9,1 or a=9,b=1.")
    ] = None,
    details: Annotated[bool, Option("--details", help="Print every table.")] = False,
    lower_is_better: o.LowerIsBetter = False,
    seed: o.Seed = 0,
    out: o.Out = None,
    json: o.Json = False,
) -> None:
    """Say whether to stop, what has been learned, and what can be reported."""
    file = None if design is None else DesignFile(design)
    loaded = None if file is None else file.build(with_trial=False)
    chosen = _method(
        method or ("aipw" if estimate_probabilities else None),
        {
            "sigma": o.one_or_many(sigma),
            "noise": noise,
            "max_runs": max_runs,
            "noise_bound": noise_bound,
            "estimate_probabilities": estimate_probabilities or None,
        },
    )
    files = [*(f"{name}.csv" for name in _TABLES), "report.html", "policy.json"]
    terminal.prepare_folder(out, [*files, "analysis.json"], [log, design])
    with terminal.progress("Analysing") as report:
        data = js.read_log(log, **reading)
        if file is not None:
            unlike_trial = trial_notices(data, file.content.get("problem", {}))
            data = data.replace(notes=(*data.notes, *unlike_trial))
        result = js.analyze(
            data,
            loaded,
            chosen,
            robust=robust,
            lower_is_better=lower_is_better or None,
            retired=o.arms(data.arm_names, retire),
            split=_split(split),
            contrasts=_contrasts(data, contrasts, at, baseline, null),
            baseline=baseline,
            null=null,
            joint=o.one_or_many(joint),
            level=level,
            seed=seed,
            progress=report,
        )
    if out is not None:
        from jaxstop.app.report.page import report_files

        content = result.to_dict()
        page = report_files(result, log.name, reading["reward"], terminal.command_line(invocation))
        terminal.save(result, out, "analysis", {f"{n}.csv": content[n] for n in _TABLES}, page)
        terminal.tell(f"The report is {out / 'report.html'}")
    terminal.show(result, json, details=details)


COMMANDS = (analyze,)
