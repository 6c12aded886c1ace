"""The checks, and the default method that rests on them."""

import dataclasses

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxstop as js
from tests.inference.bandits import bandit_log, drawn_log, given_only, unlogged

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
DESIGN = js.Design(js.Thompson(sigma=1.0, clip=0.1), js.Threshold(k=1e-4), 100, 10)


def failures(log):
    return [check.name for check in js.analyze(log).checks if check.failed]


def trend(x, batch):
    return 0.15 * batch, 0.15 * batch


def curved(x, batch):
    return 0, 2 * x[:, 1] ** 2


@pytest.mark.parametrize(
    "world",
    [
        {},
        {"mean": lambda x, t: (0.02, 0.02), "noise": "bernoulli"},
        {"mean": lambda x, t: (0.02, 0.03), "noise": "spend"},
    ],
)
def test_steady_linear_logs_seldom_fail(world):
    found = [name for seed in range(60) for name in failures(bandit_log(seed, batches=5, **world))]
    assert len(found) <= 4


def test_people_who_keep_their_arm_and_their_level_fail_no_check():
    found = []
    for seed in range(20):
        people = drawn_log(lambda x, t: (0.5, 0.5), lambda x, t, a: 0, size=25, seed=seed).first(4)
        people = dataclasses.replace(people, units=np.arange(100))
        found += failures(people.taking(np.repeat(np.arange(100), 12)))
    assert len(found) <= 2


@pytest.mark.parametrize(
    ("mean", "expected"),
    [(trend, "drift"), (lambda x, t: [0.7 * (t % 7 > 4)] * 2, "drift"), (curved, "curvature")],
)
def test_each_departure_is_found_and_called_by_its_name(mean, expected):
    assert all(failures(bandit_log(seed, mean)) == [expected] for seed in range(3))


def test_the_policy_under_drift_is_least_squares_with_a_dummy_for_each_batch():
    log = bandit_log(0, trend)
    by_arm = [log.contexts * (log.arms == arm)[:, None] for arm in (0, 1)]
    expected = sm.OLS(log.rewards, np.hstack([*by_arm, np.eye(10)[log.batches, 1:]])).fit()
    found = js.analyze(log).policy_coefficients
    np.testing.assert_allclose(
        [-1, 1] @ found, [-1, 1] @ expected.params[:4].reshape(2, 2), atol=1e-8
    )


@pytest.mark.parametrize("people", [None, 3_000])
def test_curvature_in_a_long_log_is_the_score_test_of_the_added_square(people):
    random, rows = np.random.default_rng(0), 40_000
    x, arms = sm.add_constant(random.normal(size=rows)), random.integers(2, size=rows)
    rewards = 0.015 * x[:, 1] ** 2 + random.normal(size=rows) * (1 + np.abs(x[:, 1]))
    units = random.integers(people, size=rows) if people else np.arange(rows)
    log = js.Log.from_arrays(x, arms, rewards, np.zeros(rows))
    log = dataclasses.replace(log, units=units if people else None)
    statistics = []
    for own in (arms == 0, arms == 1):
        residuals, bend = (sm.OLS(y[own], x[own]).fit().resid for y in (rewards, x[:, 1] ** 2))
        scores = np.bincount(units[own], residuals * bend)
        variance = max(scores @ scores, bend @ bend * np.mean(residuals**2))
        statistics.append(scores.sum() ** 2 / variance)
    expected = 2 * stats.chi2.sf(max(statistics), 1)
    assert expected < 1
    assert js.analyze(log).checks[1].p_value == pytest.approx(expected)


@pytest.mark.parametrize("prepare", [lambda log: log, given_only])
@pytest.mark.parametrize("real", [(0.6, 0.2, 0.2), (0.2, 0.4, 0.4)])
def test_arms_that_do_not_match_their_logged_probabilities_get_no_interval(prepare, real):
    log = drawn_log(lambda x, t: real, lambda x, t, a: 0)
    assert not js.infer(prepare(log)).warnings
    wrong = prepare(dataclasses.replace(log, probabilities=np.full((800, 3), 1 / 3)))
    result = js.infer(wrong)
    assert "do not match the logged probabilities" in result.warnings[0]
    assert np.isinf(result.to_frame().upper).all()
    assert np.isfinite(js.infer(wrong, js.AIPW(estimate_probabilities=True)).to_frame().upper).all()


