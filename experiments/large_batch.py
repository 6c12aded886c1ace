"""The large-batch limit against real units: its figures, and its speed at 5,000 units a batch."""

import numpy as np

import jaxstop as js
from experiments import designs, harness
from experiments.measuring import alternating

DRAWN = designs.DRAWN.replace(stop=js.ExpectedRegret(0.005, 0.5))
CASES = {
    "signal": (designs.SIGNAL, 100_000),
    "drawn": (DRAWN, 200_000),
    "drawn, 1,000 a batch": (DRAWN.replace(batch_size=1000), 50_000),
    "email": (designs.EMAIL.replace(unit_cost=0.0), 50_000),  # Its cost is its regret.
}
TIMED = {"signal": designs.SIGNAL, "drawn": DRAWN, "speed": designs.SPEED}


def in_limit(design):
    return design.replace({"problem.large_batch": True})


def accuracy(design, runs):
    exact, limit = (js.simulate(each, runs).summary() for each in (design, in_limit(design)))
    row = {}
    for name in ("cost", "stop_batch"):
        gap = limit[name].mean - exact[name].mean, np.hypot(limit[name].se, exact[name].se)
        percent = js.Figure(*(100 * part / exact[name].mean for part in gap))
        row |= {name: exact[name], f"{name}_percent_off": percent}
    return row


def speed(design, batches):
    """The two ways take turns. Each gets enough runs for the start of a call not to count."""
    runs = max(batches // round(js.simulate(in_limit(design), 100).stop_batch.mean()), 2)
    works = lambda: js.simulate(design, runs), lambda: js.simulate(in_limit(design), 20 * runs)
    exact, limit = alternating(works, 5)[0] / [runs, 20 * runs]
    return {"exact_us_a_run": 1e6 * exact, "limit_us_a_run": 1e6 * limit, "times": exact / limit}


def run(quick):
    cases = {"signal": (designs.SIGNAL, 100)} if quick else CASES
    timed = {name: design.replace(batch_size=5000) for name, design in TIMED.items()}
    timed = {"signal": designs.SIGNAL} if quick else timed
    tables = {
        "accuracy": [{"design": name} | accuracy(*case) for name, case in cases.items()],
        "speed": [{"design": n} | speed(d, 100 if quick else 20_000) for n, d in timed.items()],
    }
    figure, (axis,) = harness.panels(1)
    for name in ("cost", "stop_batch"):
        percents = [row[f"{name}_percent_off"].mean for row in tables["accuracy"]]
        axis.plot(percents, list(cases), "o", label=name)
    axis.set(xlabel="% by which the limit is off")
    axis.legend(fontsize="small")
    return harness.Study(tables, figure)


if __name__ == "__main__":
    harness.main("large_batch", run, __doc__)
