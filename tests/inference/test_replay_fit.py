"""Replay's parts that need no reruns: the fit with levels, the null worlds and the cap."""

import dataclasses

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, strategies
from scipy import stats

import jaxstop as js
from experiments.designs import SIGNAL
from jaxstop.data.fixed_effects import Periods
from jaxstop.inference.replay import cautions
from jaxstop.inference.replay.cap import Cap, conditional_level
from jaxstop.inference.replay.replay import fit_log
from jaxstop.inference.replay.sizing import cap_for
from tests.helpers import random_log


def uneven_log(seed, arms=3):
    """Batches of unlike sizes and levels, in which the arms' shares and noise differ."""
    random = np.random.default_rng(seed)
    batches = np.repeat(np.arange(5), random.integers(40, 120, 5))
    given = (random.random(len(batches)) ** (0.5 + batches / 3) * arms).astype(int)
    contexts = np.column_stack([np.ones(len(batches)), random.normal(batches, 2)])
    rewards = 3.0 * batches + contexts[:, 1] * given + random.normal(0, 1 + given)
    return js.Log.from_arrays(contexts, given, rewards, batches)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("sigma", [None, "pooled", [1.0, 2.0, 3.0]])
def test_the_fit_with_levels_matches_statsmodels(seed, sigma):
    log = uneven_log(seed)
    fit = fit_log(log, js.Replay(sigma=sigma))
    terms = (np.eye(3)[log.arms][:, :, None] * log.contexts[:, None]).reshape(log.rows, -1)
    dummies = np.eye(5)[log.batches]
    columns = np.column_stack([terms, (dummies - dummies.mean(0))[:, 1:]])
    weights = 1 / fit.variances[log.arms]
    theirs = sm.WLS(log.rewards, columns, weights).fit()
    assert fit.beta.ravel() == pytest.approx(theirs.params[:6], abs=1e-6)
    assert fit.covariance == pytest.approx(theirs.normalized_cov_params[:6, :6], abs=1e-7)
    assert fit.means == pytest.approx(theirs.fittedvalues, abs=1e-6)
    if sigma == "pooled":
        assert fit.variances == pytest.approx(theirs.scale * fit.variances)
    elif sigma is None:
        plain = sm.OLS(log.rewards, columns).fit()
        freedom = np.bincount(log.arms, 1 - plain.get_influence().hat_matrix_diag)
        exact = np.bincount(log.arms, plain.resid**2) / freedom
        assert fit.variances == pytest.approx(exact, rel=0.01)


@given(strategies.lists(strategies.integers(1, 50), min_size=1, max_size=40))
def test_periods_are_as_short_as_their_least_size_allows(sizes):
    batches = np.repeat(np.arange(len(sizes)), sizes)
    log = js.Log.from_arrays(np.ones((len(batches), 1)), batches % 2, batches, batches)
    starts = np.unique(Periods.of(log, 20).of_batch, return_index=True)[1]
    units = np.add.reduceat(sizes, starts)
    assert starts[0] == 0
    assert units.min() >= min(20, sum(sizes))
    assert (units[:-1] - np.array(sizes)[starts[1:] - 1] < 20).all()


def test_rare_events_make_longer_periods():
    log = random_log(batches=12)
    rare = dataclasses.replace(log, rewards=(np.arange(log.rows) % 50 == 0) * 1.0)
    assert [len(fit_log(own).levels) for own in (log, rare)] == [12, 4]


def test_levels_need_a_constant_among_the_terms():
    log = uneven_log(0)
    halves = np.eye(2)[np.arange(log.rows) % 2]
    assert len(fit_log(dataclasses.replace(log, contexts=halves)).levels) == 5
    fit = fit_log(dataclasses.replace(log, contexts=halves * log.contexts[:, 1:]))
    assert len(fit.levels) == 1
    assert "no intercept" in cautions.about_levels(fit, True, np.zeros(0, bool))[0]


def test_a_term_that_is_constant_within_batches_confounds_only_the_arms_own_coefficients():
    log = uneven_log(0)
    weekend = np.column_stack([np.ones(log.rows), log.batches % 2])
    fit = fit_log(dataclasses.replace(log, contexts=weekend))
    contrasts = (js.Contrast(1, 0, term="x1"), js.Contrast(1, term="x1"))
    assert fit.confounded(np.array([own.matrix(log) for own in contrasts])).tolist() == [0, 1]


