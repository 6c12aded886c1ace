"""Extending a sweep, and taking over one from an earlier release."""

import json
import shutil
from pathlib import Path
from types import ModuleType

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxstop as js
from experiments.designs import SIGNAL
from jaxstop.studies.sweep import families, measures
from tests.studies.stored.own_rule import Enough
from tests.studies.test_devices import DESIGN
from tests.studies.test_sweep import GRID

STORED = Path(__file__).parent / "stored"


@pytest.fixture
def computed(monkeypatch):
    """How many runs each call has simulated, counted once for each point."""
    counts, compute = [], measures.compute

    def counting(family, spans, seed):
        counts.append(family.points.size * sum(map(len, spans)))
        return compute(family, spans, seed)

    monkeypatch.setattr(measures, "compute", counting)
    return counts


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_same_table(found, expected):
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame(), rtol=1e-5)


@pytest.mark.slow
def test_an_extended_sweep_computes_only_what_is_new_and_equals_a_whole_one(tmp_path, computed):
    design = DESIGN.replace({"policy.clip": 0.1})
    requests = [
        ({"stop.k": [0.02, 0.01]}, 150, 2 * 150),
        ({"stop.k": [0.01, 0.02]}, 400, 2 * 250),
        (GRID, 400, 2 * 400),  # A new key, whose first value the design had.
        ({"policy.clip": [0.2, 0.1], "stop.k": [0.04, 0.02, 0.01, 0.03]}, 500, 4 * 100 + 4 * 500),
        ({"policy.clip": [0.2, 0.1], "stop.k": [0.04, 0.02, 0.01, 0.03, 0.02]}, 500, 0),
    ]
    for grid, runs, new in requests:
        computed.clear()
        before = contents(tmp_path / "chunks")
        extended = js.sweep(design, grid, runs, out=tmp_path)
        assert sum(computed) == new
        assert before.items() <= contents(tmp_path).items()
        assert_same_table(extended, js.sweep(design, grid, runs))
        assert_same_table(js.load_sweep(tmp_path), extended)
        assert json.loads((tmp_path / "sweep.json").read_text())["vary"] == grid


def test_an_unfinished_sweep_can_be_extended(tmp_path):
    js.sweep(DESIGN, GRID, 100, out=tmp_path)
    shutil.rmtree(tmp_path / "chunks")
    assert_same_table(js.sweep(DESIGN, GRID, 300, out=tmp_path), js.sweep(DESIGN, GRID, 300))


