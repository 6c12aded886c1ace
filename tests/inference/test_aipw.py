"""aipw and the average effects."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxstop as js
from tests.helpers import assert_within_error
from tests.inference.bandits import bandit_log, drawn_log, given_only, scores_by_numpy, unlogged

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def effect_of(log):
    return js.analyze(log).effects[0]


def figures(log):
    """All that aipw says of a log, as numbers."""
    result = js.analyze(log)
    contrasts = result.inference.to_frame()[["estimate", "se", "lower", "p_value"]]
    return np.concatenate([result.effects[0][2:9], contrasts.to_numpy().ravel(), result.gain])


def rising(x, batch):
    return 0.15 * batch, 0.15 * batch + 0.2 + 0.5 * x[:, 1]


def test_the_sequence_is_tightest_after_ten_first_batches():
    effect = effect_of(bandit_log(0))
    assert (effect.upper - effect.estimate) / effect.se == pytest.approx(3.035, abs=1e-3)


def test_one_batch_without_contexts_is_the_difference_in_means():
    log = unlogged(drawn_log(lambda x, t: (0.85, 0.15), lambda x, t, a: 5 + 3 * a, 800, terms=1))
    found, (a, b) = effect_of(log), (log.rewards[log.arms == arm] for arm in (0, 1))
    assert found.estimate == pytest.approx(b.mean() - a.mean())
    assert found.se == pytest.approx(np.hypot(stats.sem(a), stats.sem(b)), rel=0.03)
    assert found.lift == pytest.approx(b.mean() / a.mean() - 1)
    # Fieller's ends are the ratios whose own test is just on the boundary.
    for ratio in (1 + found.lift_lower, 1 + found.lift_upper):
        z = (b.mean() - ratio * a.mean()) / np.hypot(stats.sem(b), ratio * stats.sem(a))
        assert abs(z) == pytest.approx((found.upper - found.estimate) / found.se, rel=0.03)


@pytest.mark.parametrize("clustered", [False, True])
def test_contrasts_are_the_weighted_regression_of_the_scores(clustered):
    log, options = bandit_log(1, rising, size=400), {"cov_type": "HC1"}
    if clustered:
        log = dataclasses.replace(log, units=np.random.default_rng(0).integers(900, size=log.rows))
        options = {"cov_type": "cluster", "cov_kwds": {"groups": log.units}}
    differences = scores_by_numpy(log) @ [-1, 1]
    weights = np.repeat((1 / log.probabilities).sum(1).reshape(10, -1).mean(1) ** -0.5, 400)
    fit = sm.WLS(differences, log.contexts, weights).fit(**options)
    found = js.infer(log, "aipw").to_frame()
    # The predictions differ by a light ridge, and by their levels.
    np.testing.assert_allclose(found.estimate, fit.params, atol=0.1 * fit.bse.min())
    np.testing.assert_allclose(found.se, fit.bse, rtol=0.02)
    mean = sm.WLS(differences, log.contexts[:, :1], weights).fit(**options)
    assert effect_of(log).estimate == pytest.approx(mean.params[0], abs=0.1 * mean.bse[0])
    assert effect_of(log).se == pytest.approx(mean.bse[0], rel=0.02)


@pytest.mark.slow
def test_it_covers_under_drift_and_curvature_with_estimated_propensities():
    problem = js.Problem(np.zeros((2, 2)), drift=0.3, curvature=[0, 2])
    design, runs = js.Design(js.Thompson(clip=0.1), js.Fixed(), 100, 6, problem), 600
    found = js.calibrate(design, js.AIPW(estimate_probabilities=True), runs).summary()
    # At a true 0.95, this fails about once in a thousand.
    assert abs(found["effects_fixed_coverage"].mean - 0.95) < 3.3 * np.sqrt(0.95 * 0.05 / runs)
    assert found["effects_coverage"].mean >= 0.95 > 0.7 > found["wald_coverage"].mean


def test_single_units_as_batches_do_not_tilt_the_average_to_where_arms_overlap():
    def chances(x, batch):
        return np.where(x[:, 1] > 0, 0.5, 0.9), np.where(x[:, 1] > 0, 0.5, 0.1)

    logs = (drawn_log(chances, lambda x, t, a: 2 * a * x[:, 1], 1, seed) for seed in range(30))
    # Weights from each unit's own chances would give 0.25.
    assert_within_error(js.Figure.of([effect_of(log).estimate for log in logs]), 0)


@given(st.integers(0, 1000), st.sampled_from([3, 50]), st.booleans())
def test_row_order_and_the_scales_do_not_matter(seed, size, estimated):
    log = drawn_log(lambda x, t: (0.4, 0.6), lambda x, t, a: a * x[:, 1], size, seed).first(
        150 // size
    )
    log = unlogged(log) if estimated else log
    shuffled = log.taking(np.lexsort((np.random.default_rng(seed).random(150), log.batches)))
    np.testing.assert_allclose(figures(shuffled), figures(log), rtol=1e-6, atol=1e-9)
    contexts = log.contexts * [1, 1e3] + [0, 2e3]
    moved = dataclasses.replace(log, rewards=log.rewards + 1e8, contexts=contexts)
    assert effect_of(moved)[2:7] == pytest.approx(effect_of(log)[2:7], abs=1e-5)


@pytest.mark.parametrize("size", [7, 100])
def test_the_path_is_what_each_look_showed(size):
    log = bandit_log(2, rising, batches=700 // size, size=size)
    log = dataclasses.replace(log, units=np.arange(700) % 300)
    path = js.analyze(log).effects_by_batch["b"]
    for look in (200 // size, 500 // size):
        then = effect_of(log.first(look))
        assert [part[look - 1] for part in path] == pytest.approx(then[2:6])


def test_a_log_of_thousands_of_batches_agrees_with_its_start():
    sizes = np.resize([2, 1, 3], 2400)
    random, rows = np.random.default_rng(0), sizes.sum()
    contexts = np.column_stack([np.ones(rows), random.normal(size=rows)])
    columns = random.integers(2, size=rows), random.normal(size=rows), np.arange(2400).repeat(sizes)
    log = js.Log.from_arrays(contexts, *columns).replace(probabilities=np.full((rows, 2), 0.5))
    path = js.analyze(log).effects_by_batch["1"]
    assert [part[499] for part in path] == pytest.approx(effect_of(log.first(500))[2:6])


def test_huge_rewards_only_scale_the_gain():
    log = bandit_log(2, rising)
    huge = js.analyze(log.replace(rewards=1e60 * log.rewards)).gain
    assert np.divide(huge, 1e60) == pytest.approx(js.analyze(log).gain)


@pytest.mark.parametrize("prepare", [lambda log: log, unlogged])
def test_totals_give_what_their_units_give(prepare):
    random = np.random.default_rng(0)
    cells = np.array(list(np.ndindex(5, 2, 2, 2)))
    batches, segment, arms, rewards = cells.T
    counts = random.integers(20, 60, 40) + 300 * (1 - rewards) + 40 * rewards * (arms == segment)
    totals = js.Log.from_arrays(np.column_stack([np.ones(40), segment]), arms, rewards, batches)
    totals = prepare(dataclasses.replace(totals, probabilities=np.full((40, 2), 0.5)))
    units = totals.taking(np.repeat(np.arange(40), counts))
    totals = dataclasses.replace(totals, counts=counts * 1.0)
    np.testing.assert_allclose(figures(totals), figures(units), rtol=1e-7)
    found, expected = (
        [check.p_value for check in js.analyze(own).checks] for own in (totals, units)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.parametrize("prepare", [lambda log: log, given_only, unlogged])
@pytest.mark.parametrize("size", [100, 5])
def test_an_arm_that_was_closed_is_compared_over_the_other_batches(prepare, size):
    def chances(x, batch):
        late = batch * size >= 300
        return 0.5, 0.5 * ~late, 0.5 * late

    log = prepare(drawn_log(chances, lambda x, t, a: t * size / 100 + 0.5 * (a == 2), size))
    result = js.analyze(log)
    for effect, truth in zip(result.effects, (0, 0.5), strict=True):
        assert effect.lower < truth < effect.upper < effect.lower + 1.2
    assert size < 100 or [effect.batches for effect in result.effects] == [3, 5]
    assert not any("identified" in warning or "match" in warning for warning in result.warnings)
    if size == 100:
        never_met = js.analyze(log, baseline="b")
        assert np.isnan(never_met.effects[1].estimate)
        assert "'c' against 'b' is not identified: no batch had both" in str(never_met.warnings)


@pytest.mark.parametrize("prepare", [lambda log: log, unlogged])
@pytest.mark.parametrize("size", [100, 1])
def test_an_arm_that_some_contexts_never_get_has_no_interval(prepare, size):
    def chances(x, batch):
        return np.where(x[:, 1] > 0.5, 1, 0.5), np.where(x[:, 1] > 0.5, 0, 0.5)

    log = drawn_log(chances, lambda x, t, a: a * x[:, 1], size)
    result = js.analyze(prepare(log))
    assert np.isinf([result.effects[0].upper, result.inference.contrasts[0].upper]).all()
    first_rows = ", ".join(map(str, np.flatnonzero(log.contexts[:, 1] > 0.5)[1:3] + 1))
    assert first_rows in result.warnings[0]
    assert "not identified there" in result.warnings[0]


@pytest.mark.parametrize("prepare", [lambda log: log, unlogged])
def test_a_deterministic_policy_is_judged_by_its_random_start(prepare):
    def chances(x, batch):
        second = np.where(batch == 0, 0.5, x[:, 1] > 0)
        return 1 - second, second

    log = prepare(drawn_log(chances, lambda x, t, a: 3 * x[:, 1] ** 3))
    result = js.analyze(log)
    assert result.effects[0].batches == 1
    assert result.effects[0].lower < 0 < result.effects[0].upper
    assert "rest on the 1 of 8 batches" in str(result.warnings)


@pytest.mark.parametrize("prepare", [lambda log: log, given_only])
@pytest.mark.parametrize(("value", "word"), [(0, "0"), (1.5, "above 1"), (np.nan, "missing")])
def test_a_bad_probability_is_named_and_spares_the_other_arms(prepare, value, word):
    log = prepare(drawn_log(lambda x, t: (0.4, 0.3, 0.3), lambda x, t, a: 0))
    row = np.flatnonzero(log.arms == 2)[40]
    log.probabilities[row, 2] = value
    log = dataclasses.replace(log, row_numbers=np.arange(log.rows) + 2)
    result = js.analyze(log)
    assert f"arm 'c' is {word} in row {row + 2}," in result.warnings[0]
    assert [np.isfinite(effect.upper) for effect in result.effects] == [True, False]
    assert result.to_dict()["probabilities"] == "logged"


def test_rare_outcomes_give_no_false_precision():
    arms = (np.arange(2000) % 10 == 0) * 1
    log = js.Log.from_arrays(np.ones((2000, 1)), arms, np.zeros(2000), np.arange(2000) // 500)
    # No success among b's 200 units fits a rate of 1% well.
    assert effect_of(log).upper > 0.01
    log.rewards[np.flatnonzero(arms == 0)[::100]] = 1
    assert effect_of(dataclasses.replace(log)).fixed_upper > 0
    few_purchases = dataclasses.replace(log, rewards=log.rewards * (np.arange(2000) < 500) * 9.5)
    assert np.isinf(effect_of(few_purchases).upper)
    assert "nearly all rewards are the same" in str(js.analyze(few_purchases).warnings)


def test_a_rare_level_gives_its_term_no_false_precision():
    log = drawn_log(lambda x, t: (0.5, 0.5), lambda x, t, a: 0)
    contexts = np.column_stack([np.ones(800), np.arange(800) % 130 == 0])
    common, rare = js.infer(dataclasses.replace(log, contexts=contexts), "aipw").contrasts
    assert np.isfinite(common.upper)
    assert np.isinf(rare.upper)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_gain_is_what_the_best_policy_adds(sign):
    def mean(x, batch, arms):
        return batch + arms * (2 + 4 * x[:, 1])

    logs = [drawn_log(lambda x, t: (0.5, 0.5), mean, seed=seed) for seed in range(100)]
    gains = [js.analyze(log, lower_is_better=sign < 0).gain for log in logs]
    # A quarter of the contexts favour the other arm, by 1 on average.
    assert_within_error(js.Figure.of([gain.estimate for gain in gains]), 0.25, 0.005)
    # It holds at every look, so at this one it should cover more than its level.
    assert np.mean([gain.lower < 0.25 < gain.upper for gain in gains]) >= 0.95
    assert np.median([gain.lower for gain in gains]) > 0


def test_coefficients_and_the_joint_test_find_each_arms_own_mean():
    log = drawn_log(lambda x, t: (0.3, 0.7), lambda x, t, a: 100 + a * x[:, 1])
    result = js.infer(log, contrasts="coefficients", joint=[[100, 0], [100, 1]])
    for found, truth in zip(result.contrasts, (100, 0, 100, 1), strict=True):
        assert found.lower < truth < found.upper < found.lower + 1
    assert result.joint_p_value > 0.05 > js.infer(log, joint=[[100, 0], [100, 0]]).joint_p_value


def test_a_context_is_named_by_its_category(command, tmp_path):
    log = drawn_log(lambda x, t: (0.5, 0.5), lambda x, t, a: a * (np.arange(800) % 3 == 2))
    frame = log.to_frame().assign(country=np.resize(["DE", "FR", "US"], 800))
    frame.to_csv(tmp_path / "log.csv", index=False)
    start = ["analyze", tmp_path / "log.csv", "--context", "country,x1", "--json"]
    points = ["--at", "country=DE,x1=0", "--at", "x1=0,country=US", "--at", "country=US"]
    found = pd.DataFrame(command(*start, *points)["contrasts"]).set_index("term").estimate
    assert found["at country=DE, x1=0"] == pytest.approx(found["intercept"])
    in_us = found["intercept"] + found["country[US]"]
    assert found["at country=US, x1=0"] == pytest.approx(in_us)
    assert found.iloc[-1] == pytest.approx(in_us + found["x1"] * frame.x1[2::3].mean())
    assert "Did you mean 'US'?" in command(*start, "--at", "country=USA", status=2)


@pytest.mark.parametrize("size", [64_000, 5000, 1])
def test_both_of_hillstroms_emails_clearly_bring_visits(shared, size):
    options = {"arm": "segment", "reward": "visit", "batch_size": size}
    result = js.analyze(js.read_log(shared / "data/hillstrom.csv", **options), baseline="No E-Mail")
    for effect, wald in zip(result.effects, result.wald.contrasts, strict=True):
        assert effect.p_value < 1e-6
        assert effect.upper - effect.lower <= 2.3 * (wald.upper - wald.lower)
        assert effect.estimate == pytest.approx(wald.estimate, abs=effect.se)


def test_people_with_many_rows_are_not_taken_for_a_lack_of_overlap():
    for seed in range(10):
        people = drawn_log(lambda x, t: (0.5, 0.5), lambda x, t, a: 0, 20, seed, terms=3).first(3)
        people = dataclasses.replace(unlogged(people), units=np.arange(60))
        visits = people.taking(np.repeat(np.arange(60), 60))
        assert "identified" not in str(js.analyze(visits).warnings)
        assert 0.2 < effect_of(visits).se < 0.5


def test_a_logged_certainty_rules_out_the_other_arms():
    def chances(x, batch):
        return np.where(np.abs(x[:, 1]) < 0.1, [[1], [0], [0]], 1 / 3)

    result = js.analyze(given_only(drawn_log(chances, lambda x, t, a: 0)))
    assert np.isnan(result.effects[0].estimate)
    assert "not identified there" in str(result.warnings)


@pytest.mark.parametrize("labels", [("DE", "US"), (0, 1)])
def test_a_category_that_never_got_an_arm_leaves_only_that_effect_unidentified(labels):
    def chances(x, batch):
        return np.where(x[:, 1] > 0.5, [[0.5], [0.5], [0]], 1 / 3)

    log = drawn_log(chances, lambda x, t, a: 2.0 * (x[:, 1] > 0.5))
    frame = log.to_frame().assign(market=np.where(log.contexts[:, 1] > 0.5, *labels[::-1]))
    result = js.analyze(js.read_log(frame, context="market"))
    assert [np.isfinite(effect.upper) for effect in result.effects] == [True, False]
    assert "arm 'c' was never given at the contexts in rows" in str(result.warnings)
