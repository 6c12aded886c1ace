import functools
import itertools
import json
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxstop as js
from experiments.designs import SIGNAL
from jaxstop.app.files.designs import DesignFile
from jaxstop.base.component import Component
from jaxstop.base.describe import Describer
from tests.helpers import SIGNAL_FILE, write_design

GRID = {"stop.k": [0.01, 0.02], "policy.clip": [0.1, 0.2]}


def test_each_point_has_the_runs_that_simulate_gives_it():
    frame = js.sweep(SIGNAL, GRID, 300, seed=4).to_frame()
    assert frame[list(GRID)].values.tolist() == [[0.01, 0.1], [0.01, 0.2], [0.02, 0.1], [0.02, 0.2]]
    for _, row in frame.iterrows():
        design = SIGNAL.replace({key: row[key] for key in GRID})
        for name, figure in js.simulate(design, 300, seed=4).summary().items():
            assert (row[name], row[f"{name}_se"]) == pytest.approx(figure, rel=1e-4)


def test_a_repeated_value_gets_the_same_row_with_and_without_a_folder(tmp_path):
    grid = GRID | {"policy.clip": [0.1, 0.2, 0.1]}
    alone, saved = (js.sweep(SIGNAL, grid, 300, out=out).to_frame() for out in (None, tmp_path))
    pd.testing.assert_frame_equal(alone, saved, rtol=1e-9)
    np.testing.assert_allclose(alone.iloc[0], alone.iloc[2], rtol=1e-9)


@pytest.mark.slow
def test_trial_figures_under_delay_and_curvature_are_those_of_simulate(command, tmp_path):
    problem = js.Problem([[0, 0], [0.15, 0], [0, 0.1]], curvature=[0, 0, 0.6])
    rule = js.Superiority(0.95) | js.Futility(0.2, 0.6)
    design = js.Design(js.UniformPolicy(), rule, 90, 5, problem, delay=1)
    js.save_design(design, tmp_path / "design.toml")
    grid = ["--vary", "stop.rules.0.probability=0.7,0.9,0.97", "--runs", 400, "--out", tmp_path]
    for point in command("sweep", tmp_path / "design.toml", *grid, "--json")["points"]:
        own = design.replace({"stop.rules.0.probability": point["stop.rules.0.probability"]})
        alone = json.loads(js.simulate(own, 400).to_json())
        for name in ("reasons", "selected", "power", "false_winner", "linear_regret", "samples"):
            assert jax.tree.structure(point[name]) == jax.tree.structure(alone[name])
            found, expected = jax.tree.leaves(point[name]), jax.tree.leaves(alone[name])
            assert found == pytest.approx(expected, rel=1e-4)
            assert min(found) > 0
    assert {"reasons.futility", "selected.2_se"} < set(pd.read_csv(tmp_path / "results.csv"))


class FailsLate(js.Rule):
    """Never fires, and gives NaN once arm 0 has more than ``limit`` units."""

    limit: float

    def compare(self, progress):
        return jnp.where(progress.fit.counts[0] > self.limit, jnp.nan, 1.0), 0.0


@pytest.mark.slow
def test_joined_and_patient_rules_stop_and_fail_as_they_do_alone():
    both = js.Threshold(0.02, patience=2) & js.Threshold(0.05, norm="trace", min_batches=6)
    design = SIGNAL.replace(stop=both | FailsLate(400), max_batches=9)
    key = "stop.rules.0.rules.0.k"
    frame = js.sweep(design, {key: [0.005, 0.015, 0.1]}, 200).to_frame()
    assert frame.non_finite[0] > frame.non_finite[1] > frame.non_finite[2]
    assert 0 < frame.non_finite[1] < 200
    for _, row in frame.iterrows():
        alone = js.simulate(design.replace({key: row[key]}), 200)
        assert row.non_finite == alone.status_counts()["non_finite"]
        assert np.isnan(row.regret) == (row.non_finite > 0)
        for name, figure in {} if row.non_finite else alone.summary().items():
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
    middle = content.index(b"moments.npy") + 300
    flipped = content[:middle] + bytes([content[middle] ^ 255]) + content[middle + 1 :]
    for damaged in (b"", content[:-40], flipped):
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


def test_a_field_that_is_added_with_a_default_changes_no_fingerprint():
    def kind(**fields):
        notes = {"__annotations__": dict.fromkeys(["k", *fields], float)}
        return type("Part", (Component,), {"__module__": "jaxstop.core", **notes, **fields})

    before, after, describe = kind(), kind(delay=0.0), Describer(defaults=False)
    assert describe(before(1)) == describe(after(1)) != describe(after(1, delay=2))


def made_up_sweep(vary):
    points = [dict(zip(vary, row, strict=True)) for row in itertools.product(*vary.values())]
    cost = np.random.default_rng(0).uniform(1, 2, len(points))
    columns = {key: [point[key] for point in points] for key in vary}
    return js.Sweep({"vary": vary}, columns | {"cost": cost, "cost_se": cost / 50})


def test_few_values_of_a_second_key_are_lines_along_the_longer_key():
    sweep = made_up_sweep({"kind": ["a$", "_b"], "k": [0.3, 0.1, 0.2]})
    figure, frame = sweep.plot(), sweep.to_frame().sort_values("k")
    for line, kind in zip(figure.axes[0].get_lines(), ["a$", "_b"], strict=True):
        np.testing.assert_allclose(line.get_xydata(), frame[frame.kind == kind][["k", "cost"]])
    assert [text.get_text() for text in figure.legends[0].get_texts()] == [r"a\$", "_b"]


def test_many_values_of_two_keys_are_a_map_with_every_point_and_few_labels():
    sweep = made_up_sweep({"clip": list(np.linspace(0.4, 0.1, 15)), "k": list(range(40))})
    axis = sweep.plot().axes[0]
    expected = sweep.to_frame().pivot(index="clip", columns="k", values="cost")
    np.testing.assert_allclose(axis.images[0].get_array(), expected)
    assert axis.get_yticklabels()[0].get_text() == "0.1"
    assert len(axis.get_xticks()) <= 10


@pytest.mark.slow
def test_a_setting_that_fails_leaves_the_regret_of_one_that_stops_with_it():
    class Third(js.Rule):
        room: float

        def compare(self, progress):
            return 3.0, jax.numpy.where(progress.batch < 3, 0, 3 + self.room**0.5)

    design = js.Design(js.UniformPolicy(), Third(1.0), 20, 5, js.Problem([[0], [0.2]]))
    frame = js.sweep(design, {"stop.room": [-1.0, 1.0]}, 200).to_frame()
    assert frame.non_finite.tolist() == [200, 0]
    assert frame.regret[1] == pytest.approx(js.simulate(design, 200).regret.mean(), rel=1e-5)
