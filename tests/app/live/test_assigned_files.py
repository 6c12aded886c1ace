"""An arm that has been written is never lost."""

import errno
import os
import shutil
import stat

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.comments import Comment

from tests.app.live.test_draws import LOG, PLAIN_FILE, people
from tests.helpers import write_design

READERS = {".csv": pd.read_csv, ".xlsx": pd.read_excel, ".parquet": pd.read_parquet}


@pytest.fixture
def assign(command, tmp_path, monkeypatch):
    monkeypatch.chdir(write_design(tmp_path, PLAIN_FILE).parent)

    def call(units, out, *options, arms="a,b", status=0):
        units.to_csv("units.csv", index=False)
        start = ["assign", "units.csv", "--design", "design.toml", "--arms", arms, "--json"]
        return command(*start, "--out", out, *options, status=status)

    return call


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != "units.csv"}


@pytest.mark.parametrize("suffix", READERS)
def test_a_repeat_changes_nothing_and_other_calls_keep_the_file(suffix, assign, tmp_path):
    out = tmp_path / f"out{suffix}"
    first, before = assign(people(20), out), contents(tmp_path)
    for seed in ([], ["--seed", first["seed"]]):
        assert assign(people(20), out, *seed) == {**first, "repeated": True}
        assert contents(tmp_path) == before
    calls = [(people(20), "--seed", first["seed"] ^ 1), (people(20, 20),)]
    for number, (units, *options) in enumerate([*calls, (*calls[1], "--batch-label", "x")], 1):
        held, result = out.read_bytes(), assign(units, out, *options)
        kept = tmp_path / f"out.kept-{number}{suffix}"
        assert (result["kept_as"], kept.read_bytes()) == (str(kept), held)
        assert str(kept) in result["warnings"][-1]
        assert READERS[suffix](out).id.tolist() == units.id.tolist()


def test_a_repeat_keeps_its_arms_though_more_outcomes_have_come(assign, tmp_path):
    LOG.assign(reward=LOG.reward[:12]).to_csv("log.csv", index=False)
    first, held = assign(people(20), "out.csv", "--log=log.csv"), contents(tmp_path)["out.csv"]
    LOG.to_csv("log.csv", index=False)
    again = assign(people(20), "out.csv", "--log=log.csv")
    assert (again["arms"], contents(tmp_path)["out.csv"]) == (first["arms"], held)
    assert "other probabilities" in again["warnings"][-1]


def test_units_that_come_again_after_others_get_their_first_arms(assign, tmp_path):
    for start in (0, 20, 40, 0):
        assign(people(20, start), "out.csv")
    assert (tmp_path / "out.csv").read_bytes() == (tmp_path / "out.kept-1.csv").read_bytes()


def test_the_new_batch_follows_all_pending_ones(assign):
    later = [LOG.assign(batch=number, reward=None) for number in (2, 3)]
    pd.concat([LOG, *later]).to_csv("log.csv", index=False)
    for options in ([], ["--drop-missing"], ["--missing-as", 0]):
        assert assign(people(20), "out.csv", "--log=log.csv", *options)["batch"] == 4
        assert set(pd.read_csv("out.csv").batch) == {4}


def test_a_file_without_its_receipt_is_refused(assign, tmp_path):
    assign(people(20), "out.csv")
    (tmp_path / ".out.csv.receipt").unlink()
    assert "not overwritten" in assign(people(20), "out.csv", status=2)


def test_a_retry_works_after_a_kill_at_any_rename(assign, tmp_path, monkeypatch):
    assign(people(20), "out/a.csv")
    first, moments, rename = (tmp_path / "out/a.csv").read_bytes(), [], os.replace

    def as_if_killed(*paths):
        rename(*paths)
        moments.append(shutil.copytree("out", tmp_path / str(len(moments)), symlinks=True))

    with monkeypatch.context() as patched:
        patched.setattr(os, "replace", as_if_killed)
        assign(people(20, 20), "out/a.csv")
    assert len(moments) > 4
    for killed in moments:
        assign(people(20, 20), killed / "a.csv")
        assert pd.read_csv(killed / "a.csv").id[0] == "u20"
        assert (killed / "a.kept-1.csv").read_bytes() == first
        assert not any(path.is_symlink() for path in killed.iterdir())


