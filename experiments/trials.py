"""The three-arm example of the R package adaptr: why runs stop, and which arm leads."""

import jaxstop as js
from experiments import designs, harness

NUMPY_ROWS = {  # From a separate NumPy simulation of the same rules, with 4,000 runs.
    (0.25, 0.25, 0.25): {
        "units": 1765,
        "superiority": 0.052,
        "equivalence": 0.356,
        "horizon": 0.593,
        "second_arm_leads": 0.338,
    },
    (0.25, 0.20, 0.30): {
        "units": 1250,
        "superiority": 0.691,
        "equivalence": 0.173,
        "horizon": 0.137,
        "second_arm_leads": 0.959,
    },
}


def measure(rates, runs):
    design = designs.THREE_ARM_TRIAL.replace({"problem.beta": [[rate] for rate in rates]})
    simulation = js.simulate(design, runs)
    units = simulation.summary()["samples"]
    return {"units": units, **simulation.reasons, "second_arm_leads": simulation.selected[1]}


def run(quick):
    rows, (figure, axes) = [], harness.panels(len(NUMPY_ROWS))
    for axis, (rates, reference) in zip(axes, NUMPY_ROWS.items(), strict=True):
        found = measure(rates, 200 if quick else 100_000)
        rows += [{"rates": str(rates), "source": "jaxstop", **found}]
        rows += [{"rates": str(rates), "source": "NumPy", **reference}]
        names = list(reference)[1:]
        axis.barh(names, [found[name].mean for name in names], label="jaxstop")
        axis.plot([reference[name] for name in names], names, "k|", markersize=20, label="NumPy")
        axis.set(title=f"rates {rates}", xlabel="share of runs")
    axes[0].legend()
    return harness.Study({"trials": rows}, figure)


if __name__ == "__main__":
    harness.main("trials", run, __doc__)
