"""Replay on trials with 0/1 rewards: every option of the step at once, and logs of totals."""

import dataclasses

import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxstop as js
from jaxstop.inference.evidence import Evidence
from jaxstop.inference.following.history import follow
from jaxstop.inference.replay.reruns import Replayer
from jaxstop.inference.replay.scenarios import LogFit, Scenario
from jaxstop.inference.replay.winner import effect_question
from jaxstop.logs.fixed_effects import Regression
from jaxstop.studies.unit_logs import simulate_logs

STOP, LEVELS = 5, np.array([-0.1, 0.0, 0.1, -0.05, 0.05, 0.0, 0.0])
EVERYTHING = js.Design(
    js.EXP3(0.02, warm_up=1, control_share=0.3, drop_below=0.05),
    js.Superiority(0.95, 0.25, patience=2) | js.Equivalence(0.03, 0.9),
    batch_size=150,
    max_batches=7,
    problem=js.Problem([[0.35], [0.25], [0.42]], noise="bernoulli", drift=LEVELS),
    lower_is_better=True,
    delay=1,
    model=js.Model(batch_levels=True, shrink=0.3),
).with_control(0)


def fit_log(log):
    return LogFit(log, js.Replay(), binary=True, levels=True, winner=-1)


@pytest.fixture(scope="module")
def logs():
    return [log for log, _ in simulate_logs(EVERYTHING, np.arange(1500), 0)]


@pytest.fixture(scope="module")
def stopped(logs):
    return [log for log in logs if len(log.batch_names) == STOP]


@pytest.mark.slow
def test_reruns_are_the_experiment_given_its_stop(logs, stopped):
    evidence = Evidence(stopped[0], EVERYTHING)
    fit, question = fit_log(stopped[0]), effect_question(evidence, 1, 0, 0.95, seed=0)
    replayer = Replayer(question, evidence.history, fit, "bernoulli", 10_000)
    beta = EVERYTHING.problem.beta
    worlds = Scenario(
        np.array([beta, beta + 0.02 * np.eye(3)[:, 1:2]]), np.tile(LEVELS[:STOP], (2, 1))
    )
    simulated = [fit_log(log) for log in stopped]
    theirs = np.array([[*(own.beta - beta).ravel(), *own.sums.counts] for own in simulated])
    share = len(stopped) / len(logs)

    def errors_and_counts(noise, variances):
        return Regression(noise, fit.statistic.periods, variances).beta, noise.counts

    # Reruns of the true world, and reruns of another that are reweighted to it.
    for source in (0, 1):
        sums = []
        for group in replayer.draw(worlds, [source] * 24, errors_and_counts):
            ours = np.column_stack([(group.error + worlds.beta[source] - beta)[..., 0], group.se])
            weights = np.exp(group.log_weight + group.log_likelihoods[:, 0]) / replayer.size
            sums.append([weights.sum(), *(weights @ ours)])
        chances, totals = np.array(sums)[:, 0], np.array(sums)[:, 1:]
        error = np.hypot(stats.sem(chances), np.sqrt(share * (1 - share) / len(logs)))
        assert abs(chances.mean() - share) < 4 * error
        errors = np.hypot(stats.sem(totals / chances[:, None]), stats.sem(theirs))
        assert (np.abs(totals.sum(0) / chances.sum() - theirs.mean(0)) < 4 * errors).all()
    # The stop pulls the estimate away from the truth, so the comparison is no matter of course.
    assert np.abs(theirs.mean(0) / stats.sem(theirs))[:3].max() > 4


@pytest.mark.slow
def test_totals_give_the_result_of_one_row_a_unit(stopped):
    log = next(own for own in stopped if follow(EVERYTHING, own).dropped_arms)
    cells = np.column_stack([log.batches, log.arms, log.rewards])
    _, rows, counts = np.unique(cells, axis=0, return_index=True, return_counts=True)
    totals = dataclasses.replace(log.taking(rows), counts=counts * 1.0)
    options = {"method": js.Replay(kept=200), "design": EVERYTHING, "baseline": "0", "joint": 0.35}
    results = [js.infer(own, **options) for own in (log, totals)]
    numbers = [
        [result.joint_p_value, *np.ravel([c[3:7] for c in result.contrasts])] for result in results
    ]
    assert np.isfinite(numbers).all()
    assert numbers[0] == pytest.approx(numbers[1], rel=1e-4)


HALF = 5_000_000
HUGE = js.Design(js.UniformPolicy(), js.Superiority(special.ndtr(2.0), 0.5), 2 * HALF, 10)
STEP_SE = np.sqrt(2 * 0.3 * 0.7 / HALF)


def totals_with(leads):
    """Even batches of ten million, in which the second arm leads by these z values."""
    ones = np.round(HALF * (0.3 + np.outer(leads, [-0.5, 0.5]) * STEP_SE)).ravel()
    places = np.arange(4 * len(leads))
    log = js.Log.from_arrays(np.ones((len(places), 1)), places // 2 % 2, places % 2, places // 4)
    return dataclasses.replace(log, counts=np.column_stack([HALF - ones, ones]).ravel())


def test_a_hundred_million_units_get_the_ordinary_interval():
    (found,) = js.infer(totals_with([0.0] * 10), "replay", HUGE).contrasts
    # Few runs this near 0 stop early, so conditioning on the horizon widens it only a little.
    assert 1.9 < found.upper / (STEP_SE / np.sqrt(10)) < 2.6
    assert abs(found.lower + found.upper) < 4 * np.sqrt(2) * found.details["upper_se"]


def test_the_cap_keeps_equal_arms_plausible_just_above_an_early_boundary():
    boundary, z = 2.0 / np.sqrt(0.2), 4.7
    log = totals_with([z / np.sqrt(2)] * 2)
    result = js.infer(log, "replay", HUGE)
    (found,), se = result.contrasts, STEP_SE / np.sqrt(2)
    assert found.lower < 0 < (z - 3.75) * se
    # At the upper end the cap and the first look hardly matter: z is a normal cut at the boundary.
    upper = optimize.brentq(
        lambda mean: 1 - stats.norm.sf(z - mean) / stats.norm.sf(boundary - mean) - 0.0226, 0, 9
    )
    assert abs(found.upper - upper * se) < 4 * found.details["upper_se"] + 0.05 * se
    assert (found.details["lower_capped"], found.details["upper_capped"]) == (True, False)
    assert not result.warnings
    beyond = js.infer(log, js.Replay(kept=200), HUGE, null=-3 * se)
    assert "held in by its cap" in beyond.warnings[0]
