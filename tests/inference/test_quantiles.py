"""Quantiles that JAX lacks, against SciPy."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxstop.inference.truncated.gibbs import draw_on_intervals
from jaxstop.maths.student import upper_quantile


@pytest.mark.parametrize(("double", "tolerance"), [(True, 1e-11), (False, 1e-5)])
def test_students_quantile_matches_scipy(double, tolerance):
    freedom, quantile = np.append(np.geomspace(1, 1e6, 200), np.inf), jax.jit(upper_quantile)
    for tail in (0.25, 0.025, 1e-6, 1e-12):
        with jax.enable_x64(double):
            found = np.asarray(quantile(tail, freedom))
        np.testing.assert_allclose(found, stats.t.isf(tail, freedom), tolerance)


@pytest.mark.parametrize(("low", "high"), [(0.5, 2), (9, 9.5), (-45, -40)])
def test_draws_in_far_tails_match_scipy(low, high):
    edges = np.sort([low, high, 0.0])
    uniforms = np.random.default_rng(0).random((4000, 2))
    with jax.enable_x64():
        draw = jax.jit(jax.vmap(draw_on_intervals, (0, None, None)))
        values = np.asarray(draw(uniforms, edges, edges[:-1] == low))
    assert stats.kstest(values, stats.truncnorm(low, high).cdf).pvalue > 1e-4
