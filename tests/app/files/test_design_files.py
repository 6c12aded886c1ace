import re
from pathlib import Path

import numpy as np
import pytest

import jaxstop as js
from experiments import designs
from jaxstop.base.describe import Describer
from jaxstop.core.problems.pilot import PilotNoise
from tests.helpers import SIGNAL_FILE, field_frame, write_design

TITLED = "# Étude pilote\n\n\n" + SIGNAL_FILE
EVERYTHING = js.Design(
    problem=js.Problem([[0, 1], [1, 0]], [1, 2], [[1, 0], [1, 3]], js.StudentT(4), [0.1, 0.2]),
    policy=js.EpsilonGreedy(js.Decay(0.5, 0.3, 0.05), clip=[0.2, 0.1]),
    stop=(js.Threshold(1, sigma="pooled", patience=2) & js.ExpectedRegret(0.1, 1)) | js.Fixed(2),
    batch_size=[10, 20],
    max_batches=2,
    lower_is_better=True,
)


def assert_same(design, expected):
    assert Describer()(design) == Describer()(expected)


@pytest.mark.parametrize(
    "content",
    [
        *(TITLED.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "cp1252")),
        TITLED.replace("\n", "\r\n").encode(),
        TITLED.replace("\n", "\r").encode(),
        TITLED.upper().replace("BATCH_SIZE", '"Batch size"').encode(),
    ],
    ids=["utf-8", "mark", "utf-16", "legacy", "windows", "mac", "case and spaces"],
)
def test_forms(content, tmp_path):
    (tmp_path / "design.toml").write_bytes(content)
    assert_same(js.load_design(tmp_path / "design.toml"), designs.SIGNAL)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("clip =", "clipp =", "Did you mean 'policy.clip'?"),
        ("[stop]", "[stopp]", "Did you mean 'stop'?"),
        ('"threshold"', '"treshold"', "Did you mean 'threshold'?"),
        ("k = 0.02", "", "stop.k is missing"),
        ("k = 0.02", "k = 0,02", "decimal point"),
        ("k = 0.02", "k = -2", "in stop, k must be above 0, got -2"),
        ("k = 0.02", "k = true", "k must be numeric"),
        ("k = 0.02", "k = 2024-01-01", "k must be numeric"),
        ("sigma = 1.0", 'data = "log.csv"', "problem.beta does not go with problem.data"),
        ("batch_size", "format_version = 9\nbatch_size", "upgrade jaxstop"),
    ],
)
def test_mistakes(old, new, message, tmp_path):
    with pytest.raises(js.InputError, match=re.escape(message)):
        js.load_design(write_design(tmp_path, SIGNAL_FILE.replace(old, new)))


def test_a_saved_design_loads_the_same_and_so_does_one_of_format_1(tmp_path):
    js.save_design(EVERYTHING, tmp_path / "saved.toml")
    for path in (tmp_path / "saved.toml", Path(__file__).parent / "stored/design-1.toml"):
        assert_same(js.load_design(path), EVERYTHING)
    with pytest.raises(js.InputError, match="your own code"):
        js.save_design(EVERYTHING.replace(stop=designs.FirstSignificance()), tmp_path / "own.toml")


@pytest.mark.parametrize(
    "changes",
    [
        {"policy": js.TopTwo("adaptive", sigma=2), "stop": js.GLR(0.1, 0.2, "practical")},
        {"policy": js.ExplorationSampling(), "model": js.Model(ridge=[0, 1, 2])},
        {"policy": js.TopTwo(0.4), "model": js.Model(features=np.eye(6).reshape(2, 3, 6))},
        {"problem.noise": PilotNoise([-1, 1], [0.5, 0.5])},
        {"problem.large_batch": True, "batch_size": 137.5},
        {"problem.large_batch": True, "batch_size": np.arange(100.0, 130)},
    ],
)
def test_other_parts_are_saved_and_loaded(changes, tmp_path):
    design = designs.SIGNAL.replace(changes)
    js.save_design(design, tmp_path / "saved.toml")
    assert_same(js.load_design(tmp_path / "saved.toml"), design)


