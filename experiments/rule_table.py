"""Regret + c·samples with each rule at its best setting, against the best fixed horizon.

Settings are chosen on some runs (one number by a grid, two by tune) and measured on others.
"""

import numpy as np

import jaxstop as js
from experiments import designs, harness
from jaxstop.studies.tune.evaluation import evaluate


def problems():
    three_arms = [[0, 0, 0], [0, 0, 0.5], [0.1, 0.3, 0]]
    return {
        "(0, 0, 0.5)": lambda: designs.SIGNAL,
        "(0, 0, 0.2)": lambda: designs.with_second_arm([0, 0, 0.2]),
        "(0.3, 0.1, -0.1)": lambda: designs.with_second_arm([0.3, 0.1, -0.1]),
        "drawn": lambda: designs.DRAWN,
        "three arms": lambda: designs.SIGNAL.replace({"problem.beta": three_arms}),
        "thornton": designs.thornton_design,
    }


def best_on_grid(design, rule, grid, runs):
    """The best setting's cost and the best fixed horizon's, on runs that did not choose them."""
    options = [design.replace(stop=rule(value)) for value in grid]
    pilot, fresh = (evaluate(options, js.Cost(), runs, seed) for seed in (1, 0))
    places = [np.argmin([own["cost"].mean for own in part]) for part in pilot]
    return *(part[place]["cost"] for part, place in zip(fresh, places, strict=True)), places[1] + 1


def compare(design, quick):
    runs, grid = (
        (100, np.geomspace(0.005, 0.05, 26)) if quick else (20_000, np.geomspace(5e-4, 1, 80))
    )
    threshold, fixed, batches = best_on_grid(design, js.Threshold, grid, runs)
    row = {"fixed_batches": batches, "fixed": fixed, "threshold": threshold}
    if quick:
        return row
    row["expected_regret"] = best_on_grid(design, js.ExpectedRegret, grid / 5, runs)[0]
    start = design.replace(stop=js.ExpectedRegret(0.01, 0.0))
    tuning = js.tune(start, ["stop.r", "stop.growth"], runs=runs)
    change = 100 * (tuning.cost.mean / fixed.mean - 1)
    return row | {"tuned": tuning.cost, **tuning.parameters, "percent_against_fixed": change}


def run(quick):
    chosen = list(problems().items())[: 1 if quick else None]
    rows = [{"problem": name, **compare(design(), quick)} for name, design in chosen]
    figure, (axis,) = harness.panels(1)
    for rule in ("threshold", "expected_regret", "tuned")[: 1 if quick else None]:
        ratios = [row[rule].mean / row["fixed"].mean for row in rows]
        axis.plot(ratios, [row["problem"] for row in rows], "o", label=rule)
    axis.axvline(1, color="0.6")
    axis.set(xlabel="cost over the best fixed horizon's")
    axis.legend(fontsize="small")
    return harness.Study({"rules": rows}, figure)


if __name__ == "__main__":
    harness.main("rule_table", run, __doc__)
