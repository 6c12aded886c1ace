"""Tuning for the worst case from a poor start, against Adusumilli's minimax rule for two arms."""

import numpy as np

import jaxstop as js
from experiments import harness

SETTINGS = [(1e-5, 1.0), (4e-4, 5.0)]
"""The cost of a unit, and σ."""
GAP, HORIZON = "problem.beta.1.0", 150


class Barrier(js.Rule):
    """Stops once N·|difference of the means|/2σ, after N units, has reached ``height``."""

    height: float
    sigma: float

    def compare(self, progress):
        first, second = progress.fit.coefficients[:, 0]
        return self.height, progress.fit.counts.sum() * abs(second - first) / (2 * self.sigma)


def minimax(unit_cost, sigma):
    """His barrier, least favourable gap and worst cost, which hold in continuous time."""
    eta = (unit_cost / sigma) ** (1 / 3)
    return 0.5364 / eta, 2.19613 * eta * sigma, 0.77549 * eta * sigma


def poor_start(unit_cost, sigma, factor):
    """Batches are small enough for time to be nearly continuous."""
    height = minimax(unit_cost, sigma)[0]
    problem, size = js.Problem([[0.0], [0.0]], sigma), 2 * round(height**2 / 60)
    rule = Barrier(factor * height, sigma)
    return js.Design(js.UniformPolicy(), rule, size, HORIZON, problem, unit_cost)


def run(quick):
    figure, axes = harness.panels(2)
    rows = []
    for axis, (unit_cost, sigma), factor in zip(
        axes[: 2 - quick], SETTINGS, (0.1, 4), strict=False
    ):
        start = poor_start(unit_cost, sigma, factor)
        effort = {"steps": 4, "runs": 100} if quick else {}
        tuning = js.tune(start, "stop.height", worst_case={GAP: (0, sigma)}, **effort)
        height, gap, cost = minimax(unit_cost, sigma)
        worst = tuning.least_favourable[GAP]
        rows.append(
            {"c": unit_cost, "sigma": sigma, "batch_size": start.batch_size}
            | {"start": start.stop.height, "tuned": tuning.design.stop.height}
            | {"his_height": height - 0.583 * np.sqrt(start.batch_size)}
            | {"worst_cost": tuning.cost, "his_cost": cost, "gap": worst, "his_gap": gap}
            | {"best_fixed": tuning.best_fixed_cost, "his_fixed": cost * 0.92053 / 0.77549}
        )
        gaps, costs = zip(*tuning.profiles[GAP], strict=True)
        axis.plot(gaps, [each.mean for each in costs], label="tuned rule")
        axis.plot(gap, cost, "o", label="Adusumilli")
        axis.set(xlabel="gap", ylabel="cost", xlim=(0, 6 * gap))
    axes[0].legend()
    return harness.Study({"worst_case": rows}, figure)


if __name__ == "__main__":
    harness.main("worst_case", run, __doc__)
