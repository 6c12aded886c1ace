"""Whether a more flexible rule beats expected_regret on problems that neither was tuned on."""

from dataclasses import field
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxstop as js
from experiments import designs, harness

KNOTS = np.log([1, 2, 3, 4, 6, 9, 14, 30])


class FreeBoundary(js.ExpectedRegret):
    """The threshold is bent freely in t."""

    bends: Any = (0.0,) * len(KNOTS)

    def compare(self, progress):
        regret, threshold = super().compare(progress)
        return regret, threshold * jnp.exp(jnp.interp(jnp.log(progress.batch), KNOTS, self.bends))


class Learned(js.ExpectedRegret):
    """A network of 6 units moves the threshold, by t, the regret, the variance and the shares."""

    layers: Any = field(
        default_factory=lambda: {
            "inner": np.random.default_rng(0).normal(0, 0.4, (6, 5)),
            "outer": np.zeros(6),
        }
    )

    def compare(self, progress):
        regret, threshold = super().compare(progress)
        fit = progress.fit
        variance = jnp.trace(fit.covariance().sum(0))
        share = fit.counts.min() / fit.counts.sum()
        ratios = jnp.array([progress.batch / 5, regret / 0.01, variance / 0.05, share / 0.3, np.e])
        hidden = jnp.tanh(self.layers["inner"] @ jnp.log(ratios + 1e-3))
        return regret, threshold * jnp.exp(self.layers["outer"] @ hidden)


CANDIDATES = {
    "expected_regret": (js.ExpectedRegret, ["r", "growth"]),
    "free_boundary": (FreeBoundary, ["r", "bends"]),
    "learned": (Learned, ["r", "growth", "layers"]),
}


def problems():
    """The first is tuned on. All have a prior, so that they share one compiled program."""

    def one(beta=(0, 0, 0), spread=(0, 0, 0), sigma=1.0):
        return js.Problem([[0, 0, 0], beta], sigma, prior=[[0, 0, 0], spread])

    return {
        "drawn (tuned on)": designs.DRAWN.problem,
        "(0, 0, 0.5)": one([0, 0, 0.5]),
        "(0, 0, 0.2)": one([0, 0, 0.2]),
        "(0.3, 0.1, -0.1)": one([0.3, 0.1, -0.1]),
        "drawn, smaller effects": one(spread=[0.15, 0.1, 0.1]),
        "drawn, larger slopes": one(spread=[0.3, 0.5, 0.5]),
        "drawn, σ = 2": one(spread=[0.5, 0.15, 0.15], sigma=2.0),
    }


def run(quick):
    costs, runs = {}, 100 if quick else 30_000
    effort = {"steps": 4, "runs_per_step": 16} if quick else {"steps": 300}
    for name in ("expected_regret", "learned") if quick else CANDIDATES:
        # Untuned, the network gives expected_regret's threshold, and saves compiling that rule.
        rule, keys = CANDIDATES["learned" if quick else name]
        start = designs.DRAWN.replace(stop=rule(0.0055, 0.3))
        tuned = start
        if not quick or name == "learned":  # Each gradient is slow to compile.
            tuned = js.tune(start, [f"stop.{key}" for key in keys], runs=100, **effort).design
        worlds = [tuned.replace(problem=problem) for problem in problems().values()]
        costs[name] = [js.simulate(world, runs, seed=9).cost for world in worlds]
    (_, plain), *rivals = costs.items()
    rows = [
        {"problem": problem, "cost": js.Figure.of(plain[place])}
        | {
            f"{name}_percent": js.Figure.of(100 * (own[place] - plain[place]) / plain[place].mean())
            for name, own in rivals
        }
        for place, problem in enumerate(problems())
    ]
    figure, (axis,) = harness.panels(1)
    for name, _ in rivals:
        axis.plot([row[f"{name}_percent"].mean for row in rows], list(problems()), "o", label=name)
        axis.legend(fontsize="small")
    axis.axvline(0, color="0.6")
    axis.set(xlabel="% more than expected_regret")
    return harness.Study({"costs": rows}, figure)


if __name__ == "__main__":
    harness.main("better_rule", run, __doc__)
