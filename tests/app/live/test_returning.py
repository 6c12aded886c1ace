"""A person keeps one arm."""

import numpy as np
import pandas as pd
import pytest

import jaxstop as js

pytestmark = pytest.mark.filterwarnings("error::FutureWarning:jaxstop")
DESIGN = js.Design(js.Thompson(clip=0.2), js.Fixed(5), 200, 5)


def visits(random):
    return pd.DataFrame({"user": random.integers(300, size=200), "x": random.normal(size=200)})


def test_from_the_command_with_pending_outcomes_and_another_format(command, tmp_path):
    random, log = np.random.default_rng(0), pd.DataFrame()
    js.save_design(DESIGN, tmp_path / "design.toml")
    call = ["assign", tmp_path / "units.csv", "--design", tmp_path / "design.toml", "--json"]
    call += ["--context", "x", "--arms", "a,b"]
    for batch in range(4):
        visits(random).to_csv(tmp_path / "units.csv", index=False)
        so_far = ["--log", tmp_path / "log.parquet"] if batch else ["--unit", "user"]
        written = command(*call, *so_far, "--out", tmp_path, "--seed", 1)
        assert command(*call, *so_far, "--out", tmp_path)["repeated"]
        new = pd.read_csv(written["file"]).astype({"user": float})
        new["reward"] = np.nan if batch == 1 else random.normal(size=200) + new.x * (new.arm == "b")
        log = pd.concat([log, new], ignore_index=True)
        log.to_parquet(tmp_path / "log.parquet")
    by_person = log.groupby("user")
    assert (by_person.arm.nunique() == 1).all()
    assert by_person.probability_a.agg(np.ptp).max() < 1e-12
    assert log.probability_a.nunique() > 5
    retired = command(*call, *so_far, "--out", tmp_path, "--retire", "a")
    assert [arm["units"] for arm in retired["arms"]] == [0, 200]
    assert "had an arm that is now closed" in retired["warnings"][0]
    pd.concat([log, pd.read_csv(retired["file"])]).to_parquet(tmp_path / "log.parquet")
    assert command(*call, *so_far, "--out", tmp_path)["arms"][0]["units"] == 0


@pytest.mark.parametrize(
    ("logged", "new"),
    [
        (7, "00007"),
        ("Ann@x.org", "ann@x.org"),
        ("'+4917", "+4917"),
        (4917, "+4917"),
        ("1234567890123450000", "1234567890123456789"),
    ],
)
def test_identifiers_that_nearly_match_are_refused(logged, new):
    log = pd.DataFrame({"batch": 1, "user": [logged], "arm": "a", "reward": 1.0})
    options, units = {"arms": ["a", "b"], "unit": "user"}, pd.DataFrame({"user": [new]})
    with pytest.raises(js.InputError, match=r"nearly match.*as_is='user'"):
        js.Experiment(DESIGN, log, **options).assign(units)
    assert len(js.Experiment(DESIGN, log, **options, as_is="user").assign(units)) == 1
    with pytest.raises(js.InputError, match="have lost digits"):
        js.read_log(log.assign(user="1.23457E+11"), unit="user")


def test_from_python_across_calls_and_batches():
    random, frames = np.random.default_rng(1), []
    experiment = js.Experiment(DESIGN, arms=["a", "b"], context="x", unit="user")
    for batch in range(4):
        units = visits(random)
        units["arm"] = np.concatenate(
            [experiment.assign(half, seed=batch) for half in (units[:99], units[99:])]
        )
        frames.append(units.assign(batch=batch, reward=random.normal(size=200) + units.user % 3))
        experiment = experiment.observe(units, units.arm, frames[-1].reward)
    log = pd.concat(frames)
    assert (log.groupby("user").arm.nunique() == 1).all()
    assert 0.4 < (log.groupby("user").arm.first() == "a").mean() < 0.6
    read = js.read_log(log, context="x", unit="user")
    np.testing.assert_allclose(experiment.log.design_effects, read.design_effects)
    with pytest.raises(js.InputError, match="need the column 'user'"):
        experiment.assign(units[["x"]])
    with pytest.raises(js.InputError, match="needs its person"):
        experiment.assign(units.assign(user=units.user.where(units.index > 0)))
