"""A GPU's kernels, run on the CPU against the CPU's own."""

import jax
import numpy as np
import pytest

import jaxstop as js
from experiments.designs import SIGNAL
from jaxstop.base.component import as_arrays
from jaxstop.numerics import gaussian, linalg
from jaxstop.numerics.assignment import choose_arms
from jaxstop.numerics.platform import target
from jaxstop.numerics.random import Draws, Stream, run_keys

pytestmark = pytest.mark.numerics

RANDOM = np.random.default_rng(0)


def on_both(function, *arguments):
    """The results of both sets of kernels, which must be different programs."""
    found, programs = [], set()
    for platform in ("cpu", "gpu"):
        with target(platform):
            lowered = jax.jit(lambda *inputs: function(*inputs)).lower(*as_arrays(arguments))
        programs.add(lowered.as_text())
        compiled = lowered.compile({"xla_backend_optimization_level": 0})
        found.append(jax.device_get(compiled(*as_arrays(arguments))))
    assert len(programs) == 2
    return found


def assert_alike(function, *arguments, tolerance=1e-4):
    cpu, gpu = on_both(jax.vmap(function), *arguments)
    for one, other in zip(jax.tree.leaves(cpu), jax.tree.leaves(gpu), strict=True):
        np.testing.assert_allclose(other, one, rtol=tolerance, atol=tolerance)
    return gpu


@pytest.mark.parametrize("terms", [2, 5])
def test_small_matrices(terms):
    rows = RANDOM.normal(size=(60, 12, terms))
    rows[0], rows[1, 1:] = 0, 0
    grams, counts = rows.swapaxes(1, 2) @ rows, np.array([0.0, 1] + [12] * 58)
    norms = np.linalg.eigvalsh(grams)[:, -1]
    limits = (norms + 1e-9) * np.exp(RANDOM.normal(0, 0.2, 60))

    def kernels(gram, count, normals, limit):
        under = linalg.norm_is_under(gram, limit)
        return under, linalg.invert(gram), linalg.correlate(gram, count, normals)

    under, (inverse, regular), _ = assert_alike(kernels, grams, counts, rows[:, 0] + 1, limits)
    assert (under == (norms < limits)).all()
    assert regular.tolist() == [False, False] + [True] * 58
    np.testing.assert_allclose(inverse[2:], np.linalg.inv(grams[2:]), atol=1e-4)


@pytest.mark.parametrize(("arms", "units"), [(2, 30), (4, 7)])
def test_work_on_units(arms, units):
    def kernels(columns, means, variances, uniforms):
        chances = gaussian.best_probabilities(means, variances)
        assigned = choose_arms(chances, uniforms, 1)
        twice = linalg.weighted_grams(columns, jax.numpy.tile(assigned, (2, 1)))
        return chances, assigned, linalg.weighted_grams(columns, assigned), twice

    columns, means = RANDOM.normal(size=(9, 5, units)), RANDOM.normal(size=(9, arms, units))
    means[0, 0, 0] = np.nan
    inputs = (columns, means, np.exp(RANDOM.normal(size=means.shape)), RANDOM.random((9, units)))
    _, assigned, (_, grams), _ = assert_alike(kernels, *inputs)
    assert np.isnan(assigned[0, :, 0]).any()
    expected = np.einsum("rkn,rin,rjn->rkij", assigned, columns, columns)
    np.testing.assert_allclose(grams[1:], expected[1:], atol=1e-4)


def test_the_random_numbers_are_the_same():
    def kernels(secret):
        draws = Draws(secret, jax.numpy.int32(3))
        return draws.uniform(Stream.ARMS, 7), draws.chi_square(jax.numpy.array([0.0, 1, 2, 50]))

    assert_alike(kernels, run_keys(0, np.arange(3000)))


def test_whole_runs_end_alike():
    design = SIGNAL.replace({"stop.k": 0.05}, max_batches=4)
    cpu, gpu = on_both(js.run, design, run_keys(0, np.arange(64)))
    assert len(set(cpu.stop_batch)) > 1
    assert (cpu.stop_batch == gpu.stop_batch).all()
    np.testing.assert_allclose(gpu.coefficients, cpu.coefficients, atol=1e-4)
    np.testing.assert_allclose(gpu.experiment_regret, cpu.experiment_regret, rtol=1e-4)
    assert (gpu.status != js.Status.NON_FINITE).all()
