"""What replay's 95% interval for the difference in intercepts covers, by stop time.

Each group of stops is filled to 1,000 logs, or 200 for widths.
The whole study is long, so each case is saved as it finishes, and
cases can be shared between processes with --only.
"""

import json
from typing import Any, NamedTuple

import numpy as np
from scipy import special

import jaxstop as js
from experiments import designs, harness
from jaxstop.base.figures import Figure
from jaxstop.show.results import plain
from jaxstop.studies.calibrate.calibration_logs import Default

# Fewer reruns than by default: their error in single intervals averages out over the logs.
REPLAY = js.Replay(kept=200, max_runs=12_000)


class Case(NamedTuple):
    design: js.Design
    methods: tuple[Any, ...] = (REPLAY,)
    intervals: bool = False
    """Without them, only the true value is tested, which gives coverage at a tenth of the cost."""
    groups: list[int] | None = None
    logs: int = 1000


def binary(rate, drift=None):
    problem = js.Problem([[rate, 0, 0.1]] * 2, noise="bernoulli", drift=drift)
    return NULL.replace({"policy.sigma": None, "stop.k": 0.004}, problem=problem)


def trial(second_rate, probability):
    """Six even looks of 300 units, with O'Brien and Fleming's boundary."""
    problem = js.Problem([[0.3], [second_rate]], noise="bernoulli")
    return js.Design(js.UniformPolicy(), js.Superiority(probability, 0.5), 300, 6, problem)


NULL = designs.NULL_THOMPSON
THREE_ARMS = NULL.replace({"problem.beta": np.zeros((3, 3))})
EXPECTED_REGRET = NULL.replace(stop=js.ExpectedRegret(0.0055, 0.3))
FIVE_PERCENT = float(special.ndtr(2.0528))
RISING = 0.02 * np.minimum(np.arange(NULL.max_batches), 15)
EQUAL, UNEQUAL = trial(0.3, FIVE_PERCENT), trial(0.363, FIVE_PERCENT)
CASES = {
    "three_arms": Case(THREE_ARMS),
    "binary": Case(binary(0.3)),
    "steady": Case(NULL),
    "trend": Case(NULL.replace({"problem.drift": 0.15})),
    "superiority_equal": Case(EQUAL, (Default(REPLAY),)),
    "superiority_effect": Case(UNEQUAL, (Default(REPLAY),)),
    # Equal arms stop by the second look in 7 runs of 10,000.
    "superiority_rare": Case(trial(0.3, 0.975), groups=[3]),
    "binary_trend": Case(binary(0.2, RISING)),
    "expected_regret": Case(EXPECTED_REGRET),
    "superiority_equal_widths": Case(EQUAL, intervals=True, logs=200),
    "superiority_effect_widths": Case(UNEQUAL, intervals=True, logs=200),
    "steady_widths": Case(NULL, intervals=True, groups=[], logs=200),
    "expected_regret_widths": Case(EXPECTED_REGRET, intervals=True, groups=[]),
    "other_methods": Case(
        NULL, (js.Truncated(draws=320, reruns=4096), "bols", "anytime"), intervals=True
    ),
    "three_arms_trend": Case(THREE_ARMS.replace({"problem.drift": 0.15})),
}
GROUPS = {3: ("early", "middle", "late"), 2: ("early", "late"), 1: ()}
FIGURES = ("wald_coverage", "unresolved", "warned", "width_over_wald", "bias", "wald_bias")


def study_case(name, runs=None):
    design, methods, intervals, groups, logs = CASES[name]
    runs = runs or logs
    options = {"groups": groups, "fill": runs, "intervals": intervals}
    found = {}
    for method in methods:
        own = js.calibrate(design, method, runs, seed=1, **options)
        logs = own.to_frame()
        beyond_usual_cap = logs.wald_error.abs() > 3.75 * logs.wald_width / 3.92
        rows = [{"from": 1, "to": design.max_batches, "share": 1, "runs": len(logs)}]
        rows[0] |= own.summary()
        for row in (rows := rows + own.by_stop_batch):
            inside = logs.stop_batch.between(row["from"], row["to"])
            row["infinite_ends"] = int(np.isinf(logs.width[inside]).sum())
            row["past_usual_cap"] = int(beyond_usual_cap[inside].sum())
        found[own.method] = rows
    return plain(found)


def tabulate(results):
    coverage, details = [], []
    for case, methods in results.items():
        for method, (overall, *groups) in methods.items():
            named = {"all": overall} | dict(zip(GROUPS[len(groups)], groups, strict=False))
            head = {"design": case, "method": method}
            coverage.append(head | {name: Figure(**row["coverage"]) for name, row in named.items()})
            for name, row in named.items():
                counts = ("from", "to", "share", "runs", "infinite_ends", "past_usual_cap")
                figures = {key: row[key]["mean"] for key in FIGURES if key in row}
                details.append(head | {"group": name} | {key: row[key] for key in counts} | figures)
    return {"coverage": coverage, "by group": details}


def draw(rows):
    figure, (axis,) = harness.panels(1)
    figure.set_size_inches(7, 1.5 + 0.4 * len(rows))
    axis.axvspan(0.93, 0.98, color="0.9")
    for shift, group in enumerate(("all", *GROUPS[3])):
        places = [place for place, row in enumerate(rows) if group in row]
        means, errors = np.reshape([rows[place][group] for place in places], (-1, 2)).T
        heights = np.array(places) + 0.15 * (shift - 1.5)
        axis.errorbar(means, heights, xerr=2 * errors, fmt="o", markersize=3, label=group)
    axis.set_yticks(range(len(rows)), [f"{row['design']}: {row['method']}" for row in rows])
    axis.set(xlabel="coverage ± 2 se", ylim=(len(rows) - 0.5, -0.5))
    axis.legend()
    return figure


def run(quick):
    cases = ["steady"] if quick else CASES
    tables = tabulate({name: study_case(name, 2 if quick else None) for name in cases})
    return harness.Study(tables, draw(tables["coverage"]))


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    folder = options.out / ("coverage-quick" if options.quick else "coverage")
    folder.mkdir(parents=True, exist_ok=True)
    for name in options.only:
        if not (folder / f"{name}.json").exists():
            result = study_case(name, 20 if options.quick else None)
            (folder / f"{name}.json").write_text(json.dumps(result))
    paths = {name: folder / f"{name}.json" for name in CASES}
    tables = tabulate(
        {name: json.loads(path.read_text()) for name, path in paths.items() if path.exists()}
    )
    harness.save("coverage", harness.Study(tables, draw(tables["coverage"])), options.out)
