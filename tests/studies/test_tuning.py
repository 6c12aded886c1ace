import json
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstop as js
from experiments.designs import NULL_THOMPSON, SIGNAL
from jaxstop.studies.tune.objectives import as_objective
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
    assert result.plot().axes[2].get_xlabel() == "multiple of stop.layers"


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
    ],
)
def test_what_has_no_gradient_is_refused(path, message):
    with pytest.raises(js.InputError, match=message):
        js.tune(SIGNAL, path)