def test_without_a_lock_nothing_is_written(assign, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", fail)
    assert "cannot lock" in assign(people(20), "out.csv", status=2)
    assert not (tmp_path / "out.csv").exists()


@pytest.mark.parametrize(
    ("change", "is_kept"),
    [
        (lambda log: log, False),
        (lambda log: log[::-1].drop(columns=["probability_a", "probability_b", "size"]), False),
        (lambda log: log[1:], True),
        (lambda log: log.drop(columns="id"), True),
        (lambda log: log.assign(arm=log.arm.map({"a": "b", "b": "a"})), True),
    ],
)
def test_a_file_is_replaced_outright_only_once_the_log_has_it(change, is_kept, assign, tmp_path):
    assign(people(20).assign(size=np.linspace(0, 1, 20)), "out.xlsx")
    change(pd.read_excel("out.xlsx")).to_csv("log.csv", index=False)
    result = assign(people(20, 20), "out.xlsx", "--log", "log.csv")
    assert result["batch"] == 2
    assert (tmp_path / "out.kept-1.xlsx").exists() == is_kept


ADDITIONS = {
    "sheet": lambda book: book.create_sheet("notes").append(["call back"]),
    "comment": lambda book: setattr(book.active["A2"], "comment", Comment("moved away", "field")),
    "column": lambda book: book.active.cell(1, 9, "called"),
    "outcome": lambda book: book.active.cell(2, 6, 1),
    "note": lambda book: book.active.cell(30, 1, "checked"),
    "cell": lambda book: book.active.cell(2, 1, "someone else"),
}


@pytest.mark.parametrize("addition", ADDITIONS)
def test_a_workbook_that_someone_added_to_is_refused(addition, assign, tmp_path):
    assign(people(20), "out.xlsx")
    book = openpyxl.load_workbook("out.xlsx")
    ADDITIONS[addition](book)
    book.save("out.xlsx")
    book.save("copy.xlsx")
    before = contents(tmp_path)
    for out in ("out.xlsx", "copy.xlsx"):
        for units in (people(20), people(20, 20)):
            assert f"{out} " in assign(units, out, status=2)
    assert contents(tmp_path) == before


def test_an_edited_arm_or_a_foreign_file_is_refused(assign, tmp_path):
    out = tmp_path / "out.csv"
    assign(people(20), out, "--seed", 0)
    out.write_bytes(out.read_bytes().replace(b",a,", b",b,", 1))
    assert "changed since" in assign(people(20), out, status=2)
    (tmp_path / "other.csv").write_text("name,salary\nA,1\n")
    assert "not overwritten" in assign(people(20), "other.csv", status=2)


def test_permissions_and_links_survive(assign, tmp_path):
    real, link = tmp_path / "shared/real.csv", tmp_path / "link.csv"
    assign(people(20), real)
    real.chmod(0o640)
    link.symlink_to(real)
    assign(people(20, 20), link)
    assert link.is_symlink()
    assert pd.read_csv(real).id[0] == "u20"
    for path in (real, tmp_path / "link.kept-1.csv"):
        assert stat.S_IMODE(path.stat().st_mode) == 0o640


@pytest.mark.parametrize("seed", range(2))
def test_no_sequence_of_steps_loses_an_arm_a_row_or_a_batch_number(seed, assign, tmp_path):
    random, out, log_file = np.random.default_rng(seed), tmp_path / "out.csv", tmp_path / "log.csv"
    written, log, unlogged, retired, last_call = {}, None, [], [], None
    steps = ["assign", "repeat", "record", "fill", "retire"]
    for step in random.choice(steps, 40, p=[0.3, 0.2, 0.25, 0.2, 0.05]):
        if step == "assign":
            options = [f"--retire={arm}" for arm in retired]
            options += ["--log", log_file] * (log is not None)
            options += ["--seed", seed] * random.integers(2)
            last_call = (people(random.integers(1, 16), len(written)), out, *options)
            number, rows = assign(*last_call, arms="a,b,c")["batch"], pd.read_csv(out)
            assert rows.id.tolist() == last_call[0].id.tolist()
            assert set(rows.batch) == {number} == {1 if log is None else log.batch.max() + 1}
            assert not rows.arm.isin(retired).any()
            written |= dict(zip(rows.id, rows.arm, strict=True))
            unlogged.append(rows)
        elif step == "repeat" and last_call:
            before = contents(tmp_path)
            assert assign(*last_call, arms="a,b,c")["repeated"]
            assert contents(tmp_path) == before
        elif step == "record" and unlogged:
            log, unlogged, last_call = pd.concat([log, *unlogged], ignore_index=True), [], None
        elif step == "fill" and log is not None:
            arrives = log.reward.isna() & (random.random(len(log)) < random.random())
            arrives &= log.batch == random.choice(log.batch)
            log.loc[arrives, "reward"] = random.normal(size=arrives.sum())
        elif step == "retire" and len(retired) < 2:
            retired.append(random.choice(sorted({"a", "b", "c"} - set(retired))))
        if log is not None:
            log.to_csv(log_file, index=False)
        files = [pd.read_csv(path) for path in tmp_path.glob("[ol]*.csv")]
        found = {pair for rows in files for pair in zip(rows.id, rows.arm, strict=True)}
        assert found == set(written.items())
    assert log.batch.max() >= 3
