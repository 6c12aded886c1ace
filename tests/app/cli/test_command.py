"""The names that outside scripts rely on."""

import numpy as np
import pandas as pd
import pytest

import jaxstop as js
from experiments.designs import SIGNAL
from tests.helpers import write_design

FIGURE = {"mean", "se"}


@pytest.mark.slow
def test_demo(command, tmp_path):
    output = command("demo", "--out", tmp_path)
    assert "intervals by replay" in output
    assert "intervals by wald" in output
    assert (tmp_path / "demo.png").stat().st_size > 10_000


def test_simulate(command, tmp_path):
    design = write_design(tmp_path)
    result = command("simulate", design, "--runs", 200, "--seed", 3, "--out", tmp_path, "--json")
    expected = js.simulate(SIGNAL, 200, seed=3).summary()
    for key in ("stop_batch", "regret", "cost", "hit_horizon"):
        assert result[key] == expected[key]._asdict()
    assert pd.read_csv(tmp_path / "runs.csv").regret.mean() == pytest.approx(
        expected["regret"].mean
    )
    assert command("simulate", design, "--runs", 1, "--json")["regret"]["se"] is None


@pytest.mark.slow
def test_analyze_chooses_its_method_and_says_why(command, tmp_path):
    js.simulate_log(SIGNAL).to_frame().to_csv(tmp_path / "log.csv", index=False)
    start = ["analyze", tmp_path / "log.csv", "--context", "x1,x2", "--json"]
    bare = command(*start, "--baseline", 1, "--at", "x1=0.5,x2=1")
    assert (bare["method"], bare["decision"]) == ("aipw", None)
    assert bare["reason"] == "no design was given"
    assert bare["contrasts"][-1]["estimate"] == pytest.approx(
        np.dot([row["estimate"] for row in bare["contrasts"][:3]], [1, 0.5, 1])
    )
    full = command(*start, "--design", write_design(tmp_path), "--out", tmp_path / "out")
    assert (full["method"], full["decision"]) == ("replay", "stop")
    assert full["rows"] == 100 * full["batches"]
    assert set(full["coefficients"][0]) == {"arm", "term", "estimate", "se"}
    assert set(full["contrasts"][0]) >= {"estimate", "lower", "upper", "p_value"}
    assert list(full["contrasts"][0].values())[:3] == ["1", "0", "intercept"]
    assert len(pd.read_csv(tmp_path / "out/contrasts.csv")) == 3


@pytest.mark.slow
def test_calibrate(command, tmp_path):
    options = ["--method", "bols", "--runs", 60, "--out", tmp_path, "--json"]
    result = command("calibrate", write_design(tmp_path), *options)
    assert set(result["coverage"]) == FIGURE
    assert sum(group["runs"] for group in result["by_stop_batch"]) == 60
    assert set(result["by_stop_batch"][0]) >= {"from", "to", "runs", "coverage"}
    assert (tmp_path / "calibration.png").exists()


def test_a_flag_that_is_off_leaves_the_choice_to_the_design(command, tmp_path):
    design, log = js.Design(js.UniformPolicy(), js.Fixed(1), 200, 1), tmp_path / "log.csv"
    js.save_design(design.replace(lower_is_better=True), tmp_path / "design.toml")
    log.write_text("batch,arm,n,reward\n1,a,100,20\n1,b,100,60\n")
    start = ["analyze", log, "--count", "n", "--method", "wald", "--json"]
    assert command(*start)["policy"]["best_arm"] == "b"
    assert command(*start, "--design", tmp_path / "design.toml")["policy"]["best_arm"] == "a"


def test_users_text_stays_text(command, tmp_path):
    frame = js.simulate_log(SIGNAL).to_frame()
    names = {"0": "[red]$5 or $\\bad{", "1": "=cmd\x1b[2J"}
    frame.replace({"arm": names}).to_csv(tmp_path / "log.csv", index=False)
    output = command(
        "analyze", tmp_path / "log.csv", "--context", "x1,x2", "--out", tmp_path, "--details"
    )
    assert names["0"] in output
    assert "\x1b" not in output
    assert "\n=" not in (tmp_path / "contrasts.csv").read_text(encoding="utf-8")
    assert (tmp_path / "analysis.png").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("simulate absent.toml", "cannot read absent.toml"),
        ("simulate design.toml --runs -5", "runs must be at least 1"),
        ("simulate design.toml --out design.toml", "as a folder"),
        ("simulate design.toml --out " + "x" * 300, "too long"),
        ("analyze design.toml", "unknown column 'arm'"),
        ("calibrate design.toml --method wlad", "Did you mean 'wald'?"),
        ("tune design.toml --param stop.c", "Did you mean 'stop.k'?"),
        ("sweep design.toml --vary stop.k", "--vary takes a form like"),
        ("sweep design.toml --vary stop.k=1::3", "--vary has an end in 1::3 that must be"),
        ("sweep design.toml --vary stop.k=1:2:1", "--vary has a count in 1:2:1 that must be"),
        ("sweep design.toml --vary stop.k=0.1,-1", "k must be above 0, got -1"),
        ("assign units.csv --design design.toml --log absent.csv", "leave out --log"),
    ],
)
def test_bad_input_ends_with_status_2(arguments, message, command, tmp_path, monkeypatch):
    monkeypatch.chdir(write_design(tmp_path).parent)
    assert message in command(*arguments.split(), "--json", status=2)


def test_a_malformed_problem_is_refused_before_its_trial_is_looked_for(command, tmp_path):
    (design := tmp_path / "design.toml").write_text(
        'batch_size = 9\nmax_batches = 9\npolicy.kind = "uniform"\nstop.kind = "fixed"\nproblem = 3'
    )
    error = command("certify", design, "--region", "problem.beta.0.0=0:1", status=2)
    assert "problem must be a table" in error
