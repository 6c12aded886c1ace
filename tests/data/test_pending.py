"""What is pending, and the number of the next batch."""

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

import jaxstop as js
from jaxstop.data import pending

BLANKS = st.lists(st.sampled_from([0, 1, 3]), min_size=1, max_size=6)
"""How many of each batch's three rows are blank."""


def frame_with(blanks):
    rewards = [np.nan if row < own else 1.0 for own in blanks for row in range(3)]
    return pd.DataFrame({"batch": np.arange(len(rewards)) // 3 + 1, "arm": "a", "reward": rewards})


@given(BLANKS, st.sampled_from([{}, {"drop_missing": True}, {"missing_as": 0}]))
def test_no_row_is_lost_and_no_number_is_used_twice(blanks, options):
    log = js.read_log(frame_with(blanks), **options)
    assert log.rows + log.pending_rows + log.dropped_rows == 3 * len(blanks)
    assert pending.next_batch(log) == len(blanks) + 1
    whole = [n for n, own in enumerate(blanks, 1) if own == 3]
    last = [n for n in whole if set(blanks[n - 1 :]) == {3}]
    assert log.pending_batches == tuple(map(str, last if options else whole))
    assert log.pending_rows == (3 * len(last) if options else sum(blanks))


def test_the_warnings_name_the_batches():
    whole, partial = pending.pending_notices(js.read_log(frame_with([0, 3, 1, 3])))
    assert "6 outcomes of batches '2', '4' are pending" in whole
    assert "1 outcomes of batch '3' are pending" in partial


def test_late_outcomes_take_their_place_between_the_others():
    arrived = js.Log.from_arrays(np.ones((3, 1)), ["a"] * 3, [7, 8, 9], [0] * 3)
    log = pending.with_outcomes(js.read_log(frame_with([0, 3, 0, 3])), "2", arrived)
    assert (log.batch_names, log.pending_batch, log.pending_rows) == (("1", "2", "3"), "4", 3)
    assert log.rewards.tolist() == [1, 1, 1, 7, 8, 9, 1, 1, 1]
    assert log.batches.tolist() == [0, 0, 0, 1, 1, 1, 2, 2, 2]
