import os
import subprocess
import sys
import zlib

import pytest

from jaxstop.cli import cache

# The command's own entry point, with one small program in place of a study.
PROGRAM = """
import jax
from jaxstop.cli import app

@app.app.command()
def compile_one():
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    for function in (jax.numpy.sin, jax.numpy.cos):
        print(function(0.0))

app.main()
"""


@pytest.mark.numerics
def test_a_truncated_entry_is_replaced_in_silence_and_the_cache_is_limited(tmp_path):
    def call():
        environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "TF_"))}
        environment["XDG_CACHE_HOME"] = str(tmp_path)
        arguments = [sys.executable, "-c", PROGRAM, "compile-one"]
        done = subprocess.run(arguments, env=environment, capture_output=True, text=True)
        assert (done.stdout.split(), done.stderr) == (["0.0", "1.0"], "")

    call()
    (entry,) = tmp_path.glob("jaxstop/jit_sin-*")
    entry.write_bytes(entry.read_bytes()[:100])
    old = entry.with_name("jit_old-0-cache")
    with old.open("wb") as file:
        file.truncate(cache.MOST_BYTES)
    os.utime(old, (0, 0))
    other = entry.with_name("notes.txt")
    other.write_text("not an entry")
    call()
    assert zlib.decompress(entry.read_bytes())
    assert not old.exists()
    assert other.exists()
