"""Thornton's (2008) trial from start to end: tune a rule, run, stop, infer, count the saving."""

import numpy as np

import jaxstop as js
from experiments import designs, harness


def run(quick):
    full, design = designs.thornton_log(), designs.thornton_design()
    effort = {"steps": 4, "runs": 100} if quick else {}
    tuning = js.tune(design, ["stop.r", "stop.growth"], **effort)
    tuned = tuning.design
    log = js.simulate_log(tuned, seed=1)
    method = js.Replay(kept=40) if quick else "replay"
    stopped = js.infer(log, method, tuned, contrasts=js.Contrast(1, 0))
    whole = js.infer(full, js.Wald(robust=True), contrasts=js.Contrast(1, 0))
    effects = [
        {"data": name, "rows": rows, "method": result.method}
        | {key: getattr(result.contrasts[0], key) for key in ("estimate", "lower", "upper")}
        for name, rows, result in (
            ("one run", log.rows, stopped),
            ("whole trial", full.rows, whole),
        )
    ]
    samples = tuning.figures["samples"]
    summary = tuning.parameters | {
        "samples": samples,
        "saved": 1 - samples.mean / full.rows,
        "regret": tuning.figures["regret"],
        "cost": tuning.cost,
        "best_fixed_batches": tuning.best_fixed_batches,
        "best_fixed_cost": tuning.best_fixed_cost,
    }
    figure, (descent, intervals) = harness.panels(2)
    descent.plot(tuning.descent["cost"])
    descent.set(xlabel="step", ylabel="cost", title="Tuning")
    for place, row in enumerate(effects):
        lower, upper = np.clip([row["lower"], row["upper"]], -1, 1)  # All that 0/1 rewards allow.
        intervals.plot([lower, row["estimate"], upper], [place] * 3, "o-", markevery=[1])
    intervals.set_yticks(np.arange(2), [f"{row['data']}\n{row['rows']} rows" for row in effects])
    intervals.set(xlabel="effect of the incentive", title="95% intervals")
    intervals.set(xlim=(-1, 1), xticks=[-1, -0.5, 0, 0.5, 1], ylim=(-0.5, 1.5))
    return harness.Study({"tuned": [summary], "effect": effects}, figure)


if __name__ == "__main__":
    harness.main("real_trial", run, __doc__)
