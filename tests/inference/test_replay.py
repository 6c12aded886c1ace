import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import integrate, optimize, stats

import jaxstop as js
from experiments.designs import NULL_THOMPSON, SIGNAL
from tests.helpers import random_log

HALF = 50
STEP_SE = np.sqrt(2 / HALF)  # Of one batch's difference in means.


class Alternate(js.Policy):
    def probabilities(self, contexts, fit, batch):
        return jnp.eye(2)[jnp.arange(len(contexts)) % 2]


class ZBoundary(js.Rule):
    z: float

    def compare(self, progress):
        fit = progress.fit
        lead = fit.coefficients[1, 0] - fit.coefficients[0, 0]
        return self.z * jnp.sqrt((1 / fit.counts).sum()), jnp.abs(lead)


def two_look_log(*leads):
    """Two arms split evenly, with exactly these differences in means."""
    arms = np.tile([0, 1], HALF * len(leads))
    batches = np.repeat(np.arange(len(leads)), 2 * HALF)
    rewards = np.tile([1.0, 1, -1, -1], HALF * len(leads) // 2) + arms * np.array(leads)[batches]
    return js.Log.from_arrays(np.ones((len(arms), 1)), arms, rewards, batches)


def exact_share_above(theta, leads, boundary, ending, cap=3.75):
    """P(the final z is at least the observed one, given the ending and |t| ≤ cap)."""
    mean, observed = theta / STEP_SE, sum(leads) / STEP_SE

    def beyond(limit, centre, edge):  # P(X ≥ limit and |X| ≥ edge) for X ~ N(centre, 1)
        below = max(stats.norm.cdf(-edge - centre) - stats.norm.cdf(limit - centre), 0)
        return stats.norm.sf(max(limit, edge) - centre) + below

    def mass(limit):
        def second_look(first):
            fired = beyond(limit, first + mean, boundary * np.sqrt(2))
            every = stats.norm.sf(limit - first - mean)
            chance = {"fired": fired, "horizon": every, "running": every - fired}[ending]
            return stats.norm.pdf(first - mean) * chance

        if len(leads) == 1:
            return beyond(limit, mean, boundary)
        return integrate.fixed_quad(np.vectorize(second_look), -boundary, boundary, n=24)[0]

    low, high = len(leads) * mean + np.array([-cap, cap]) * np.sqrt(len(leads))
    return (mass(np.clip(observed, low, high)) - mass(high)) / (mass(low) - mass(high))


@pytest.mark.parametrize(
    ("leads", "boundary", "horizon", "ending"),
    [
        ((0.3, 0.5), 2.0, 2, "horizon"),
        ((0.3, 0.5), 2.0, 3, "fired"),
        ((0.2, 0.0), 2.0, 3, "running"),
        ((0.7,), 2.0, 2, "fired"),
        # Under the null, one run in a thousand gets past this first look.
        ((0.0001, 0.5), 0.00125, 2, "horizon"),
    ],
)
@pytest.mark.slow
def test_matches_numerical_integration(leads, boundary, horizon, ending):
    design = js.Design(Alternate(), ZBoundary(boundary), 2 * HALF, horizon)
    method = js.Replay(sigma=1.0, kept=2000 if boundary < 1 else 10_000, max_runs=3_000_000)
    (found,) = js.infer(two_look_log(*leads), method, design).contrasts

    def solve(level):
        ends = np.mean(leads) + np.array([-3.75, 3.75]) * STEP_SE / np.sqrt(len(leads))
        return optimize.brentq(
            lambda t: exact_share_above(t, leads, boundary, ending) - level, *ends, xtol=1e-4
        )

    def p_value_at(alpha):
        share = exact_share_above(0, leads, boundary, ending, stats.norm.isf(alpha / 566))
        return alpha / 10 + (1 - alpha / 10) * 2 * min(share, 1 - share)

    exact_p = optimize.brentq(lambda alpha: p_value_at(alpha) - alpha, 1e-9, 1, rtol=1e-3)
    # Four standard errors each, plus 0.005 since the first batch is split evenly only on average.
    assert abs(found.p_value - exact_p) < 4 * found.details["p_value_se"] + 0.002
    assert abs(found.lower - solve(0.0226)) < 4 * found.details["lower_se"] + 0.005
    assert abs(found.upper - solve(1 - 0.0226)) < 4 * found.details["upper_se"] + 0.005
    assert abs(found.estimate - solve(0.5)) < 4 * found.details["lower_se"] + 0.005
    assert found.details["lower_se"] < 0.02


@pytest.mark.parametrize("noise", ["gaussian", "residuals", "bernoulli"])
def test_equals_wald_when_nothing_adapts(noise):
    problem = js.Problem([[0.4, 0.1], [0.5, 0.1]], noise="bernoulli")
    design = js.Design(js.UniformPolicy(), js.Fixed(), [150, 300, 250], 3, problem)
    log, effect = js.simulate_log(design), js.Contrast(1, 0, at=[1, 0.5], null=0.05)
    asked, replay = (
        {"contrasts": effect, "joint": problem.beta},
        js.Replay(noise=noise, batch_levels=False),
    )
    found = js.infer(log, replay, design, **asked)
    wald = js.infer(log, "wald", design, **asked)
    ours, theirs = found.contrasts[0], wald.contrasts[0]
    # The cap takes a tenth of α, which widens the interval by 2%.
    wider = 0.022 * (theirs.upper - theirs.lower) / 2
    assert abs(ours.lower - (theirs.lower - wider)) < 4 * ours.details["lower_se"] + 0.002
    assert abs(ours.upper - (theirs.upper + wider)) < 4 * ours.details["upper_se"] + 0.002
    p, joint_p = (p / (0.9 + 0.1 * p) for p in (theirs.p_value, wald.joint_p_value))
    assert abs(ours.p_value - p) < 4 * ours.details["p_value_se"] + 0.01
    assert abs(found.joint_p_value - joint_p) < 4 * 0.5 / np.sqrt(2000)
    assert found.diagnostics["noise"] == noise


def assert_covers(row):
    """At a true 0.95 each side fails less than once in a thousand. The cap may add 0.005."""
    error = 3.1 * np.sqrt(0.95 * 0.05 / row["runs"])
    assert 0.95 - error <= row["coverage"].mean <= 0.955 + error


@pytest.mark.slow
@pytest.mark.parametrize(("trend", "first"), [(0.0, 8), (0.4, 1)])
def test_holds_its_level_after_late_stops_and_under_drift(trend, first):
    design, method = NULL_THOMPSON.replace({"problem.drift": trend}), js.Replay(kept=200)
    result = js.calibrate(design, method, 1, groups=[first], fill=800, intervals=False)
    assert_covers(result.by_stop_batch[-1])
    assert result.by_stop_batch[-1]["wald_coverage"].mean < 0.75


@pytest.mark.slow
def test_the_device_decides_as_each_log_does():
    design, method = NULL_THOMPSON.replace({"problem.drift": 0.1}), js.Replay(kept=200)
    on_device = js.calibrate(design, method, 60, level=0.6, intervals=False).to_frame().covered
    by_log = js.calibrate(design, method, 60, level=0.6).to_frame().covered
    assert 0.35 < by_log.mean() < 0.85
    # They differ by Monte Carlo error where p is within about 0.06 of the level.
    assert (on_device != by_log).sum() <= 9


@pytest.mark.parametrize("method", ["replay", "truncated"])
def test_reruns_that_would_keep_a_retired_arm_open_are_refused(method):
    with pytest.raises(js.InputError, match="arm '0' was retired by hand"):
        js.analyze(js.simulate_log(SIGNAL).first(2), SIGNAL, method, retired=["0"])


class FailsOnALead(js.Policy):
    def probabilities(self, contexts, fit, batch):
        lead = fit.coefficients[1, 0] - fit.coefficients[0, 0]
        return jnp.full((len(contexts), 2), jnp.where(lead > 0.4, jnp.nan, 0.5))


@pytest.mark.slow
def test_reruns_that_meet_nan_are_refused_and_the_default_does_without_them():
    design, log = js.Design(FailsOnALead(), js.Fixed(), 2 * HALF, 2), two_look_log(0.3, 0.5)
    with pytest.raises(js.InputError, match="reruns met a non-finite value"):
        js.infer(log, "replay", design)
    chosen = js.infer(log, design=design)
    assert (chosen.method, "non-finite" in chosen.reason) == ("aipw", True)


EVEN = js.Design(js.UniformPolicy(), js.Fixed(), 100, 6)


def test_with_batch_levels_it_is_the_regression_with_a_dummy_for_each_batch():
    log = random_log()
    log = log.replace(rewards=log.rewards + 3.0 * log.batches)
    by_arm = [log.contexts * (log.arms == arm)[:, None] for arm in (0, 1)]
    fit = sm.OLS(log.rewards, np.hstack([*by_arm, np.eye(6)[log.batches, 1:]])).fit()
    expected = fit.t_test(np.eye(11)[3] - np.eye(11)[0]).conf_int(0.0452)[0]
    result = js.infer(log, js.Replay(sigma="pooled"), EVEN, contrasts=js.Contrast(1, 0))
    (found,) = result.contrasts
    assert result.diagnostics["periods"] == 6
    assert abs(found.lower - expected[0]) < 4 * found.details["lower_se"] + 0.002
    assert abs(found.upper - expected[1]) < 4 * found.details["upper_se"] + 0.002


def test_a_term_that_is_constant_within_batches_confounds_only_the_arms_own_coefficients():
    log = random_log()
    log = log.replace(contexts=np.column_stack([log.contexts[:, :2], log.batches % 2]))
    contrasts = [js.Contrast(1, 0, term="x2"), js.Contrast(1, term="x2")]
    result = js.infer(log, js.Replay(kept=100), EVEN, contrasts=contrasts)
    assert np.isfinite(result.to_frame().upper).tolist() == [True, False]
    assert "cannot be told from the batches' levels" in result.warnings[0]


def test_heavy_tails_are_rerun_with_their_own_residuals():
    log = random_log()
    log = log.replace(rewards=np.random.default_rng(0).standard_t(2.5, log.rows))
    result = js.infer(log, js.Replay(kept=100), EVEN, contrasts=js.Contrast(1, 0))
    assert result.diagnostics["noise"] == "residuals"


def test_bad_options_and_logs_are_refused():
    with pytest.raises(js.InputError, match="batch_levels must be true or false"):
        js.Replay(batch_levels="yes")
    log = random_log()
    drifting = log.replace(
        contexts=log.contexts * np.random.default_rng(0).normal(size=(600, 1)),
        rewards=log.rewards + log.batches,
    )
    totals = log.replace(rewards=(log.rewards > 0) * 1.0, counts=log.weights * 3)
    for own, method, words in [
        (log.replace(rewards=log.batches * 1.0), "replay", "vary only from batch to batch"),
        (drifting, "replay", "without an intercept"),
        (totals, js.Replay(noise="residuals"), "totals have no single residuals"),
    ]:
        with pytest.raises(js.InputError, match=words):
            js.infer(own, method, EVEN)


def test_reported_error_matches_the_spread_between_seeds():
    late = int(np.argmax(js.simulate(SIGNAL, 500).stop_batch >= 8))
    log, options = js.simulate_log(SIGNAL, late), {"contrasts": js.Contrast(1, 0)}
    found = [
        js.infer(log, js.Replay(kept=300), SIGNAL, seed=s, **options).contrasts[0]
        for s in range(16)
    ]
    for end in ("lower", "upper"):
        spread = np.std([getattr(one, end) for one in found], ddof=1)
        assert 0.4 < spread / np.mean([one.details[f"{end}_se"] for one in found]) < 2


@pytest.mark.slow
def test_resampled_residuals_put_no_end_far_beyond_its_reported_error():
    problem = js.Problem([[0.4, 0.1], [0.5, 0.1]], noise="bernoulli")
    design = js.Design(js.UniformPolicy(), js.Fixed(), [150, 300, 250], 3, problem)
    log, method = js.simulate_log(design), js.Replay(noise="residuals", batch_levels=False)
    effect = js.Contrast(1, 0, at=[1, 0.5], null=0.05)
    found = [
        js.infer(log, method, design, contrasts=effect, seed=seed).contrasts[0]
        for seed in range(40)
    ]
    ends = np.array([(one.lower, one.upper) for one in found])
    errors = np.array([(one.details["lower_se"], one.details["upper_se"]) for one in found])
    assert (np.abs(ends - ends.mean(0)) < 4 * errors).all()


@pytest.mark.slow
def test_what_cannot_be_resolved_lies_on_the_cap():
    design = js.Design(Alternate(), ZBoundary(1e-7), 2 * HALF, 2)
    result = js.infer(two_look_log(0.0, 0.5), js.Replay(sigma=1.0, max_runs=5000), design, joint=0)
    (found,) = result.contrasts
    reach = 3.75 * STEP_SE / np.sqrt(2)
    assert (found.lower, found.upper) == pytest.approx((0.25 - reach, 0.25 + reach), abs=1e-3)
    assert np.isnan([found.p_value, found.estimate, result.joint_p_value]).all()
    assert "too few reruns" in result.warnings[0]
    assert '"p_value": null' in result.to_json()


def test_a_far_null_gets_a_small_p_value():
    result = js.infer(
        js.simulate_log(SIGNAL), "replay", SIGNAL, contrasts=js.Contrast(1, 0, null=50)
    )
    assert 0 < result.contrasts[0].p_value < 1e-20
    assert not result.warnings


@pytest.mark.parametrize("method", ["replay", "truncated"])
def test_a_log_that_overran_is_refused_with_the_batch(method):
    log = js.simulate_log(SIGNAL.replace({"stop.k": 0.008}))
    stop = js.simulate(SIGNAL, 1).stop_batch[0]
    with pytest.raises(js.InputError, match=f"stopped at batch {stop}, but"):
        js.infer(log, method, SIGNAL)
    chosen = js.infer(log, design=SIGNAL)
    assert chosen.method == "aipw"
    assert f"batch {stop}" in chosen.reason


def test_warns_of_a_log_from_another_policy():
    design = SIGNAL.replace({"stop.k": 0.008})
    log = js.simulate_log(design)
    options = {"method": js.Replay(kept=100), "contrasts": js.Contrast(1, 0)}
    assert not js.infer(log, design=design, **options).warnings
    wrong = js.infer(log, design=design.replace({"policy.clip": 0.001}), **options)
    assert any("the design's policy" in warning for warning in wrong.warnings)
