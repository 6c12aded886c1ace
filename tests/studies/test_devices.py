"""The same results wherever they are computed."""

import functools
import os
import shutil
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import jaxstop as js
from jaxstop.app.cli.cluster import own_gpus
from jaxstop.backend import choice, chunks
from jaxstop.core.step import own_code
from tests.helpers import random_log
from tests.studies.test_sweep import GRID

DESIGN = js.Design(js.EpsilonGreedy(), js.Threshold(0.02), 50, 6, js.Problem([[0], [0.1]]), 1e-4)
RUNS = 2**18 + 100  # Five jobs.


@functools.cache
def one_device():
    return js.sweep(DESIGN, GRID, RUNS).to_frame()


def launch(folder, *options, launcher=(), **environment):
    js.save_design(DESIGN, folder / "design.toml")
    grid = [f"--vary={key}={','.join(map(str, values))}" for key, values in GRID.items()]
    arguments = ["sweep", folder / "design.toml", *grid, "--runs", RUNS, "--out", folder / "out"]
    return subprocess.Popen(
        [*launcher, sys.executable, "-m", "jaxstop", *map(str, [*arguments, *options])],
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


def first_chunk(folder, process):
    while process.poll() is None and not list(folder.glob("out/chunks/*.npz")):
        time.sleep(0.01)
    return next(folder.glob("out/chunks/*.npz"))


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("mpirun"), reason="needs Open MPI")
def test_two_mpi_ranks_finish_what_a_killed_process_left(tmp_path):
    process = launch(tmp_path)
    first = first_chunk(tmp_path, process)
    process.kill()
    process.wait()
    written = first.stat().st_mtime_ns
    assert not (tmp_path / "out/results.parquet").exists()
    mpirun = ["mpirun", "--allow-run-as-root", "--oversubscribe", "-n", "2"]
    finish(launch(tmp_path, "--distributed", launcher=mpirun))
    assert first.stat().st_mtime_ns == written
    assert_same_results(tmp_path)


@pytest.mark.parametrize(
    ("visible", "ranks", "shares"),
    [("0", 3, ["0", "0", "0"]), ("4567", 1, ["4567"]), ("0123", 2, ["02", "13"])],
)
def test_ranks_share_the_gpus_that_they_see(visible, ranks, shares):
    assert ["".join(own_gpus(list(visible), rank, ranks)) for rank in range(ranks)] == shares


@pytest.mark.slow
def test_a_dask_cluster_outlives_a_killed_worker_and_runs_own_code(tmp_path):
    class Late(js.Rule):
        batch: float = 3

        def compare(self, progress):
            return self.batch, progress.batch

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        victim = next(iter(client.run(os.getpid).values()))
        process = launch(tmp_path, "--scheduler", cluster.scheduler_address)
        while process.poll() is None and not all(client.processing().values()):
            time.sleep(0.01)
        os.kill(victim, signal.SIGKILL)
        finish(process)
        assert victim not in client.run(os.getpid).values()
        own = js.sweep(
            DESIGN.replace(stop=Late()),
            {"stop.batch": [2, 4]},
            100,
            measures=lambda outcome: {"units": outcome.counts.sum()},
            executor=client.get_executor(),
        )
    assert_same_results(tmp_path)
    assert own.to_frame().units.tolist() == [100, 200]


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
