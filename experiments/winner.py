"""What the winner's effect covers, given that a winner was named before the horizon.

Trials have even shares, six looks and 0/1 rewards. Replay's test at the true effect is decided on
the device. The whole study takes about three minutes of one core.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxstop as js
from experiments import harness
from jaxstop.engine.ensemble import record_runs
from jaxstop.engine.estimating import Estimating
from jaxstop.inference.evidence import Evidence
from jaxstop.inference.replay.winner import winner_effect
from jaxstop.studies.calibration_recorders import Calibrating, Deciding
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


class WinnersEffect(Deciding):
    def tested(self, design, state, truth, winner):
        arms = len(state.beta)
        weights = jax.nn.one_hot(winner, arms) - jax.nn.one_hot(jnp.where(winner == 0, 1, 0), arms)
        return weights[:, None], weights @ state.beta[:, 0]


def early_winners(design, count):
    simulation = js.simulate(design, 150 * count, seed=1)
    return np.flatnonzero(simulation.stop_batch < LOOKS)[:count]


def coverage(design, numbers):
    """The runs that the device cannot settle get their whole interval, as ``analyze`` gives it."""
    recorder = WinnersEffect(js.Replay(kept=400), Calibrating(Estimating("wald")))
    parts = list(record_runs(design, recorder, numbers, seed=1))
    covered, settled = (np.concatenate([p[key] for p in parts]) for key in ("accepts", "settled"))
    covered[~settled] = [ends[0] <= 0 <= ends[2] for ends in errors(design, numbers[~settled])]
    return js.Figure.of(covered), int((~settled).sum())


def errors(design, numbers):
    """Each log's lower end, estimate and upper end, less the truth."""
    for number, (log, beta) in zip(numbers, simulate_logs(design, numbers, 1), strict=True):
        effect = winner_effect(Evidence(log, design), seed=int(number))
        truth = beta[log.arm_index(effect.arm), 0] - beta[log.arm_index(effect.baseline), 0]
        yield np.array([effect.lower, effect.estimate, effect.upper]) - truth


def run(quick, runs=1500, whole=20):
    rows = []
    for name, rates in list(RATES.items())[: 1 if quick else None]:
        design = trial(rates)
        numbers = early_winners(design, 8 if quick else runs)
        covered, unsettled = coverage(design, numbers)
        ends = np.array(list(errors(design, numbers[: 1 if quick else whole])))
        rows.append(
            {"arms": name, "runs": len(numbers), "coverage": covered, "unsettled": unsettled}
            | {"widest": np.ptp(ends[:, ::2], axis=1).max(), "no_estimate": np.isnan(ends).sum()}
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
