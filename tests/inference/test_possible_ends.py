"""Intervals for 0/1 rewards stay within what is possible, and use the rows' own propensities."""

import numpy as np
import pandas as pd
import pytest

import jaxstop as js


@pytest.mark.parametrize("method", ["aipw", "wald", "anytime"])
def test_no_end_passes_a_difference_of_one(method):
    totals = pd.DataFrame({"batch": 1, "arm": ["a", "b"], "n": 30, "reward": [1, 29]})
    found = js.analyze(js.read_log(totals, count="n"), method=method)
    (effect,) = found.effects
    assert effect.upper == effect.fixed_upper == found.inference.contrasts[0].upper == 1


def test_rare_events_under_two_logging_policies_show_no_false_difference():
    def differs(seed):
        random, rows = np.random.default_rng(seed), np.arange(6000)
        logger = random.integers(2, size=6000)
        shares = np.array([[0.8, 0.1, 0.1], [0.1, 0.8, 0.1]])[logger]
        arm = (random.random(6000)[:, None] > shares.cumsum(1)).sum(1)
        click = 1 * (random.random(6000) < np.where(logger, 0.02, 0.001))
        log = pd.DataFrame({"batch": rows // 1000, "arm": arm, "reward": click})
        log = js.read_log(log.assign(p=shares[rows, arm]), probability="p")
        return any(not effect.lower <= 0 <= effect.upper for effect in js.analyze(log).effects)

    assert sum(map(differs, range(20))) <= 3  # A level of 5% exceeds this once in 60 times.
