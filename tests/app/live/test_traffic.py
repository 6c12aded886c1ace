"""A planned trial ends at its planned units and keeps its level, however fast they come."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxstop as js

POCOCK = js.Design(js.UniformPolicy(), js.Superiority(stats.norm.cdf(2.413)), 1000, 5)


def analysed(size, batches, design=POCOCK):
    arms, n = ["a", "b"] * batches, size // 2
    totals = pd.DataFrame({"batch": np.arange(2 * batches) // 2, "arm": arms, "n": n})
    log = js.read_log(totals.assign(reward=n // 5), count="n", cumulative=False)
    return js.analyze(log, design, "aipw")


@pytest.mark.parametrize(("size", "batches"), [(3000, 2), (1000, 5), (990, 6), (100, 50)])
def test_the_end_and_the_level(size, batches):
    found = analysed(size, batches)
    assert (found.stop_batch, found.stop_reason) == (batches, "horizon")
    bounds = np.array([look["threshold"] for look in found.path])
    sums = np.random.default_rng(0).normal(size=(200_000, batches)).cumsum(1)
    level = (np.abs(sums) >= bounds * np.sqrt(np.arange(batches) + 1)).any(1).mean()
    assert 0.025 < level < 0.052  # Four standard errors above Pocock's 5%.


def test_slow_traffic_goes_on_and_the_forecast_counts_its_batches():
    found = analysed(100, 30)
    assert (found.decision, found.forecast.high) == ("continue", 20)


def test_other_designs_keep_their_batches():
    assert analysed(100, 5, POCOCK.replace(stop=js.Fixed())).decision == "stop"
