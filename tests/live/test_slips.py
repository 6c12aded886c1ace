"""Slips in the live loop that would otherwise lose a unit, or count one twice."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxstop as js
from tests.helpers import write_design
from tests.live.test_draws import LOG, PLAIN_FILE

UNITS = pd.DataFrame({"id": range(100)})
ARMS, REWARDS = np.resize(["a", "b"], 100), pd.Series(np.random.default_rng(0).normal(size=100))


@pytest.fixture
def experiment(tmp_path):
    return js.Experiment(js.load_design(write_design(tmp_path, PLAIN_FILE)), arms=["a", "b"])


@pytest.fixture
def warned(command, tmp_path, monkeypatch):
    monkeypatch.chdir(write_design(tmp_path, PLAIN_FILE).parent)
    LOG.assign(user=[f"u{row}" for row in range(len(LOG))]).to_csv("log.csv", index=False)

    def call(units, *options):
        (tmp_path / "units.csv").write_text(units)
        start = ["assign", "units.csv", "--design", "design.toml", "--log", "log.csv", "--json"]
        return " ".join(command(*start, *options)["warnings"])

    return call


def test_outcomes_that_a_batch_has_already_are_not_counted_again_in_silence(experiment):
    partly = experiment.observe(UNITS, ARMS, REWARDS.where(UNITS.id < 40))
    with pytest.raises(js.InputError, match="awaits 60 outcomes, but 100 were given"):
        partly.observe(UNITS, ARMS, REWARDS, batch=1)
    with pytest.warns(UserWarning, match="10 of these units have an outcome in batch '1'"):
        partly.observe(UNITS[30:50], ARMS[30:50], REWARDS[30:50], batch=1)
    with warnings.catch_warnings(action="error"):
        for _ in range(2):
            whole = partly.observe(UNITS, ARMS, REWARDS.where(UNITS.id >= 40), batch=1).log
    assert (whole.rows, whole.pending_rows) == (100, 0)


def test_rewards_whose_index_has_another_order_warn(experiment):
    with pytest.warns(UserWarning, match=r"rewards.reindex\(units.index\)"):
        experiment.observe(UNITS, ARMS, REWARDS[::-1])


@pytest.mark.parametrize(
    "units",
    ["101\n102\n", "a@x.org\nb@x.org\n", "id,,\nu1,46,x\nu2,5.2,y\n", "who\nLi, J\nLee, K\n"],
)
def test_a_unit_that_is_taken_for_the_header_is_named(units, warned):
    assert "looks like a unit" in warned(units)


@pytest.mark.parametrize("units", ["name\nAnn\nBo\n", "x1\n0.5\n2\n", "Week 2,\nid,age\n1,30\n"])
def test_a_real_header_is_not(units, warned):
    assert "looks like a unit" not in warned(units)


def test_a_label_that_sorts_before_the_last_batch_warns(warned):
    assert "out of order" in warned("id\n1\n", "--batch-label", "0")
    assert "out of order" not in warned("id\n1\n", "--batch-label", "7")


def test_python_says_how_it_read_a_file_of_units(experiment, tmp_path):
    (units := tmp_path / "units.csv").write_bytes("name\nRenée\nAndré\n".encode("cp1252"))
    with pytest.warns(UserWarning, match="(?i)1252"):
        assert len(experiment.assign(units)) == 2


def test_shares_that_may_be_meant_in_another_order_are_spelled_out(command, tmp_path):
    design = js.Design(js.UniformPolicy(shares=[0.9, 0.1]), js.Fixed(), 100, 2)
    js.save_design(design, file := tmp_path / "design.toml")
    UNITS.to_csv(units := tmp_path / "units.csv", index=False)

    def warnings_for(arms):
        out = tmp_path / arms.replace(",", "-")
        flags = "--design", file, "--arms", arms, "--out", out, "--json"
        return " ".join(command("assign", units, *flags)["warnings"])

    assert "sorted order: 'new' 90%, 'old' 10%" in warnings_for("old,new")
    assert "sorted order" not in warnings_for("new,old")
