"""What the intervals for a policy's value cover: a given policy's, and the learned one's.

Two arms get batches of 100 by Thompson sampling, with two contexts. A classification table follows,
on which every policy's true value is known. With --hillstrom FILE, `evaluate` is also set beside a
direct inverse-propensity estimate on that trial.
"""

import contextlib
import itertools

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxstop as js
from experiments import harness

SLOPED = [[0, 0, 0], [0, 0, 0.5]]
WORLDS = {
    "steady, equal arms": js.Problem(np.zeros((2, 3))),
    "steady": js.Problem(SLOPED),
    "drifting": js.Problem(SLOPED, drift=0.15),
    "curved": js.Problem([[0, 0, 0], [0, 0.3, 0]], curvature=[0, 1.5]),
}
RULES = {"threshold": js.Threshold(0.02), "expected regret": js.ExpectedRegret(0.01)}


def given(contexts):
    return contexts[:, 1] > 0.3


def nearest_corner(contexts):
    return jnp.stack([contexts[:, 1], contexts[:, 2], -contexts[:, 1]], 1).argmax(1)


def coverage(design, policy, runs, with_lead=True):
    own = js.calibrate(design, js.PolicyValue(policy), runs, seed=1)
    learned = js.calibrate(design, js.PolicyValue("learned"), runs, seed=1).summary()
    row = {
        "batches": own.to_frame().stop_batch.mean(),
        "given_one_look": own.summary()["fixed_coverage"],
        "given_every_look": own.summary()["every_look_coverage"],
        "learned": learned["coverage"],
        "learned_bias": learned["bias"].mean,
        "no_interval": learned["unresolved"].mean,
    }
    if with_lead:
        first = (design.problem.arm_names or ["0"])[0]
        lead = js.calibrate(design, js.PolicyValue("learned", first), runs, seed=1)
        row["learned_lead"] = lead.coverage
    return row


def labelled_table(rows=5000):
    """Three classes around the corners of a triangle, which overlap."""
    random = np.random.default_rng(0)
    labels = random.integers(3, size=rows)
    corners = np.array([[1, 0], [0, 1.5], [-1, 0]])
    return corners[labels] + random.normal(size=(rows, 2)), labels


def classification(runs, logs):
    """A policy's true value is its accuracy on the table, which NumPy finds for the logs here."""
    features, labels = labelled_table()
    table = js.Trial.from_labels(features, labels)
    design = js.Design(js.Thompson(clip=0.1), js.Fixed(), 200, 10, table)
    accuracy = np.mean(np.asarray(nearest_corner(table.contexts)) == labels)
    found = [js.evaluate(js.simulate_log(design, run), nearest_corner) for run in range(logs)]
    row = {
        "accuracy": accuracy,
        "evaluate": js.Figure.of([one.estimate for one in found]),
        "its_coverage": js.Figure.of(
            [one.fixed_lower < accuracy < one.fixed_upper for one in found]
        ),
    }
    return row | (coverage(design, nearest_corner, runs, with_lead=False) if runs else {})


def learned_on_logs(design, logs):
    """Its lead under drift, where an analysis fits batch levels and a run's own fit has none."""
    contexts, covered = design.problem.typical_contexts(), {"logged": [], "estimated": []}
    gains = contexts @ np.diff(design.problem.beta, axis=0)[0]
    for number in range(logs):
        log = js.simulate_log(design, number)
        fit = js.analyze(log, method="wald").policy_coefficients
        truth = np.mean(gains * (contexts @ (fit[1] - fit[0]) > 0))
        for source in covered:
            with contextlib.suppress(js.InputError):  # An arm can seem to have had no chance.
                lead = js.evaluate(log, "learned", "0", estimate_probabilities=source != "logged")
                covered[source].append(lead.lower < truth < lead.upper)
    return [
        {"propensities": source, "coverage": js.Figure.of(own), "refused": 1 - len(own) / logs}
        for source, own in covered.items()
    ]


def hillstrom(path):
    """Each of its three arms had a third of the chances."""
    frame, rows = pd.read_csv(path), []
    policies = {
        "men's e-mail for all": np.full(len(frame), "Mens E-Mail"),
        "by past purchases": np.where(frame.womens, "Womens E-Mail", "Mens E-Mail"),
    }
    options = {"arm": "segment", "context": ["recency", "mens", "womens"], "batch_size": 5000}
    log = js.read_log(frame, reward="visit", **options)
    for name, choices in policies.items():
        found = js.evaluate(log, lambda contexts, choices=choices: choices)
        direct = js.Figure.of(3 * frame.visit * (frame.segment == choices))
        rows.append(
            {"policy": name, "evaluate": js.Figure(found.estimate, found.se), "direct": direct}
        )
    return rows


def run(quick, trial=None):
    runs, rows = 100 if quick else 10_000, []
    for world, rule in list(itertools.product(WORLDS, RULES))[: 1 if quick else None]:
        design = js.Design(js.Thompson(clip=0.1), RULES[rule], 100, 30, WORLDS[world])
        rows.append({"world": world, "rule": rule} | coverage(design, given, runs, not quick))
        print(rows[-1], flush=True)
    tables = {
        "coverage": rows,
        "classification": [classification(*(0, 3) if quick else (runs, 1000))],
    }
    if not quick:
        drifting = js.Design(js.Thompson(clip=0.1), RULES["threshold"], 100, 30, WORLDS["drifting"])
        tables["the learned lead on drifting logs"] = learned_on_logs(drifting, 2000)
    figure, (axis,) = harness.panels(1)
    labels = [f"{row['world']}, {row['rule']}" for row in rows]
    for name in ("given_one_look", "given_every_look", "learned"):
        axis.plot([row[name].mean for row in rows], labels, "o", label=name.replace("_", " "))
    axis.axvline(0.95, color="0.6", linewidth=0.8)
    axis.set_xlabel("coverage")
    axis.legend()
    return harness.Study(tables | ({"hillstrom": hillstrom(trial)} if trial else {}), figure)


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("--hillstrom", help="the path of Hillstrom's e-mail trial")
    options = parser.parse_args()
    harness.save("policy_value", run(options.quick, options.hillstrom), options.out)
