"""Replay given the winner, and the default's choice by what replay would cost."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxstop as js
from experiments import winner
from experiments.designs import SIGNAL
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
    effect = js.analyze(log, design, "wald", baseline="1").winner_effect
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
    assert js.analyze(random_log(), method="wald").winner_effect is None
    log = random_log(batches=1)
    design = js.Design(js.UniformPolicy(), NameTheLeader(), 100, 1)
    effect = js.analyze(log.replace(units=np.arange(100) % 90), design).winner_effect
    assert (effect.lower, effect.upper) == (-np.inf, np.inf)
    assert "people have several rows" in effect.notices[0]


def test_the_default_says_when_replay_would_be_slow_or_add_nothing():
    log = random_log(size=100_000)
    slow = js.infer(log, design=js.Design(js.UniformPolicy(), js.Threshold(1e-9), 100_000, 6))
    assert (slow.method, "more than about a minute" in slow.reason) == ("aipw", True)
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
