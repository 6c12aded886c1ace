"""Stop times, regrets and Wald's coverage, against an independent NumPy simulation's figures."""

import numpy as np

import jaxstop as js
from experiments import designs, harness

# Each is a mean and its standard error in 20,000 runs. Shares were given to two or three digits,
# so their errors allow for rounding.
CASES = {
    "signal": (
        designs.SIGNAL,
        {
            "stop_batch": (5.308, 0.007),
            "regret": (0.01220, 0.00012),
            "wald": (0.947, 0.0016),
            "wald_late": (0.81, 0.018),
            "late_share": (0.023, 0.0011),
        },
    ),
    "null_thompson": (
        designs.NULL_THOMPSON,
        {
            "stop_batch": (5.106, 0.008),
            "regret": (0, 0),
            "wald": (0.935, 0.0018),
            "wald_late": (0.65, 0.017),
            "late_share": (0.041, 0.0014),
        },
    ),
    "null_greedy": (
        designs.NULL_GREEDY,
        {
            "stop_batch": (6.211, 0.013),
            "regret": (0, 0),
            "wald": (0.929, 0.0018),
            "wald_late": (0.80, 0.007),
            "late_share": (0.179, 0.0027),
        },
    ),
    "signal, opportunity cost": (
        designs.SIGNAL.replace(stop=js.OpportunityCost(0.001)),
        {"stop_batch": (10.171, 0.010)},
    ),
    "signal, UCB": (
        designs.SIGNAL.replace(policy=js.UCB(1.0, clip=0.1)),
        {
            "stop_batch": (5.595, 0.007),
            "regret": (0.01142, 0.00011),
            "wald": (0.948, 0.0016),
            "wald_late": (0.84, 0.014),
            "late_share": (0.036, 0.0013),
        },
    ),
}


def measure(design, runs):
    """Late runs are those that stop at batch 8 or after."""
    simulation = js.simulate(design, runs)
    error = np.diff((simulation.coefficients - simulation.beta)[..., 0])[:, 0]
    covered = np.abs(error) <= 1.96 * np.linalg.norm(simulation.standard_errors[..., 0], axis=1)
    late = simulation.stop_batch >= 8
    shares = {"wald": covered, "wald_late": covered[late], "late_share": late}
    return simulation.summary() | {name: js.Figure.of(own) for name, own in shares.items()}


def run(quick):
    rows = []
    for name, (design, expected) in list(CASES.items())[: 1 if quick else None]:
        found = measure(design, 1000 if quick else 100_000)
        for key, (mean, se) in expected.items():
            z = (found[key].mean - mean) / (np.hypot(found[key].se, se) or 1)
            rows.append(
                {"design": name, "figure": key, "found": found[key], "reference": mean, "z": z}
            )
    figure, (axis,) = harness.panels(1)
    axis.plot([row["z"] for row in rows], [row["design"] for row in rows], "o")
    axis.axvspan(-2, 2, color="0.9")
    axis.set(xlabel="difference, in standard errors", title="Against the reference")
    return harness.Study({"reference": rows}, figure)


if __name__ == "__main__":
    harness.main("reference", run, __doc__)
