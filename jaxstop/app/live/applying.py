"""Giving new units their arms by a learned policy."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from jaxstop.app.files import keeping
from jaxstop.app.files.table import Sheet, naming
from jaxstop.app.live.learned_policy import LearnedPolicy
from jaxstop.app.live.policy_file import load_policy
from jaxstop.app.live.result import Analysis
from jaxstop.app.live.units import read_units, with_columns
from jaxstop.app.live.written import Written
from jaxstop.base.checks import InputError
from jaxstop.base.storage import alone_in
from jaxstop.show.notice import notice


def apply_policy(
    policy: Analysis | str | os.PathLike[str],
    units: Any,
    *,
    decimal: str | None = None,
    unseen: str = "error",
) -> np.ndarray:
    """Each unit's arm, as a label.

    Args:
        policy: an analysis, or the path of the ``policy.json`` that was saved from one.
        units: a data frame or path with the contexts' columns as the log had them, in any order.
        decimal: ``"."`` or ``","``, where the numbers do not settle it.
        unseen: ``"default"`` gives a level that the log lacked the arm that is best overall.

    >>> import jaxstop as js, pandas as pd
    >>> totals = pd.DataFrame({"batch": 1, "arm": ["a", "b"], "n": 5000, "reward": [200, 350]})
    >>> analysis = js.analyze(js.read_log(totals, count="n"))
    >>> js.apply_policy(analysis, pd.DataFrame({"user": [1, 2]})).tolist()
    ['b', 'b']
    """
    if isinstance(policy, Analysis):
        learned = LearnedPolicy.of(policy)
    elif isinstance(policy, str | os.PathLike):
        learned = load_policy(Path(policy))
    else:
        raise InputError(f"policy must be an Analysis or a path, got {type(policy).__name__}")
    table = read_units(units, learned.context_names if learned.personalised else [])
    with naming(table.source):
        places, doubts = learned.choose(table, decimal, unseen)
    for note in (*table.notes, *doubts):
        warnings.warn(note, stacklevel=2)
    return np.array(learned.arms)[places]


def write_application(
    policy: LearnedPolicy, units: Sheet, path: Path, decimal: str | None, unseen: str
) -> Written:
    """Write the units' columns, and then their ``arm``."""
    with naming(units.source):
        places, doubts = policy.choose(units := read_units(units, ()), decimal, unseen)
        content = with_columns(units, {"arm": pa.array(policy.arms).take(places)}, path)
    notices = [*units.notes, *doubts, *[policy_may_change()] * (policy.decision == "continue")]
    with alone_in(path.parent):
        earlier = keeping.find_earlier(path)
        repeated = earlier is not None and keeping.is_same_table(earlier.content, content)
        kept_as = keeping.keep(earlier) if earlier and not repeated else None
        if not repeated:
            keeping.write_with_receipt(path, content)
    by_arm = [{"arm": arm, "units": int((places == k).sum())} for k, arm in enumerate(policy.arms)]
    rule = "Arms follow the contexts" if policy.personalised else "All get one arm"
    facts, remarks = {"personalised": policy.personalised}, (f"{rule}. {policy.reason}",)
    contents = "the units with their arms"
    return Written(path, contents, by_arm, facts, notices, repeated, kept_as, remarks)


@notice()
def policy_may_change() -> str:
    return "the experiment behind this policy had not ended, so it may yet change."
