import os
import subprocess
import sys

import pytest

# The command's own entry point, with one small program in place of a study.
PROGRAM = """
import jax
from jaxstop.app.cli import app

@app.app.command()
def compile_one():
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    print(jax.numpy.cos(0.0))

app.main()
"""


def call(**variables):
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "TF_"))}
    arguments = [sys.executable, "-c", PROGRAM, "compile-one"]
    done = subprocess.run(arguments, env=environment | variables, capture_output=True, text=True)
    assert (done.stdout.split(), done.stderr) == (["1.0"], "")


@pytest.mark.numerics
@pytest.mark.slow
def test_a_damaged_entry_does_no_harm(tmp_path):
    call(XDG_CACHE_HOME=str(tmp_path))
    (entry,) = tmp_path.glob("jaxstop/*/jit_cos-*-cache")
    entry.write_bytes(entry.read_bytes()[:100])
    call(XDG_CACHE_HOME=str(tmp_path))


def test_other_programs_entries_are_left(tmp_path):
    (other := tmp_path / "jit_other-0-cache").write_text("another program's")
    call(JAX_COMPILATION_CACHE_DIR=str(tmp_path), JAX_COMPILATION_CACHE_MAX_SIZE="0")
    assert other.exists()
