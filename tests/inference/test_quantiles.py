"""Quantiles that JAX lacks, against SciPy and NumPy."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxstop.inference.truncated.gibbs import draw_on_intervals
from jaxstop.maths.quantiles import quantiles
from jaxstop.maths.student import upper_quantile


@pytest.mark.parametrize(("double", "tolerance"), [(True, 1e-11), (False, 1e-5)])
def test_students_quantile_matches_scipy(double, tolerance):
    freedom, quantile = np.append(np.geomspace(1, 1e6, 200), np.inf), jax.jit(upper_quantile)
    for tail in (0.25, 0.025, 1e-6, 1e-12):
        with jax.enable_x64(double):
            found = np.asarray(quantile(tail, freedom))
        np.testing.assert_allclose(found, stats.t.isf(tail, freedom), tolerance)


@pytest.mark.parametrize("seed", range(3))
def test_bisected_quantiles_are_numpys_also_among_ties(seed):
    random = np.random.default_rng(seed)
    values = (random.normal(size=999) * 10.0 ** (4 * seed - 4)).round(2).astype(np.float32)
    shares = np.float32([0, 0.025, 0.5, random.random(), 0.975, 1])
    found = jax.jit(quantiles)(values, shares)
    np.testing.assert_allclose(found, np.quantile(values, shares), rtol=1e-4)
    assert np.isnan(jax.jit(quantiles)(np.append(values[1:], np.float32("nan")), shares)).all()


@pytest.mark.parametrize(("low", "high"), [(0.5, 2), (9, 9.5), (-45, -40)])
def test_draws_in_far_tails_match_scipy(low, high):
    edges = np.sort([low, high, 0.0])
    uniforms = np.random.default_rng(0).random((4000, 2))
    with jax.enable_x64():
        draw = jax.jit(jax.vmap(draw_on_intervals, (0, None, None)))
        values = np.asarray(draw(uniforms, edges, edges[:-1] == low))
    assert stats.kstest(values, stats.truncnorm(low, high).cdf).pvalue > 1e-4
