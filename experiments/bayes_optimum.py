"""The least possible cost for two arms with even shares, against the tuned expected_regret rule.

The posterior mean m of the difference between the arms is a random walk. Acting on it gains
E|mᵀx|/2 over a coin toss, so a dynamic programme over m finds the best time to stop.
"""

import numpy as np
from scipy import ndimage, special

import jaxstop as js
from experiments import harness

SIZE = 100
CASES = [([0.5, 0.15, 0.15], 1e-5, 30), ([0.2], 1e-5, 30), ([0.2], 1e-6, 150)]
"""The prior sd of the difference in each term, the cost of a unit, and the horizon."""


def gain(grids):
    """E|mᵀx|/2 on the grid of m, for an intercept alone or with two uniform contexts."""
    if len(grids) == 1:
        return grids[0] / 2
    intercept, first, second = np.meshgrid(*grids, indexing="ij", sparse=True)
    total, points = 0.0, (np.arange(64) + 0.5) / 32 - 1
    for context in points:
        rest = np.abs(intercept + second * context)
        total += np.where(rest >= first, rest, (rest**2 + first**2) / np.maximum(2 * first, 1e-12))
    return total / len(points) / 2


def after_walk(values, grids, variances):
    """The expectation after a normal step. The values are even, so the grids start at 0."""
    for axis, (grid, variance) in enumerate(zip(grids, variances, strict=True)):
        cells = variance / grid[1] ** 2
        reach = int(6 * np.sqrt(cells)) + 4
        # The discrete normal law has the right variance even for a step shorter than a cell.
        kernel = special.ive(np.abs(np.arange(-reach, reach + 1)), cells)
        values = ndimage.convolve1d(values, kernel / kernel.sum(), axis, mode="mirror")
    return values


def optimum(prior, unit_cost, horizon, fineness=1.0):
    """The least expected regret plus sampling cost, for σ = 1 and at least one batch."""
    prior = np.array(prior)
    points = [2000] if len(prior) == 1 else [400, 50, 50]
    grids = [np.linspace(0, 5 * sd, int(n * fineness)) for sd, n in zip(prior, points, strict=True)]
    information = SIZE / 4 * np.array([1, 1 / 3, 1 / 3])[: len(prior)]
    variances = 1 / (prior**-2 + np.arange(horizon + 1)[:, None] * information)
    value = acting = gain(grids)
    for batch in range(horizon, 0, -1):
        going_on = after_walk(value, grids, variances[batch - 1] - variances[batch])
        going_on -= unit_cost * SIZE
        value = np.maximum(acting, going_on)
    return after_walk(acting, grids, prior**2).flat[0] - going_on.flat[0]


def design_for(prior, unit_cost, horizon):
    problem = js.Problem(np.zeros((2, len(prior))), prior=[np.zeros(len(prior)), prior])
    rule, model = js.ExpectedRegret(0.005, 0.5, sigma=1.0), js.Model(shrink=prior)
    return js.Design(js.UniformPolicy(), rule, SIZE, horizon, problem, unit_cost, model=model)


def run(quick):
    rows = []
    for case in CASES[1:2] if quick else CASES:
        design = design_for(*case)
        if not quick:  # Its gradient is slow to compile.
            design = js.tune(
                design, ["stop.r", "stop.growth"], steps=100, runs_per_step=1024, runs=100
            ).design
        cost = js.simulate(design, 100 if quick else 500_000, seed=9).summary()["cost"]
        least = optimum(*case)
        rows.append(
            dict(zip(("prior", "c", "horizon"), (str(case[0]), *case[1:]), strict=True))
            | {"optimum": least, "tuned": cost, "r": design.stop.r, "growth": design.stop.growth}
            | {"percent_over": js.Figure(100 * (cost.mean / least - 1), 100 * cost.se / least)}
        )
    figure, (axis,) = harness.panels(1)
    means, errors = np.array([row["percent_over"] for row in rows]).T
    labels = [f"{row['prior']}, c = {row['c']:g}" for row in rows]
    axis.errorbar(means, labels, xerr=2 * errors, fmt="o")
    axis.set(xlabel="% over the Bayes optimum")
    return harness.Study({"bayes_optimum": rows}, figure)


if __name__ == "__main__":
    harness.main("bayes_optimum", run, __doc__)
