"""The ``jaxstop`` command."""

import io
import os
import re
import shlex
import sys
import warnings
from pathlib import Path
from typing import Annotated

import jax
import typer

import jaxstop
from jaxstop.app.cli.demo import demo
from jaxstop.app.cli.experiments import analyze, apply, assign, evaluate, plan
from jaxstop.app.cli.studies import benchmark, calibrate, certify, simulate, sweep, tune
from jaxstop.app.cli.terminal import tell
from jaxstop.base.checks import InputError
from jaxstop.show.notice import worded_for_command

_CACHE_BYTES = 256 * 2**20

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
_ON_EXPERIMENTS = demo, plan, analyze, evaluate, assign, apply
for command in (*_ON_EXPERIMENTS, simulate, calibrate, tune, certify, sweep, benchmark):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxstop {jaxstop.__version__} (JAX {jax.__version__})")
        raise typer.Exit


_VERSION = typer.Option("--version", callback=_print_version, help="Print the version.")


@app.callback()
def _root(version: Annotated[bool, _VERSION] = False) -> None:
    """When to stop a batched contextual bandit experiment, and what to conclude afterwards."""


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    # Without its cache, a command only starts more slowly.
    if not re.search("persistent compilation cache|maximum cache size", str(message)):
        tell(f"Warning: {message}")


def run(arguments: list[str] | None = None) -> None:
    line = shlex.join(["jaxstop", *(sys.argv[1:] if arguments is None else arguments)])
    try:
        with warnings.catch_warnings(), worded_for_command():
            warnings.showwarning = _show_warning
            app(arguments, prog_name="jaxstop", obj=line)
    except (InputError, OSError) as error:
        tell(f"Error: {error}")
        sys.exit(2)


def keep_logs_on_the_cpu(command: str) -> None:
    """Reading a log needs no accelerator, and JAX would reserve most of one's memory."""
    if command in ("assign", "apply", "evaluate"):
        jax.config.update("jax_platforms", "cpu")
    elif command == "analyze":  # Only its reruns go to the accelerator.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        jax.config.update("jax_default_device", "cpu")


def use_compile_cache() -> None:
    """The cache is JAX's own. A folder or a limit that the user has set stays as it is."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        jax.config.update("jax_compilation_cache_dir", str(Path(home, "jaxstop", "programs")))
        if "JAX_COMPILATION_CACHE_MAX_SIZE" not in os.environ:
            jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    # In JAX 0.9, XLA logs a warning, and on some CPUs a false error, for each program it loads.
    # Importing JAX sets XLA's variable to 1, unless the user has set it.
    unset = "JAX_LOGGING_LEVEL" not in os.environ and os.environ.get("TF_CPP_MIN_LOG_LEVEL") == "1"
    if unset and jax.__version_info__ < (0, 10):
        jax.config.update("jax_logging_level", "CRITICAL")
        # This leaves XLA's level, and brings back JAX's own warnings, as of a GPU left unused.
        jax.config.update("jax_logging_level", None)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # Old consoles lack ± and β.
    keep_logs_on_the_cpu("".join(sys.argv[1:2]))
    use_compile_cache()
    run()
