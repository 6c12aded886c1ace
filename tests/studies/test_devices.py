"""The same results wherever they are computed."""

import functools
import os
import signal
import socket
import subprocess
import sys
import time

import jax
import numpy as np
import pandas as pd
import pytest

import jaxstop as js
from jaxstop.backend import choice
from jaxstop.engine import chunks, own_code
from jaxstop.studies.sweep import families
from tests.helpers import random_log
from tests.studies.test_sweep import GRID

DESIGN = js.Design(js.EpsilonGreedy(), js.Threshold(0.02), 50, 6, js.Problem([[0], [0.1]]), 1e-4)
RUNS = 16 * families.CHUNK_RUNS + 100  # Thirty-three saved chunks, in five jobs on one host.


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


@pytest.mark.slow
def test_four_devices(tmp_path):
    finish(launch(tmp_path, JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES="4"))
    assert_same_results(tmp_path)


def launch_two_hosts(folder):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    options = ["--coordinator", address, "--hosts", 2, "--host"]
    return [launch(folder, *options, host) for host in (0, 1)]


def first_chunk(folder, process):
    while process.poll() is None and not list(folder.glob("out/chunks/*.npz")):
        time.sleep(0.01)
    return next(folder.glob("out/chunks/*.npz"))


@pytest.mark.slow
def test_two_hosts_finish_what_one_left_when_it_was_killed(tmp_path):
    process = launch(tmp_path)
    first = first_chunk(tmp_path, process)
    process.kill()
    process.wait()
    written, begun = first.stat().st_mtime_ns, set(first.parent.iterdir())
    assert not (tmp_path / "out/results.parquet").exists()
    finish(*launch_two_hosts(tmp_path))
    assert first.stat().st_mtime_ns == written
    assert {int(np.load(path)["host"]) for path in set(first.parent.iterdir()) - begun} == {0, 1}
    assert_same_results(tmp_path)


@pytest.mark.slow
def test_a_host_finishes_alone_after_sigterm_has_ended_the_coordinator(tmp_path):
    coordinator, other = launch_two_hosts(tmp_path)
    try:
        first = first_chunk(tmp_path, coordinator)
        coordinator.terminate()
        assert coordinator.wait(100) == -signal.SIGTERM
        assert not (tmp_path / "out/results.parquet").exists()
    finally:
        coordinator.kill()
        finish(other)
    assert first.exists()
    assert_same_results(tmp_path)


class LoweredError(Exception):
    """Ends the work once the wanted program has been lowered, since it need not run."""


SMALL = js.Design(js.Thompson(clip=0.1), js.Threshold(1e-9), 30, 5, js.Problem(np.eye(2)), 1e-4)
LOG = random_log(terms=2, batches=5, size=30)


@pytest.mark.parametrize(
    ("kernel", "work"),
    [
        ("run_chunk", lambda: js.simulate(SMALL)),
        ("gradient_chunk", lambda: js.tune(SMALL, ["stop.k", "policy.clip"])),
        ("absorb_batches", lambda: js.infer(LOG, "replay", SMALL)),
        ("_device_group", lambda: js.infer(LOG, "replay", SMALL)),
        ("run_chunk", lambda: js.sweep(SMALL, {}, infer=["aipw", "truncated"])),
    ],
)
@pytest.mark.slow
def test_lowers_for_cuda_without_a_host_callback(kernel, work, monkeypatch):
    original = chunks._program

    def exporting(on_host, backend, function, *fixed):
        def export(*arguments):
            jitted = jax.jit(functools.partial(function, *fixed))
            leaves, structure = jax.tree.flatten(jax.device_get(arguments))
            flat = jax.jit(lambda *own: jax.tree.leaves(jitted(*structure.unflatten(own))))
            with choice.chosen("xla"), own_code.checked_already(True):
                exported = jax.export.export(flat, platforms=["cuda"])(*leaves)
            raise LoweredError(exported.mlir_module())

        is_wanted = function.__name__ == kernel
        return export if is_wanted else original(on_host, backend, function, *fixed)

    monkeypatch.setattr(chunks, "_program", exporting)
    with pytest.raises(LoweredError, match=r"stablehlo\.while") as lowered:
        work()
    assert "callback" not in "".join(
        line for line in str(lowered.value).splitlines() if "custom_call" in line
    )
