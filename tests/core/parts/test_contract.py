"""What every policy and every rule must do, the manual's own ones included."""

import jax
import numpy as np
import pytest

import jaxstop as js
from jaxstop.core.rules.base import reasons_of
from jaxstop.inference.following.history import follow
from jaxstop.inference.following.propensities import upcoming_probabilities
from tests.helpers import manual_class, random_log

LOG = random_log(arms=3)
CONTEXTS = LOG.contexts[:20]
POLICIES = [js.UniformPolicy(), js.EpsilonGreedy(0.3), js.UCB(), js.Thompson(), js.EXP3()]
POLICIES += [manual_class("Softmax")(), manual_class("Forgetful")()]
RULES = [js.Threshold(0.05), js.OpportunityCost(0.01), js.ExpectedRegret(0.1)]
RULES += [js.Superiority(0.6), js.Equivalence(0.5, 0.7), js.Futility(0.3, 0.7)]


def changed(log, arms=None, sign=1):
    arms = log.arms if arms is None else np.array(arms)[log.arms]
    return js.Log.from_arrays(log.contexts, arms, sign * log.rewards, log.batches)


def chances(policy, log=LOG, retired=(), **options):
    design = js.Design(policy, js.Fixed(), 100, 9, **options)
    return upcoming_probabilities(design, follow(design, log), CONTEXTS, 7, arms=3, retired=retired)


def by_class(part):
    return type(part).__name__


@pytest.mark.parametrize("policy", POLICIES, ids=by_class)
def test_a_policy(policy):
    found = chances(policy)
    assert found.min() >= 0
    np.testing.assert_allclose(found.sum(1), 1)
    assert chances(policy.replace(clip=0.2)).min() >= 0.2 - 1e-12
    np.testing.assert_allclose(chances(policy, changed(LOG, [2, 1, 0])), found[:, ::-1], atol=1e-4)
    closed = chances(policy.replace(clip=0.2), retired=[1])
    assert not closed[:, 1].any()
    assert closed[:, ::2].min() >= 0.2 - 1e-12
    np.testing.assert_allclose(closed.sum(1), 1)


@pytest.mark.parametrize("policy", POLICIES[3:5], ids=by_class)
def test_a_policy_can_prefer_lower_rewards(policy):
    flipped = chances(policy, changed(LOG, sign=-1), lower_is_better=True)
    np.testing.assert_allclose(flipped, chances(policy), atol=1e-9)


@pytest.mark.parametrize("rule", RULES, ids=by_class)
def test_a_rule(rule):
    design = js.Design(js.UniformPolicy(), rule, 100, 9)
    history = follow(design, LOG)
    assert history.stop_reason == reasons_of(rule)[0]
    swapped = follow(design, changed(LOG, [0, 2, 1]))
    np.testing.assert_allclose(swapped.statistic, history.statistic, rtol=1e-6)
    assert follow(design.replace({"stop.min_batches": 99}), LOG).stop_batch is None
    if not isinstance(rule, js.Threshold | js.OpportunityCost):
        lower = follow(design.replace(lower_is_better=True), changed(LOG, sign=-1))
        np.testing.assert_allclose(lower.statistic, history.statistic, rtol=1e-6)


def test_joining_three_rules_makes_one_flat_rule():
    joined = js.Threshold(1) | js.ExpectedRegret(2) | js.OpportunityCost(3)
    assert reasons_of(joined) == ["threshold", "expected_regret", "opportunity_cost"]
    assert len(joined.rules) == len((RULES[0] & RULES[1] & RULES[2]).rules) == 3
    design = js.Design(js.Thompson(), joined, 10, 5)
    later = design.replace({"stop.rules.1.r": 5, "stop.rules.2.c_prime": 6})
    assert (later.stop.rules[1].r, later.stop.rules[2].c_prime) == (5, 6)
    with pytest.raises(js.InputError, match=r"Did you mean 'stop\.rules\.1\.r'"):
        design.get("stop.rules.0.rules.1.r")
    patient = js.AnyOf(RULES[:2], patience=2) | RULES[2]
    assert patient.rules[0].patience == 2


def test_a_field_may_hold_a_networks_layers():
    class Network(js.Rule):
        layers: list

    layers = [(np.ones((2, 3)), np.zeros(3)), (np.ones((3, 1)), np.zeros(1))]
    assert [leaf.shape for leaf in jax.tree.leaves(Network(layers).layers)] == [
        (2, 3),
        (3,),
        (3, 1),
        (1,),
    ]


def test_a_delayed_log_is_looked_at_late_and_once_more_at_the_horizon():
    design = js.Design(js.UniformPolicy(), js.Threshold(1e-9), 100, 6)
    prompt, late = follow(design, LOG), follow(design.replace(delay=2), LOG)
    assert np.isnan(late.statistic[:2]).all()
    np.testing.assert_allclose(late.statistic[2:], prompt.statistic[[0, 1, 2, 5]])


def test_a_rule_does_not_wait_for_a_retired_arm():
    arms = np.where((LOG.batches > 0) & (LOG.arms == 2), 0, LOG.arms)
    log = js.Log.from_arrays(LOG.contexts, arms, LOG.rewards, LOG.batches)
    design = js.Design(js.UniformPolicy(), js.Threshold(0.05), 100, 9)
    assert follow(design, log).stop_batch is None
    assert follow(design, log, retired=[2]).stop_reason == "threshold"


def test_a_zero_one_arm_that_has_not_varied_takes_the_pooled_variance():
    rewards = np.where(LOG.arms == 2, 0, LOG.rewards > 0) * 1.0
    log = js.Log.from_arrays(np.ones((LOG.rows, 1)), LOG.arms, rewards, LOG.batches)
    counts = np.bincount(log.arms)
    own = np.array([rewards[log.arms == arm].var() for arm in (0, 1)])
    variances = np.append(own, own @ counts[:2] / counts.sum())
    history = follow(js.Design(js.UniformPolicy(), js.Threshold(0.002), 100, 9), log)
    assert history.statistic[-1] == pytest.approx((variances / counts).max())
    assert history.stop_reason == "threshold"
    dead = js.Problem([[0.3], [0.0]], noise="bernoulli")
    simulation = js.simulate(
        js.Design(js.Thompson(clip=0.1), js.Threshold(0.01), 50, 30, dead), 100
    )
    assert simulation.status_counts()["stopped"] == 100


@pytest.mark.parametrize("rate", [1e-6, 1 - 1e-6])
@pytest.mark.parametrize("policy", [js.Thompson(clip=0.1), js.EpsilonGreedy()], ids=by_class)
def test_arms_that_are_alike_so_far_are_not_told_apart_by_rounding(policy, rate):
    problem = js.Problem([[rate], [rate]], noise="bernoulli")
    simulation = js.simulate(js.Design(policy, js.Threshold(0.01), 50, 30, problem), 100)
    assert simulation.counts[:, 0].std() < 1.3 * np.sqrt(1500 / 4)
