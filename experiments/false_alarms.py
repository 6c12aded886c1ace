"""How often each check of a log fires on logs that have nothing wrong with them."""

import collections

import numpy as np
import pandas as pd

import jaxstop as js
from experiments import harness
from tests import metrics

EVEN = js.Design(js.UniformPolicy(), js.Superiority(0.999999, 0.5), 1000, 30)
ADAPTIVE = js.Design(
    js.Thompson(clip=0.1), js.Fixed(), 500, 30, js.Problem([[0.2], [0.23]], noise="bernoulli")
)


def normal(random, **layout):
    return metrics.units(random, lambda arm, _: random.normal(10, 3, len(arm)), **layout)


def daily_totals(random, days, rate=0.1, traffic=0.2):
    """New users and their conversions by day and arm. Traffic varies by ``traffic``."""
    visitors = np.repeat(1000 * random.lognormal(0, traffic, days), 2)
    frame = pd.DataFrame({"batch": np.arange(2 * days) // 2, "arm": np.tile(metrics.ARMS, days)})
    frame["n"] = random.poisson(visitors)
    return frame.assign(reward=random.binomial(frame.n, rate))


def with_ids(frame):
    return frame.assign(user=np.arange(len(frame)))


def adaptive(random):
    return js.simulate_log(ADAPTIVE, int(random.integers(2**31))).first(8).to_frame()


CLEAN = {  # Each is a maker of the table, then the options of read_log and of analyze.
    "0/1 rows": (metrics.conversions, {}, {}),
    "0/1 rows, with a design": (metrics.conversions, {}, {"design": EVEN}),
    "rare events": (lambda r: metrics.conversions(r, 0.005), {}, {"split": [1, 1]}),
    "a split of 90 to 10": (lambda r: metrics.conversions(r, shares=(0.9, 0.1)), {}, {}),
    "three arms": (lambda r: normal(r, shares=(0.5, 0.25, 0.25)), {}, {}),
    "a row a person": (lambda r: with_ids(normal(r)), {"unit": "user"}, {}),
    "independent views": (lambda r: metrics.clicks_of_views(r, spread=0), {"count": "views"}, {}),
    "totals of 14 days": (lambda r: daily_totals(r, 14), {"count": "n"}, {}),
    "totals of 4 days": (lambda r: daily_totals(r, 4), {"count": "n"}, {}),
    "daily means": (lambda r: metrics.summarised(normal(r)), {"count": "n", "sd": "sd"}, {}),
    "running totals": (metrics.running_totals, {"count": "n", "cumulative": True}, {}),
    "Thompson sampling": (adaptive, {}, {"design": ADAPTIVE}),
}


def alarms(frame, reading, analysing):
    """The codes of the notices. A refusal is an alarm too."""
    try:
        log = js.read_log(frame, **reading)
        return set(metrics.codes(js.analyze(log, method="aipw", **analysing)))
    except js.InputError:
        return {"refused"}


def run(quick):
    random, logs, rows = np.random.default_rng(0), 1 if quick else 400, []
    for kind, (make, *options) in list(CLEAN.items())[: 1 if quick else None]:
        fired = collections.Counter(c for _ in range(logs) for c in alarms(make(random), *options))
        rows += [
            {"log": kind, "check": code, "rate": count / logs}
            for code, count in fired.most_common() or [("none", 0)]
        ]
    figure, (axis,) = harness.panels(1)
    axis.barh([f"{row['log']}: {row['check']}" for row in rows], [row["rate"] for row in rows])
    axis.axvline(0.02, color="0.4", linestyle="--")
    return harness.Study({"false alarms": rows}, figure)


if __name__ == "__main__":
    harness.main("false_alarms", run, __doc__)
