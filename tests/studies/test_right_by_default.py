"""Designs on which a shortcut, or single precision, would give a wrong number."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxstop as js
from experiments.designs import SIGNAL
from jaxstop.inference.truncated.gibbs import draw_on_intervals
from tests.helpers import assert_within_error


def after_ones(x):
    return jnp.column_stack([jnp.ones(len(x)), x])


@pytest.mark.slow
def test_arms_that_tie_on_average_tie_under_a_users_contexts_too():
    def contexts(key, n):
        return after_ones(jax.random.uniform(key, (n,), minval=-1))

    problem = js.Problem([[0, 0], [0, 0.5]], contexts=contexts)
    design = js.Design(js.UniformPolicy(), js.Superiority(0.975), 400, 1, problem)
    tied = js.simulate(design, 4000)
    assert tied.power.mean == 0
    assert_within_error(tied.false_winner, 0.05, 0.002)
    assert js.simulate(design.replace({"problem.beta.1.0": 0.02}), 4000).power.mean > 0.025


def walking(key, n):
    return after_ones(jax.random.normal(key, (n,)).cumsum() / n**0.5)


def one_spread_a_batch(key, n):
    shared, own = jax.random.split(key)
    return after_ones(jnp.exp(jax.random.normal(shared)) * jax.random.normal(own, (n,)))


def stratified(key, n):
    return after_ones((jnp.arange(n) + jax.random.uniform(key, (n,))) / n)


@pytest.mark.parametrize("contexts", [walking, one_spread_a_batch, stratified])
def test_the_limit_refuses_contexts_that_are_not_independent(contexts):
    with pytest.raises(js.InputError, match="independent from unit to unit"):
        js.Problem(np.zeros((2, 2)), contexts=contexts, large_batch=True)


@pytest.mark.parametrize(
    "draw", [jax.random.cauchy, lambda key, shape: jax.random.bernoulli(key, 0.002, shape)]
)
def test_the_limit_takes_heavy_tails_and_rare_values(draw):
    def contexts(key, n):
        return after_ones(draw(key, (n,)))

    assert js.Problem(np.zeros((2, 2)), contexts=contexts, large_batch=True).large_batch


def test_a_mean_of_millions_of_standard_errors_changes_nothing():
    problem = js.Problem([[100], [100 + 8e-5]], large_batch=True)
    design = js.Design(
        js.UniformPolicy(), js.Superiority(0.975, min_batches=400), 10**7, 400, problem
    )
    assert_within_error(js.simulate(design, 2000).power, stats.norm.sf(1.96 - 8e-5 * 1e9**0.5))


def test_a_probability_next_to_one_keeps_its_boundary():
    rule, problem = js.Superiority(1 - 1.9e-8, sigma=1.0), js.Problem([[0.0], [0.3]])
    design = js.Design(js.UniformPolicy(), rule, 1200, 1, problem)
    power = stats.norm.sf(stats.norm.isf(1.9e-8) - 0.3 * 300**0.5)
    assert_within_error(js.simulate(design, 10_000).power, power)
    swept = js.sweep(design, {"stop.probability": [0.9, 1 - 1.9e-8]}, 10_000).to_frame()
    assert_within_error(js.Figure(swept.power[1], swept.power_se[1]), power)
    assert swept.false_winner_upper[1] == pytest.approx(1 - 0.05 ** (1 / 10_000))
    with pytest.raises(js.InputError, match="too near 1"):
        js.run(design, jax.random.key(0))


@pytest.mark.slow
def test_the_smooth_cost_of_stopping_is_near_the_hard_rules_by_default():
    design = js.Design(js.UniformPolicy(), js.Superiority(0.99), 100, 5, js.Problem([[0], [0]]))
    smooth = js.smooth_cost(design, jax.random.key(0), 20_000, objective=lambda at: at.batch < 5)
    assert_within_error(js.Figure.of(js.simulate(design, 20_000).stop_batch < 5), smooth, 0.0017)


def test_a_tables_effects_cannot_be_set_apart_from_its_rewards():
    trial = js.Trial.from_log(js.simulate_log(SIGNAL))
    for changes in ({"beta.1.0": 0.5}, {"rewards": 2 * trial.rewards}):
        with pytest.raises(js.InputError, match="the fit to its table"):
            trial.replace(changes)


def test_true_and_false_may_stand_beside_numbers():
    features = pd.DataFrame({"weight": [70.5, 80, 65, 90], "gene": [True, False, False, True]})
    trial = js.Trial.from_labels(features, ["low", "high", "low", "high"])
    assert trial.contexts[:, 2].tolist() == [1, 0, 0, 1]


def test_a_problem_with_an_environments_methods_is_refused():
    class Tiring(js.Problem):
        def initial_state(self, arms, terms):
            return 0.0

    class Skewed(js.Problem):
        def rewards(self, key, contexts, state):
            return jax.random.exponential(key, (len(contexts), 2))

    with pytest.raises(js.InputError, match="a problem never calls 'rewards'"):
        Skewed([[0], [1]])
    with pytest.raises(js.InputError, match="subclass Environment"):
        Tiring([[0], [1]])


@pytest.mark.slow
def test_strict_promotion_changes_nothing():
    design, key = (
        js.Design(js.Thompson(), js.Fixed(), 20, 2, js.Problem([[0], [1]]), 1),
        jax.random.key(0),
    )
    with jax.numpy_dtype_promotion("strict"):
        assert js.run(design, key).samples == 40
        assert js.step(design, js.init(design, key))[0].fit.counts.sum() == 20 * jnp.ones(())
        assert np.isfinite(js.smooth_cost(design, key, 2))


def test_the_posteriors_far_tail_and_large_means_in_single_precision():
    edges, allowed = jnp.array([-1e3, 0, 15, 1e3]), jnp.array([False, False, True])
    median = draw_on_intervals(jnp.array([0.5, 0.5]), edges, allowed)
    assert median == pytest.approx(stats.truncnorm(15, np.inf).median(), abs=1e-3)
    rewards = 1e6 + np.random.default_rng(0).normal(size=3000)
    log = js.Log.from_arrays(
        np.ones((3000, 1)), np.arange(3000) % 2, rewards, np.arange(3000) // 1000
    )
    with pytest.raises(js.InputError, match="enable_x64"):
        js.Truncated().posterior(log, js.Design(js.UniformPolicy(), js.Threshold(0.0008), 1000, 30))


ON_A_MESH = """
import jax, numpy as np, jaxstop as js
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 2)
problem = js.Problem([[0, 0], [0, 0.3]])
design = js.Design(js.Thompson(clip=0.1), js.Threshold(0.1), 20, 6, problem, unit_cost=1e-5)
mesh, spec = jax.make_mesh((2,), ("runs",)), jax.sharding.PartitionSpec("runs")
keys = jax.random.split(jax.random.key(0), 4)
spread = jax.device_put(keys, jax.sharding.NamedSharding(mesh, spec))

def results(key):
    state = js.init(design, key)
    state, _ = jax.lax.scan(lambda own, _: (js.step(design, own)[0], None), state, length=2)
    return js.run(design, key).stop_batch, state.fit.coefficients, js.smooth_cost(design, key, 4)

def cost(k, keys):
    return jax.vmap(lambda key: js.smooth_cost(design.replace({"stop.k": k}), key, 4))(keys).mean()

each, slope = jax.jit(jax.vmap(results)), jax.jit(jax.grad(cost))
by_shard = jax.jit(jax.shard_map(each, mesh=mesh, in_specs=spec, out_specs=spec))
found = each(spread), by_shard(spread), slope(0.1, spread)
for pair in zip(*map(jax.tree.leaves, (found, (each(keys), each(keys), slope(0.1, keys))))):
    np.testing.assert_allclose(*pair, rtol=1e-3, atol=1e-6)
"""


@pytest.mark.slow
def test_keys_on_a_mesh_give_what_one_device_gives():
    done = subprocess.run([sys.executable, "-c", ON_A_MESH], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
