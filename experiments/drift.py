"""What aipw, the effects and the default cover when the world drifts or curves.

The arms are equal on average in every world, which is the hardest case. Each figure has at least
1,000 runs behind it. The whole study takes about 20 minutes of one core.
"""

import numpy as np

import jaxstop as js
from experiments import harness
from jaxstop.base.figures import Figure
from jaxstop.studies.calibrate.calibration_logs import Default

HORIZON, PLANNED_LOOK = 20, 10
BATCH = np.arange(HORIZON)
WEEKEND, FALLEN = np.isin(BATCH % 7, (2, 3)), BATCH >= 3
CHECKS = ("drift", "curvature", "policy")


def world(rate=None, drift=0.0, curvature=0.0, size=100):
    """Two arms and one context, with Gaussian rewards or, given a ``rate``, 0/1 ones."""
    problem = js.Problem(
        [[rate or 0.0, 0.0]] * 2,
        noise="gaussian" if rate is None else "bernoulli",
        drift=drift + np.zeros(HORIZON),
        curvature=[0.0, curvature],
    )
    # The rule then fires after five to ten batches, or later if an arm is starved.
    k = 1.2 / size * (1 if rate is None else rate * (1 - rate))
    return js.Design(js.Thompson(clip=0.1), js.Threshold(k), size, HORIZON, problem)


WORLDS = {
    ("gaussian", "steady"): world(),
    ("gaussian", "trend"): world(drift=0.15 * BATCH),
    ("gaussian", "weekly"): world(drift=0.5 * WEEKEND),
    ("gaussian", "fall"): world(drift=-1.0 * FALLEN),
    ("gaussian", "curved"): world(curvature=1.0),
    ("0/1", "steady"): world(0.3),
    ("0/1", "trend"): world(0.2, 0.03 * BATCH),
    ("0/1", "weekly"): world(0.3, 0.2 * WEEKEND),
    ("0/1", "fall"): world(0.4, -0.2 * FALLEN),
    ("0/1", "curved"): world(0.3, curvature=0.5),
}
RARE = {
    ("1%, batches of 100", "steady"): world(0.01),
    ("1%, batches of 1,000", "steady"): world(0.01, size=1000),
    ("1%, batches of 1,000", "trend"): world(0.01, 0.001 * BATCH, size=1000),
}


def without_rule(design):
    drift = design.problem.drift[:PLANNED_LOOK]
    return design.replace({"problem.drift": drift}, stop=js.Fixed(), max_batches=PLANNED_LOOK)


def planned_look(design, runs):
    """With the design's probabilities and with estimated ones."""
    design = without_rule(design)
    methods = {"design": js.AIPW(), "estimated": js.AIPW(estimate_probabilities=True)}
    # The design's probabilities need no log, so they get many more runs in less time.
    found = [
        js.calibrate(design, method, count, groups=[], seed=1)
        for method, count in zip(methods.values(), (10 * runs, runs), strict=True)
    ]
    rows = []
    for source, calibration in zip(methods, found, strict=True):
        figures = calibration.summary()
        rows.append(
            {
                "probabilities": source,
                "wald": figures["wald_coverage"].mean,
                "contrast_one_look": figures["fixed_coverage"],
                "effect_one_look": figures["effects_fixed_coverage"],
                "every_look": figures["effects_coverage"],
                "se_over_wald": figures["effects_se_over_wald"].mean,
                "no_interval": figures["effects_unresolved"].mean,
            }
        )
    return rows, alarms(found[1])


def alarms(calibration):
    trials = calibration.to_frame()
    return {name: trials[f"failed_{name}"].mean() for name in CHECKS}


def default(design, runs):
    """After the rule's stop. Testing at the true value alone gives coverage at little cost."""
    method = Default(js.Replay(kept=200, max_runs=10_000))
    found = js.calibrate(design, method, runs, intervals=False, seed=2)
    figures = found.summary()
    resolved = found.to_frame().query("not unresolved")
    row = {
        "wald": figures["wald_coverage"].mean,
        "default": figures["coverage"],
        "where_resolved": Figure.of(resolved.covered),
        "by_replay": figures["by_replay"].mean,
        "effects_every_look": figures["effects_coverage"],
    }
    return row, alarms(found)


def draw(planned, stopped):
    figure, axes = harness.panels(2)
    planned = [row for row in planned if row["probabilities"] == "design"]
    for axis, rows, name in zip(axes, (planned, stopped), ("every_look", "default"), strict=True):
        labels = [f"{row['rewards']}, {row['world']}" for row in rows]
        axis.plot([row["wald"] for row in rows], labels, "x", label="wald")
        axis.plot([row[name].mean for row in rows], labels, "o", label=name.replace("_", " "))
        axis.axvline(0.95, color="0.6", linewidth=0.8)
        axis.set_xlabel("coverage")
        axis.legend()
    return figure


def run(quick, parts=("planned", "default")):
    runs, planned, stopped, checks = 4 if quick else 1000, [], [], []
    # One design serves both parts of a quick run, so that little is compiled.
    curved = ("gaussian", "curved")
    cases = {curved: without_rule(WORLDS[curved])} if quick else WORLDS | RARE
    for (rewards, name), design in cases.items():
        case = {"rewards": rewards, "world": name}
        if "planned" in parts:
            rows, failed = planned_look(design, runs)
            planned += [case | row for row in rows]
            checks.append(case | {"ending": "planned"} | failed)
        if "default" in parts and (rewards, name) in WORLDS:
            row, failed = default(design, runs)
            stopped.append(case | row)
            checks.append(case | {"ending": "by the rule"} | failed)
        print(f"{rewards}, {name}: done", flush=True)
    tables = {"aipw": planned, "the default": stopped, "share of logs that fail a check": checks}
    return harness.Study({k: rows for k, rows in tables.items() if rows}, draw(planned, stopped))


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=("planned", "default"))
    options = parser.parse_args()
    study = run(options.quick, options.only or ("planned", "default"))
    harness.save("drift", study, options.out)
