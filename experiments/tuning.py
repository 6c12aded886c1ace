"""Tuned k and c′ from near and far starts, against the best of a fine grid on the same runs."""

import numpy as np

import jaxstop as js
from experiments import designs, harness
from jaxstop.base.drawing import log_x_if_wide

CASES = {
    "stop.k": (designs.SIGNAL, (0.005, 0.05)),
    "stop.c_prime": (designs.SIGNAL.replace(stop=js.OpportunityCost(0.001)), (3e-4, 1e-2)),
}
STARTS = (0.0005, 0.02, 0.2)


def run(quick):
    figure, axes = harness.panels(2)
    rows = []
    for axis, key in zip(axes, list(CASES)[: 1 if quick else None], strict=False):
        (design, span), starts = CASES[key], STARTS[: 1 if quick else None]
        effort = {"steps": 100, "runs": 100} if quick else {}
        tuned = [js.tune(design.replace({key: s}), key, **effort).parameters[key] for s in starts]
        grid = np.geomspace(*span, 24 if quick else 200)
        frame = js.sweep(
            design, {key: [*grid, *tuned]}, 100 if quick else 100_000, seed=7
        ).to_frame()
        curve, own = frame[: len(grid)], frame[len(grid) :]
        best = curve.loc[curve.cost.idxmin()]
        rows += [
            {"setting": key, "start": start, "tuned": value, "grid_best": best[key]}
            | {"cost": cost, "percent_over_best": 100 * (cost / best.cost - 1)}
            for start, value, cost in zip(starts, tuned, own.cost, strict=True)
        ]
        axis.plot(curve[key], curve.cost, label="grid")
        axis.plot(tuned, own.cost, "o", label="tuned")
        log_x_if_wide(axis, curve[key])
        axis.set(xlabel=key, ylabel="cost")
    axes[0].legend()
    return harness.Study({"tuning": rows}, figure)


if __name__ == "__main__":
    harness.main("tuning", run, __doc__)
