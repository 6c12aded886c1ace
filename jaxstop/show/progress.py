"""Showing how far a long call has come. It all goes to standard error."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from jaxstop.base.checks import InputError

Report = Callable[[int, int], None]
"""Told how much of the work is done, and how much there is."""

ProgressOption = Report | bool | None
"""What long calls take as ``progress``: a function, or True to have it shown."""

_SECONDS_BETWEEN_LINES = 10
_SECONDS_BETWEEN_REDRAWS = 0.2
_BAR_WIDTH = 24


@contextlib.contextmanager
def reporting(progress: ProgressOption, task: str) -> Iterator[Report]:
    """The function to call for a user's ``progress``, whichever form that has."""
    if progress is True:
        with display(task) as report:
            yield report
    elif progress is None or progress is False:
        yield lambda done, total: None
    elif callable(progress):
        yield progress
    else:
        raise InputError(f"progress must be True, False or a function, got {progress!r}")


def display(task: str, quiet_if_quick: bool = False) -> contextlib.AbstractContextManager[Report]:
    """A bar on a terminal or in a notebook. Elsewhere, as in a job's log, a line now and then."""
    if type(sys.stderr).__module__.startswith("ipykernel"):
        return _notebook_bar(task)
    if sys.stderr.isatty():
        return _terminal_bar(task)
    return _lines(task, quiet_if_quick)


@contextlib.contextmanager
def _terminal_bar(task: str) -> Iterator[Report]:
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        own = bar.add_task(task, total=None)
        yield lambda done, total: bar.update(own, completed=done, total=total)


@contextlib.contextmanager
def _notebook_bar(task: str) -> Iterator[Report]:
    """Drawn in text, since Rich's bar needs widgets that many notebooks lack."""
    last = -float("inf")

    def report(done: int, total: int) -> None:
        nonlocal last
        if done == total or time.monotonic() - last > _SECONDS_BETWEEN_REDRAWS:
            last = time.monotonic()
            bar = ("#" * (_BAR_WIDTH * done // max(total, 1))).ljust(_BAR_WIDTH, "-")
            print(f"\r{task} [{bar}] {done:,} of {total:,}", end="", file=sys.stderr, flush=True)

    print(task, end="", file=sys.stderr, flush=True)
    try:
        yield report
    finally:
        print(file=sys.stderr)


@contextlib.contextmanager
def _lines(task: str, quiet_if_quick: bool) -> Iterator[Report]:
    last = time.monotonic()

    def report(done: int, total: int) -> None:
        nonlocal last
        is_due = time.monotonic() - last > _SECONDS_BETWEEN_LINES
        if is_due or (done == total and not quiet_if_quick):
            last = time.monotonic()
            print(f"{task}: {done:,} of {total:,}", file=sys.stderr, flush=True)

    yield report
