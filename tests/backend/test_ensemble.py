"""How runs are shared out between devices, and what that compiles."""

import jax
import numpy as np
import pytest

import jaxstop as js
from jaxstop.backend import chunks, ensemble
from jaxstop.backend.many import Results
from jaxstop.base.machine import mappings_used
from jaxstop.studies import device_check
from jaxstop.studies.simulate import simulating

TAILED = js.Design(
    js.Thompson(1.0, clip=0.1), js.ExpectedRegret(0.002), 10, 200, js.Problem([[0], [0]], prior=0.3)
)


def test_another_horizon_compiles_nothing(compilations):
    js.simulate(TAILED, 10)
    js.sweep(TAILED, {"stop.r": [0.01, 0.02, 0.03]}, 10)
    compilations.clear()
    assert js.simulate(TAILED.replace(max_batches=7), 300).stop_batch.max() == 7
    swept = js.sweep(TAILED, {"max_batches": [1, 2], "stop.r": [1e-30, 2e-30, 3e-30]}, 10)
    assert swept.to_frame().stop_batch.tolist() == [1, 1, 1, 2, 2, 2]
    assert not compilations


@pytest.mark.parametrize("runs", [3, 30_000])
def test_each_device_gets_an_even_share(runs, monkeypatch):
    shares = np.zeros(4, int)

    def count(shared, by_run):
        shares[:] += by_run[0]
        return Results((np.zeros(len(by_run[1])), None), "xla")

    monkeypatch.setattr(jax, "local_device_count", lambda: 4)
    monkeypatch.setattr(chunks, "on_every_device", lambda tree: tree)
    monkeypatch.setattr(chunks, "sharded", lambda *_: count)
    save = simulating()
    assert sum(map(len, ensemble.saved_runs(TAILED, save, range(runs), seed=0))) == runs
    assert np.ptp(shares) <= 3


def test_an_accelerator_takes_no_more_room_than_its_runs_need(monkeypatch):
    monkeypatch.setattr(chunks, "_platform", lambda: "gpu")
    monkeypatch.setattr(chunks, "device_memory", lambda: 2**30)
    assert chunks.lane_count(TAILED, runs=10) <= 64 < chunks.lane_count(TAILED)
    assert chunks.lane_count(TAILED, kept=2**25, runs=10) <= 4
    monkeypatch.setattr(chunks, "_platform", lambda: "tpu")
    with pytest.raises(js.InputError, match="which a TPU lacks"):
        chunks.lane_count(TAILED.replace({"problem.beta.0.0": 1e6}))


@pytest.mark.slow
def test_the_device_check_passes_here_and_notices_other_results(command, monkeypatch):
    monkeypatch.setattr(device_check.check_device, "__defaults__", (0.0,))
    checked = command("benchmark", "--json")
    assert checked["agrees"]
    assert min(checked["units_per_second"].values()) > 0
    assert set(checked["alike_by_backend"]) == {"kernel", "xla"}
    assert checked["backend"] == "kernel"
    assert device_check._share_alike("two arms, five terms", "kernel", seed=1) == 0


@pytest.mark.skipif(not mappings_used(), reason="only Linux limits memory mappings")
def test_programs_are_let_go_before_the_mappings_run_out(monkeypatch):
    def running_sums(length, values):
        return [jax.lax.cumsum(values[:end]) for end in range(2, length)]

    chunks.compiled(running_sums, 40)(np.ones(40))
    before = mappings_used()
    monkeypatch.setattr(chunks, "_MOST_MAPPINGS", 0)
    assert chunks.compiled(running_sums, 3)(np.ones(40))[0].tolist() == [1, 2]
    assert mappings_used() < before
