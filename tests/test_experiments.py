import importlib
import json
from pathlib import Path

import pytest

import experiments
from experiments import harness

HELPERS = {"__init__", "__main__", "baselines", "designs", "harness", "measuring", "throughput"}
STUDIES = sorted({path.stem for path in Path(experiments.__file__).parent.glob("*.py")} - HELPERS)


@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.slow
def test_quick_mode_saves_a_figure_and_its_numbers(name, tmp_path):
    harness.save(name, importlib.import_module(f"experiments.{name}").run(True), tmp_path)
    tables = json.loads((tmp_path / f"{name}.json").read_text(encoding="utf-8"))
    assert all(rows and None not in rows[0].values() for rows in tables.values())
    assert (tmp_path / f"{name}.png").stat().st_size > 5000