@pytest.mark.parametrize("seed", range(4))
def test_null_worlds_meet_their_null_and_keep_only_clear_differences(seed):
    def slopes_apart(log):
        fit, places = fit_log(log), np.array([-1, 0, 0.3])
        weights = js.Contrast(1, 0).matrix(log).ravel()
        places = np.append(places, -weights @ fit.beta.ravel())
        betas = fit.scenarios_along(weights, places).beta
        assert (betas - fit.beta).reshape(4, -1) @ weights == pytest.approx(places)
        return np.ptp(betas[-1, :, 1]), np.ptp(fit.beta[:, 1])

    log = uneven_log(seed)
    in_reruns, fitted = slopes_apart(log)
    assert in_reruns == pytest.approx(fitted, rel=0.2)
    equal_arms = log.rewards - log.contexts[:, 1] * log.arms
    in_reruns, fitted = slopes_apart(dataclasses.replace(log, rewards=equal_arms))
    assert in_reruns < fitted / 2


@pytest.mark.parametrize(("ones", "counts"), [((11, 0), (200, 200)), ((50, 1), (500, 40))])
def test_equal_rates_are_rerun_at_the_pooled_rate(ones, counts):
    rewards = np.concatenate([np.arange(n) < k for k, n in zip(ones, counts, strict=True)])
    arms = np.repeat([0, 1], counts)
    fit = fit_log(js.Log.from_arrays(np.ones((len(arms), 1)), arms, rewards * 1, arms * 0))
    (beta,) = fit.scenarios_along(np.array([-1.0, 1]), fit.beta[0] - fit.beta[1]).beta
    assert beta.ravel() == pytest.approx(rewards.mean(), rel=0.1)


def test_the_usual_cap_and_its_price():
    assert np.sqrt(Cap(1, np.inf).square(0.05)) == pytest.approx(3.75, abs=1e-3)
    assert 1 - conditional_level(0.05) == pytest.approx(0.9548, abs=1e-4)
    tail = 2 * stats.norm.sf(3.75)
    assert np.sqrt(Cap(1, 7).square(0.05)) == pytest.approx(stats.t(7).isf(tail / 2), rel=1e-3)
    assert Cap(6, np.inf).square(0.05) == pytest.approx(stats.chi2(6).isf(tail), rel=1e-3)


@given(strategies.floats(1e-8, 0.5), strategies.floats(0, 6), strategies.floats(1, 9))
def test_the_cap_leaves_equal_arms_room_above_a_boundary(alpha, boundary, stretch):
    cap = Cap(1, np.inf, boundary, stretch)
    assert cap.bound(cap.square(alpha)) == pytest.approx(alpha, rel=1e-5)
    assert 0.9999 * alpha <= cap.rough_bound(cap.square(alpha)) <= 2.0001 * alpha
    reach = np.sqrt(cap.square(alpha) / stretch)
    assert stats.norm.sf(reach) / stats.norm.sf(boundary) <= 1.15 * alpha / 10


def test_the_cap_follows_a_group_whose_chances_vary_more_than_the_rest():
    random, rows = np.random.default_rng(0), 40_000
    group, arms = random.random(rows) < 0.05, random.integers(2, size=rows)
    rewards = random.random(rows) < np.where(group, 0.5, 0.01)
    log = js.Log.from_arrays(np.column_stack([np.ones(rows), group]), arms, rewards * 1, arms * 0)
    fit, weights = fit_log(log), js.Contrast(1, 0, at=[1, 1]).matrix(log)
    reach = np.sqrt(cap_for(fit, weights[None], SIGNAL, fit.rate_grams).square(0.05))
    se = np.sqrt(weights.ravel() @ fit.covariance @ weights.ravel())
    assert reach * se == pytest.approx(3.75 * np.sqrt(1 / group.sum()), rel=0.03)


def test_bad_options_and_logs_are_refused():
    with pytest.raises(js.InputError, match="batch_levels must be true or false"):
        js.Replay(batch_levels="yes")
    log = random_log()
    with pytest.raises(js.InputError, match="vary only from batch to batch"):
        fit_log(dataclasses.replace(log, rewards=log.batches * 1.0))
    totals = dataclasses.replace(log, rewards=(log.rewards > 0) * 1.0, counts=log.weights * 3)
    with pytest.raises(js.InputError, match="totals have no single residuals"):
        fit_log(totals, js.Replay(noise="residuals"))
