"""The ``jaxstop`` command."""

import io
import os
import sys
import warnings
from pathlib import Path
from typing import Annotated

import jax
import typer

import jaxstop
from jaxstop.base.checks import InputError
from jaxstop.cli import analyze, assign, calibrate, demo, simulate, sweep, terminal, tune

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for module in (demo, analyze, assign, simulate, calibrate, tune, sweep):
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


def _keep_compile_cache() -> None:
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxstop"
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        except (OSError, RuntimeError):
            return  # Without a cache, commands only start more slowly.
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def run(arguments: list[str] | None = None) -> None:
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: terminal.tell(f"Warning: {message}")
            app(arguments, prog_name="jaxstop")
    except (InputError, OSError) as error:
        terminal.tell(f"Error: {error}")
        sys.exit(2)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # Old consoles lack ± and β.
    _keep_compile_cache()
    run()
