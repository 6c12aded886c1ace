"""Boundaries for a level, and plans for a level and a power."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import special
from statsmodels.stats.power import NormalIndPower, TTestIndPower
from statsmodels.stats.proportion import (
    proportion_effectsize,
    samplesize_proportions_2indep_onetail,
)

import jaxstop as js
from experiments.false_winners import thompson_winners
from experiments.planning import PLANS, equal_looks, integrated_boundary
from jaxstop.studies.plan.horizon import inflation
from jaxstop.studies.tune.level import with_equal_arms
from tests import metrics
from tests.helpers import assert_within_error


@pytest.mark.parametrize(("shape", "published"), [(0, 2.4532), (0.5, 2.0528)])
def test_six_looks_give_the_boundaries_of_gsdesign(command, tmp_path, shape, published):
    assert integrated_boundary(6, shape) == pytest.approx(published, abs=1e-3)
    js.save_design(equal_looks(6, shape), tmp_path / "design.toml")
    options = ["--param", "stop.probability", "--alpha", 0.05, "--save", tmp_path / "tuned.toml"]
    result = command("tune", tmp_path / "design.toml", *options, "--json")
    probability = js.load_design(tmp_path / "tuned.toml").stop.probability
    assert probability == result["parameters"]["stop.probability"]
    assert special.ndtri(probability) == pytest.approx(published, abs=0.03)
    assert_within_error(js.Figure(**result["false_winner"]), 0.05, 0.0007)
    assert not result["warnings"]


@pytest.mark.parametrize(("shape", "alpha"), [(0, 0.1), (0.25, 0.02)])
def test_other_looks_and_levels_match_numerical_integration(shape, alpha):
    tuning = js.tune(equal_looks(11, shape), "stop.probability", alpha=alpha)
    found = special.ndtri(tuning.design.stop.probability)
    assert found == pytest.approx(integrated_boundary(11, shape, alpha), abs=0.03)
    assert f"z = {found:.3f}" in str(tuning)
    assert tuning.plot().axes[0].get_ylabel() == "false-winner rate"


def test_a_rate_that_dropping_puts_out_of_reach_names_that_cause():
    design = equal_looks(6, 0.5).replace({"policy.drop_below": 0.2})
    with pytest.raises(js.InputError, match=r"lower policy\.drop_below"):
        js.tune(design, "stop.probability", alpha=0.05, runs=4000)


def test_equal_arms_keep_the_world_but_no_difference():
    problem = js.Problem([[1, 2], [3, 4]], [1, 2], prior=0.5, curvature=[0.1, 0.7], drift=0.2)
    equal = with_equal_arms(problem)
    assert (equal.beta.tolist(), equal.curvature.tolist()) == ([[1, 2], [1, 2]], [0.1, 0.1])
    assert (equal.prior, equal.drift, equal.sigma.tolist()) == (None, 0.2, [1, 2])


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"stop": js.Threshold(0.1)}, {"parameters": "stop.k"}, "names no winner"),
        ({}, {"power": 80}, "power must be below 1"),
        ({}, {"parameters": "policy.clip"}, "such as 'stop.probability'"),
        ({}, {"alpha": 5}, "alpha must be below 1"),
        ({}, {"runs": 100}, "give at least 400"),
        ({}, {"power": 0.8, "region": {"problem.beta.1.0": (0, 1)}}, "sets one number"),
        ({"problem.mean": lambda contexts, batch: contexts * np.ones((1, 2))}, {}, "by its beta"),
        ({"stop": js.GLR(0.1, 0.05)}, {"parameters": "stop.delta"}, "epsilon above 0"),
    ],
)
def test_bad_requests_for_a_level(changes, options, message):
    request = {"parameters": "stop.probability", "alpha": 0.05} | options
    with pytest.raises(js.InputError, match=message):
        js.tune(equal_looks(6, 0).replace(changes), **request)


def numpy_trials(design, means, sd, runs=40_000, share=0.5, margin=0):
    """Two arms, with a z test at each look: who wins, and the units used."""
    random, sizes = np.random.default_rng(5), design.sizes
    first = random.binomial(sizes, share, (runs, len(sizes)))
    counts, means = np.stack([first, sizes - first]), np.reshape(means, (2, 1, 1))
    sums = random.normal(counts * means, sd * counts**0.5) if sd else random.binomial(counts, means)
    counts = counts.cumsum(2)
    estimates = sums.cumsum(2) / counts
    spreads = estimates * (1 - estimates)
    pooled = (counts * spreads).sum(0) / counts.sum(0)  # For an arm that has not varied yet.
    variances = (sd**2 if sd else np.where(spreads > 0, spreads, pooled)) / counts
    scores = (estimates[1] - estimates[0] + margin) / np.sqrt(variances.sum(0))
    seen = sizes.cumsum() / sizes.sum()
    crossed = abs(scores) >= special.ndtri(design.stop.probability) * seen**-design.stop.shape
    stop = np.where(crossed.any(1), crossed.argmax(1), len(sizes) - 1)
    return (np.sign(scores) * crossed)[np.arange(runs), stop], sizes.cumsum()[stop]


def ordinary_size(means, sd):
    if sd:
        return 2 * TTestIndPower().solve_power(abs(means[1] - means[0]) / sd, None, 0.05, 0.8)
    return 2 * NormalIndPower().solve_power(abs(proportion_effectsize(*means)), None, 0.05, 0.8)


@pytest.mark.parametrize("name", ["3% and 3.6%", "50% and 60%", "means 10 and 11, sd 6"])
@pytest.mark.slow
def test_a_plan_keeps_its_level_and_power_and_saves_units(name):
    plan, sd = js.plan(**PLANS[name]), PLANS[name].get("sd")
    means = PLANS[name]["means" if sd else "rates"]
    winners, units = numpy_trials(plan.design, means, sd)
    false_winners = numpy_trials(plan.design, [means[0]] * 2, sd)[0] != 0
    assert 0.04 <= false_winners.mean() <= 0.057
    assert 0.79 <= np.mean(winners == 1) <= 0.88
    assert_within_error(plan.power, *js.Figure.of(winners == 1))
    assert_within_error(plan.false_winner, *js.Figure.of(false_winners))
    assert plan.max_batches >= 6
    assert units.mean() < 0.9 * plan.fixed_samples
    assert plan.fixed_samples == pytest.approx(ordinary_size(means, sd), rel=0.03)
    assert set(plan.design.sizes[:-1]) == {PLANS[name]["batch_size"]}
    assert plan.design.problem.beta[:, 0].tolist() == means
    assert not plan.warnings


@pytest.mark.slow
def test_a_plan_for_a_split_of_90_to_10():
    plan = js.plan([0.1, 0.13], batch_size=1600, split=[90, 10])
    assert 0.04 <= np.mean(numpy_trials(plan.design, [0.1, 0.1], None, share=0.9)[0] != 0) <= 0.056
    assert 0.79 <= np.mean(numpy_trials(plan.design, [0.1, 0.13], None, share=0.9)[0] == 1) <= 0.86
    new = samplesize_proportions_2indep_onetail(0.03, 0.1, 0.8, ratio=9)
    assert plan.fixed_samples == pytest.approx(10 * new, abs=2)


@pytest.mark.parametrize("sign", [1, pytest.param(-1, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_plan_with_a_margin_and_the_analysis_under_it(sign):
    plan = js.plan([0.2, 0.2], batch_size=800, margin=0.03, lower_is_better=sign < 0)

    def shown(new):
        return np.mean(numpy_trials(plan.design, [0.2, new], None, margin=sign * 0.03)[0] == sign)

    assert 0.044 <= shown(0.2 - sign * 0.03) <= 0.056
    assert 0.79 <= shown(0.2) <= 0.86
    blackwelder = (special.ndtri(0.95) + special.ndtri(0.8)) ** 2 * 2 * 0.2 * 0.8 / 0.03**2
    assert plan.fixed_samples == 2 * np.ceil(blackwelder)
    for events, winner, words in (
        (80, "new", "is not worse than"),
        (80 - sign * 40, None, "better by"),
    ):
        totals = pd.DataFrame({"batch": np.arange(10) // 2, "arm": ["old", "new"] * 5, "n": 400})
        log = js.read_log(totals.assign(reward=[80, events] * 5), count="n")
        analysis = js.analyze(log, plan.design, "aipw", baseline="old")
        assert (analysis.winner, words in analysis.headline[0]) == (winner, True)
        assert ("give everyone 'new'" in analysis.to_text()) == bool(winner)


@pytest.mark.slow
def test_a_thompson_plan_from_a_pilot_holds_its_level_on_skewed_revenue(command, tmp_path):
    random = np.random.default_rng(0)
    pd.DataFrame({"spend": metrics.orders(random, 20_000)}).to_csv(tmp_path / "pilot.csv")
    options = "--means 2.24,3.59 --sd 28.1 --batch-size 2000 --policy thompson --reward spend"
    command("plan", *options.split(), "--pilot", tmp_path / "pilot.csv", "--out", tmp_path)
    design = js.load_design(tmp_path / "design.toml")
    assert 0.03 < thompson_winners(design, random, 10_000).mean() < 0.06


@pytest.mark.slow
def test_with_few_events_the_level_also_holds_at_the_mean_rate():
    plan = js.plan([0.001, 0.05], batch_size=1000)
    with np.errstate(invalid="ignore"):  # Neither arm has had an event.
        winners = numpy_trials(plan.design, [0.0255] * 2, None)[0]
    assert np.mean(abs(winners) == 1) < 0.06
    assert "one batch" in plan.warnings[-1]


@pytest.mark.slow
def test_a_plan_keeps_its_level_under_drift_and_whichever_arms_are_tied():
    def false_winners(design, rates, drift=None):
        world = js.Problem(np.array(rates)[:, None], noise="bernoulli", drift=drift)
        return js.simulate(design.replace(problem=world), 10_000).false_winner.mean

    thompson = js.plan([0.10, 0.12], batch_size=1000, policy="thompson").design
    assert all(false_winners(thompson, [0.1, 0.1], drift) < 0.06 for drift in (0.005, 0.01))
    three = js.plan([0.1, 0.1, 0.13], batch_size=600).design
    assert false_winners(three, [0.1] * 3) < 0.04 < false_winners(three, [0.07, 0.13, 0.13]) < 0.06


@pytest.mark.slow
def test_under_a_split_the_level_holds_when_the_smallest_arm_is_tied():
    """The first arm is hopeless, so the range around its rate does not reach the best two."""
    options = {"split": [1, 8, 1], "shape": 0, "lower_is_better": True}
    design = js.plan([0.5, 0.08, 0.02], batch_size=300, **options).design
    tied = design.replace({"problem.beta": [[0.5], [0.05], [0.05]]})
    assert js.simulate(tied, 50_000, seed=5).false_winner.mean < 0.055


@pytest.mark.slow
def test_the_level_holds_where_a_margin_leaves_the_second_arm_few_events():
    design = js.plan([0.02, 0.014], margin=0.012, batch_size=2000).design
    for rate in (0.0125, 0.0132):
        with np.errstate(invalid="ignore", divide="ignore"):
            winners = numpy_trials(design, [rate, rate - 0.012], None, margin=0.012)[0]
        assert np.mean(winners == 1) < 0.056


@pytest.mark.slow
def test_a_plan_has_no_spare_units_where_theory_misjudges_its_power():
    assert 0.795 < js.plan([0.99, 0.999], batch_size=400, split=[9, 1]).power.mean < 0.84


def test_ordinary_sizes_and_inflation_match_references():
    planned = js.plan(means=[0, 1], sd=1, batch_size=100)
    assert planned.fixed_samples == 2 * np.ceil(ordinary_size([0, 1], 1) / 2)
    # Jennison and Turnbull's ratios for five looks, after Pocock and after O'Brien and Fleming.
    found = [inflation(5, shape, 0.05, 0.8) for shape in (0, 0.5)]
    assert found == pytest.approx([1.229, 1.028], abs=0.002)


@pytest.mark.slow
def test_a_saved_plan_runs_an_experiment_with_the_users_own_arm_names(command, tmp_path):
    design, log, units = (tmp_path / name for name in ("plan.toml", "log.csv", "units.csv"))
    options = ["--rates", "0.5,0.6", "--batch-size", 120, "--save", design, "--out", tmp_path]
    text = command("plan", *options)
    boundary = pd.read_csv(tmp_path / "boundary.csv")
    assert "ordinary test" in text
    assert all(f"{z:.3f}" in text for z in boundary.z)
    assert boundary.samples.iloc[-1] == js.load_design(design).sizes.sum()

    def write_log(batches):
        rewards = np.tile(np.r_[np.arange(60) < 20, np.arange(60) < 36], batches).astype(int)
        arms = np.tile(np.repeat(["old page", "new page"], 60), batches)
        labels = np.repeat(np.arange(batches) + 1, 120)
        pd.DataFrame({"batch": labels, "arm": arms, "reward": rewards}).to_csv(log, index=False)

    write_log(1)  # z is 3.0 after one batch, and 4.3 after two.
    assert boundary.z[0] > 3.1 < 4.2 > boundary.z[1]
    pd.DataFrame({"id": range(120)}).to_csv(units, index=False)
    command("assign", units, "--log", log, "--design", design, "--out", tmp_path / "next.csv")
    assert set(pd.read_csv(tmp_path / "next.csv").arm) == {"old page", "new page"}
    analyze = ["analyze", log, "--design", design, "--method", "wald", "--json"]
    assert command(*analyze)["stop_reason"] is None
    write_log(2)
    assert command(*analyze)["stop_reason"] == "superiority"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--rates 0.1,0.1", "equal.*smallest lead"),
        ("--rates 0.1,0.2,0.2", "two best rates are equal"),
        ("--rates 0.1,0.1,0.2 --lower-is-better", "two best rates are equal"),
        ("--rates 3,3.6", "write 3% as 0.03"),
        ("--rates 0,0.1", "above 0 and below 1"),
        ("--rates 3%,4%", "plain numbers"),
        ("--rates nan,0.1", "finite"),
        ("--rates 0.1", "two or more arms"),
        ("--rates 0.1,0.2 --sd 1", "leave sd out"),
        ("--rates 0.1,0.2 --means 1,2", "either rates"),
        ("--means 1,2", "need sd"),
        ("--means 1,2 --sd 0", "sd must be above 0"),
        ("--rates 0.1,0.2 --power 80", "power must be at most 0.999"),
        ("--rates 0.1,0.2 --alpha 0", "alpha must be at least 0.001"),
        ("--rates 0.1,0.2 --policy tomson", "Did you mean 'thompson'"),
        ("--means 2.24,3.59 --sd 31 --policy thompson", "give a pilot"),
        ("--rates 0.1,0.2 --cap 5", "--pilot"),
        ("--rates 0.1,0.2 --split 1", "one share for each"),
        ("--rates 0.1,0.2 --split 9,1 --policy thompson", "leave out the split"),
        ("--rates 0.2,0.1 --margin 0.1", "wider margin"),
        ("--rates 0.1,0.1 --margin 2", "difference of rates"),
        ("--rates 0.1,0.1,0.1 --margin 0.02", "two rates"),
        ("--rates 0.03,0.031", "batches of 1,100 or more.*difference of at least"),
        ("--rates 0.03,0.0300001", "units: plan for a difference of at least"),
    ],
)
def test_bad_plans_are_refused_before_anything_compiles(command, compilations, options, message):
    assert re.search(message, command("plan", "--batch-size", 100, *options.split(), status=2))
    assert not compilations
