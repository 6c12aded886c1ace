"""Gradients in the large-batch limit, against finite differences of a simulation of real units."""

import jax
import numpy as np

import jaxstop as js
from experiments import designs, harness

START = designs.DRAWN.replace(stop=js.ExpectedRegret(0.003, 0.5))
CASES = [  # A path, a value at which the slope is clear of 0, and half of the difference's step.
    ("policy.clip", 0.1, 0.08),
    ("problem.beta.1.0", 0.5, 0.1),
    ("problem.sigma", 1.0, 0.1),
    ("problem.prior.1.0", 0.5, 0.1),
    ("batch_size", 500, 100),
]


@jax.jit
def gradient(design, key):
    return jax.grad(js.smooth_cost, allow_int=True)(design, key, 1000, 0.1)


def run(quick):
    rows = []
    for path, value, step in CASES[: 1 if quick else None]:
        moved = [START.replace({path: value + sign * step}) for sign in (1, -1)]
        up, down = (js.simulate(design, 100 if quick else 100_000).cost for design in moved)
        rows.append({"path": path, "at": value, "difference": js.Figure.of((up - down) / 2 / step)})
        if not quick:  # The gradient is slow to compile, and the tests check it apart.
            limit = START.replace({"problem.large_batch": True, path: value})
            slopes = np.array([gradient(limit, jax.random.key(n)).get(path) for n in range(16)])
            rows[-1] |= {"gradient": js.Figure.of(slopes), "sd_of_1000_runs": slopes.std(ddof=1)}
    figure, (axis,) = harness.panels(1)
    for name in ("difference", "gradient")[: 2 - quick]:
        paths = [row["path"] for row in rows]
        axis.plot([row[name].mean * row["at"] for row in rows], paths, "o", label=name)
    axis.set(xlabel="slope times value")
    axis.legend(fontsize="small")
    return harness.Study({"slopes": rows}, figure)


if __name__ == "__main__":
    harness.main("slopes", run, __doc__)
