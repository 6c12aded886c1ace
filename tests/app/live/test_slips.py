"""Slips in the live loop that would otherwise lose a unit, or count one twice."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxstop as js
from tests.app.live.test_draws import LOG, PLAIN_FILE
from tests.helpers import write_design

UNITS = pd.DataFrame({"id": range(100)})
ARMS, REWARDS = np.resize(["a", "b"], 100), pd.Series(np.random.default_rng(0).normal(size=100))


@pytest.fixture
def experiment(tmp_path):
    return js.Experiment(js.load_design(write_design(tmp_path, PLAIN_FILE)), arms=["a", "b"])


@pytest.fixture
def assign(command, tmp_path, monkeypatch):
    monkeypatch.chdir(write_design(tmp_path, PLAIN_FILE).parent)
    LOG.assign(user=[f"u{row}" for row in range(len(LOG))]).to_csv("log.csv", index=False)

    def call(units, *options, status=2):
        (tmp_path / "units.csv").write_text(units)
        start = ["assign", "units.csv", "--design", "design.toml", "--log", "log.csv", "--json"]
        return command(*start, *options, status=status)

    return call


def test_outcomes_that_a_batch_has_already_are_refused(experiment):
    partly = experiment.observe(UNITS, ARMS, REWARDS.where(UNITS.id < 40))
    with pytest.raises(js.InputError, match="awaits 60 outcomes, but 100 were given"):
        partly.observe(UNITS, ARMS, REWARDS, batch=1)
    with pytest.raises(js.InputError, match="10 of these units have an outcome in batch '1'"):
        partly.observe(UNITS[30:50], ARMS[30:50], REWARDS[30:50], batch=1)
    with warnings.catch_warnings(action="error"):
        for _ in range(2):
            whole = partly.observe(UNITS, ARMS, REWARDS.where(UNITS.id >= 40), batch=1).log
    assert (whole.rows, whole.pending_rows) == (100, 0)


def test_a_series_is_matched_by_its_index(experiment):
    arms = pd.Series(ARMS)
    log = experiment.observe(UNITS, arms.sort_values(), REWARDS.sort_values()).log
    assert (log.rewards.tolist(), log.arms.tolist()) == (REWARDS.tolist(), [0, 1] * 50)
    with pytest.raises(js.InputError, match=r"rewards.to_numpy\(\)"):
        experiment.observe(UNITS, ARMS, REWARDS.set_axis(UNITS.id + 7))


def test_a_batch_is_not_observed_twice(experiment):
    once = experiment.observe(UNITS, ARMS, REWARDS)
    from_file = js.Experiment(once.design, once.log)
    shuffled = UNITS.sample(50, random_state=0)
    for later, units in ((once, UNITS), (from_file, UNITS), (once, shuffled)):
        with pytest.raises(js.InputError, match="outcomes in batch '1' already"):
            later.observe(units, ARMS[units.id], REWARDS[units.id])
    assert once.observe(UNITS, ARMS, REWARDS, batch=2).log.rows == 200
    assert once.observe(UNITS, ARMS, REWARDS + 1).log.rows == 200


@pytest.mark.parametrize(
    "units",
    ["101\n102\n", "a@x.org\nb@x.org\n", "id,,\nu1,46,x\nu2,5.2,y\n"],
)
def test_a_unit_that_is_taken_for_the_header_is_refused(units, assign):
    assert "looks like a unit" in assign(units)


@pytest.mark.parametrize("units", ["name\nAnn\nBo\n", "x1\n0.5\n2\n", "Week 2,\nid,age\n1,30\n"])
def test_a_real_header_is_not(units, assign):
    assert assign(units, status=0)["units"]


def test_a_row_of_many_units_does_not_get_one_arm(assign):
    LOG.assign(n=50, reward=range(20)).to_csv("log.csv", index=False)
    assert "'n' is above 1 in row 3" in assign("id,n\na,1\nb,40\n", "--count=n", "--as-is=n")


def test_a_label_that_sorts_before_the_last_batch_is_refused(assign):
    assert "out of order" in assign("id\n1\n", "--batch-label", "0")
    assert assign("id\n1\n", "--batch-label", "7", status=0)["units"] == 1


def test_python_says_how_it_read_a_file_of_units(experiment, tmp_path):
    (units := tmp_path / "units.csv").write_bytes("name\nRenée\nAndré\n".encode("cp1252"))
    with pytest.warns(UserWarning, match="(?i)1252"):
        assert len(experiment.assign(units)) == 2


def test_shares_go_by_name_and_a_list_that_could_be_misread_is_refused(tmp_path):
    listed = js.Design(js.UniformPolicy(shares=[9, 1]), js.Fixed(), 100, 2)
    mostly_old = pd.DataFrame({"batch": 1, "arm": ["old"] * 90 + ["new"] * 10, "reward": REWARDS})
    doubts = {"arms": ["old", "new"]}, {"arms": ["new", "old"], "baseline": "old"}
    for options in (*doubts, {"data": mostly_old}):
        with pytest.raises(js.InputError, match=r"by name, as in shares=\{'"):
            js.Experiment(listed, **options)
    assert js.Experiment(listed, arms=["new", "old"]).probabilities(UNITS)[0, 0] == 0.9
    named = listed.replace(policy=js.UniformPolicy(shares={"Old one": 9, "New": 1}))
    js.save_design(named, tmp_path / "design.toml")
    experiment = js.Experiment(js.load_design(tmp_path / "design.toml"))
    arms = experiment.assign(UNITS, seed=0)
    assert 0.8 < np.mean(arms == "Old one") < 1
    analysis = js.analyze(experiment.observe(UNITS, arms, REWARDS).log, named)
    assert (analysis.probabilities, analysis.best_arm is None) == ("design", False)
    with pytest.raises(js.InputError, match="but the arms are 'a', 'b'"):
        js.Experiment(named, arms=["a", "b"])
