"""Totals against one row a unit, and clustered errors against statsmodels."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxstop as js

BOTH = ["differences", "coefficients"]


def visitors(rates=(0.1, 0.2, 0.15)):
    random, rows = np.random.default_rng(0), 3000
    arms, x = random.integers(3, size=rows), random.choice([0, 1, 4], rows, p=[0.6, 0.3, 0.1])
    rewards = random.random(rows) < np.array(rates)[arms] * (0.2 + x / 2)
    return pd.DataFrame({"batch": np.arange(rows) // 600, "arm": arms, "x": x, "reward": rewards})


def as_totals(frame):
    return frame.groupby(["batch", "arm", "x"]).reward.agg(reward="sum", n="size").reset_index()


@pytest.mark.parametrize("method", ["wald", js.Wald(robust=True), "anytime", "bols"], ids=str)
@pytest.mark.parametrize("rates", [(0.1, 0.2, 0.15), (0.1, 0.2, 0)])
def test_totals_give_what_one_row_a_unit_gives(method, rates):
    frame, options = visitors(rates), {"context": "x", "standardise": True}
    logs = js.read_log(frame, **options), js.read_log(as_totals(frame), count="n", **options)
    rows, totals = (js.infer(log, method, contrasts=BOTH, joint=0.1) for log in logs)
    pd.testing.assert_frame_equal(totals.to_frame(), rows.to_frame(), rtol=1e-8)
    assert totals.joint_p_value == pytest.approx(rows.joint_p_value, rel=1e-8, abs=0)
    assert totals.warnings == rows.warnings
    assert np.isfinite(totals.to_frame()[["lower", "upper"]]).all(axis=None)


def test_the_joint_test_of_bols_takes_running_totals_as_its_intervals_do():
    # The third look brings successes but no units.
    units, successes = (
        np.repeat([1000, 2000, 2000, 4000], 2),
        [50, 60, 110, 140, 130, 170, 250, 330],
    )
    frame = pd.DataFrame({"batch": np.arange(8) // 2, "arm": ["a", "b"] * 4, "n": units})
    log = js.read_log(frame.assign(reward=successes), count="n", cumulative=True)
    result = js.infer(log, "bols", contrasts="coefficients", null=0.07, joint=0.07)
    squares = stats.chi2.isf(result.to_frame().p_value, 1)
    assert result.joint_p_value == pytest.approx(stats.chi2.sf(squares.sum(), 2))


def test_totals_have_the_same_contexts_and_the_same_uneven_noise():
    frame = visitors()
    rows, totals = (
        js.read_log(frame, context="x"),
        js.read_log(as_totals(frame), count="n", context="x"),
    )
    assert (totals.typical_contexts(70) == rows.typical_contexts(70)).all()
    found = [js.infer(log, "wald", contrasts="coefficients").warnings for log in (totals, rows)]
    assert found[0] == found[1]
    assert "too narrow for '0: x', '1: x', '2: x'" in found[0][0]


def test_a_hundred_million_units_need_the_memory_of_a_thousand():
    def peak(scale):
        frame = as_totals(visitors())
        frame[["n", "reward"]] *= scale
        tracemalloc.start()
        log = js.read_log(frame, count="n", context="x")
        for method in (js.Wald(robust=True), "anytime", "bols"):
            js.infer(log, method)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert log.rows == 3000 * scale
        return most

    peak(1)  # Imports and caches are filled here.
    assert peak(40_000) < 1.5 * peak(1)


@pytest.mark.parametrize("robust", [False, True])
def test_an_arm_with_no_success_takes_the_pooled_variance(robust):
    frame = visitors((0.1, 0.2, 0))
    log = js.read_log(frame)
    pooled = sm.OLS(frame.reward * 1.0, np.eye(3)[frame.arm]).fit().bse.iloc[2]
    assert not log.unvarying_arms
    assert js.Wald(robust=robust).covariance(log)[2, 0, 0] == pytest.approx(pooled**2)


@pytest.mark.parametrize("keeps_arm", [True, False])
def test_clustered_errors_match_statsmodels(keeps_arm):
    random, rows = np.random.default_rng(0), 900
    person, x = random.integers(90, size=rows), random.normal(size=rows)
    arms = person % 3 if keeps_arm else random.integers(3, size=rows)
    rewards = random.normal(size=90)[person] + random.normal(size=rows)
    frame = pd.DataFrame({"arm": arms, "x": x, "reward": rewards, "who": person})
    log = js.read_log(frame, batch_size=300, context="x", unit="who")
    terms = np.einsum("rk,rd->rkd", np.eye(3)[arms], sm.add_constant(x)).reshape(rows, 6)
    fit = sm.OLS(rewards, terms).fit(cov_type="cluster", cov_kwds={"groups": person}, use_t=True)
    expected = fit.t_test(np.vstack([np.eye(6)[2:] - np.eye(6)[[0, 1, 0, 1]], np.eye(6)]))

    result = js.infer(log, "wald", contrasts=BOTH, joint=0)
    np.testing.assert_allclose(result.to_frame()[["lower", "upper"]], expected.conf_int())
    np.testing.assert_allclose(result.to_frame().p_value, expected.pvalue)
    assert result.joint_p_value == pytest.approx(fit.f_test(np.eye(6)).pvalue)
    errors = np.sqrt(np.diagonal(js.Wald().covariance(log), 0, 1, 2))
    np.testing.assert_allclose(errors.ravel(), fit.bse)


def test_clustered_errors_take_no_more_memory_with_many_arms():
    def peak(arms):
        random, person = np.random.default_rng(0), np.arange(20_000) // 2
        frame = pd.DataFrame(random.normal(size=(len(person), 6)), columns=[*"abcde", "reward"])
        frame = frame.assign(arm=person % arms, who=person)
        log = js.read_log(frame, batch_size=5000, context=[*"abcde"], unit="who")
        tracemalloc.start()
        js.Wald().covariance(log)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(40) < 2 * peak(2)


def test_few_people_an_arm_resolve_nothing():
    frame = visitors()
    result = js.infer(
        js.read_log(frame.assign(who=19 * frame.arm + frame.index % 19), unit="who"), "wald"
    )
    assert np.isinf(result.to_frame().upper).all()
    assert "fewer than 20 people" in " ".join(result.warnings)
