import importlib
import json

import jax
import pytest

import jaxstop as js
from experiments import better_rule, designs, harness
from experiments.__main__ import CHECKS

WITH_TUNING = ("tuning", "rule_table", "rules")
STUDIES = [
    pytest.param(name, marks=[pytest.mark.xdist_group("second")] * (name in WITH_TUNING))
    for name in (*CHECKS, "coverage", "tuning", "rule_table", "benchmark")
]


@pytest.mark.parametrize("name", STUDIES)
def test_quick_mode_saves_a_figure_and_its_numbers(name, tmp_path):
    harness.save(name, importlib.import_module(f"experiments.{name}").run(True), tmp_path)
    tables = json.loads((tmp_path / f"{name}.json").read_text(encoding="utf-8"))
    assert all(rows and None not in rows[0].values() for rows in tables.values())
    assert (tmp_path / f"{name}.png").stat().st_size > 5000


@pytest.mark.parametrize("name", ["free_boundary", "learned"])
def test_the_candidate_rules_can_be_traced(name):
    design = designs.DRAWN.replace(stop=better_rule.CANDIDATES[name][0](0.01))
    assert jax.eval_shape(js.smooth_cost, design, jax.random.key(0)).shape == ()
