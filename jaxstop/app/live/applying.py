"""Giving new units their arms by a learned policy."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from jaxstop.app.files import keeping
from jaxstop.app.files.table import Sheet, naming
from jaxstop.app.files.writing import table_bytes
from jaxstop.app.live.analysis import Analysis
from jaxstop.app.live.policy_file import LearnedPolicy, load_policy
from jaxstop.app.live.units import read_units, without_columns
from jaxstop.app.live.written import Written
from jaxstop.base.checks import InputError
from jaxstop.base.storage import alone_in
from jaxstop.show.notice import Notice, notice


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
    if not isinstance(policy, Analysis | str | os.PathLike):
        raise InputError(f"policy must be an Analysis or a path, got {type(policy).__name__}")
    learned = (
        LearnedPolicy.of(policy) if isinstance(policy, Analysis) else load_policy(Path(policy))
    )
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
        units = read_units(units, ())
        places, doubts = policy.choose(units, decimal, unseen)
        kept = without_columns(units, ["arm"])
    columns = [
        *zip(kept.header, kept.columns, strict=True),
        ("arm", pa.array(policy.arms).take(places)),
    ]
    content = table_bytes(path, columns, units.delimiter)
    notices, kept_as = [*units.notes, *doubts, *_doubts(policy, units, decimal, unseen)], None
    with alone_in(path.parent):
        earlier = keeping.find_earlier(path)
        repeated = earlier is not None and keeping.is_same_table(earlier.content, content)
        if earlier and not repeated:
            kept_as = keeping.keep(earlier)
        if not repeated:
            keeping.write_with_receipt(path, content)
    counts = zip(policy.arms, np.bincount(places, minlength=len(policy.arms)).tolist(), strict=True)
    by_arm = [{"arm": arm, "units": count} for arm, count in counts]
    rule = "Arms follow the contexts" if policy.personalised else "All get one arm"
    facts, remarks = {"personalised": policy.personalised}, (f"{rule}. {policy.reason}",)
    contents = "the units with their arms"
    return Written(path, contents, by_arm, facts, tuple(notices), repeated, kept_as, remarks)


def _doubts(policy: LearnedPolicy, units: Sheet, decimal: str | None, unseen: str) -> list[Notice]:
    notices = []
    if policy.decision == "continue":
        notices.append(policy_may_change())
    if not policy.personalised and all(map(units.places, policy.context_names)):
        try:
            policy.read_contexts(units, decimal, unseen)
        except InputError as error:
            notices.append(contexts_would_be_refused(str(error)))
    return notices


@notice()
def policy_may_change() -> str:
    return "the experiment behind this policy had not ended, so it may yet change."


@notice()
def contexts_would_be_refused(cause: str) -> str:
    return f"all units get one arm, but a personalised policy would refuse: {cause}"
