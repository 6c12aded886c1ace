"""Boundaries from tune against numerical integration, and saved plans on fresh runs."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import optimize, special

import jaxstop as js
from experiments import harness
from experiments.guarantees import exact

PLANS = {
    "3% and 3.6%": {"rates": [0.03, 0.036], "batch_size": 4000},
    "10% and 12%": {"rates": [0.1, 0.12], "batch_size": 500},
    "50% and 60%": {"rates": [0.5, 0.6], "batch_size": 120},
    "means 10 and 11, sd 6": {"means": [10, 11], "sd": 6, "batch_size": 200},
    "3% and 9%, small batches": {"rates": [0.03, 0.09], "batch_size": 40},
    "10% and 12%, Pocock": {"rates": [0.1, 0.12], "batch_size": 1000, "shape": 0},
    "10% and 12%, Thompson": {"rates": [0.1, 0.12], "batch_size": 1000, "policy": "thompson"},
    "10%, 10% and 13%": {"rates": [0.1, 0.1, 0.13], "batch_size": 600},
}


def integrated_boundary(looks, shape, alpha=0.05):
    """The last look's z for a two-sided ``alpha``, from the density of the running sum."""
    growth = (np.arange(1, looks + 1) / looks) ** -shape
    return optimize.brentq(lambda last: exact(last * growth, 0)[2] - alpha, 1, 5)


def equal_looks(looks, shape):
    problem = js.Problem([[0], [0.1]])
    return js.Design(js.UniformPolicy(), js.Superiority(0.975, shape), 1000, looks, problem)


def boundary_row(looks, shape, runs=None):
    tuning = js.tune(equal_looks(looks, shape), "stop.probability", alpha=0.05, runs=runs)
    return {
        "looks": looks,
        "shape": shape,
        "tuned_z": special.ndtri(tuning.design.stop.probability),
        "integrated_z": integrated_boundary(looks, shape),
        "false_winner": tuning.figures["false_winner"],
    }


def on_fresh_runs(plan, runs):
    """``simulate``'s figures for the saved plan: with the best two equal, and as planned."""
    with tempfile.TemporaryDirectory() as folder:
        js.save_design(plan.design, Path(folder) / "plan.toml")
        design = js.load_design(Path(folder) / "plan.toml")
    beta = design.problem.beta
    tied = np.where(np.arange(len(beta))[:, None] < 2, beta[0], beta[0] / 20)
    equal = design.replace({"problem.beta": tied})
    return [js.simulate(own, runs, seed=77).summary() for own in (equal, design)]


def plan_row(name, runs):
    plan = js.plan(**PLANS[name])
    equal, planned = on_fresh_runs(plan, runs)
    return {
        "plan": name,
        "looks": plan.max_batches,
        "most_units": plan.max_samples,
        "ordinary_test": plan.fixed_samples,
        "mean_over_ordinary": planned["samples"].mean / plan.fixed_samples,
        "false_winner": equal["false_winner"],
        "power": planned["power"],
    }


def cold_seconds(*options):
    """How long ``jaxstop plan`` takes in a new process, with nothing compiled."""
    options = options or ("--rates", "0.030,0.036", "--batch-size", "2000")
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "jaxstop", "plan", *options],
            env=os.environ | {"JAX_COMPILATION_CACHE_DIR": folder},
            stdout=subprocess.DEVNULL,
            check=True,
        )
        return time.perf_counter() - start


def run(quick):
    counts = (6,) if quick else (2, 3, 6, 10, 20)
    boundaries = [boundary_row(n, s, 2000 if quick else None) for n in counts for s in (0, 0.5)]
    names = ["means 10 and 11, sd 6"] if quick else PLANS
    plans = [plan_row(name, 1000 if quick else 100_000) for name in names]
    figure, (axis,) = harness.panels(1)
    for shape in (0, 0.5):
        rows = [row for row in boundaries if row["shape"] == shape]
        (line,) = axis.plot(counts, [row["integrated_z"] for row in rows], label=f"shape {shape}")
        axis.plot(counts, [row["tuned_z"] for row in rows], "o", color=line.get_color())
    axis.set(xlabel="looks", ylabel="last look's z: integrated, and tuned (dots)")
    axis.legend(fontsize="small")
    return harness.Study({"boundaries": boundaries, "plans": plans}, figure)


if __name__ == "__main__":
    harness.main("planning", run, __doc__)
