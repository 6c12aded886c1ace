"""Logs of the kinds that experimenters have, with equal arms unless told otherwise."""

import numpy as np
import pandas as pd

import jaxstop as js

ARMS = np.array(["control", "new"])


def codes(result):
    notices = result.notes if isinstance(result, js.Log) else result.notices
    return [notice.code for notice in notices]


def units(random, rewards, size=1000, batches=8, shares=(0.5, 0.5)):
    """A row a unit. ``rewards`` takes each row's arm and batch."""
    arm = random.choice(len(shares), size * batches, p=shares)
    batch = np.arange(size * batches) // size + 1
    names = ARMS[arm] if len(shares) == 2 else arm
    return pd.DataFrame({"batch": batch, "arm": names, "reward": rewards(arm, batch) * 1.0})


def conversions(random, rate=0.2, **layout):
    return units(random, lambda arm, _: random.random(len(arm)) < rate, **layout)


def orders(random, count, buyers=0.03, mean=3.5, sigma=1.3):
    return (random.random(count) < buyers) * random.lognormal(mean, sigma, count)


def clicks_of_views(random, people=600, batches=8, views=10, spread=0.1):
    """A row a person, whose own click rate is 10% on average."""
    count = people * batches
    seen = random.geometric(1 / views, count)
    strength = 0.09 / spread**2 - 1 if spread else 1e9
    return pd.DataFrame(
        {
            "user": np.arange(count),
            "batch": np.arange(count) // people + 1,
            "arm": random.choice(ARMS, count),
            "views": seen,
            "reward": random.binomial(seen, random.beta(0.1 * strength, 0.9 * strength, count)),
        }
    )


def delta_method(frame, reward="reward", count="views"):
    """The difference of the arms' ratios and its standard error, from a row a person."""
    ratios, variances = [], []
    for _, people in frame.groupby("arm"):
        y, n = people[reward], people[count]
        ratios.append(ratio := y.sum() / n.sum())
        variances.append((y - ratio * n).var() / n.mean() ** 2 / len(y))
    return ratios[1] - ratios[0], np.sqrt(sum(variances))


def running_totals(random, days=20, late=False, rate=0.1):
    """With ``late``, new users dwindle, and each converts about a week after arriving."""
    arrivals = 4000 * 0.75 ** np.arange(days) if late else np.full(days, 2000)
    rows = []
    for arm in ARMS:
        arrived = np.repeat(np.arange(days), random.poisson(arrivals / 2))
        buyers = arrived[random.random(len(arrived)) < rate]
        bought = buyers + late * random.geometric(1 / 7, len(buyers))
        for day in range(days):
            rows.append((day + 1, arm, (arrived <= day).sum(), (bought <= day).sum()))
    return pd.DataFrame(rows, columns=["batch", "arm", "n", "reward"])


def summarised(frame, by=("batch", "arm")):
    return frame.groupby(list(by)).reward.agg(n="size", reward="mean", sd="std").reset_index()
