"""What the winner's effect covers, given that a winner was named before the horizon.

Trials have even shares, six looks and 0/1 rewards. Coverage is that of replay's test at the true
effect. The whole study takes about eight minutes of one core.
"""

import dataclasses

import numpy as np

import jaxstop as js
from experiments import harness
from jaxstop.inference.evidence import Evidence
from jaxstop.inference.replay.winner import effect_question, winner_effect
from jaxstop.studies.unit_logs import simulate_logs

LOOKS = 6
RATES = {
    "two equal arms": [0.3, 0.3],
    "two unequal arms": [0.3, 0.35],
    "six equal arms": [0.3] * 6,
    "six unequal arms": [0.3, 0.28, 0.3, 0.32, 0.34, 0.36],
}


def trial(rates):
    problem = js.Problem(np.array(rates)[:, None], noise="bernoulli")
    return js.Design(js.UniformPolicy(), js.Superiority(0.98), 150 * len(rates), LOOKS, problem)


def early_winners(design, count):
    """The evidence and the true rates of the first ``count`` runs that name a winner early."""
    runs = 4 * count
    while len(numbers := np.flatnonzero(js.simulate(design, runs).stop_batch < LOOKS)) < count:
        runs = int(1.2 * runs * count / (len(numbers) + 1)) + count
    logs = simulate_logs(design, numbers[:count], 0)
    every = [(Evidence(log, design), beta[:, 0]) for log, beta in logs]
    # Double precision can tip a verdict that was within rounding of its threshold.
    return [(one, rates) for one, rates in every if one.history.winner and not one.history.overrun]


def covers(evidence, rates, seed):
    """An unresolved test does not reject: the interval then reaches its cap."""
    arm = int(evidence.history.winner)
    question = effect_question(evidence, arm, int(arm == 0), 0.95, seed)
    truth = question.weights[:, :, 0] @ rates
    question = dataclasses.replace(question, nulls=truth, intervals=False, workers=1)
    return not js.Replay(kept=200, max_runs=30_000).answer(question).contrasts[0].p_value <= 0.05


def run(quick, runs=400, whole=10, cases=tuple(RATES)):
    rows = []
    for name in cases[: 1 if quick else None]:
        trials = early_winners(trial(RATES[name]), 4 if quick else runs)
        covered = [covers(*one, seed) for seed, one in enumerate(trials)]
        effects = [winner_effect(evidence) for evidence, _ in trials[: 1 if quick else whole]]
        rows.append(
            {"arms": name, "runs": len(trials), "coverage": js.Figure.of(covered)}
            | {"widest": max(effect.upper - effect.lower for effect in effects)}
        )
        print(rows[-1], flush=True)
    figure, (axis,) = harness.panels(1)
    means, spreads = np.transpose([row["coverage"] for row in rows])
    axis.errorbar(means, [row["arms"] for row in rows], xerr=2 * spreads, fmt="o")
    axis.axvline(0.95, color="0.6", linewidth=0.8)
    axis.set_xlabel("coverage ± 2 se, given an early winner")
    return harness.Study({"winner": rows}, figure)


if __name__ == "__main__":
    harness.main("winner", run, __doc__)
