"""The closed-form stop times and costs of the pre-determined rules, against a search over t."""

import numpy as np

from experiments import harness
from jaxstop import bounds

SIZE, CLIP, K_PRIME = 100, 0.1, 1.0


def run(quick):
    t = np.arange(1, 20_000)
    bound, rows = K_PRIME / (SIZE * t * CLIP**2), []

    def add(rule, setting, formulas, stop, cost):
        time, closed = map(float, formulas)
        found = {"T_closed": time, "T_search": int(stop), "cost_closed": closed}
        rows.append({"rule": rule, "setting": setting, **found, "cost_search": cost})

    for price in (3e-4, 3e-5, 3e-6, 3e-7)[: 2 if quick else None]:
        stop = t[np.argmax(-np.diff(bound) <= price * SIZE)]
        formulas = bounds.opportunity_cost_stop(K_PRIME, SIZE, CLIP, price)
        add("opportunity cost", price, formulas, stop, bound[:stop].sum() + price * SIZE * stop)
    for k in (0.3, 0.03, 0.003)[: 2 if quick else None]:
        stop = t[np.argmax(bound <= k)]
        formulas = bounds.threshold_stop(K_PRIME, SIZE, CLIP, k, 1e-5)
        add("threshold", k, formulas, stop, 1e-5 * SIZE * stop)
    figure, axes = harness.panels(2)
    for axis, name in zip(axes, ("T", "cost"), strict=True):
        for rule in ("opportunity cost", "threshold"):
            own = [(r[f"{name}_search"], r[f"{name}_closed"]) for r in rows if r["rule"] == rule]
            axis.loglog(*np.transpose(own), "o", label=rule)
        axis.axline((1, 1), (2, 2), color="0.7")
        axis.set(xlabel=f"{name} by search", ylabel=f"{name} in closed form")
    axes[0].legend()
    return harness.Study({"closed forms": rows}, figure)


if __name__ == "__main__":
    harness.main("closed_forms", run, __doc__)
