"""The large-batch limit against real units, closed forms and an independent NumPy simulation."""

import jax
import numpy as np
import pytest

import jaxstop as js
from experiments.designs import EMAIL, SIGNAL
from jaxstop.core.step.limit import limit_notices
from tests.helpers import assert_within_error

LIMIT = SIGNAL.replace({"problem.large_batch": True})
KEY = jax.random.key(0)


def test_signal_stops_and_costs_as_real_units_do():
    summary = js.simulate(LIMIT, 20_000).summary()
    assert summary["stop_batch"].mean == pytest.approx(5.308, rel=0.01)  # From NumPy, ± 0.007.
    assert_within_error(summary["regret"], 0.01220, 0.00012)


@pytest.mark.parametrize("size", [333.3, 1e6])
def test_estimates_and_their_errors_follow_the_closed_form_at_any_size(size, compilations):
    js.simulate(LIMIT, 4000)
    compilations.clear()
    even = LIMIT.replace({"policy.clip": 0.5, "stop.k": 1e-12, "problem.sigma": 2}, batch_size=size)
    runs = js.simulate(even, 4000)
    assert not compilations
    np.testing.assert_allclose(runs.counts.sum(1), 30 * size, rtol=1e-5)
    variances = 4 * np.array([1, 3, 3]) / (15 * size)
    errors = (runs.coefficients - runs.beta) ** 2 / variances
    for term in range(3):
        assert_within_error(js.Figure.of(errors[:, 1, term]), 1)
    np.testing.assert_allclose((runs.standard_errors**2).mean((0, 1)), variances, rtol=0.003)


@pytest.mark.slow
def test_a_prior_drift_delay_groups_0_1_rewards_and_a_policy_with_state_together():
    rows, beta = [[1, 0]] * 30 + [[1, 1]] * 10, [[0.3, 0], [0.31, -0.04]]
    problem = js.Problem(beta, contexts=rows, noise="bernoulli", prior=0.02, drift=0.005)
    design = js.Design(js.EXP3(0.002), js.ExpectedRegret(0.002), 400, 12, problem, delay=1)
    exact = js.simulate(design, 20_000).summary()
    limit = js.simulate(design.replace({"problem.large_batch": True}), 20_000).summary()
    for name in ("stop_batch", "regret", "experiment_regret"):
        assert_within_error(limit[name], *exact[name])


def test_a_traces_rewards_give_the_runs_own_fit():
    out = js.run(LIMIT.replace(max_batches=3, batch_size=[80, 90.5, 100]), KEY, trace=True)
    x, units, rewards = (np.asarray(part, float) for part in out.trace[:3])
    np.testing.assert_allclose(units.sum((1, 2)), [80, 90.5, 100], rtol=1e-5)
    grams, scores = np.einsum("tnk,tni,tnj->kij", units, x, x), np.einsum("tnk,tni->ki", rewards, x)
    fit = np.linalg.solve(grams, scores[..., None])[..., 0]
    np.testing.assert_allclose(out.coefficients, fit, atol=1e-4)


@pytest.mark.parametrize("terms", [2, 3, 6, 12])
def test_nodes_are_possible_contexts_with_the_exact_second_moments(terms):
    random = np.random.default_rng(terms)
    table = np.c_[np.ones(5000), random.lognormal(size=(5000, terms - 1))]
    table[:, -1] = (random.random(5000) < 0.002) if terms > 2 else table[:, -1]
    for contexts, moments in [
        ("uniform", np.diag([1] + [1 / 3] * (terms - 1))),
        ("gaussian", np.eye(terms)),
        (table, table.T @ table / 5000),
    ]:
        problem = js.Problem(np.zeros((2, terms)), contexts=contexts, large_batch=True)
        columns, shares = problem.nodes()
        np.testing.assert_allclose((columns * shares) @ columns.T, moments, atol=1e-7)
        assert (shares > 0).all()
        assert len(shares) <= 1024
    assert {tuple(row) for row in columns.T} <= {tuple(row) for row in table}


@pytest.mark.parametrize(
    ("design", "changes", "codes"),
    [
        (LIMIT, {}, []),
        (LIMIT, {"batch_size": 20}, ["few_units_for_limit"]),
        (LIMIT, {"batch_size": 20, "policy.warm_up": 5, "stop.min_batches": 5}, []),
        (LIMIT, {"policy": js.UniformPolicy(shares=[9, 1])}, ["few_units_for_limit"]),
        (SIGNAL, {"batch_size": 20}, []),
        (EMAIL, {"problem.large_batch": True}, []),
        (EMAIL, {"problem.large_batch": True, "batch_size": 400}, ["few_events_for_limit"]),
    ],
)
def test_too_few_units_or_events_are_noticed(design, changes, codes):
    assert [notice.code for notice in limit_notices(design.replace(changes))] == codes


class Sampler(js.Policy):
    def probabilities(self, contexts, fit, batch, *, key):
        return jax.random.dirichlet(key, np.ones(2), (len(contexts),))


class Unweighted(js.Rule):
    contexts_needed = 10


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"problem.noise": "student_t"}, "large_batch needs gaussian or bernoulli"),
        ({"problem.large_batch": 1}, "true or false"),
        ({"policy": Sampler()}, "Sampler takes a key"),
        ({"stop": Unweighted()}, "Unweighted must weigh"),
        ({"batch_size": 0.5}, "at least 1"),
        ({"batch_size": [50, 60]}, "has 2 values for"),
        ({"batch_size": 50.5, "problem.large_batch": False}, "whole number"),
    ],
)
def test_what_the_limit_cannot_do_is_refused_by_name(changes, message):
    with pytest.raises(js.InputError, match=message):
        LIMIT.replace(changes)


def test_a_sweep_over_batch_sizes_gives_what_simulate_gives():
    swept = js.sweep(LIMIT, {"batch_size": [20, 137.5]}, runs=200)
    alone = js.simulate(LIMIT.replace(batch_size=137.5), 200).summary()
    assert swept.to_frame().cost[1] == pytest.approx(alone["cost"].mean, rel=1e-3)
    assert any("large-batch limit needs" in warning for warning in swept.warnings)
