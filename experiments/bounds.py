"""How often Theorems 1 and 2 hold and how loose they are; the rates of Corollaries 1 and 2."""

import numpy as np

import jaxstop as js
from experiments import designs, harness
from jaxstop import bounds

DELTA = 0.1
FULL = designs.SIGNAL.replace({"stop.k": 1e-9})


def theorems(path):
    constants = js.bound_constants(FULL.problem, margin_exponent=1)
    error = np.linalg.norm(path.coefficients - FULL.problem.beta, axis=-1).max(-1)
    radius = np.asarray(bounds.chebyshev_radius(path.statistic, 3, DELTA))
    first = np.asarray(bounds.regret_bound(error, *constants))
    second = np.asarray(bounds.variance_regret_bound(path.statistic, 3, DELTA, *constants))
    return [
        {
            "batch": t + 1,
            "regret": float(path.regret[:, t].mean()),
            "theorem_1_holds": (path.regret <= first)[:, t].mean(),
            "theorem_1_over_regret": first[:, t].mean() / path.regret[:, t].mean(),
            "lemma_2_holds": (error <= radius)[:, t].mean(),
            "theorem_2_holds": (path.regret <= second)[:, t].mean(),
            "theorem_2_over_regret": second[:, t].mean() / path.regret[:, t].mean(),
        }
        for t in (0, 4, 9, 29)
    ]


def steep_margin():
    """The last context has P(|x| ≤ h) = h², so λ = 2."""
    first, second = np.random.default_rng(0).uniform(-1, 1, (2, 100_000))
    rows = np.column_stack([np.ones(len(first)), first, np.sign(second) * np.abs(second) ** 0.5])
    return FULL.replace({"problem.contexts": rows})


def run(quick):
    cases = [("batches of 100", FULL, 1, 200 if quick else 20_000)]
    if not quick:
        cases.append(("batches of 100, λ = 2", steep_margin(), 2, 20_000))
        cases.append(("batches of 1", FULL.replace(batch_size=1, max_batches=3000), 1, 1000))
    figure, (axis,) = harness.panels(1)
    tables = {"rates": []}
    for name, design, exponent, runs in cases:
        path = js.simulate(design, runs, path=True).path
        if design is FULL:
            tables["theorems"] = theorems(path)
        units, regret = design.sizes.cumsum(), path.regret.mean(0, dtype=float)
        late, promised = units >= 1000, -(1 + exponent) / 2
        slopes = [
            np.polyfit(np.log(units[late]), np.log(part.mean(0)[late]), 1)[0]
            for part in np.array_split(path.regret, 10)
        ]
        tables["rates"].append({"design": name, "slope": js.Figure.of(slopes), "paper": promised})
        (line,) = axis.loglog(units[units >= 100], regret[units >= 100], label=name)
        guide = regret[-1] * (units[units >= 100] / units[-1]) ** promised
        axis.loglog(units[units >= 100], guide, ":", color=line.get_color())
    axis.set(xlabel="units", ylabel="mean regret", title="Dotted: the corollaries' rates")
    axis.legend()
    return harness.Study(tables, figure)


if __name__ == "__main__":
    harness.main("bounds", run, __doc__)
