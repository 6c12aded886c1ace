"""What is pending, and the number of the next batch."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxstop as js

BLANKS = st.lists(st.sampled_from([0, 1, 3]), min_size=1, max_size=6)
"""How many of each batch's three rows are blank."""


def frame_with(blanks):
    rewards = [np.nan if row < own else 1.0 for own in blanks for row in range(3)]
    return pd.DataFrame({"batch": np.arange(len(rewards)) // 3 + 1, "arm": "a", "reward": rewards})


@given(BLANKS, st.sampled_from([{}, {"drop_missing": True}, {"missing_as": 0}]))
def test_no_row_is_lost_and_no_number_is_used_twice(blanks, options):
    log = js.read_log(frame_with(blanks), **options, as_is="reward", arms=["a", "b"])
    assert (log.with_early_outcomes or log).rows + log.pending_rows + log.dropped_rows == 3 * len(
        blanks
    )
    assert (
        js.Experiment(js.Design(js.UniformPolicy(), js.Fixed(), 3, 9), log).next_batch
        == len(blanks) + 1
    )
    whole = [n for n, own in enumerate(blanks, 1) if own == 3]
    last = [n for n in whole if set(blanks[n - 1 :]) == {3}]
    assert log.pending_batches == tuple(map(str, last if options else np.flatnonzero(blanks) + 1))
    assert log.pending_rows == (3 * len(last) if options else sum(blanks))


def conversions(late):
    """Both arms convert 20%, but in the ``late`` batches only B's conversions have come in."""
    random, batch = np.random.default_rng(0), np.arange(6000) // 600 + 1
    frame = pd.DataFrame({"batch": batch, "arm": random.choice(["A", "B"], 6000)})
    frame["reward"] = 1.0 * (random.random(6000) < 0.2)
    is_in = ~frame.batch.isin(late) | ((frame.arm == "B") & (frame.reward == 1))
    return frame.assign(reward=frame.reward.where(is_in))


@pytest.mark.parametrize("late", [[8, 9, 10], [4]])
def test_early_outcomes_count_for_the_policy_alone(late):
    frame, design = conversions(late), js.Design(js.Thompson(), js.Superiority(0.9999), 600, 20)
    complete = frame[~frame.batch.isin(late)]
    found, expected = (js.analyze(js.read_log(own), design) for own in (frame, complete))
    assert (found.effects, found.winner) == (expected.effects, None)
    assert f"'{late[0]}'" in found.warnings[0]
    policies = (js.Experiment(design, own) for own in (frame, frame.dropna(), complete))
    early, arrived, without = (own.probabilities([[1.0]])[0, 1] for own in policies)
    assert early == pytest.approx(arrived)
    assert early > without
    assert js.Experiment(design, frame).decision == "continue"


def test_blanks_all_over_a_log_are_refused_until_they_are_explained():
    frame = conversions([2, 3, 5, 7])
    with pytest.raises(js.InputError, match=r"missing_as=0.*drop_missing=True.*as_is"):
        js.analyze(js.read_log(frame))
    assert js.analyze(js.read_log(frame, as_is="reward")).log.rows == 3600
    assert js.read_log(frame, missing_as=0).rows == 6000
    assert js.read_log(frame, drop_missing=True).rows == frame.reward.count()
