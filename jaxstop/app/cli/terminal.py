"""What the commands print and save. Results go to standard output, all else to standard error."""

import contextlib
import shlex
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import typer

from jaxstop.base.checks import InputError
from jaxstop.base.storage import write_results
from jaxstop.show.progress import Report, display
from jaxstop.show.results import Result
from jaxstop.show.wording import for_console, printable


def tell(message: str) -> None:
    print(for_console(printable(message), sys.stderr), file=sys.stderr)


def progress(task: str) -> contextlib.AbstractContextManager[Report]:
    return display(task, quiet_if_quick=True)


def show(result: Result, as_json: bool, **style: bool) -> None:
    print(result.to_json() if as_json else result.to_text(warnings=False, **style), flush=True)
    for warning in result.warnings:
        tell(f"Warning: {warning}")


def prepare_folder(out: Path | None, names: Sequence[str], inputs: Sequence[Path | None]) -> None:
    """Fail before long work, not after it, and never write over an input."""
    if out is None:
        return
    for name in names:
        if (out / name).exists() and any(
            given and given.exists() and (out / name).samefile(given) for given in inputs
        ):
            raise InputError(
                f"{out / name} is an input, and is never overwritten: give another --out"
            )
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot use {out} as a folder: {error.strerror}") from None


def write(files: Mapping[Path, bytes]) -> None:
    for path, copy in write_results(files).items():
        tell(f"{path} held something else, which is kept in {copy}")


def save_figure(figure: Any, path: Path) -> None:
    from jaxstop.show.canvas import as_png

    write({path: as_png(figure)})


def save(
    result: Result,
    out: Path | None,
    name: str,
    tables: Mapping[str, Any] | None = None,
    others: Mapping[str, bytes] | None = None,
) -> None:
    """The result's JSON and plot under ``name``, each list of records as CSV, and ``others``."""
    if out is None:
        return
    from jaxstop.app.files.writing import records_bytes
    from jaxstop.show.canvas import as_png

    files = {f"{name}.json": result.to_json().encode(), f"{name}.png": as_png(result.plot())}
    files |= {file: records_bytes(out / file, rows) for file, rows in (tables or {}).items()}
    write({out / file: content for file, content in {**files, **(others or {})}.items()})
    tell(f"Saved in {out}")


def command_line(invocation: typer.Context) -> str:
    """The command as it was given, without the options that only say where results go."""
    words = ["jaxstop", invocation.info_name or ""]
    for parameter in invocation.command.params:
        given = invocation.params[parameter.name or ""]
        if given in (None, parameter.default) or parameter.name in ("out", "json", "details"):
            continue
        flag = parameter.opts[0]
        for value in given if isinstance(given, list | tuple) else [given]:
            if not flag.startswith("-"):
                words.append(str(value))
            elif value is True:
                words.append(flag)
            elif value is False:
                words += parameter.secondary_opts
            else:
                words += [flag, str(value)]
    return shlex.join(words)
