"""Retired and dropped arms, the control, delay and a policy's state, in the live loop."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxstop as js
from tests.app.live.test_draws import PLAIN_FILE, people
from tests.helpers import write_design

COLUMNS = ["probability_a", "probability_b", "probability_c"]


def log_of(*batches):
    """Ten rows an arm in each batch, with exactly the given means."""
    rows = [
        (number, arm, mean + sign)
        for number, means in enumerate(batches, 1)
        for arm, mean in zip("abc", means, strict=False)
        for sign in (-1, 1) * 5
    ]
    return pd.DataFrame(rows, columns=["batch", "arm", "reward"])


def first_beats(lead, rows):
    return stats.norm.cdf(lead / np.sqrt(2 / rows))


@pytest.fixture
def assign(command, tmp_path):
    def call(log, *options, policy="", top="", kind='"thompson"', status=0):
        text = top + PLAIN_FILE.replace("[stop]", f"{policy}\n[stop]")
        if kind != '"thompson"':
            text = re.sub(r'"thompson"[^[]*', kind + "\n", text)
        people(30).to_csv(tmp_path / "units.csv", index=False)
        (out := tmp_path / "out.csv").unlink(missing_ok=True)
        if log is not None:
            log.to_csv(tmp_path / "log.csv", index=False)
            options += ("--log", tmp_path / "log.csv")
        start = ["assign", tmp_path / "units.csv", "--design", write_design(tmp_path, text)]
        output = command(*start, "--out", out, "--seed", 0, *options, status=status)
        return output if status else pd.read_csv(out)

    return call


def test_a_retired_arm_gets_nobody_and_the_rest_compete_among_themselves(assign, command, tmp_path):
    log = log_of((0.3, 2, 0))
    written, share = assign(log, "--retire", "b"), first_beats(0.3, 10)
    np.testing.assert_allclose(written[COLUMNS].iloc[0], [share, 0, 1 - share], atol=2e-3)
    assert set(written.arm) == {"a", "c"}
    assert set(assign(None, "--arms", "a,b,c", "--retire", "a,c").arm) == {"b"}
    assert "no arm to assign" in assign(log, "--retire", "a", "--retire", "b,c", status=2)
    assert "unknown arm 'd'" in assign(log, "--retire", "d", status=2)


@pytest.mark.parametrize("policy", ['"thompson"', '"ucb"', '"uniform"'])
@pytest.mark.parametrize("reward", [np.nan, np.resize([-1, 1, 0], 30)])
def test_a_retired_arm_stays_closed_until_it_is_reopened(policy, reward, assign):
    def longer(log, *options):
        written = assign(log, *options, kind=policy)
        return pd.concat([log, written.assign(reward=reward)]), set(written.arm)

    log, _ = longer(log_of((0.3, 2, 0)), "--retire", "b")
    for _ in range(2):
        log, arms = longer(log)
        assert "b" not in arms
    log, arms = longer(log, "--reopen", "b")
    assert "b" in arms & longer(log)[1]


def test_an_arm_that_the_last_batch_lacks_is_retired_or_reopened_by_name(assign):
    log = log_of((0, 0, 0), (0, 0), (0, 0))
    log.loc[log.batch == 3, "batch"] = 2
    for known in (log, log.assign(reward=log.reward.where(log.batch == 1))):
        assert "give --retire c. If not, give --reopen c" in assign(known, status=2)
        assert "c" not in set(assign(known, "--retire", "c").arm)
        assert "c" in set(assign(known, "--reopen", "c").arm)
    assert "c" in set(assign(log_of((0, 0), (0, 0)), "--arms", "a,b,c").arm)


def test_a_given_batch_order_labels_the_next_batch(assign):
    order = ("--batch-order", "pilot,main,late")
    assert set(assign(None, "--arms", "a,b,c", *order).batch) == {"pilot"}
    assert set(assign(log_of((0.3, 0, 0)).assign(batch="pilot"), *order).batch) == {"main"}


def test_assigned_rows_can_join_a_log_of_totals(assign):
    log = pd.DataFrame({"batch": 1, "arm": list("abc"), "sent": 100, "reward": [10, 12, 9]})
    longer = pd.concat([log, assign(log, "--count", "sent").assign(reward=1)])
    assert js.read_log(longer, count="sent").batch_sizes.tolist() == [300, 30]


def test_in_python_a_retired_arm_stays_so_and_its_rows_count(tmp_path):
    design = js.load_design(write_design(tmp_path, PLAIN_FILE)).replace({"stop.k": 9.0})
    before = js.Experiment(design, log_of((0.3, 2, 0), (0.3, 2, 0)))
    experiment = before.retire("b")
    arms = experiment.assign(people(30), 0)
    experiment = experiment.observe(people(30), arms, np.resize([-1, 1, 0], 30))
    assert "b" not in [*arms, *experiment.assign(people(30), 0)]
    assert "b" in before.assign(people(30), 0)
    found = experiment.analyze()
    assert found.effects[0].estimate == pytest.approx(1.7, abs=0.1)
    assert (found.dropped_arms, js.apply_policy(found, people(1))[0] != "b") == (("b",), True)


def test_the_control_is_the_baseline_and_is_never_guessed(assign):
    log, policy = log_of((0.3, 0, 0)), "control_share = 0.4"
    assert "--baseline" in assign(log, policy=policy, status=2)
    share = 0.6 * first_beats(0.3, 10)
    written = assign(log, "--baseline", "b", policy=policy)
    np.testing.assert_allclose(written[COLUMNS].iloc[0], [share, 0.4, 0.6 - share], atol=2e-3)
    first = assign(None, "--arms", "a,b,c", "--baseline", "c", policy=policy)
    np.testing.assert_allclose(first[COLUMNS].iloc[0], [0.3, 0.3, 0.4])


def test_a_dropped_arm_stays_dropped(assign, command):
    written = assign(log_of((0, -4, 0), (0, 8, 0)), policy="drop_below = 0.01")
    np.testing.assert_allclose(written[COLUMNS].iloc[0], [0.5, 0, 0.5], atol=2e-3)
    assert "arm 'b' has been dropped" in command.errors


def test_a_delay_hides_the_latest_batch_whether_or_not_its_outcomes_are_in(assign):
    log = log_of((0.3, 0), (-5, 0))
    for known in (log, log.assign(reward=log.reward.where(log.batch == 1))):
        written = assign(known, top="delay = 1\n")
        assert set(written.batch) == {3}
        assert written.probability_a[0] == pytest.approx(first_beats(0.3, 10))


def test_a_policys_state_is_rebuilt_from_the_log():
    design = js.Design(js.EXP3(rate=0.1, gamma=0.2), js.Fixed(5), 20, 30)
    experiment, totals = js.Experiment(design, arms=["a", "b"]), np.zeros(2)
    for _ in range(3):
        chances = 0.8 * special.softmax(0.1 * totals) + 0.1
        np.testing.assert_allclose(experiment.probabilities(people(1))[0], chances)
        arms = experiment.assign(people(20), 0)
        rewards = np.where(arms == "a", 0.2, 0.6) + np.linspace(0, 0.1, 20)
        totals += [rewards[arms == arm].sum() for arm in "ab"] / chances
        experiment = experiment.observe(people(20), arms, rewards)


@pytest.mark.parametrize(("earlier", "dropped"), [(1 / 3, ("c",)), (1.0, ())])
def test_logged_probabilities_show_a_retired_arm_without_a_design(earlier, dropped):
    """A policy that draws no lots gives open arms no chance too."""
    log = log_of((0, 0.1, 2), (0, 0.1, 2), (0, 0.1), (0, 0.1))
    for arm in "abc":
        drawn = np.where(log.batch < 3, earlier, 0.5 * (arm != "c"))
        log[f"probability_{arm}"] = 1.0 * (log.arm == arm) if earlier == 1 else drawn
    found = js.analyze(js.read_log(log))
    assert (found.dropped_arms, found.best_arm) == (dropped, "b" if dropped else "c")
