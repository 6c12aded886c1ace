"""What Wald and aipw cover over a 20 × 20 grid of true effects, with 1,000 runs a cell.

As a command, with the design of ``designs.NULL_THOMPSON`` in design.toml:

    jaxstop sweep design.toml --vary problem.beta.1.0=-0.3:0.3:20 \\
        --vary problem.beta.1.2=-0.3:0.3:20 --runs 1000 --infer wald,aipw --out map
"""

import numpy as np

import jaxstop as js
from experiments import harness
from experiments.designs import NULL_THOMPSON
from experiments.inference_speed import cpu_seconds


def run(quick):
    side, runs, methods = (3, 20, ["wald"]) if quick else (20, 1000, ["wald", "aipw"])
    values = np.linspace(-0.3, 0.3, side)
    vary, sweeps = {"problem.beta.1.0": values, "problem.beta.1.2": values}, []
    mapping = cpu_seconds(
        lambda: sweeps.append(js.sweep(NULL_THOMPSON, vary, runs, infer=methods)), 1
    )
    simulating = cpu_seconds(lambda: js.simulate(NULL_THOMPSON, side**2 * runs), 1)
    frame, columns = sweeps[0].to_frame(), [f"coverage_{method}" for method in methods]
    coverage = [
        {"column": name, "lowest": frame[name].min(), "mean": frame[name].mean()}
        for name in columns
    ]
    times = {"cpu_s": mapping, "over_one_simulation": mapping / simulating, "at_most": 8}
    return harness.Study({"coverage": coverage, "time": [times]}, sweeps[0].plot(*columns))


if __name__ == "__main__":
    harness.main("coverage_map", run, __doc__)
