"""What the commands print and save. Results go to standard output, all else to standard error."""

import contextlib
import io
import sys
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxstop.base.checks import InputError
from jaxstop.base.results import Result, printable
from jaxstop.base.storage import write_atomically
from jaxstop.engine.chunks import Report

_SECONDS_BETWEEN_LINES = 10


def tell(message: str) -> None:
    print(printable(message), file=sys.stderr)


@contextlib.contextmanager
def progress(task: str) -> Iterator[Report]:
    """A bar on a terminal. Elsewhere, such as in a job's log, a line now and then."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            own = bar.add_task(task, total=None)
            yield lambda done, total: bar.update(own, completed=done, total=total)
        return
    last = time.monotonic()

    def report(done: int, total: int) -> None:
        nonlocal last
        if time.monotonic() - last > _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            tell(f"{task}: {done:,} of {total:,}")

    yield report


def show(result: Result, as_json: bool) -> None:
    print(result.to_json() if as_json else result.to_text(warnings=False), flush=True)
    for warning in result.warnings:
        tell(f"Warning: {warning}")


def prepare_folder(out: Path | None, names: Sequence[str], inputs: Sequence[Path | None]) -> None:
    """Fail before long work, not after it, and never write over an input."""
    if out is None:
        return
    for name in names:
        if (out / name).exists() and any(
            own and own.exists() and (out / name).samefile(own) for own in inputs
        ):
            raise InputError(
                f"{out / name} is an input, and is never overwritten: give another --out"
            )
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot use {out} as a folder: {error.strerror}") from None


def save_figure(figure: Any, path: Path) -> None:
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(content, format="png", dpi=120)
    write_atomically(path, content.getvalue())


def save(
    result: Result, out: Path | None, name: str, tables: Mapping[str, Any] | None = None
) -> None:
    """The result's JSON and plot under ``name``, and each list of records as a CSV file."""
    if out is None:
        return
    from jaxstop.files.writing import write_records

    write_atomically(out / f"{name}.json", result.to_json().encode())
    save_figure(result.plot(), out / f"{name}.png")
    for file, records in (tables or {}).items():
        write_records(out / file, records)
    tell(f"Saved in {out}")
