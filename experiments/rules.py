"""Regret against samples, and the spread of stop times, for each rule under each policy."""

import numpy as np

import jaxstop as js
from experiments import designs, harness

POLICIES = {
    "thompson": designs.SIGNAL.policy,
    "epsilon_greedy": js.EpsilonGreedy(0.2, clip=0.1),
    "ucb": js.UCB(1.0, clip=0.1),
    "uniform": js.UniformPolicy(clip=0.1),
}
RULES = {
    "threshold": (js.Threshold(1), "k", 0.004, 0.06),
    "opportunity_cost": (js.OpportunityCost(1), "c_prime", 2e-4, 0.03),
    "predetermined_threshold": (js.PredeterminedThreshold(1, k_prime=1), "k", 0.04, 0.5),
    "predetermined_opportunity_cost": (
        js.PredeterminedOpportunityCost(1, k_prime=1),
        "c",
        2e-5,
        2e-3,
    ),
    "expected_regret": (js.ExpectedRegret(1), "r", 0.002, 0.05),
}
SAMPLES = 800


def curve(design, rule, runs):
    start, key, low, high = RULES[rule]
    vary = {f"stop.{key}": np.geomspace(low, high, 25)}
    frame = js.sweep(design.replace(stop=start), vary, runs).to_frame().sort_values("samples")
    return frame.assign(stop_sd=frame.stop_batch_se * np.sqrt(runs))


def run(quick):
    policies, rules = (list(every)[: 1 if quick else None] for every in (POLICIES, RULES))
    figure, axes = harness.panels(len(policies), 2)
    rows = []
    for policy, above, below in zip(policies, *axes.reshape(2, -1), strict=True):
        design = designs.SIGNAL.replace(policy=POLICIES[policy])
        for rule in rules:
            frame = curve(design, rule, 100 if quick else 10_000)
            above.loglog(frame.samples, frame.regret, label=rule)
            below.plot(frame.samples, frame.stop_sd)
            at = {
                name: float(np.interp(SAMPLES, frame.samples, frame[name]))
                for name in ("regret", "regret_se", "stop_sd")
            }
            rows.append({"policy": policy, "rule": rule, **at})
        above.set(title=policy, ylabel="regret", xticks=[300, 1000, 3000])
        above.set_xticks([300, 1000, 3000], ["300", "1000", "3000"])
        above.set_xticks([], minor=True)
        below.set(xlabel="mean samples", ylabel="sd of the stop batch")
    axes[0].legend(fontsize="small")
    return harness.Study({f"at {SAMPLES} samples on average": rows}, figure)


if __name__ == "__main__":
    harness.main("rules", run, __doc__)
