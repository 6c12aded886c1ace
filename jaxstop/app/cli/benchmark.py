"""The command that checks and times the device at hand."""

import typer

from jaxstop.app.cli import options as o
from jaxstop.app.cli import terminal
from jaxstop.studies.device_check import check_device


def benchmark(json: o.Json = False) -> None:
    """Check the kernel and XLA on this device, and time them beside plain JAX."""
    with terminal.progress("Measuring") as report:
        result = check_device(report)
    terminal.show(result, json)
    if not result.agrees:
        raise typer.Exit(1)


COMMANDS = (benchmark,)
