"""Wald, BOLS and anytime, and calibrating a method."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from causaldata import thornton_hiv
from scipy import special, stats

import jaxstop as js
from experiments import drift
from experiments.designs import NULL_THOMPSON
from tests.helpers import assert_within_error, field_frame, random_log


def assert_agrees_with_statsmodels(source, frame, arm, reward, context, **options):
    log = js.read_log(source, arm=arm, reward=reward, context=context, **options)
    terms = pd.get_dummies(frame[context], drop_first=True) if context else frame[[]]
    terms = sm.add_constant(terms.astype(float))
    names = [n.replace("[", "_").removesuffix("]") for n in log.term_names[1:]]
    for robust in (False, True):
        result = js.infer(log, js.Wald(robust=robust), contrasts="coefficients").to_frame()
        for label, rows in frame.groupby(arm):
            model = sm.OLS(rows[reward].astype(float), terms.loc[rows.index, ["const", *names]])
            fit = model.fit(cov_type="HC1" if robust else "nonrobust")
            own = result[result.arm == (label if isinstance(label, str) else f"{label:g}")]
            expected = np.column_stack([fit.params, fit.conf_int(), fit.pvalues])
            found = own[["estimate", "lower", "upper", "p_value"]]
            np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-11)
    return log


def test_thornton_agrees_with_statsmodels():
    data = thornton_hiv.load_pandas().data
    complete = data.dropna(subset=["any", "got", "distvct", "age"])
    log = assert_agrees_with_statsmodels(
        data, complete, "any", "got", ["distvct", "age"], batch_size=500, drop_missing=True
    )
    assert log.dropped_rows == len(data) - len(complete) > 0


@pytest.mark.parametrize("reward", ["visit", "spend"])
def test_hillstrom_agrees_with_statsmodels(shared, reward):
    path, context = shared / "data/hillstrom.csv", ["recency", "history", "zip_code", "channel"]
    frame, context = pd.read_csv(path), [*context, "newbie", "history_segment"]
    assert_agrees_with_statsmodels(path, frame, "segment", reward, context, batch_size=5000)


def test_hillstrom_has_the_published_coefficients(shared, command):
    options = "--batch-size 5000 --arm segment --reward visit --context recency,mens,womens --json"
    result = command("analyze", shared / "data/hillstrom.csv", *options.split())
    expected = [0.073811, -0.007766, 0.140626, 0.138387, 0.062182, -0.006650, 0.076700, 0.072650]
    expected += [0.069260, -0.005737, 0.075311, 0.134320]
    assert [round(row["estimate"], 6) for row in result["coefficients"]] == expected


def test_the_phone_experiment_has_its_waves_and_means(shared):
    path = shared / "data/pad_combined_outcomes.csv"
    frame = pd.read_csv(path)
    log = assert_agrees_with_statsmodels(path, frame, "treatment", "outcome", [], batch="date")
    dates = pd.to_datetime(list(log.batch_names), format="%m/%d/%Y")
    assert (len(dates), dates[0]) == (14, pd.Timestamp("2019-06-03"))
    assert dates.is_monotonic_increasing
    means = [139 / 867, 624 / 3188, 324 / 1766, 48 / 334, 166 / 987, 222 / 1258]
    np.testing.assert_allclose(log.coefficients[:, 0], means)


RELEASED = {  # Release 0.2.0's estimate, ends and p-value, by the log's batches and their size.
    (6, 100, "wald"): (-0.0820509115, -0.263097143, 0.0989953205, 4.79110065e-13),
    (6, 100, "bols"): (-0.10152738, -0.285269245, 0.0822144843, 7.25605832e-14),
    (6, 100, "anytime"): (-0.0820509115, -0.628690681, 0.570097443, 0.0090406105),
    (6, 100, "aipw"): (-0.0758848007, -0.363588556, 0.211818955, 1.2626493e-09),
    (30, 9, "wald"): (-0.207044388, -0.449574424, 0.0354856482, 3.34389008e-10),
    (30, 9, "bols"): (-0.112405544, -0.555427742, 0.330616653, 0.00162302692),
    (30, 9, "anytime"): (-0.207044388, -1.03465227, 0.727848189, 1),
    (30, 9, "aipw"): (-0.207531363, -0.60711747, 0.192054744, 1.91424969e-07),
}


@pytest.mark.parametrize(("batches", "size", "method"), RELEASED)
def test_the_estimators_give_the_released_numbers(batches, size, method):
    found = js.infer(random_log(batches=batches, size=size), method, null=0.6).contrasts[0]
    assert found[3:7] == pytest.approx(RELEASED[batches, size, method], rel=1e-7)


@pytest.mark.parametrize("method", ["wald", "bols", "anytime", "aipw"])
def test_rows_with_counts_give_what_their_units_give(method):
    log = dataclasses.replace(random_log(), probabilities=np.full((600, 2), 0.5))
    counts = np.arange(600) % 3 + 1
    counted = js.infer(dataclasses.replace(log, counts=counts * 1.0), method).to_frame()
    units = js.infer(log.taking(np.repeat(np.arange(600), counts)), method).to_frame()
    np.testing.assert_allclose(counted.estimate, units.estimate)
    # The mixture cannot split a row, so it learns from the whole first batch and not from half.
    widths = (frame.upper - frame.lower for frame in (counted, units))
    np.testing.assert_allclose(*widths, rtol=0.2 if method == "anytime" else 1e-7)


def test_a_difference_in_means_is_welchs_test():
    log = random_log(terms=1, batches=1, size=25)
    (found,) = js.infer(log, "wald", level=0.9).contrasts
    test = stats.ttest_ind(*(log.rewards[log.arms == arm] for arm in (1, 0)), equal_var=False)
    assert (found.lower, found.upper) == pytest.approx(test.confidence_interval(0.9))
    assert found.p_value == pytest.approx(test.pvalue)


def test_an_effect_at_a_context_and_the_joint_test_match_one_pooled_regression():
    log = random_log()
    stacked = np.hstack([log.contexts * (log.arms == arm)[:, None] for arm in (0, 1)])
    fit = sm.OLS(log.rewards, stacked).fit()
    effect = js.Contrast(1, 0, at={"x1": 0.5, "x2": -1}, null=0.2)
    result = js.infer(log, js.Wald(sigma="pooled"), contrasts=effect, joint=0.05)
    test = fit.t_test(([-1, -0.5, 1, 1, 0.5, -1], 0.2))
    assert result.contrasts[0][4:7] == pytest.approx([*test.conf_int()[0], float(test.pvalue)])
    joint = fit.wald_test((np.eye(6), np.full(6, 0.05)), use_f=True, scalar=True)
    assert result.joint_p_value == pytest.approx(joint.pvalue)


def test_the_joint_test_is_exact_in_a_small_trial():
    random, arms, found = np.random.default_rng(0), np.arange(14) % 2, []
    for _ in range(400):
        contexts = np.column_stack([np.ones(14), random.normal(size=(14, 2))])
        log = js.Log.from_arrays(contexts, arms, random.normal(size=14) * (1 + arms), 0 * arms)
        found.append(js.infer(log, "wald", contrasts=[], joint=0).joint_p_value)
    assert stats.kstest(found, "uniform").pvalue > 1e-3


def test_a_context_is_given_in_its_own_units_even_if_standardised():
    effect, frame = js.Contrast("contrôle", "appel", at={"age": 30}), field_frame()
    plain, scaled = (
        js.infer(js.read_log(frame, context="age", standardise=s), "wald", contrasts=effect)
        for s in (False, True)
    )
    assert scaled.contrasts[0].term == "at age=30"
    assert scaled.contrasts[0][3:7] == pytest.approx(plain.contrasts[0][3:7])


def test_warns_where_the_noise_is_not_as_assumed():
    log = random_log(size=400)
    rewards = log.rewards * np.where(np.abs(log.contexts[:, 1]) > 0.7, 2, 1)
    uneven = js.Log.from_arrays(log.contexts, log.arms, rewards, log.batches)
    for method in ("wald", "bols", "anytime"):
        assert "too narrow for '1 − 0: x1'." in js.infer(uneven, method).warnings[0]
        assert not js.infer(log, method).warnings
    assert not js.infer(uneven, js.Wald(robust=True)).warnings
    with pytest.raises(js.InputError, match=r"bound 0\.05 is too small"):
        js.infer(log, js.Anytime(noise_bound=0.05))


def test_large_means_and_scales_lose_no_accuracy():
    log, scale = random_log(), np.array([1, 1e-3, 1e3])
    moved = js.Log.from_arrays(log.contexts * scale, log.arms, log.rewards + 1e6, log.batches)
    for method in ("wald", "bols", "anytime"):
        ours, plain = (js.infer(one, method).to_frame() for one in (moved, log))
        np.testing.assert_allclose(ours.lower * scale, plain.lower, rtol=1e-6)
        np.testing.assert_allclose(ours.p_value, plain.p_value, rtol=1e-6)


def test_bols_is_the_sum_of_batch_statistics_and_counts_what_it_leaves_out():
    log = random_log()
    arms = np.where(log.batches == 2, 0, log.arms)
    scores = []
    for batch in (0, 1, 3, 4, 5):
        rows = [(log.batches == batch) & (arms == arm) for arm in (0, 1)]
        fits = [sm.OLS(log.rewards[own], log.contexts[own]).fit() for own in rows]
        variance = sum(fit.normalized_cov_params[2, 2] for fit in fits)
        scores.append((fits[1].params[2] - fits[0].params[2] - 0.1) / np.sqrt(variance))
    log = js.Log.from_arrays(log.contexts, arms, log.rewards, log.batches)
    result = js.infer(log, js.BOLS(sigma=1.0), null=0.1)
    assert result.contrasts[2].p_value == pytest.approx(
        2 * stats.norm.sf(abs(sum(scores)) / 5**0.5)
    )
    assert result.contrasts[2].details["batches_left_out"] == 1


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.slow
def test_anytime_holds_at_every_look_where_wald_does_not(binary):
    random, misses = np.random.default_rng(0), []
    for _ in range(60):
        arms = np.tile([0, 1], 320)
        rewards = random.random(640) < 0.5 if binary else random.normal(3, 5, 640)
        log = js.Log.from_arrays(np.ones((640, 1)), arms, rewards * 1.0, np.arange(640) // 20)
        looks = [log.first(t) for t in (1, 2, 4, 8, 16, 32)]
        found = [
            [js.infer(x, m, level=0.8).contrasts[0] for x in looks] for m in ("anytime", "wald")
        ]
        misses.append([any(c.lower > 0 or c.upper < 0 for c in own) for own in found])
        assert found[0][-1].upper - found[0][-1].lower < 6 * (
            found[1][-1].upper - found[1][-1].lower
        )
    anytime, wald = np.mean(misses, 0)
    assert anytime <= 0.2 < 0.35 < wald


@pytest.mark.parametrize("method", ["wald", "bols", "anytime", "aipw", js.Anytime(noise_bound=2)])
def test_the_test_at_an_end_of_the_interval_has_the_level(method):
    log = random_log()
    end = js.infer(log, method).contrasts[0].upper
    assert js.infer(log, method, null=end).contrasts[0].p_value == pytest.approx(0.05)


@pytest.mark.slow
def test_calibrate_fills_a_rare_group_and_weighs_it_back():
    result = js.calibrate(NULL_THOMPSON, "wald", 3000, groups=[8], fill=3000)
    late = result.by_stop_batch[-1]
    assert (late["from"], late["to"], late["runs"]) == (8, 30, 3000)
    assert_within_error(late["coverage"], 0.65, 0.017)
    assert_within_error(result.coverage, 0.935, 0.002)
    assert result.summary()["rejection_rate"].mean == pytest.approx(1 - result.coverage.mean)
    assert result.to_frame().warned.count() == 100


@pytest.mark.slow
def test_calibrate_judges_aipw_and_the_effects_against_a_world_that_bends_and_drifts():
    problem = js.Problem([[-1, 0], [-1, 2]], noise="bernoulli", link="logit", drift=0.5)
    design = js.Design(js.Thompson(clip=0.1), js.Fixed(), 150, 4, problem)
    result = js.calibrate(design, "aipw", 4000)
    figures, x = result.summary(), np.linspace(-1, 1, 2001)
    by_batch = [special.expit(level + 2 * x).mean() - special.expit(level) for level in (-1, 0.5)]
    assert min(by_batch) < result.to_frame().truth.mean() < max(by_batch)
    for name in ("bias", "effects_bias"):
        assert_within_error(figures[name], 0)
    for name in ("fixed_coverage", "effects_fixed_coverage"):
        assert_within_error(figures[name], 0.955, 0.002)  # 0/1 rewards err on the safe side.
    assert figures["effects_coverage"].mean >= 0.95 > 0.9 > figures["wald_coverage"].mean


@pytest.mark.slow
def test_calibrate_judges_the_default_with_its_switching():
    design = drift.without_rule(drift.world(curvature=3.0))
    figures = js.calibrate(design, "default", 20).summary()
    assert figures["by_replay"].mean == 0
    assert figures["coverage"].mean >= 0.95
    assert figures["width_over_wald"].mean > 1.4
