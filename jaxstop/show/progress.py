"""Showing how far a long call has come. It all goes to standard error."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from jaxstop.base.checks import InputError
from jaxstop.show.notice import is_for_command

Report = Callable[[int, int], None]
"""Told how much of the work is done, and how much there is."""

ProgressOption = Report | bool | None
"""What long calls take as ``progress``: a function, or True to have it shown."""


@contextlib.contextmanager
def reporting(progress: ProgressOption, task: str) -> Iterator[Report]:
    """The function to call for a user's ``progress``, whichever form that has."""
    if progress is True:
        with _terminal_bar(task) if sys.stderr.isatty() else _lines(task) as report:
            yield report
    elif progress is None or progress is False:
        yield lambda done, total: None
    elif callable(progress):
        yield progress
    else:
        raise InputError(f"progress must be True, False or a function, got {progress!r}")


@contextlib.contextmanager
def _terminal_bar(task: str) -> Iterator[Report]:
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        own = bar.add_task(task, total=None)
        yield lambda done, total: bar.update(own, completed=done, total=total)


@contextlib.contextmanager
def _lines(task: str) -> Iterator[Report]:
    """A line now and then, for a job's log. A notebook, which may lack widgets, redraws it."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    last, seconds_between = time.monotonic(), 0.2 if in_notebook else 10

    def report(done: int, total: int) -> None:
        nonlocal last
        # A command reports without being asked to, so it keeps quiet about quick work.
        if time.monotonic() - last > seconds_between or (done == total and not is_for_command()):
            last, end = time.monotonic(), "\r" if in_notebook and done < total else "\n"
            print(f"{task}: {done:,} of {total:,}", end=end, file=sys.stderr, flush=True)

    yield report