def test_a_world_a_model_and_a_trials_rules_are_saved_and_loaded(tmp_path):
    world = {"drift": [0, 0.1], "curvature": [0, 1], "link": "logit", "noise": "bernoulli"}
    design = js.Design(
        js.EXP3(0.1, warm_up=1, control_share=0.4, drop_below=0.01),
        js.Superiority(0.9, 0.5) | js.Equivalence(0.1, 0.8) | js.Futility(0, 0.7),
        10,
        2,
        js.Problem(np.eye(2), **world),
        delay=1,
        model=js.Model(batch_levels=True, shrink=[1, 2]),
    )
    js.save_design(design, tmp_path / "saved.toml")
    assert_same(js.load_design(tmp_path / "saved.toml"), design)
    with pytest.raises(js.InputError, match="your own code"):
        js.save_design(design.replace({"problem.mean": lambda x, t: x}), tmp_path / "own.toml")


def test_a_subclass_is_not_saved_as_a_plain_problem(tmp_path):
    class Own(js.Problem):
        pass

    with pytest.raises(js.InputError, match="no environment of your own"):
        js.save_design(EVERYTHING.replace(problem=Own([[0], [1]])), tmp_path / "own.toml")


def test_a_trials_path_is_relative_to_the_design_wherever_it_is_saved(tmp_path):
    field_frame().to_csv(tmp_path / "trial.csv")
    problem = '[problem]\ndata = "trial.csv"\ncontext = ["age"]\n\n[policy]'
    text = re.sub(r"\[problem\].*\[policy\]", problem, SIGNAL_FILE, flags=re.S)
    design = js.load_design(write_design(tmp_path, text))
    assert design.problem.rewards.shape == (132, 2)
    js.save_design(design, tmp_path / "below/saved.toml")
    assert_same(js.load_design(tmp_path / "below/saved.toml"), design)


def test_a_trial_loses_neither_rows_nor_its_file(command, tmp_path):
    frame = field_frame()
    frame.assign(reward=frame.reward.mask(frame.index < 7)).to_csv(tmp_path / "results.csv")
    text = re.sub(r"beta.*uniform.", 'data = "results.csv"', SIGNAL_FILE, flags=re.S)
    assert "7 rewards are missing" in command("simulate", write_design(tmp_path, text), status=2)
    design = write_design(tmp_path, text.replace("[problem]", "[problem]\ndrop_missing = true"))
    errors = command("sweep", design, "--vary", "stop.k=1", "--out", tmp_path, status=2)
    assert "results.csv is an input" in errors
    with pytest.warns(UserWarning, match="7 rows with a missing value were dropped"):
        js.load_design(design)


@pytest.mark.parametrize(
    "name", ["signal", "null_thompson", "null_greedy", "speed", "email", "three_arm_trial"]
)
def test_the_experiments_use_the_reference_designs(name, shared):
    assert_same(js.load_design(shared / f"designs/{name}.toml"), getattr(designs, name.upper()))


def test_a_saved_matrix_has_a_row_a_line_and_a_long_list_is_wrapped(tmp_path):
    changes = {"policy.clip": 0.1, "problem.beta": [[0, -1e-7], [1, 0]]}
    design = EVERYTHING.replace(changes, batch_size=list(range(100, 200)), max_batches=100)
    js.save_design(design, file := tmp_path / "saved.toml")
    assert "beta = [\n    [0.0, -1e-07],\n    [1.0, 0.0],\n]" in file.read_text()
    assert max(map(len, file.read_text().splitlines())) < 100
    assert_same(js.load_design(file), design)


def test_only_a_line_end_ends_a_comment(tmp_path):
    path = write_design(tmp_path, "# Once tried:\u2028delay = 3\n" + SIGNAL_FILE)
    assert js.load_design(path).delay == 0
