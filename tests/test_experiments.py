"""Each study's quick mode finds what its full size does, as far as so few runs can show it."""

import importlib
import json
from pathlib import Path

import pytest

import experiments
from experiments import harness

HELPERS = {"__init__", "__main__", "baselines", "designs", "harness", "measuring", "throughput"}
STUDIES = sorted({path.stem for path in Path(experiments.__file__).parent.glob("*.py")} - HELPERS)


def near(figure, expected):
    return abs(figure["mean"] - expected) < 4 * figure["se"]


def between(low, name, high):
    return lambda row: low < row[name] < high


# A study's name, and what every row of each of its tables must show.
FINDINGS = {
    "analysis_speed": {"aipw, against a tenth of the rows": between(0.5, "memory_ratio", 10)},
    "applying": {"apply": between(0, "peak_GB", 2)},
    "bayes_optimum": {
        "bayes_optimum": lambda row: (
            abs(row["optimum"] - 0.008335) < 1e-4 and near(row["tuned"], row["optimum"])
        )
    },
    "benchmark": {"rivals": between(0.03, "rms_error", 0.09)},
    "bounds": {
        "rates": lambda row: near(row["slope"], row["paper"]),
        "theorems": lambda row: row["theorem_1_holds"] == row["theorem_2_holds"] == 1,
    },
    "closed_forms": {"closed forms": lambda row: abs(row["T_closed"] - row["T_search"]) <= 1},
    "coverage": {"by group": lambda row: row["infinite_ends"] == row["past_usual_cap"] == 0},
    "coverage_map": {"coverage": between(0.9, "mean", 1)},
    "drift": {
        "aipw": between(1.05, "se_over_wald", 1.25),
        "share of logs that fail a check": lambda row: (row["curvature"], row["policy"]) == (1, 0),
    },
    "false_alarms": {"false alarms": lambda row: row["rate"] == 0},
    "false_winners": {"rates": lambda row: row["rate"]["mean"] < 0.34},
    "gpu_kernels": {"for an H100": lambda row: row["spilled_bytes"] == 0},
    "guarantees": {
        "the bound": lambda row: 0.131 < row["bound"] <= 1.5 * row["estimate"],
        "even shares": lambda row: (
            row["units"] == pytest.approx(716.2, rel=0.01)
            and row["power"] > 0.796
            and row["false_winner"] < 0.052
        ),
        "rare": lambda row: (
            (row["even"], row["thompson"]) == pytest.approx((2.9505e-4, 2.65e-4), rel=0.03)
        ),
    },
    "inference_speed": {"calibrate": between(0.1, "over_simulate", 10)},
    "large_batch": {"accuracy": lambda row: near(row["stop_batch_percent_off"], 0)},
    "learned_policy": {"learned_policy": lambda row: 0 < row["network"]["mean"] < 0.015},
    "literature": {"Bernoulli arms, practical threshold": between(0.5, "over_track_and_stop", 2)},
    "normality": {
        "normality": lambda row: (
            (row["corollary_3_variance"] > 1.4) == (row["problem"] == "equal arms")
        )
    },
    "planning": {
        "boundaries": lambda row: abs(row["tuned_z"] - row["integrated_z"]) < 0.12,
        "plans": lambda row: near(row["false_winner"], 0.05) and near(row["power"], 0.805),
    },
    "policy_value": {
        "coverage": lambda row: near(row["learned"], 0.95),
        "classification": lambda row: near(row["evaluate"], row["accuracy"]),
    },
    "real_trial": {"tuned": lambda row: row["cost"]["mean"] < 0.7 * row["best_fixed_cost"]["mean"]},
    "reference": {"reference": between(-4, "z", 4)},
    "rule_table": {"rules": lambda row: near(row["fixed"], 0.0153)},
    "rules": {"at 800 samples on average": between(0.004, "regret", 0.011)},
    "slopes": {"slopes": lambda row: near(row["difference"], -0.0016)},
    "trials": {
        "trials": lambda row: (
            row["source"] != "jaxstop"
            or near(row["units"], 1765 if "0.3" not in row["rates"] else 1252)
        )
    },
    "winner": {"winner": lambda row: row["coverage"]["mean"] >= 0.5 and row["widest"] < 0.4},
    "worst_case": {
        "worst_case": lambda row: (
            near(row["best_fixed"], row["his_fixed"])
            and row["start"] < row["tuned"] < row["his_height"]
        )
    },
    "zhang": {"false rejections": lambda row: near(row["false_rejections"], row["numpy"])},
}


@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.slow
def test_quick_mode_saves_its_finding(name, tmp_path):
    harness.save(name, importlib.import_module(f"experiments.{name}").run(True), tmp_path)
    tables = json.loads((tmp_path / f"{name}.json").read_text(encoding="utf-8"))
    for title, holds in FINDINGS[name].items():
        assert tables[title]
        assert [row for row in tables[title] if not holds(row)] == []
    assert (tmp_path / f"{name}.png").stat().st_size > 5000
