"""A GPU's kernel without a GPU: its IR runs on the CPU, and NVIDIA's assembler takes its PTX."""

import jax
import numpy as np
import pytest

import jaxstop as js
from experiments import gpu_kernels
from jaxstop.backend import choice, chunks, many
from jaxstop.backend.kernel import cpu, gpu
from jaxstop.backend.recording import stages_of
from jaxstop.base.component import as_arrays
from jaxstop.maths.random import run_keys
from jaxstop.studies.simulate import simulating
from tests.backend.test_designs import share_alike

SOME = ["two arms, five terms", "drawn effects", "four arms, counts"]


@pytest.mark.parametrize("name", SOME)
def test_its_ir_with_one_lane_gives_the_cpus_runs(name, monkeypatch):
    design = gpu_kernels.DESIGNS[name]
    expected = js.simulate(design, 40)
    monkeypatch.setattr(cpu, "TARGET", gpu.TARGET)
    monkeypatch.setattr(chunks, "capacity", lambda *_: 40)  # So that it compiles anew.
    found = js.simulate(design, 40, backend="kernel")
    assert share_alike(found, expected) == 1
    np.testing.assert_array_equal(found.coefficients, expected.coefficients)


@pytest.mark.skipif(gpu_kernels.assembler() is None, reason="NVIDIA has no ptxas for this system")
@pytest.mark.parametrize("name", [SOME[0], pytest.param("with aipw", marks=pytest.mark.slow)])
def test_ptxas_assembles_it_for_an_h100(name):
    counts = gpu_kernels.assembled(name)
    assert 32 < counts["registers"] <= 255
    assert counts["local_bytes"] <= gpu.MOST_BYTES


def test_a_gpu_gets_the_kernel_only_by_name(monkeypatch):
    def lowered(backend):
        def runs(design, keys):
            stages = stages_of(lambda _: (design, simulating()), None)
            return many.run_many(stages, (keys, None)).rows[0].regret

        inputs = as_arrays(gpu_kernels.DESIGNS[SOME[1]]), run_keys(0, np.arange(1000))
        with choice.chosen(backend):
            return jax.jit(runs).trace(*inputs).lower(lowering_platforms=("cuda",)).as_text()

    monkeypatch.setattr(many, "platform", lambda: "gpu")
    monkeypatch.setattr(many, "device_kind", lambda: "NVIDIA H100")
    assert "xla.gpu.ptx" not in lowered("auto")
    assert all(part in lowered("kernel") for part in ("xla.gpu.ptx", ".entry kernel", "grid_x=16"))
    monkeypatch.setattr(many, "device_kind", lambda: "TPU v5")
    with pytest.raises(js.InputError, match="a device of kind TPU v5"):
        lowered("kernel")
