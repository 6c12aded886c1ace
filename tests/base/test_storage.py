"""No write loses a file, or leaves new results beside old ones."""

import itertools
import os
import shutil

import pytest

import jaxstop as js
from tests.helpers import random_log


def visible(folder):
    files = (path for path in folder.iterdir() if path.exists() and path.name[0] != ".")
    return {path.name: path.read_bytes() for path in files}


@pytest.mark.parametrize("has_old", [True, False])
def test_a_kill_at_any_rename_leaves_all_new_or_all_old(has_old, tmp_path, monkeypatch):
    old, new = (js.analyze(js.read_log(random_log(seed=seed).to_frame())) for seed in (0, 1))
    (folder := tmp_path / "out").mkdir()
    if has_old:
        js.save_report(old, folder)
    before, moments, rename = visible(folder), [], os.replace

    def as_if_killed(*paths):
        rename(*paths)
        moments.append(shutil.copytree(folder, tmp_path / str(len(moments)), symlinks=True))

    with monkeypatch.context() as patched:
        patched.setattr(os, "replace", as_if_killed)
        js.save_report(new, folder)
    after = visible(folder)
    assert [state for state, _ in itertools.groupby(map(visible, moments))] == [before, after]
    for killed in moments:
        js.save_report(new, killed)
        assert visible(killed) == after
        assert sorted(os.listdir(killed)) == sorted(os.listdir(folder))
        assert not any(path.is_symlink() for path in killed.iterdir())


def test_a_file_of_the_users_is_kept(tmp_path):
    (tmp_path / "report.html").write_text("my own")
    for seed in (0, 1):
        js.save_report(js.analyze(js.read_log(random_log(seed=seed).to_frame())), tmp_path)
    assert set(visible(tmp_path)) == {"policy.json", "report.html", "report.kept-1.html"}
    assert (tmp_path / "report.kept-1.html").read_text() == "my own"


def test_a_design_is_kept_when_another_takes_its_place(tmp_path):
    running = js.Design(js.UniformPolicy(), js.Fixed(), 2000, 5)
    for design in (running, running, running.replace(max_batches=9)):
        js.save_design(design, tmp_path / "design.toml")
    assert set(visible(tmp_path)) == {"design.toml", "design.kept-1.toml"}
    assert js.load_design(tmp_path / "design.kept-1.toml").max_batches == 5