def test_arms_that_went_to_the_wrong_contexts_are_found():
    log = drawn_log(lambda x, t: (0.5 + 0.3 * x[:, 1], 0.5 - 0.3 * x[:, 1]), lambda x, t, a: 0)
    for stated in (log.probabilities[:, ::-1], np.full((800, 2), 0.5)):
        assert failures(dataclasses.replace(log, probabilities=stated)) == ["probabilities"]


def test_the_design_gives_the_probabilities_that_the_plain_loop_drew_with():
    log = bandit_log(0, trend)
    logged, planned = (js.infer(own, "aipw", DESIGN) for own in (log, unlogged(log)))
    sources = [result.diagnostics["probabilities"] for result in (logged, planned)]
    assert sources == ["logged", "design"]
    assert planned.contrasts[0][3:7] == pytest.approx(logged.contrasts[0][3:7], abs=1e-4)


def history_first(log):
    return dataclasses.replace(log, arms=log.arms * ((log.batches > 0) | (np.arange(1000) < 14)))


def with_uneven_noise():
    log = drawn_log(lambda x, t: (0.5, 0.5), lambda x, t, a: 0)
    return log.replace(rewards=log.rewards * np.where(np.abs(log.contexts[:, 1]) > 0.7, 3, 1))


def with_a_step():
    """The best line through these 0/1 rewards leaves [0, 1], and no square improves it."""
    log = drawn_log(lambda x, t: (0.5, 0.5), lambda x, t, a: 9 * x[:, 1])
    return log.replace(rewards=(log.rewards > 0) * 1.0)


UNIFORM = js.Design(js.UniformPolicy(), js.Threshold(k=1e-9), 100, 8)
STEADY = unlogged(bandit_log(0))
DEFAULTS = {
    "ended as its design says": ("replay", STEADY, DESIGN),
    "the log agrees": ("replay", bandit_log(0, trend), DESIGN),
    "no design": ("aipw", STEADY, None),
    "still running": ("aipw", STEADY.first(9), DESIGN),
    "would have stopped at batch 8": ("aipw", STEADY, DESIGN.replace(max_batches=8)),
    "arm 'b' shows curvature": ("aipw", bandit_log(0, curved), DESIGN),
    "the noise changes with the context": ("aipw", with_uneven_noise(), UNIFORM),
    "lie outside [0, 1]": ("aipw", with_a_step(), UNIFORM),
    "several rows": ("aipw", dataclasses.replace(STEADY, units=np.arange(1000) % 400), DESIGN),
    "do not match the design's policy": ("aipw", history_first(STEADY), DESIGN),
}


@pytest.mark.parametrize("reason", DEFAULTS)
def test_the_default_is_replay_only_where_it_holds(reason):
    expected, log, design = DEFAULTS[reason]
    result = js.infer(log, design=design, contrasts=js.Contrast("b", "a", term="x1"))
    assert (result.method, reason in result.reason) == (expected, True)


@pytest.mark.parametrize("method", ["wald", "anytime"])
def test_a_method_that_a_finding_undermines_warns_though_named(method):
    for mean, word in ((trend, "drift"), (curved, "curvature")):
        result = js.infer(bandit_log(0, mean), method)
        assert result.method == method
        assert any(word in warning and "Use aipw" in warning for warning in result.warnings)
        assert not js.infer(bandit_log(0, mean), "aipw").warnings


@pytest.mark.parametrize("method", ["anytime", "bols", "replay", "truncated"])
def test_a_method_that_cannot_honour_people_refuses_them(method):
    log = dataclasses.replace(STEADY, units=np.arange(1000) % 400)
    with pytest.raises(js.InputError, match="cannot honour unit="):
        js.infer(log, method, DESIGN)
