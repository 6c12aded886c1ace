"""What each method's 95% interval for the difference in intercepts covers, by stop time.

Every group of stops is filled to 1,000 runs. The whole study takes about three hours of one core,
so each case is saved as it finishes, and cases can be shared between processes with --only.
"""

import json

import numpy as np

import jaxstop as js
from experiments import designs, harness
from jaxstop.base.figures import Figure
from jaxstop.base.results import plain
from jaxstop.studies.calibrate import calibrate_together

NULL = designs.NULL_THOMPSON
MAIN = {"null_thompson": NULL, "null_greedy": designs.NULL_GREEDY, "signal": designs.SIGNAL}
VARIED = {
    "three_arms": NULL.replace({"problem.beta": np.zeros((3, 3))}),
    "unequal_sigma": NULL.replace({"problem.sigma": [0.8, 1.2], "policy.sigma": None}),
    "binary": NULL.replace(
        {"policy.sigma": None, "stop.k": 0.004},
        problem=js.Problem([[0.3, 0, 0.1]] * 2, noise="bernoulli"),
    ),
    "t_noise": NULL.replace({"problem.noise": js.StudentT(4)}),
    "batches_of_30": NULL.replace(batch_size=30, max_batches=100),
    "opportunity_cost": NULL.replace(stop=js.OpportunityCost(0.001)),
}
OVERALL_ONLY = {
    "expected_regret": designs.DRAWN.replace(stop=js.ExpectedRegret(0.0055, 0.3)),
    "expected_regret_null": NULL.replace(stop=js.ExpectedRegret(0.0055, 0.3)),
    "first_significance": NULL.replace(stop=designs.FirstSignificance(), max_batches=10),
}
CASES = MAIN | OVERALL_ONLY | VARIED
GROUPS = ("early", "middle", "late")


def study_case(name, runs, workers=None):
    design = CASES[name]
    # Fewer draws than by default: their error in single intervals averages out over the logs.
    kept = 100 if name in VARIED else 200
    methods = ["wald", "bols", "anytime", js.Replay(kept=kept, max_runs=50_000)]
    if isinstance(design.stop, js.Threshold | js.OpportunityCost):
        methods.insert(1, js.Truncated(draws=640))
    options = {"seed": 1, "workers": workers}
    # Reruns with 0/1 rewards serve one null value each, so there the groups take the test alone.
    inverts, fill = name != "binary", 0 if name in OVERALL_ONLY else runs
    groups = [] if name in OVERALL_ONLY else None
    grouped = calibrate_together(
        design, methods, runs, groups=groups, fill=fill, intervals=inverts, **options
    )
    overall = grouped if inverts else calibrate_together(design, methods, runs, **options)
    return plain(
        {
            a.method: {"all": b.summary() | {"coverage": a.coverage}, "groups": a.by_stop_batch}
            for a, b in zip(grouped, overall, strict=True)
        }
    )


def tabulate(results):
    coverage, replay = [], []
    for case, methods in results.items():
        for method, found in methods.items():
            row = {"design": case, "method": method, "all": Figure(**found["all"]["coverage"])}
            names = {3: GROUPS, 2: ("early", "late"), 1: ()}[len(found["groups"])]
            for label, group in zip(names, found["groups"], strict=False):
                row[label] = group["coverage"]["mean"]
                if method == "replay":
                    figures = ("coverage", "width_over_wald", "unresolved", "warned")
                    replay.append(
                        {"design": case, "group": label}
                        | {key: group[key] for key in ("from", "to", "share", "runs")}
                        | {key: group[key]["mean"] for key in figures if key in group}
                    )
            extras = ("width_over_wald", "unresolved")
            coverage.append(row | {key: found["all"][key]["mean"] for key in extras})
    return {"coverage": coverage, "replay by group": replay}


def draw(rows):
    cases = list(dict.fromkeys(row["design"] for row in rows if "late" in row))
    figure, axes = harness.panels(min(len(cases), 3), -(-len(cases) // 3))
    for axis, case in zip(axes, cases, strict=False):
        axis.axhspan(0.93, 0.98, color="0.9")
        for row in rows:
            if row["design"] == case:
                places = [place for place, group in enumerate(GROUPS) if group in row]
                colour = ["wald", "truncated", "bols", "anytime", "replay"].index(row["method"])
                axis.plot(
                    places,
                    [row[GROUPS[p]] for p in places],
                    "o-",
                    color=f"C{colour}",
                    label=row["method"],
                )
        axis.set(title=case, ylabel="coverage", xticks=range(3), xticklabels=GROUPS)
    axes[0].legend()
    return figure


def run(quick):
    cases = ["signal"] if quick else CASES
    tables = tabulate({name: study_case(name, 2 if quick else 1000) for name in cases})
    return harness.Study(tables, draw(tables["coverage"]))


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    folder = options.out / ("coverage-quick" if options.quick else "coverage")
    folder.mkdir(parents=True, exist_ok=True)
    for name in options.only:
        if not (folder / f"{name}.json").exists():
            result = study_case(name, 20 if options.quick else 1000, options.workers)
            (folder / f"{name}.json").write_text(json.dumps(result))
    paths = {name: folder / f"{name}.json" for name in CASES}
    tables = tabulate(
        {name: json.loads(path.read_text()) for name, path in paths.items() if path.exists()}
    )
    harness.save("coverage", harness.Study(tables, draw(tables["coverage"])), options.out)
