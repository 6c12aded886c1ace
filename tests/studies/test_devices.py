"""The same results wherever they are computed."""

import functools
import os
import socket
import subprocess
import sys
import time

import jax
import numpy as np
import pandas as pd
import pytest

import jaxstop as js
from jaxstop.engine import chunks
from jaxstop.studies.sweep import plan
from tests.helpers import random_log
from tests.studies.test_sweep import GRID

DESIGN = js.Design(js.EpsilonGreedy(), js.Threshold(0.02), 50, 6, js.Problem([[0], [0.1]]), 1e-4)
RUNS = 3 * plan.CHUNK_RUNS + 100  # Seven saved chunks.


@functools.cache
def one_device():
    return js.sweep(DESIGN, GRID, RUNS).to_frame()


def launch(folder, *options, **environment):
    js.save_design(DESIGN, folder / "design.toml")
    grid = [f"--vary={key}={','.join(map(str, values))}" for key, values in GRID.items()]
    arguments = ["sweep", folder / "design.toml", *grid, "--runs", RUNS, "--out", folder / "out"]
    return subprocess.Popen(
        [sys.executable, "-m", "jaxstop", *map(str, [*arguments, *options])],
        env={k: v for k, v in os.environ.items() if "proxy" not in k.lower()} | environment,
    )


def finish(*processes):
    try:
        assert [process.wait(400) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()


def assert_same_results(folder):
    found = js.load_sweep(folder / "out").to_frame()
    pd.testing.assert_frame_equal(found, one_device(), rtol=1e-9)


def test_four_devices(tmp_path):
    finish(launch(tmp_path, JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES="4"))
    assert_same_results(tmp_path)


def launch_two_hosts(folder):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    options = ["--coordinator", address, "--hosts", 2, "--host"]
    return [launch(folder, *options, host) for host in (0, 1)]


def test_two_hosts(tmp_path):
    finish(*launch_two_hosts(tmp_path))
    assert_same_results(tmp_path)
    assert {int(np.load(path)["host"]) for path in tmp_path.glob("out/chunks/*.npz")} == {0, 1}


@pytest.mark.parametrize(("hosts_before", "hosts_after"), [(1, 1), (1, 2), (2, 1)])
def test_killed_and_resumed(tmp_path, hosts_before, hosts_after):
    processes = launch_two_hosts(tmp_path) if hosts_before == 2 else [launch(tmp_path)]
    while processes[0].poll() is None and not list(tmp_path.glob("out/chunks/*.npz")):
        time.sleep(0.01)
    for process in processes:
        process.kill()
        process.wait()
    first = next(tmp_path.glob("out/chunks/*.npz"))
    written = first.stat().st_mtime_ns
    assert not (tmp_path / "out/results.parquet").exists()
    if hosts_after == 2:
        finish(*launch_two_hosts(tmp_path))
    else:
        js.sweep(js.load_design(tmp_path / "design.toml"), GRID, RUNS, out=tmp_path / "out")
    assert first.stat().st_mtime_ns == written
    assert_same_results(tmp_path)


class LoweredError(Exception):
    """Ends the work once the wanted program has been lowered, since it need not run."""


SMALL = js.Design(js.Thompson(clip=0.1), js.Threshold(1e-9), 30, 5, js.Problem(np.eye(2)), 1e-4)
LOG = random_log(terms=2, batches=5, size=30)


@pytest.mark.parametrize(
    ("kernel", "work"),
    [
        ("simulate_chunk", lambda: js.simulate(SMALL)),
        ("gradient_chunk", lambda: js.tune(SMALL, ["stop.k", "policy.clip"])),
        ("absorb_batches", lambda: js.infer(LOG, "replay", SMALL)),
        ("replay_group", lambda: js.infer(LOG, "replay", SMALL)),
        ("sample_chains", lambda: js.infer(LOG, "truncated", SMALL)),
    ],
)
def test_lowers_for_cuda_without_a_host_callback(kernel, work, monkeypatch):
    original = chunks.compiled

    def exporting(function, *fixed):
        def export(*arguments):
            jitted = jax.jit(functools.partial(function, *fixed))
            leaves, structure = jax.tree.flatten(arguments)
            flat = jax.jit(lambda *own: jax.tree.leaves(jitted(*structure.unflatten(own))))
            raise LoweredError(jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module())

        return export if function.__name__ == kernel else original(function, *fixed)

    for module in ("engine.chunks", "engine.history", "inference.truncated.method"):
        monkeypatch.setattr(sys.modules[f"jaxstop.{module}"], "compiled", exporting)
    monkeypatch.setattr(chunks, "sharded", exporting)
    with pytest.raises(LoweredError, match=r"stablehlo\.while") as lowered:
        work()
    assert "callback" not in "".join(
        line for line in str(lowered.value).splitlines() if "custom_call" in line
    )
