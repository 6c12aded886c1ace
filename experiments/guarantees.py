"""Constrained tuning, a bound over a region, and rare errors, each beside an exact answer."""

import time

import numpy as np
from scipy import special, stats

import jaxstop as js
from experiments import harness

BASE_RATE = ("problem.beta.0.0", "problem.beta.1.0")
BINARY = js.Design(
    js.Thompson(clip=0.1), js.Superiority(0.99), 40, 6, js.Problem([[0.1]] * 2, noise="bernoulli")
)
FIVE_LOOKS = js.Design(
    js.UniformPolicy(), js.Superiority([0.99] * 5, sigma=1.0), 200, 5, js.Problem([[0], [0.185]])
)
BEST_BARS = [2.934, 2.522, 2.412, 2.361, 2.159]


def exact(bars, gap, size=200):
    """The mean units, the power and the chance of any winner, by recursive integration.

    Two arms with σ = 1 get half of each batch.
    """
    places, masses, units, above, below = np.zeros(1), np.ones(1), 0, 0, 0
    nodes, weights = np.polynomial.legendre.leggauss(300)
    for look, bar in enumerate(bars, 1):
        centres, edge = places + gap * np.sqrt(size / 4), bar * np.sqrt(look)
        units += size * masses.sum()
        above += masses @ special.ndtr(centres - edge)
        below += masses @ special.ndtr(-edge - centres)
        places = edge * nodes
        masses = edge * weights * (stats.norm.pdf(places[:, None] - centres) @ masses)
    return units, above, above + below


def constrained(design, paths="stop.probability", **options):
    return js.tune(design, paths, lambda at: at.samples, alpha=0.05, power=0.8, **options)


def even_shares(quick):
    tuned = constrained(FIVE_LOOKS, runs=200_000 if quick else None)
    rows = []
    for name, bars in {
        "best": BEST_BARS,
        "tuned": special.ndtri(tuned.design.stop.probability),
    }.items():
        units, power, _ = exact(bars, 0.185)
        figures = {"units": units, "power": power, "false_winner": exact(bars, 0)[2]}
        rows.append({"bars": name, "z": " ".join(f"{z:.3f}" for z in bars), **figures})
    return rows


def against_shapes():
    """Under Thompson sampling: every look's own bar, against the best of the one-shape family."""
    design = FIVE_LOOKS.replace({"problem.beta.1.0": 0.21}, policy=js.Thompson(clip=0.2, sigma=1.0))
    shaped = design.replace(stop=js.Superiority(0.98, 0.25, sigma=1.0))
    tunings = {
        "a bar for each look": constrained(design),
        "the best shape": constrained(shaped, ["stop.probability", "stop.shape"]),
    }
    names = "samples", "false_winner", "power"
    return [{"rule": rule, **{n: own.figures[n] for n in names}} for rule, own in tunings.items()]


def equal_arms(policy, z):
    rule = js.Superiority(special.ndtr(z), sigma=1.0)
    return js.Design(policy, rule, 200, 6, js.Problem([[0], [0]]))


def rare_rates(quick):
    rows = []
    for z in (4, 5, 6)[: 1 if quick else None]:
        even, adaptive = (
            js.simulate(equal_arms(policy, z), 100_000, rare=True).false_winner
            for policy in (js.UniformPolicy(), js.Thompson(clip=0.1, sigma=1.0))
        )
        figures = {"even": even.mean, "even_error": even.se / even.mean}
        figures |= {"thompson": adaptive.mean, "thompson_error": adaptive.se / adaptive.mean}
        rows.append({"z": z, "exact": exact([z] * 6, 0)[2], **figures})
    return rows


def beside_plain():
    rule, rows = js.Superiority(special.ndtr(4.5)), []
    problems = {
        "contexts": (js.Problem([[0, 0.5, 0], [0, -0.2, 0.3]], [1, 1.3]), 20_000_000),
        "0/1 rewards": (js.Problem([[0.5], [0.5]], noise="bernoulli"), 100_000_000),
    }
    for name, (problem, runs) in problems.items():
        design = js.Design(js.Thompson(clip=0.1), rule, 100, 6, problem)
        plain = js.sweep(design, {}, runs).to_frame().iloc[0]
        rare = js.simulate(design, 100_000, rare=True).false_winner
        rows.append(
            {
                "problem": name,
                "plain": js.Figure(plain.false_winner, plain.false_winner_se),
                "reweighted": rare,
            }
        )
    return rows


def run(quick):
    start = time.perf_counter()
    found = js.certify(BINARY, {BASE_RATE: (0.05, 0.5)}, slack=0.5 if quick else 0.1)
    bound = {"bound": found.bound, "estimate": found.estimate, "tiles": len(found.tiles)}
    bound |= {"runs": found.runs, "seconds": time.perf_counter() - start}
    tables = {"the bound": [bound], "even shares": even_shares(quick), "rare": rare_rates(quick)}
    if not quick:
        tables |= {"Thompson sampling": against_shapes(), "beside plain runs": beside_plain()}
    figure = found.plot()
    figure.axes[0].set_xlabel("base rate of both arms")
    return harness.Study(tables, figure)


if __name__ == "__main__":
    harness.main("guarantees", run, __doc__)
