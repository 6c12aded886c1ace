"""False winners between equal arms on the metrics that experimenters have."""

import numpy as np
import pandas as pd
from scipy import special

import jaxstop as js
from experiments import harness
from jaxstop.inference.aipw.effects import AverageEffect
from jaxstop.inference.checks import skew
from jaxstop.inference.evidence import Evidence
from jaxstop.inference.following.history import follow
from tests import metrics

PLANNED = js.Design(js.UniformPolicy(), js.Superiority(special.ndtr(2.0528), 0.5), 6000, 6)
"""O'Brien and Fleming's boundary for six looks at 5%."""
DWINDLING = PLANNED.replace(
    {"stop.probability": special.ndtr(2.0849)}, batch_size=[4000, 3000, 2250, 1690, 1265, 950]
)
"""The same for looks that bring fewer and fewer units."""


def thompson_winners(design, random, runs):
    """Whether a two-arm Thompson trial on real orders names a winner, in plain NumPy."""
    sums, named = np.zeros((3, 2, runs)), np.zeros(runs, bool)
    share, seen = np.full(runs, 0.5), design.sizes.cumsum() / design.sizes.sum()
    for size, fraction in zip(design.sizes, seen, strict=True):
        second = random.binomial(size, share)
        for arm, units in enumerate((size - second, second)):
            run = np.repeat(np.arange(runs), random.binomial(units, 0.03))
            orders = random.lognormal(3.5, 1.3, len(run))
            sums[:, arm] += units, np.bincount(run, orders, runs), np.bincount(run, orders**2, runs)
        means = sums[1] / sums[0]
        z = (means[1] - means[0]) / np.sqrt(((sums[2] / sums[0] - means**2) / (sums[0] - 1)).sum(0))
        named |= abs(z) >= special.ndtri(design.stop.probability) * fraction**-design.stop.shape
        share = np.clip(special.ndtr(z), design.policy.clip, 1 - design.policy.clip)
    return named


def _effect(log):
    return AverageEffect(Evidence(log).scores(), 1, 0, 0.05).last()


def repeat_views(random, planned_in_people):
    frame = metrics.clicks_of_views(random, 600, 6)
    design = PLANNED.replace(batch_size=600) if planned_in_people else PLANNED
    return follow(design, js.read_log(frame, count="views", unit="user")).winner is not None


def running_totals(random, late):
    log = js.read_log(metrics.running_totals(random, 6, late), count="n", cumulative=True)
    design = DWINDLING if late else PLANNED.replace(batch_size=2000)
    return follow(design, log).winner is not None


def last_totals(random):
    totals = metrics.running_totals(random, 20, late=True)
    effect = _effect(js.read_log(totals, count="n", cumulative=True))
    return not effect.fixed_lower < 0 < effect.fixed_upper


def tail_case(random, size, buyers, sigmas):
    """Whether the interval misses the true 0, and whether the tails are warned of."""
    arm = np.arange(2 * size) % 2
    sigma = np.array(sigmas)[arm]
    rewards = metrics.orders(random, len(arm), buyers, 3 - sigma**2 / 2, sigma)
    frame = pd.DataFrame({"arm": arm, "reward": rewards})
    effect = _effect(log := js.read_log(frame, batch_size=size // 5))
    warned = skew.check_tails(log, skew.skewness(log), 1)
    return not effect.lower < 0 < effect.upper, bool(warned)


def run(quick, pilots=(5000, 20_000)):
    random, logs = np.random.default_rng(0), 3 if quick else 2000
    cases = {
        "ten views a person, planned in views": lambda: repeat_views(random, False),
        "ten views a person, planned in people": lambda: repeat_views(random, True),
        "running totals": lambda: running_totals(random, False),
        "running totals, converting late": lambda: running_totals(random, True),
        "the same, one test of the last totals": lambda: last_totals(random),
        "heavier tails in one arm: a miss, unwarned": lambda: (
            tail_case(random, 2500, 0.03, (1, 2)) == (True, False)
        ),
        "light tails: a warning": lambda: tail_case(random, 5000, 0.1, (0.7, 0.7))[1],
    }
    counts = {name: logs * (6 if name.startswith("running") else 1) for name in cases}
    rates = {name: [case() for _ in range(counts[name])] for name, case in cases.items()}
    for pilot in () if quick else pilots:
        rewards = metrics.orders(random, pilot)
        plan = js.plan(
            means=[2.24, 3.59], sd=28.1, batch_size=2000, policy="thompson", pilot=rewards
        )
        rates[f"revenue under Thompson, pilot of {pilot}"] = thompson_winners(
            plan.design, random, 20_000
        )
    rows = [
        {"case": name, "rate": js.Figure.of(np.array(hits, float))} for name, hits in rates.items()
    ]
    figure, (axis,) = harness.panels(1)
    axis.barh(list(rates), [row["rate"].mean for row in rows])
    axis.axvline(0.05, color="0.4", linestyle="--")
    return harness.Study({"rates": rows}, figure)


if __name__ == "__main__":
    harness.main("false_winners", run, __doc__)
