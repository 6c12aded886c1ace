"""What shrinking the arms towards each other saves when each run draws its own effects."""

import numpy as np

import jaxstop as js
from experiments import designs, harness

RULE = ["stop.r", "stop.growth"]
PRIOR = [0.5, 0.15, 0.15]


def cases():
    plain = designs.DRAWN.replace(stop=js.ExpectedRegret(0.005, 0.5))
    shrunk = plain.replace({"model.shrink": PRIOR})
    return {
        "shrunk": (shrunk, RULE),
        "least squares": (plain, RULE),
        "shrunk, clip and scale tuned": (shrunk, [*RULE, "policy.clip", "model.shrink"]),
        "shrunk, even shares": (shrunk.replace({"policy.clip": 0.5}), RULE),
    }


def run(quick):
    rows = []
    for name, (start, keys) in list(cases().items())[: 1 if quick else None]:
        effort = {"steps": 4, "runs_per_step": 16, "runs": 100} if quick else {"runs": 20_000}
        tuning = js.tune(start, keys, **effort)
        fresh = (
            tuning.cost if quick else js.simulate(tuning.design, 100_000, seed=9).summary()["cost"]
        )
        values = [f"{key} {np.round(value, 4)}" for key, value in tuning.parameters.items()]
        rows.append(
            {"model": name, "cost": fresh, "best_fixed": tuning.best_fixed_cost}
            | {"tuned": ", ".join(values)}
        )
    figure, (axis,) = harness.panels(1)
    for key in ("cost", "best_fixed"):
        axis.plot([row[key].mean for row in rows], [row["model"] for row in rows], "o", label=key)
    axis.set(xlabel="cost on fresh runs")
    axis.legend(fontsize="small")
    return harness.Study({"shrinking": rows}, figure)


if __name__ == "__main__":
    harness.main("shrinking", run, __doc__)
