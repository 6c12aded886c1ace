import json
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxstop as js
from experiments.designs import NULL_THOMPSON, SIGNAL
from experiments.worst_case import GAP, minimax, poor_start
from jaxstop.studies.tune.objectives import as_objective
from jaxstop.studies.tune.worst_case import Adversary, worst_case_knots
from tests.helpers import assert_within_error, write_design

LIGHT = {"steps": 100, "runs": 4000}


@pytest.mark.parametrize("start", [0.0005, 0.2])
def test_k_reaches_the_range_within_one_percent_of_the_best(start):
    result = js.tune(SIGNAL.replace({"stop.k": start}), "stop.k", **LIGHT)
    assert 0.0123 <= result.parameters["stop.k"] <= 0.0149  # From an independent NumPy grid.
    assert_within_error(result.cost, 0.0157, 0.0002)
    assert_within_error(result.best_fixed_cost, 0.0154, 0.0002)
    assert result.best_fixed_batches in (7, 8, 9)
    assert not result.warnings


def test_the_command_saves_a_design_that_costs_what_it_reports(command, tmp_path):
    options = ["--param", "stop.k", "--steps", 10, "--runs", 1000, "--out", tmp_path / "out"]
    result = command("tune", write_design(tmp_path), *options, "--json")
    tuned = js.load_design(tmp_path / "out/tuned.toml")
    assert tuned.stop.k == result["parameters"]["stop.k"] != 0.02
    cost = js.simulate(tuned, 1000).cost.mean()
    assert result["cost"]["mean"] == pytest.approx(cost, rel=1e-4)
    assert (tmp_path / "out/tuning.png").stat().st_size > 10_000


@pytest.mark.slow
def test_a_sample_budget_is_spent_and_not_exceeded():
    result = js.tune(SIGNAL, "stop.k", js.SampleBudget(900), **LIGHT)
    assert result.figures["samples"].mean == pytest.approx(900, rel=0.02)
    assert result.best_fixed_batches == 9


def test_warns_at_the_horizon_and_where_the_objective_is_flat():
    free = SIGNAL.replace({"stop.k": 0.004}, unit_cost=1e-9)
    assert "reach the horizon" in js.tune(free, "stop.k", steps=10, runs=500).warnings[0]
    flat = js.tune(NULL_THOMPSON.replace(unit_cost=0), "stop.k", steps=10, runs=500)
    assert "flat in stop.k" in flat.warnings[0]


def test_objectives_against_hand_calculation():
    design, t = SIGNAL.replace(max_batches=3), np.array([[1.0, 2, 3]])
    at = js.IfStopped(t, 100 * t, 0.1 / t, 5 * t, 0.02 / t)
    bound, sampling = 2 * (2 * 1.5) ** 2 * 3 * at.variance / 0.1, 1e-3 * t
    planned = design.replace(stop=js.PredeterminedThreshold(1, k_prime=0.4))
    for own, objective, expected in [
        (design, js.Cost(0.01), 0.1 / t + sampling + 0.05 * t),
        (design, js.BoundCost(constants=[1.5, 2, 1]), bound + sampling),
        (design, js.BoundCost(constants=[1.5, 2, 1], summed=True), bound.cumsum(1) + sampling),
        (planned, js.BoundCost(0.01), 0.4 / t + sampling + 0.05 * t),
        (design.replace(batch_cost=0.2), js.Cost(), 0.1 / t + sampling + 0.2 * t),
        (design, js.RegretTarget(0.05), 100 * t),
        (design, lambda at: at.regret * at.batch, 0.1 + 0 * t),
    ]:
        np.testing.assert_allclose(as_objective(objective).cost(own, at), expected, rtol=1e-5)
    np.testing.assert_allclose(js.RegretTarget(0.05).usage(at), 2 / t)


class Layered(js.Threshold):
    """A small network of the batch number moves the threshold."""

    layers: Any = None

    def compare(self, progress):
        statistic, k = super().compare(progress)
        inner, outer = self.layers["inner"], self.layers["outer"]
        hidden = jnp.tanh(inner["weights"] * jnp.log(progress.batch) + inner["bias"])
        return statistic, k * jnp.exp(outer @ hidden)


@pytest.mark.slow
def test_a_pytree_is_tuned_whole_and_its_weights_change_sign():
    inner = {"weights": np.array([0.5, -0.2]), "bias": 1.0}
    layers = {"inner": inner, "outer": np.array([0.8, 0.8]), "version": 2}
    start = SIGNAL.replace(stop=Layered(0.04, layers=layers))
    result = js.tune(start, "stop.layers", **LIGHT)
    tuned = result.design.stop.layers
    assert jax.tree.map(np.shape, tuned) == jax.tree.map(np.shape, layers)
    assert tuned["inner"]["bias"] < 0
    assert result.cost.mean < 0.0157 + 4 * np.hypot(result.cost.se, 0.0002)  # The best plain k's.
    assert tuned["version"] == 2
    assert "stop.layers['version']" in result.warnings[0]
    assert json.loads(result.to_json())["parameters"]["stop.layers"]["inner.bias"] != 1
    assert "stop.layers = 6 numbers" in str(result)
    assert result.plot().axes[-1].get_xlabel() == "multiple of stop.layers"


