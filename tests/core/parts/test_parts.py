"""Policies and rules: one contract for all of them, and each one's formula."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxstop as js
from jaxstop.core.allocation import Knowledge
from jaxstop.core.step.state import oriented
from jaxstop.inference.following.history import follow
from jaxstop.inference.following.propensities import probabilities_for
from jaxstop.maths.assignment import choose_arms, clip_probabilities
from jaxstop.maths.random import Draws
from tests.helpers import fit_of, random_log, variance_norms

pytestmark = pytest.mark.numerics

POLICIES = [js.UniformPolicy(), js.EpsilonGreedy(js.Decay(0.6)), js.UCB(2.0), js.Thompson()]


def chances_of(policy, fit, contexts, **options):
    design = js.Design(policy, js.Fixed(), 10, 9, **options)
    return probabilities_for(
        design, Knowledge(Draws(np.zeros(2, np.uint32), 4), oriented(design, fit)), contexts
    )


def moments(fit, contexts):
    leverage = np.einsum("ni,kij,nj->nk", contexts, fit.inverse_gram, contexts)
    return contexts @ fit.coefficients.T, leverage, leverage * fit.rss / (fit.counts - 3)


@pytest.mark.parametrize("policy", POLICIES, ids=lambda policy: type(policy).__name__)
def test_policy_contract_and_formula(policy):
    log = random_log(arms=3)
    fit, contexts = fit_of(log), log.contexts[:20]
    means, leverage, variances = moments(fit, contexts)
    draws = means + np.sqrt(variances) * np.random.default_rng(0).normal(size=(40_000, 20, 3))
    expected = {
        js.UniformPolicy: np.full((20, 3), 1 / 3),
        js.EpsilonGreedy: 0.7 * np.eye(3)[means.argmax(1)] + 0.1,
        js.UCB: np.eye(3)[(means + 2 * np.sqrt(leverage)).argmax(1)],
        js.Thompson: np.eye(3)[draws.argmax(2)].mean(0),
    }[type(policy)]
    found = chances_of(policy, fit, contexts)
    np.testing.assert_allclose(found, expected, atol=0.011 if type(policy) is js.Thompson else 1e-9)
    clipped = chances_of(policy.replace(clip=0.2), fit, contexts)
    assert clipped.min() >= 0.2 - 1e-12
    np.testing.assert_allclose(clipped.sum(1), 1)
    reordered = js.Fit(*(part[::-1] for part in fit))
    np.testing.assert_allclose(chances_of(policy, reordered, contexts), found[:, ::-1], atol=1e-4)
    warming_up = fit._replace(ready=np.array([True, False, True]))
    np.testing.assert_allclose(chances_of(policy, warming_up, contexts), 1 / 3)


def test_two_arm_thompson_is_the_clipped_normal_lead_and_can_prefer_lower_rewards():
    log = random_log()
    fit, contexts = fit_of(log), log.contexts[:30]
    means, leverage, _ = moments(fit, contexts)
    lead = stats.norm.cdf((means[:, 1] - means[:, 0]) / np.sqrt(leverage @ [1, 4]))
    policy = js.Thompson([1.0, 2.0], clip=[0, 0, 0, 0.3, 0, 0, 0, 0, 0])
    found = chances_of(policy, fit, contexts, lower_is_better=True)
    np.testing.assert_allclose(found[:, 0], np.clip(lead, 0.3, 0.7))


@given(st.lists(st.floats(1e-3, 1), min_size=4, max_size=4), st.floats(0, 0.25))
def test_clipping_takes_mass_in_proportion_to_the_excess(weights, floor):
    chances = np.array(weights) / sum(weights)
    excess, needed = np.maximum(chances - floor, 0), np.maximum(floor - chances, 0).sum()
    expected = np.maximum(chances, floor) - needed * excess / (excess.sum() or 1)
    found = clip_probabilities(jnp.asarray(chances[:, None]), floor)[:, 0]
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("arms", [2, 4, 11])
def test_arms_are_chosen_with_their_probabilities(arms):
    chances = np.random.default_rng(0).dirichlet(np.ones(arms))
    uniforms = (np.arange(5000) + 0.5) / 5000
    chosen = np.asarray(jax.jit(choose_arms)(np.tile(chances[:, None], 5000), uniforms, 1))
    assert (chosen.sum(0) == 1).all()
    np.testing.assert_allclose(chosen.mean(1), chances, atol=3e-4)


LOG = random_log(batches=12)
FITS = [fit_of(LOG, t) for t in range(1, 13)]
BATCH = np.arange(1, 13)
SIZES = np.array([variance_norms(fit) for fit in FITS])
FALLS = np.append(np.nan, -np.diff(SIZES, axis=0).min(1))
BOUND = 0.3 / (100 * np.arange(1, 14) * 0.1**2)


def history_of(rule, log=LOG):
    return follow(js.Design(js.Thompson(clip=0.1), rule, 100, 30, unit_cost=1e-4), log)


def expected_regret(t):
    means, _, variances = moments(FITS[t - 1], LOG.contexts[LOG.batches == t - 1])
    spread = np.sqrt(variances.sum(1))
    z = np.abs(means[:, 1] - means[:, 0]) / spread
    return (spread * (stats.norm.pdf(z) - z * stats.norm.sf(z))).mean()


def scaled_norms(order, variance):
    return [(np.linalg.norm(f.inverse_gram, order, (1, 2)) * variance(f)).max() for f in FITS]


@pytest.mark.parametrize(
    ("rule", "statistic", "threshold"),
    [
        (js.Threshold(0.02), SIZES.max(1), 0.02),
        (
            js.Threshold(2.0, norm="frobenius", scale="paper", sigma="pooled"),
            scaled_norms("fro", lambda fit: 100 * fit.rss.sum() / fit.counts.sum()),
            2.0,
        ),
        (js.Threshold(0.1, norm="trace", sigma=[1, 2]), scaled_norms("nuc", lambda _: [1, 4]), 0.1),
        (js.OpportunityCost(0.002), FALLS, 0.002),
        (js.ExpectedRegret(0.004, 0.5), [expected_regret(t) for t in BATCH], 0.004 * BATCH**0.5),
        (js.PredeterminedThreshold(0.05, k_prime=0.3), BOUND[:-1], 0.05 + 1e-9),
        (js.PredeterminedOpportunityCost(k_prime=0.3), -np.diff(BOUND) - 1e-12, 0.01 - 1e-9),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, js.Rule) else "",
)
def test_rules_match_numpy(rule, statistic, threshold):
    history = history_of(rule)
    np.testing.assert_allclose(history.statistic, statistic, rtol=1e-6)
    np.testing.assert_allclose(history.threshold, threshold, rtol=1e-5)
    decided = ~np.isclose(statistic, threshold, rtol=1e-6, atol=0)
    assert (history.fired == (np.array(statistic) <= threshold))[decided].all()
    assert history.fired.any()
    assert not history.fired[0]


def test_joined_rules_with_patience_and_a_least_number_of_batches():
    falling, small = FALLS <= 0.003, SIZES.max(1) <= 0.03
    patient = falling & np.append(False, falling[:-1])
    for least, last in ((1, 30), (9, 30), (1, 2)):
        both = js.OpportunityCost(0.003, patience=2) & js.Threshold(0.03, min_batches=least)
        expected = (patient & small & (least <= BATCH)) | (last <= BATCH)
        assert history_of(both | js.Fixed(last)).fired.tolist() == expected.tolist()


def test_expected_regret_looks_back_only_as_far_as_it_needs():
    design = js.Design(js.Thompson(), js.ExpectedRegret(1e-9), [10, *[100] * 11], 12)
    np.testing.assert_allclose(follow(design, LOG).statistic[-1], expected_regret(12))


def test_an_arm_whose_rewards_never_vary_does_not_trigger_a_stop():
    rewards = np.where(LOG.arms == 0, 1e6 + 0.1, LOG.rewards / 100)
    log = js.Log.from_arrays(LOG.contexts, LOG.arms, rewards, LOG.batches)
    assert history_of(js.Threshold(0.02), log).stop_batch is None
    assert "arm '0' never vary" in js.infer(log, "wald").warnings[0]


def test_the_weighted_mean_of_batch_fits_is_the_pooled_fit():
    grams = LOG.batch_statistics.gram
    pulled = np.einsum("tkij,tkj->ki", grams, LOG.batch_fits())
    weighted = np.linalg.solve(grams.sum(0), pulled[..., None])[..., 0]
    np.testing.assert_allclose(weighted, FITS[-1].coefficients)
    np.testing.assert_allclose(
        history_of(js.Threshold(0.02)).knowledge.fit.coefficients[11], weighted
    )
