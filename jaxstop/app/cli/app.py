"""The ``jaxstop`` command."""

import io
import os
import re
import sys
import warnings
from typing import Annotated

import jax
import typer

import jaxstop
from jaxstop.app.cli import (
    analyze,
    assign,
    benchmark,
    cache,
    calibrate,
    certify,
    demo,
    evaluate,
    plan,
    simulate,
    sweep,
    terminal,
    tune,
)
from jaxstop.base.checks import InputError
from jaxstop.show.notice import worded_for_command

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for module in (
    demo,
    plan,
    analyze,
    evaluate,
    assign,
    simulate,
    calibrate,
    tune,
    certify,
    sweep,
    benchmark,
):
    for command in module.COMMANDS:
        app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxstop {jaxstop.__version__} (JAX {jax.__version__})")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """When to stop a batched contextual bandit experiment, and what to conclude afterwards."""


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    # Without its cache, a command only starts more slowly.
    if not re.search("persistent compilation cache|maximum cache size", str(message)):
        terminal.tell(f"Warning: {message}")


def run(arguments: list[str] | None = None) -> None:
    try:
        with warnings.catch_warnings(), worded_for_command():
            warnings.showwarning = _show_warning
            app(arguments, prog_name="jaxstop")
    except (InputError, OSError) as error:
        terminal.tell(f"Error: {error}")
        sys.exit(2)


def keep_logs_on_the_cpu(command: str) -> None:
    """Reading a log needs no accelerator, and JAX would reserve most of one's memory."""
    if command in ("assign", "apply", "evaluate"):
        jax.config.update("jax_platforms", "cpu")
    elif command == "analyze":  # Only its reruns go to the accelerator.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        jax.config.update("jax_default_device", "cpu")


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # Old consoles lack ± and β.
    keep_logs_on_the_cpu("".join(sys.argv[1:2]))
    cache.use_compile_cache()
    run()
