"""A GPU's kernel without a GPU: its IR runs on the CPU, and NVIDIA's assembler takes its PTX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstop as js
from experiments import gpu_kernels
from jaxstop.backend import choice, chunks, many
from jaxstop.backend.kernel import cpu, gpu
from jaxstop.backend.program import Stages
from jaxstop.backend.recording import stages_of
from jaxstop.base.component import as_arrays
from jaxstop.maths.random import run_keys
from jaxstop.studies.simulate import simulating
from tests.backend.test_designs import share_alike

SOME = ["two arms, five terms", "drawn effects", "four arms, counts"]
on_a_cpu = pytest.mark.skipif(jax.default_backend() != "cpu", reason="a CPU stands in for the GPU")


@on_a_cpu
@pytest.mark.parametrize("name", SOME)
def test_its_ir_with_one_lane_gives_the_cpus_runs(name, monkeypatch):
    design = gpu_kernels.DESIGNS[name]
    expected = js.simulate(design, 40)
    monkeypatch.setattr(cpu, "TARGET", gpu.TARGET._replace(in_warps=False))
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


def lowered_for_a_gpu(work, *inputs):
    return jax.jit(work).trace(*inputs).lower(lowering_platforms=("cuda",)).as_text()


def regrets(design, keys):
    stages = stages_of(lambda _: (design, simulating()), None)
    return many.run_many(stages, (keys, None)).rows[0].regret


def test_a_gpu_gets_the_kernel_unless_xla_is_faster_or_more_exact(monkeypatch):
    def takes_kernel(function, runs=4096, width=4):
        def work(rows):
            return many.run_many(Stages.of(function), rows).rows

        return "xla.gpu.ptx" in lowered_for_a_gpu(work, np.ones((runs, width), np.float32))

    monkeypatch.setattr(many, "platform", lambda: "gpu")
    monkeypatch.setattr(gpu, "can_launch", lambda: True)
    inputs = as_arrays(gpu_kernels.DESIGNS[SOME[1]]), run_keys(0, np.arange(1000))
    text = lowered_for_a_gpu(regrets, *inputs)
    assert all(part in text for part in ("xla.gpu.ptx", ".entry jaxstop_kernel", "grid_x=16"))
    assert takes_kernel(jnp.exp)
    assert not takes_kernel(jnp.exp, runs=64)
    assert not takes_kernel(lambda x: x % 0.3)
    # The driver would set this much aside for every thread that the GPU can hold.
    assert not takes_kernel(jnp.exp, width=gpu.MOST_BYTES // 4 + 1)


@on_a_cpu
def test_a_device_that_cannot_launch_ptx_gets_xla(monkeypatch):
    def run(backend):
        with choice.chosen(backend):
            return jax.jit(lambda *own: regrets(*own))(design, run_keys(0, np.arange(8)))

    design = as_arrays(gpu_kernels.DESIGNS[SOME[1]])
    expected = run("kernel")
    monkeypatch.setattr(many, "platform", lambda: "gpu")
    np.testing.assert_allclose(run("auto"), expected, rtol=1e-3, atol=1e-6)
    with pytest.raises(js.InputError, match="a device of kind cpu"):
        run("kernel")