@pytest.mark.slow
def test_a_trial_rule_and_the_shrinking_scale_are_tuned_under_delay():
    problem = js.Problem([[0], [0]], prior=[[0], [0.3]])
    rule, model = js.Superiority(0.999), js.Model(shrink=0.02)
    start = js.Design(js.UniformPolicy(), rule, 40, 12, problem, 1e-4, delay=1, model=model)
    result = js.tune(start, ["stop.probability", "model.shrink"], steps=40, runs_per_step=512)
    assert 0.5 < result.parameters["stop.probability"] < 0.99
    assert result.parameters["model.shrink"] > 0.04
    before, after = (js.simulate(own, 10_000).summary() for own in (start, result.design))
    assert result.cost == pytest.approx(after["cost"], rel=1e-4)
    assert result.cost.mean < 0.7 * before["cost"].mean


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("stop", "whole part.*stop.k"),
        ("stop.min_batches", "not a real number"),
        ("problem.sigma", "sweep over it"),
        (["stop.k", "policy.clip", "policy.clip.2"], "names no element|named twice"),
    ],
)
def test_what_has_no_gradient_is_refused(path, message):
    with pytest.raises(js.InputError, match=message):
        js.tune(SIGNAL, path)


@pytest.mark.parametrize(
    ("box", "message"),
    [
        ({}, "a range for each"),
        ({GAP: (0.2, 0.2)}, "is empty"),
        ({GAP: (0.3, 0)}, "is reversed"),
        ({GAP: (0, np.inf)}, "must be finite"),
        ({GAP: 0.3}, "a low and a high end"),
        ({"stop.k": (0.1, 1)}, "only the problem's numbers"),
        ({"policy.clip": (0, 0.1)}, "only the problem's numbers"),
        ({"problem.beta": (0, 1)}, "such as problem.beta.0.0"),
        ({"problem.sigma": (0, 1)}, "corner.*sigma must be above 0"),
    ],
)
def test_a_bad_box_is_refused(box, message):
    with pytest.raises(js.InputError, match=message):
        js.tune(SIGNAL, "stop.k", worst_case=box)


@pytest.mark.slow
def test_the_worst_case_finds_adusumillis_rule_in_a_box_that_is_far_too_wide():
    start, (_, gap, cost) = poor_start(8e-5, 1.0, 0.2), minimax(8e-5, 1.0)
    result = js.tune(start, "stop.height", worst_case={GAP: (-7, 20)}, steps=80, runs=16_000)
    assert result.cost.mean == pytest.approx(cost, abs=0.01 * cost + 4 * result.cost.se)
    assert abs(result.least_favourable[GAP]) == pytest.approx(gap, rel=0.25)
    assert_within_error(result.best_fixed_cost, cost * 0.92053 / 0.77549, 0.005 * cost)
    adversary = Adversary(worst_case_knots(start, {GAP: (-7, 20)}), 0)
    with_few_runs = adversary.search(result.design, js.Cost().completed(start), 20, 1)
    assert abs(with_few_runs.problem[GAP]) == pytest.approx(gap, rel=0.25)
    assert result.plot().axes[-1].get_xlabel() == GAP


ONE_BATCH = """batch_size = 40
max_batches = 1

[problem]
beta = [[0], [0.2]]

[policy]
kind = "uniform"

[stop]
kind = "fixed"

[cost]
unit = 1e-5
"""


@pytest.mark.slow
def test_the_command_tunes_the_size_of_a_fixed_experiment_for_the_worst_case(command, tmp_path):
    options = ["--param", "batch_size", "--worst-case", f"{GAP}=0:1", "--out", tmp_path / "out"]
    result = command("tune", write_design(tmp_path, ONE_BATCH), *options, "--json")
    # The worst regret is 2·max z·Φ(−z)/√N, at a gap of 2z/√N.
    z = 0.7518
    size = (z * stats.norm.sf(z) / 1e-5) ** (2 / 3)
    assert result["parameters"]["batch_size"] == pytest.approx(size, rel=0.15)
    assert result["least_favourable"][GAP] == pytest.approx(2 * z / np.sqrt(size), rel=0.25)
    for name in ("cost", "limit_cost"):
        assert_within_error(js.Figure(**result[name]), 3e-5 * size)
    assert result["large_batch"]
    assert not result["notices"]
    tuned = js.load_design(tmp_path / "out/tuned.toml")
    assert (tuned.batch_size, tuned.large_batch) == (result["parameters"]["batch_size"], False)
    assert (tmp_path / "out/worst_case.csv").read_text().count(GAP) == 25


class Tilted(js.Policy):
    """Its epsilon is no probability. Even shares are best, at 3."""

    epsilon: Any

    def probabilities(self, contexts, fit, batch):
        return jnp.tile(jax.nn.softmax(jnp.array([0.0, 3 - self.epsilon[1]])), (len(contexts), 1))


@pytest.mark.slow
def test_one_element_of_a_policys_setting_descends_in_the_limit():
    start = js.Design(Tilted([7, 0.8]), js.Fixed(), 60, 4, js.Problem([[0], [0.2]]), 1e-4)
    result = js.tune(start, "policy.epsilon.1", steps=200, runs=2000)
    assert result.design.policy.epsilon.tolist() == [7, pytest.approx(3, abs=0.3)]
    assert "descent ran in the large-batch limit" in str(result)
    assert not result.design.large_batch


@pytest.mark.slow
def test_a_greedy_policy_descends_on_real_units():
    start = js.Design(js.EpsilonGreedy(0.5), js.Fixed(), 60, 2, js.Problem([[0], [0.2]]), 1e-4)
    assert not js.tune(start, "policy.epsilon", steps=4, runs_per_step=8, runs=100).large_batch


@pytest.mark.slow
def test_warns_where_the_limit_and_real_units_disagree():
    problem = js.Problem([[0.01], [0.03]], noise="bernoulli", large_batch=True)
    start = js.Design(js.UniformPolicy(), js.ExpectedRegret(0.01), 10, 30, problem, 1e-4)
    codes = {notice.code for notice in js.tune(start, "stop.r", steps=4, runs=4000).warnings}
    assert codes >= {"limit_disagrees", "few_units_for_limit"}
