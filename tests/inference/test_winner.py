"""Replay given the winner, and the default's choice by what replay would cost."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxstop as js
from experiments import winner
from experiments.designs import SIGNAL
from jaxstop.inference.advice import default_method
from jaxstop.inference.evidence import Evidence
from jaxstop.inference.replay.replay import is_affordable
from jaxstop.inference.replay.winner import winner_effect
from tests.helpers import random_log


class NameTheLeader(js.Rule):
    def compare(self, progress):
        return 0.0, 1.0

    def winner(self, progress):
        return jnp.argmax(progress.fit.coefficients[:, 0])


def given_winning(alpha, reach=np.inf):
    """The median and ends for X ~ N(μ, 1), seen at 1, given X > 0 and |X − μ| < ``reach``."""

    def place(share):
        def excess(mean):
            return stats.truncnorm(max(-mean, -reach), reach).sf(1 - mean) - share

        return optimize.brentq(excess, 1 - min(reach, 9), 1 + min(reach, 9))

    return place(0.5), place(alpha / 2), place(1 - alpha / 2)


@pytest.mark.slow
def test_one_look_gives_the_values_of_andrews_kitagawa_and_mccloskey():
    assert given_winning(0.05) == pytest.approx((0.68628, -2.93257, 2.93267), abs=2e-3)
    hybrid = given_winning(0.045 / 0.995, stats.norm.isf(0.005 / 4))
    # Their hybrid's values are those of a bound of 2.98, where the exact one is 3.023.
    assert given_winning(0.045 / 0.995, 2.98) == pytest.approx((0.6895, -1.861, 2.977), abs=2e-3)
    assert hybrid == pytest.approx((0.6895, -1.861, 2.977), abs=0.04)
    # They condition on the loser's estimate. A loser with next to no noise does the same.
    arms, signs = np.arange(4000) % 2, np.tile([1, 1, -1, -1], 1000)
    rewards = arms + signs * np.where(arms, 1, 0.01) * np.sqrt(2000)
    log = js.Log.from_arrays(np.ones((4000, 1)), arms, rewards, 0 * arms)
    design = js.Design(js.UniformPolicy(), NameTheLeader(), 4000, 1)
    (found,) = js.infer(log, js.Replay(kept=20_000), design).contrasts
    error = max(found.details["lower_se"], found.details["upper_se"])
    assert error < 0.05
    assert found[3:6] == pytest.approx(hybrid, abs=4 * error)
    effect = winner_effect(Evidence(log, design), baseline=1)
    assert effect[:2] == ("1", "0")
    assert effect[2:5] == pytest.approx(hybrid, abs=4 * error * np.sqrt(10))


@pytest.mark.slow
def test_the_effect_of_an_early_winner_among_six_equal_arms_is_covered():
    design = winner.trial(winner.RATES["six equal arms"]).replace({"stop.probability": 0.9})
    trials = winner.early_winners(design, 150)
    covered = [winner.covers(*one, seed) for seed, one in enumerate(trials)]
    # At a true 0.95, this fails less than once in a thousand.
    assert np.mean(covered) >= 0.95 - 3.1 * np.sqrt(0.95 * 0.05 / len(covered))
    plain = [js.infer(evidence.log, "wald") for evidence, _ in trials[:40]]
    assert np.mean([min(c.p_value for c in one.contrasts) > 0.05 for one in plain]) < 0.5


def test_there_is_no_effect_without_a_winner_and_a_reason_where_replay_does_not_fit():
    assert winner_effect(Evidence(random_log(), SIGNAL)) is None
    log = random_log(batches=1)
    lopsided = js.Design(js.UniformPolicy(shares=[0.9, 0.1]), NameTheLeader(), 100, 1)
    effect = winner_effect(Evidence(log, lopsided))
    assert (effect.lower, effect.upper) == (-np.inf, np.inf)
    assert "do not match the design's policy" in effect.notices[0]


def test_replay_is_not_afforded_on_large_logs():
    for shape, affordable in {
        (2, 3, 6, 100): True,
        (30, 5, 20, 5000): False,
        (2, 3, 10_000, 1): False,
    }.items():
        design = js.Design(js.Thompson(), js.Fixed(), shape[3], shape[2])
        assert is_affordable(design, random_log(*shape), (shape[0] - 1) * shape[1]) == affordable


def test_the_default_says_when_replay_would_be_slow_or_add_nothing():
    evidence = Evidence(js.simulate_log(SIGNAL), SIGNAL)
    assert default_method(evidence)[0] == "replay"
    method, reason = default_method(evidence, contrasts=10_000)
    assert (method, "more than about a minute" in reason) == ("aipw", True)
    result = js.infer(random_log(), design=js.Design(js.UniformPolicy(), js.Fixed(), 100, 6))
    assert result.method == "wald"
    assert result.reason == "neither the assignments nor the stop depended on the rewards"


def test_no_more_reruns_are_drawn_than_max_runs():
    log, method = js.simulate_log(SIGNAL), js.Replay(kept=4200, max_runs=4200)
    assert (
        3900
        < js.infer(log, method, SIGNAL, contrasts=js.Contrast(1, 0)).diagnostics["runs"]
        <= 4200
    )