def test_a_sweep_cannot_shrink_and_damage_to_its_ledger_is_named(tmp_path):
    js.sweep(DESIGN, GRID, 100, out=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(js.InputError, match=r"differs in runs.*at least 100 runs"):
        js.sweep(DESIGN, GRID, 99, out=tmp_path)
    with pytest.raises(js.InputError, match=r"differs in vary.*keep its values"):
        js.sweep(DESIGN, GRID | {"stop.k": [0.02, 0.03]}, 200, out=tmp_path)
    assert contents(tmp_path) == before
    (tmp_path / "points.json").write_bytes(before[tmp_path / "points.json"][:-30])
    with pytest.raises(js.InputError, match=r"points\.json is damaged"):
        js.sweep(DESIGN, GRID, 100, out=tmp_path)


def test_chunks_that_are_computed_together_equal_those_computed_apart(
    tmp_path, monkeypatch, computed
):
    monkeypatch.setattr(families, "CHUNK_RUNS", 100)
    js.sweep(DESIGN, GRID, 230, out=tmp_path)
    assert len(computed) == 1
    together = {path: np.load(path)["moments"] for path in tmp_path.glob("chunks/*")}
    assert len(together) == 5
    for path, moments in together.items():
        path.unlink()
        js.sweep(DESIGN, GRID, 230, out=tmp_path)
        np.testing.assert_allclose(np.load(path)["moments"], moments, atol=1e-9)


settings = ModuleType("settings")  # No description of the rule looks inside a module.
settings.batches = 2


class Hidden(js.Rule):
    def compare(self, progress):
        return jnp.asarray(settings.batches), progress.batch


@pytest.mark.slow
def test_own_code_is_known_by_what_it_computes(tmp_path, monkeypatch, computed):
    design, grid = DESIGN.replace(stop=Hidden()), {"unit_cost": [1e-4]}
    for _ in range(2):
        assert js.sweep(design, grid, 50, out=tmp_path).to_frame().stop_batch[0] < 3
    assert computed == [50]
    monkeypatch.setattr(settings, "batches", 5)
    with pytest.raises(js.InputError, match="what your own code computes"):
        js.sweep(design, grid, 50, out=tmp_path)
    assert js.sweep(design, grid, 50).to_frame().stop_batch[0] >= 5


def released(name, folder):
    shutil.copytree(STORED / name, folder, dirs_exist_ok=True)
    return contents(folder)


def assert_within_error(found, expected):
    for name in ("stop_batch", "regret", "experiment_regret", "cost", "hit_horizon"):
        error = np.hypot(found[f"{name}_se"], expected[f"{name}_se"])
        assert (abs(found[name] - expected[name]) <= 4 * error + 1e-3 * expected[name]).all()


def test_a_finished_sweep_of_the_release_opens_resumes_and_grows(tmp_path, computed):
    before = released("sweep-1", tmp_path)
    stored = js.load_sweep(tmp_path).to_frame()
    for other in ({"problem.sigma": 2}, {"stop.patience": 2}, {"lower_is_better": True}):
        with pytest.raises(js.InputError, match="differs in design"):
            js.sweep(SIGNAL.replace(other), GRID, 100, out=tmp_path)
    resumed = js.sweep(SIGNAL, GRID, 100, out=tmp_path)
    assert not resumed.warnings
    assert not computed
    pd.testing.assert_frame_equal(resumed.to_frame(), stored)
    assert before.items() <= contents(tmp_path).items()

    grown = js.sweep(SIGNAL, GRID, 300, out=tmp_path)
    assert computed == [4 * 200]
    assert "newer runs alone" in grown.warnings[0]
    assert_within_error(grown.to_frame(), js.sweep(SIGNAL, GRID, 300, seed=1).to_frame())
    pd.testing.assert_frame_equal(js.load_sweep(tmp_path / "version-0.1.0").to_frame(), stored)

    manifest = json.loads((tmp_path / "sweep.json").read_text())
    (tmp_path / "sweep.json").write_text(json.dumps(manifest | {"format_version": 2}))
    with pytest.raises(js.InputError, match="upgrade jaxstop"):
        js.sweep(SIGNAL, GRID, 300, out=tmp_path)


def test_a_sweep_that_the_release_began_keeps_its_work(tmp_path, computed):
    before = released("sweep-1-begun", tmp_path)
    rule = js.Threshold(0.02) | js.Fixed(5) | js.Threshold(0.001, norm="trace")
    design = DESIGN.replace(stop=rule)
    grid = {"max_batches": [4, 6], "policy.epsilon": [0.2, 0.6], "unit_cost": [1e-4, 1e-3]}
    resumed = js.sweep(design, grid, 9000, out=tmp_path)
    assert computed == [4 * (9000 - 8192)]
    assert before.items() <= contents(tmp_path).items()
    assert_within_error(resumed.to_frame(), js.sweep(design, grid, 9000, seed=1).to_frame())


def test_the_releases_runs_with_rare_successes_are_redone_and_kept(tmp_path):
    before = released("sweep-1-rare", tmp_path)
    design = DESIGN.replace(problem=js.Problem([[0.01], [0.03]], noise="bernoulli"))
    grid = {"stop.k": [0.01, 0.02]}
    resumed = js.sweep(design, grid, 500, out=tmp_path)
    assert "were redone" in resumed.warnings[0]
    assert_same_table(resumed, js.sweep(design, grid, 500))
    assert set(before.values()) <= set(contents(tmp_path).values())


def test_a_sweep_that_the_second_release_began_keeps_its_work(tmp_path, computed):
    before = released("sweep-1-second-release", tmp_path)
    resumed = js.sweep(DESIGN, GRID, 9000, out=tmp_path)
    assert computed == [4 * (9000 - 8192)]
    assert not resumed.warnings
    assert before.items() <= contents(tmp_path).items()
    assert_within_error(resumed.to_frame(), js.sweep(DESIGN, GRID, 9000, seed=1).to_frame())
    assert resumed.to_frame().power.isna().all()


def test_the_second_releases_runs_of_own_code_are_redone_once_and_kept(tmp_path, computed):
    before = released("sweep-1-own-code", tmp_path)
    design, grid = DESIGN.replace(stop=Enough(100)), {"stop.units": [100, 200]}
    with pytest.raises(js.InputError, match="differs in design"):
        js.sweep(design.replace(batch_size=20), grid, 50, out=tmp_path)
    for _ in range(2):
        resumed = js.sweep(design, grid, 50, out=tmp_path)
        assert resumed.to_frame().samples.tolist() == [100, 200]
        assert "version-0.2.0" in resumed.warnings[0]
    assert computed == [100]
    assert set(before.values()) <= set(contents(tmp_path).values())


def test_a_chunk_in_which_runs_without_a_fit_favoured_the_first_arm_is_redone(tmp_path, computed):
    js.sweep(DESIGN, GRID, 50, out=tmp_path)
    (path,) = tmp_path.glob("chunks/*")
    saved = {name: value for name, value in np.load(path).items() if name != "ties"}
    for share, calls in ((0, 1), (0.1, 2)):
        saved["moments"][1, :, saved["measures"] == "singular"] = share
        np.savez(path, **saved)
        assert not js.sweep(DESIGN, GRID, 50, out=tmp_path).warnings
        assert len(computed) == calls
