"""A small network as the policy, tuned from scratch with its boundary, against the usual ones."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxstop as js
from experiments import harness

PRIORS = {"five arms": (5, [0.3], 200), "four arms, two contexts": (4, [0.5, 0.15, 0.15], 80)}
"""The arms, the prior sd of a difference between two of them in each term, and the steps."""
RULE, WIDTH = ["stop.r", "stop.growth"], 12


class Network(js.Policy):
    """Scores each arm by its standardised lead, its standard error and the batch number."""

    layers: Any

    by_context = True

    def probabilities(self, contexts, fit, batch):
        means = fit.predict(contexts)
        errors = jnp.sqrt(fit.leverage(contexts) * fit.noise_variance()[None] + 1e-8)
        leads = (means - means.max(1, keepdims=True)) / errors
        times = jnp.full_like(leads, jnp.log(batch) - 1.5)
        values = jnp.stack([leads / 2, jnp.log(errors / 0.1), times, jnp.ones_like(leads)], -1)
        for name in ("first", "second"):
            values = jnp.tanh(values @ self.layers[name])
        return jax.nn.softmax(values @ self.layers["last"])


def untrained():
    """Its last layer is 0, so it starts with even shares."""
    random = np.random.default_rng(0)
    first, second = (random.normal(0, rows**-0.5, (rows, WIDTH)) for rows in (4, WIDTH))
    return Network({"first": first, "second": second, "last": np.zeros(WIDTH)})


def design_for(arms, prior, policy):
    problem = js.Problem(np.zeros((arms, len(prior))), prior=np.array(prior) / np.sqrt(2))
    rule, model = js.ExpectedRegret(0.005, 0.5), js.Model(shrink=prior)
    return js.Design(policy, rule, 100, 40, problem, 1e-5, model=model)


def compare(arms, prior, steps, quick):
    policies = {"network": untrained(), "thompson": js.Thompson(), "even": js.UniformPolicy()}
    costs, seconds = {}, 0.0
    for name, policy in policies.items():
        design, start = design_for(arms, prior, policy), time.process_time()
        if name == "network":
            effort = {"steps": steps, "runs_per_step": 16 if quick else None}
            design = js.tune(design, [*RULE, "policy.layers"], runs=100, **effort).design
            seconds = time.process_time() - start
        elif quick:
            continue
        else:  # The limit spares these boundaries the cost of drawing units.
            limit = design.replace({"problem.large_batch": True})
            design = js.tune(limit, RULE, steps=steps // 2, runs=100).design.on_units()
        costs[name] = js.simulate(design, 100 if quick else 40_000, seed=9).cost
    row = {name: js.Figure.of(cost) for name, cost in costs.items()} | {"tuning_cpu_s": seconds}
    network = costs.pop("network")
    return row | {
        f"percent_over_{name}": js.Figure.of(100 * (network - cost) / cost.mean())
        for name, cost in costs.items()
    }


def run(quick):
    cases = {"two arms": (2, [0.3], 4)} if quick else PRIORS
    rows = [{"prior": name} | compare(*case, quick) for name, case in cases.items()]
    figure, (axis,) = harness.panels(1)
    for name in ("network", "thompson", "even")[: 1 if quick else None]:
        axis.plot([row[name].mean for row in rows], list(cases), "o", label=name)
    axis.set(xlabel="cost on fresh runs of real units")
    axis.legend(fontsize="small")
    return harness.Study({"learned_policy": rows}, figure)


if __name__ == "__main__":
    harness.main("learned_policy", run, __doc__)
