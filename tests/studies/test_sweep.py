import functools
import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxstop as js
from experiments.designs import SIGNAL
from jaxstop.files.designs import DesignFile
from jaxstop.studies.sweep.describe import Describer
from tests.helpers import SIGNAL_FILE, write_design

GRID = {"stop.k": [0.01, 0.02], "policy.clip": [0.1, 0.2]}
STORED = Path(__file__).parent / "stored"


def test_each_point_has_the_runs_that_simulate_gives_it():
    frame = js.sweep(SIGNAL, GRID, 300, seed=4).to_frame()
    assert frame[list(GRID)].values.tolist() == [[0.01, 0.1], [0.01, 0.2], [0.02, 0.1], [0.02, 0.2]]
    for _, row in frame.iterrows():
        design = SIGNAL.replace({key: row[key] for key in GRID})
        for name, figure in js.simulate(design, 300, seed=4).summary().items():
            assert (row[name], row[f"{name}_se"]) == pytest.approx(figure, rel=1e-4)


class FailsLate(js.Rule):
    """Never fires, and gives NaN once arm 0 has more than ``limit`` units."""

    limit: float

    def compare(self, progress):
        return jnp.where(progress.fit.counts[0] > self.limit, jnp.nan, 1.0), 0.0


def test_joined_and_patient_rules_stop_and_fail_as_they_do_alone():
    both = js.Threshold(0.02, patience=2) & js.Threshold(0.05, norm="trace", min_batches=6)
    design = SIGNAL.replace(stop=both | FailsLate(400), max_batches=9)
    key = "stop.rules.0.rules.0.k"
    frame = js.sweep(design, {key: [0.005, 0.015, 0.1]}, 200).to_frame()
    assert frame.hit_horizon[0] > 0.5 > frame.hit_horizon[2]
    assert 0 < frame.non_finite[1] < 200
    for _, row in frame.iterrows():
        alone = js.simulate(design.replace({key: row[key]}), 200)
        assert row.non_finite == alone.status_counts()["non_finite"]
        for name, figure in alone.summary().items():
            assert row[name] == pytest.approx(figure.mean, rel=1e-4)


def test_other_numbers_do_not_compile(compilations):
    js.sweep(SIGNAL, GRID, 10)
    compilations.clear()
    js.sweep(SIGNAL, {"stop.k": [0.03, 0.05], "policy.clip": [0.05, 0.3, 0.4]}, 200)
    assert not compilations


def test_a_folder_resumes_redoes_damage_and_refuses_another_sweep(tmp_path):
    first = js.sweep(SIGNAL, GRID, 100, out=tmp_path)
    (chunk,) = (tmp_path / "chunks").iterdir()
    written = chunk.stat().st_mtime_ns
    assert not js.sweep(SIGNAL, GRID, 100, out=tmp_path).warnings
    assert chunk.stat().st_mtime_ns == written
    content = chunk.read_bytes()
    for damaged in (b"", content[:-40], content[:900] + b"\xff\x01" + content[902:]):
        chunk.write_bytes(damaged)
        again = js.sweep(SIGNAL, GRID, 100, out=tmp_path)
        assert chunk.name in again.warnings[0]
        pd.testing.assert_frame_equal(again.to_frame(), first.to_frame())
    with pytest.raises(js.InputError, match=r"different sweep \(it differs in seed\)"):
        js.sweep(SIGNAL, GRID, 100, out=tmp_path, seed=1)
    with pytest.raises(js.InputError, match="differs in design"):
        js.sweep(SIGNAL.replace({"problem.sigma": 2}), GRID, 100, out=tmp_path)
    loaded = js.load_sweep(tmp_path)
    pd.testing.assert_frame_equal(loaded.to_frame(), first.to_frame())
    assert (loaded.about["seed"], loaded.about["design"]["stop"]["k"]) == (0, 0.02)
    assert "jax" in loaded.about["versions"]


def test_a_sweep_of_format_1_opens_and_resumes(tmp_path):
    shutil.copytree(STORED / "sweep-1", tmp_path, dirs_exist_ok=True)
    stored = js.load_sweep(tmp_path).to_frame()
    resumed = js.sweep(SIGNAL, GRID, 100, out=tmp_path)
    assert not resumed.warnings
    pd.testing.assert_frame_equal(resumed.to_frame(), stored)
    np.testing.assert_allclose(js.sweep(SIGNAL, GRID, 100).to_frame().cost, stored.cost, rtol=0.01)
    manifest = json.loads((tmp_path / "sweep.json").read_text())
    (tmp_path / "sweep.json").write_text(json.dumps(manifest | {"format_version": 2}))
    with pytest.raises(js.InputError, match="upgrade jaxstop"):
        js.sweep(SIGNAL, GRID, 100, out=tmp_path)


class Scaled:
    def __init__(self, scale):
        self.scale = scale

    def __call__(self, key, n):
        return self.scale * np.ones(n)


def with_default(scale):
    return lambda key, n, *, own=scale: own


def closing_over(value):
    return lambda key, n: value


@pytest.mark.parametrize(
    "make",
    [
        Scaled,
        with_default,
        closing_over,
        lambda scale: Scaled(scale).__call__,
        lambda scale: closing_over(SimpleNamespace(scale=scale)),
        lambda scale: closing_over(Scaled(scale)),
        lambda scale: functools.partial(closing_over(scale), n=3),
    ],
)
def test_own_code_is_told_apart_by_what_it_holds(make):
    assert Describer()(make(1)) == Describer()(make(1)) != Describer()(make(5))


def test_a_grid_over_kinds_gives_each_its_own_keys(tmp_path):
    text = SIGNAL_FILE.replace("clip = 0.1", "clip = 0.1\nepsilon = 0.3")
    file = DesignFile(write_design(tmp_path, text))
    assert file.build({"policy.kind": "epsilon_greedy"}).policy.epsilon == 0.3
    assert file.build({"policy.kind": "thompson"}).policy.sigma == 1
