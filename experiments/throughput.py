"""Time one workload, named on the command line, and print the figures as JSON.

It uses only released names, so that the benchmark can run it on any version of jaxstop.
"""

import json
import sys
import time

import jax
import numpy as np

import jaxstop as js
from experiments.designs import DRAWN, EMAIL, SIGNAL, SPEED


class Softmax(js.Policy):
    def probabilities(self, contexts, fit, batch):
        return jax.nn.softmax(5 * fit.predict(contexts), axis=1)


def seconds(work, clock=time.perf_counter):
    start = clock()
    work()
    return clock() - start


def simulating(design):
    return lambda runs: js.simulate(design, runs).samples.sum()


def shaped(arms, terms):
    beta = np.random.default_rng(0).normal(0, 0.1, (arms, terms))
    return SPEED.replace({"problem": js.Problem(beta), "policy.clip": 0.02})


def calibrating(runs):
    js.calibrate(SIGNAL, "aipw", runs)
    return runs * SIGNAL.planned_units


def tuning(runs):
    """The descent takes ``runs`` in all, and the result is measured on as many."""
    js.tune(PRICED, "stop.r", steps=max(runs // 256, 4), runs=runs)
    return 2 * runs * PRICED.planned_units


@jax.jit
def slope(key):
    return jax.grad(lambda r: js.smooth_cost(PRICED.replace({"stop.r": r}), key, 512))(0.005)


def differentiating(runs):
    calls = max(runs // 512, 1)
    for call in range(calls):
        slope(jax.random.key(call)).block_until_ready()
    return 512 * calls * PRICED.planned_units


PRICED = DRAWN.replace(stop=js.ExpectedRegret(0.005, 0.5))
RATES = js.Problem([[0.5], [0.45], [0.43], [0.4]], noise="bernoulli")
WORKLOADS = {
    "speed": simulating(SPEED),
    "own policy": simulating(SPEED.replace(policy=Softmax(clip=0.05))),
    "batches of 10": simulating(SPEED.replace(batch_size=10)),
    "batches of 1": simulating(SPEED.replace(batch_size=1, max_batches=2000)),
    "drawn": simulating(PRICED),
    "calibrate aipw": calibrating,
    "five arms": simulating(shaped(5, 5)),
    "top-two": simulating(
        js.Design(js.TopTwo(), js.GLR(0.1, threshold="practical"), 10, 5000, RATES)
    ),
    "email": simulating(EMAIL),
    "tune": tuning,
    "20 terms": simulating(shaped(2, 20)),
    "gradient": differentiating,
}
"""Each does so many runs, and gives their units: those simulated, or else those planned."""


def measure(work, least_seconds=1.0):
    """The first call's time, and the best rate on as many runs as take ``least_seconds`` of CPU."""
    first, runs = seconds(lambda: work(64)), 256
    while seconds(lambda runs=runs: work(runs), time.process_time) < least_seconds / 2:
        runs *= 4
    rates = []
    for _ in range(3):
        start = time.process_time()
        rates.append(float(work(runs)) / (time.process_time() - start))
    return {"M_units_per_cpu_s": max(rates) / 1e6, "first_call_s": first}


if __name__ == "__main__":
    print(json.dumps(measure(WORKLOADS[sys.argv[1]])))
