"""Arms follow the policy's shares, and no two calls share their random numbers."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
import typer
from scipy import stats

import jaxstop as js
from tests.helpers import write_design

PLAIN_FILE = """batch_size = 20
max_batches = 30
[policy]
kind = "thompson"
sigma = 1.0
[stop]
kind = "threshold"
k = 0.00001
"""
LOG = pd.DataFrame({"batch": 1, "arm": ["a", "b"] * 10, "reward": [0, 0.3, 1, 1.3] * 5})
SHARE_OF_B = stats.norm.cdf(0.3 / np.sqrt(1 / 10 + 1 / 10))


@pytest.fixture
def design(tmp_path):
    return js.load_design(write_design(tmp_path, PLAIN_FILE))


def people(count, start=0):
    return pd.DataFrame({"id": [f"u{start + number}" for number in range(count)]})


def assert_independent_draws(arms, share):
    """Correct draws fail this about once in 4,000 times."""
    given = np.asarray(arms) == "b"
    assert abs(given.mean() - share) < 4 * np.sqrt(share * (1 - share) / len(given))
    for lag in (1, 2, 3):
        assert abs(np.corrcoef(given[lag:], given[:-lag])[0, 1]) < 4 / np.sqrt(len(given))


@pytest.fixture
def entropy(monkeypatch):
    """The system's entropy, replaced so that a test's verdict is always the same."""
    random = np.random.default_rng(0)
    monkeypatch.setattr("secrets.randbits", lambda bits: int(random.integers(2**bits)))


@pytest.mark.filterwarnings("ignore:these units have no identifier")
@pytest.mark.parametrize("seed", [None, 5])
def test_a_thousand_like_units_one_at_a_time_from_python(seed, design, entropy):
    experiment = js.Experiment(design, LOG)
    arms = [experiment.assign([[1.0]], seed)[0] for _ in range(1000)]
    assert_independent_draws(arms, SHARE_OF_B)


@pytest.mark.slow
def test_units_one_at_a_time_from_the_command(command, design, tmp_path, entropy, monkeypatch):
    monkeypatch.setattr(
        typer.main, "get_command", functools.cache(typer.main.get_command)
    )  # Speed.
    LOG.to_csv(tmp_path / "log.csv", index=False)
    start = ["assign", tmp_path / "unit.csv", "--design", tmp_path / "design.toml", "--json"]
    start += ["--log", tmp_path / "log.csv"]
    arms = []
    for number in range(140):
        # The first half are told apart by their identifiers, and the rest by fresh seeds alone.
        unit, seed = (f"u{number}", ["--seed", 0]) if number < 70 else ("u", [])
        (tmp_path / "unit.csv").write_text(f"id\n{unit}\n")
        result = command(*start, *seed, "--out", tmp_path / f"{number}.csv")
        arms += [row["arm"] for row in result["arms"] if row["units"]]
    for part in (arms, arms[:70], arms[70:]):
        assert_independent_draws(part, SHARE_OF_B)


def test_a_seed_repeats_a_call_and_nothing_else(design):
    def assign(units, seed=7, log=None):
        return js.Experiment(design, log, arms=["a", "b"]).assign(units, seed)

    arms = assign(people(400))
    assert (assign(people(400)) == arms).all()
    assert (assign(people(400)[::-1]) == arms[::-1]).all()
    assert (assign(people(400).set_index("id")) == arms).all()
    waiting = LOG.assign(reward=np.nan)
    others = [assign(people(400, 400)), assign(people(400), 8), assign(people(400), log=waiting)]
    for other in [*others, assign(people(400), None)]:
        assert abs((other == arms).mean() - 0.5) < 5 * 0.5 / np.sqrt(400)


def test_the_reported_seed_repeats_a_call_in_the_command_and_in_python(command, design, tmp_path):
    units = people(60).assign(weight=np.random.default_rng(0).random(60), group=1.0)
    units.to_csv(tmp_path / "units.csv", index=False)
    start = ["assign", tmp_path / "units.csv", "--design", tmp_path / "design.toml", "--arms=a,b"]
    seed = command(*start, "--out", tmp_path / "1.csv", "--json")["seed"]
    assert f"(seed {seed})" in command(*start, "--out", tmp_path / "2.csv", "--seed", seed)
    assert (tmp_path / "1.csv").read_bytes() == (tmp_path / "2.csv").read_bytes()
    assert command(*start, "--out", tmp_path / "3.csv", "--json")["seed"] != seed
    experiment = js.Experiment(design, arms=["a", "b"])
    assert experiment.assign(units, seed).tolist() == pd.read_csv(tmp_path / "1.csv").arm.tolist()
    arms = experiment.assign(units)
    assert (experiment.assign(units, experiment.last_seed) == arms).all()


@pytest.mark.parametrize(
    ("table", "warns"),
    [
        ("x1\n0.5\n", True),
        ("site\nnorth\n", True),
        ("site\n" + "north\n" * 50 + "south\n" * 50, True),
        ("Customer ID,x1\n17,0.5\n", False),
        ("x1\n" + "".join(f"0.{n}1\n" for n in range(50)), False),
    ],
)
def test_a_seed_warns_if_nothing_tells_calls_apart(table, warns, command, design, tmp_path):
    units = tmp_path / "units.csv"
    units.write_text(table)
    start = ["assign", units, "--design", tmp_path / "design.toml", "--arms=a,b"]
    command(*start, "--seed", 1, "--out", tmp_path / "seeded.csv")
    assert ("no identifier" in command.errors) == warns
    command(*start, "--out", tmp_path / "fresh.csv")
    assert "no identifier" not in command.errors
    with warnings.catch_warnings(record=True, action="always") as caught:
        js.Experiment(design, arms=["a", "b"]).assign(units, 1)
    assert any("no identifier" in str(warning.message) for warning in caught) == warns


def test_outcomes_may_arrive_late_in_part_and_out_of_order(design):
    experiment, random, batches = (
        js.Experiment(design, arms=["a", "b"]),
        np.random.default_rng(0),
        [],
    )
    for number in (1, 2, 3):
        assert experiment.next_batch == number
        units = people(20, 20 * number)
        arms = experiment.assign(units, 0)
        batches.append(units.assign(batch=number, arm=arms, reward=random.normal(size=20)))
        experiment = experiment.observe(units, arms, None)
    assert (experiment.log.pending_batches, experiment.log.pending_rows) == (("1", "2", "3"), 60)
    first, second, third = batches
    experiment = experiment.observe(second[:15], second.arm[:15], second.reward[:15], batch=2)
    experiment = experiment.observe(first, first.arm, first.reward)
    units = people(20)
    fourth = units.assign(batch=4, arm=experiment.assign(units), reward=[1.0, np.nan] * 10)
    experiment = experiment.observe(units, fourth.arm, fourth.reward)
    second.loc[15:, "reward"] = third["reward"] = np.nan
    whole = js.Experiment(design, pd.concat([*batches, fourth]))
    for own in (experiment, whole):
        assert (own.next_batch, own.log.rows, own.log.pending_rows) == (5, 20, 35)
    np.testing.assert_allclose(experiment.probabilities(units), whole.probabilities(units))
    with pytest.raises(js.InputError, match="batch '1' has all its outcomes"):
        experiment.observe(first, first.arm, first.reward, batch=1)
