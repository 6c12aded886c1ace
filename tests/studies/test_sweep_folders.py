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
from jaxstop.studies import jobs
from tests.studies.stored.own_rule import Enough
from tests.studies.test_devices import DESIGN
from tests.studies.test_sweep import GRID

STORED = Path(__file__).parent / "stored"


@pytest.fixture
def computed(monkeypatch):
    """How many runs each call has simulated, counted once for each point."""
    counts, compute = [], jobs.compute

    def counting(family, runs, *rest):
        counts.append(family.points.size * len(runs))
        return compute(family, runs, *rest)

    monkeypatch.setattr(jobs, "compute", counting)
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
    assert json.loads((tmp_path / "points.json").read_text())["stages"] == [[4, 100], [4, 300]]


def test_a_request_that_is_refused_does_not_claim_the_folder(tmp_path):
    with pytest.raises(js.InputError, match="executor must be"):
        js.sweep(DESIGN, GRID, 200, out=tmp_path, executor=2)
    assert not contents(tmp_path)


class Counted(js.Rule):
    source: float

    def compare(self, progress):
        return self.source, progress.batch


def test_a_users_setting_of_any_name_tells_points_apart(tmp_path):
    swept = js.sweep(DESIGN.replace(stop=Counted(2)), {"stop.source": [2, 4]}, 50, out=tmp_path)
    assert swept.to_frame().stop_batch.round().tolist() == [2, 4]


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


def test_any_lost_chunk_is_redone_alone_and_no_run_counts_twice(tmp_path, computed):
    for runs in (100, 150, 230):
        whole = js.sweep(DESIGN, GRID, runs, out=tmp_path)
    for path, runs in zip(sorted(tmp_path.glob("chunks/*")), (100, 50, 80), strict=True):
        path.unlink()
        computed.clear()
        assert js.sweep(DESIGN, GRID, 230, out=tmp_path).to_json() == whole.to_json()
        assert computed == [4 * runs]

    js.sweep(DESIGN, GRID, 120, out=tmp_path / "apart")  # As a second process might leave it.
    shutil.copytree(tmp_path / "apart/chunks", tmp_path / "chunks", dirs_exist_ok=True)
    assert_same_table(js.sweep(DESIGN, GRID, 230, out=tmp_path), whole)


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


def test_a_finished_sweep_of_a_release_opens_and_grows(tmp_path):
    released("sweep-1", tmp_path)
    stored = js.load_sweep(tmp_path)
    assert stored.backend == "xla"
    for other in ({"problem.sigma": 2}, {"stop.patience": 2}, {"lower_is_better": True}):
        with pytest.raises(js.InputError, match="differs in design"):
            js.sweep(SIGNAL.replace(other), GRID, 100, out=tmp_path)
    grown = js.sweep(SIGNAL, GRID, 300, out=tmp_path)
    assert_within_error(grown.to_frame(), stored.to_frame())
    assert_same_table(js.load_sweep(tmp_path / "version-0.1.0"), stored)

    manifest = json.loads((tmp_path / "sweep.json").read_text())
    (tmp_path / "sweep.json").write_text(json.dumps(manifest | {"format_version": 2}))
    with pytest.raises(js.InputError, match="upgrade jaxstop"):
        js.sweep(SIGNAL, GRID, 300, out=tmp_path)


JOINED = js.Threshold(0.02) | js.Fixed(5) | js.Threshold(0.001, norm="trace")
THREE_KEYS = {"max_batches": [4, 6], "policy.epsilon": [0.2, 0.6], "unit_cost": [1e-4, 1e-3]}
RARE = js.Problem([[0.01], [0.03]], noise="bernoulli")
OWN_RULE, UNITS = DESIGN.replace(stop=Enough(100)), {"stop.units": [100, 200]}


@pytest.mark.parametrize(
    ("name", "version", "design", "grid", "runs", "infer"),
    [
        ("sweep-1-begun", "0.1.0", DESIGN.replace(stop=JOINED), THREE_KEYS, 9000, ()),
        ("sweep-1-rare", "0.1.0", DESIGN.replace(problem=RARE), {"stop.k": [0.01, 0.02]}, 500, ()),
        ("sweep-1-second-release", "0.2.0", DESIGN, GRID, 9000, ()),
        ("sweep-1-own-code", "0.2.0", OWN_RULE, UNITS, 50, ()),
        ("sweep-1-third-release", "0.3.0", OWN_RULE, UNITS, 80, "wald"),
    ],
)
def test_a_releases_runs_are_redone_once_and_its_files_are_kept(
    name, version, design, grid, runs, infer, tmp_path, computed
):
    before = released(name, tmp_path)
    with pytest.raises(js.InputError, match="differs in design"):
        js.sweep(design.replace(batch_size=20), grid, runs, infer=infer, out=tmp_path)
    assert contents(tmp_path) == before
    for is_first in (True, False):
        resumed = js.sweep(design, grid, runs, infer=infer, out=tmp_path)
        assert any(f"version-{version}" in note for note in resumed.warnings) == is_first
        assert resumed.backend == js.load_sweep(tmp_path).backend
    assert sum(computed) == runs * len(resumed.to_frame())
    assert_same_table(resumed, js.sweep(design, grid, runs, infer=infer))
    assert set(before.values()) <= set(contents(tmp_path).values())
