"""Giving new units their arms by a learned policy."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from jaxstop.app.files import coding, keeping
from jaxstop.app.files.blanks import like_codes, stands_apart
from jaxstop.app.files.table import Sheet, naming
from jaxstop.app.files.values import NumberReader
from jaxstop.app.live.policy_file import LearnedPolicy, load_policy
from jaxstop.app.live.result import Analysis
from jaxstop.app.live.units import read_units, with_columns
from jaxstop.app.live.written import Written
from jaxstop.base.checks import InputError, check_choice, listed
from jaxstop.base.storage import alone_in
from jaxstop.logs.grouping import blocks
from jaxstop.show.notice import Notice, notice
from jaxstop.show.phrases import setting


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
    learned = load_policy(policy)
    table = read_units(units, learned.context_names if learned.personalised else [])
    with naming(table.source):
        places, doubts = _choose(learned, table, decimal, unseen)
    for note in (*table.notes, *doubts):
        warnings.warn(note, stacklevel=2)
    return np.array(learned.arms)[places]


def write_application(
    policy: LearnedPolicy, units: Sheet, path: Path, decimal: str | None, unseen: str
) -> Written:
    """Write the units' columns, and then their ``arm``."""
    with naming(units.source):
        places, doubts = _choose(policy, units := read_units(units, ()), decimal, unseen)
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


def _choose(
    policy: LearnedPolicy, units: Sheet, decimal: str | None, unseen: str
) -> tuple[np.ndarray, list[Notice]]:
    """Each unit's place among the arms, and any doubts about that."""
    check_choice("choice for unseen levels", unseen, ("error", "default"))
    if policy.arm is None:
        raise InputError(f"the policy gives no arms. {policy.reason}")
    places, doubts = np.full(len(units.row_numbers), policy.arms.index(policy.arm)), []
    if not policy.personalised:
        doubt = lead_is_unclear if policy.compared else policy_is_a_guess
        return places, [] if policy.clear else [doubt(policy.arm)]
    reader, values = NumberReader(units, policy.context_names, decimal), []
    remedy = f"Give such units one of those, or the best arm ({setting('unseen', 'default')})."
    advice, is_new = remedy if unseen == "error" else None, np.zeros(len(places), bool)
    for column in policy.contexts:
        values.append(given := coding.read_column(reader, column.name, column, advice)[1])
        if column.fill is None:
            coding.check_complete(units, column.name, np.isnan(given), ": fill them in")
        if column.levels is None:
            doubts += _unlike_the_log(units, given, policy.seen[column.name])
        else:
            is_new |= given < 0
    for rows in blocks(len(places)):
        terms = coding.build_terms(policy.contexts, [v[rows] for v in values], len(places[rows]))
        places[rows] = np.where(is_new[rows], places[rows], policy.best_places(terms))
    if is_new.any():
        doubts.append(unseen_levels_defaulted(units.rows_at(is_new), policy.arm))
    return places, doubts


def _unlike_the_log(units: Sheet, values: np.ndarray, seen: dict[str, Any]) -> list[Notice]:
    """Refuse numbers that cannot be meant, and warn of others that lie far from those ``seen``."""
    name, lowest, highest = seen["name"], seen["lowest"], seen["highest"]
    margin, advice = (highest - lowest) / 2, "Correct such units, or leave them out."
    if seen["yes_no"] and (other := ~np.isin(values, (0, 1)) & ~np.isnan(values)).any():
        found = f"{values[other][0]:g} ({units.rows_at(other)})"
        raise InputError(f"context {name!r} is yes or no, but has {found}. {advice}")
    if not (far := (values < lowest - margin) | (values > highest + margin)).any():
        return []
    was = f"context {name!r} was {lowest:.4g} to {highest:.4g} in the log, but has"
    if codes := [int(c) for c in like_codes(values[far]) if stands_apart(c, lowest, highest)]:
        found = f"{listed(codes)} ({units.rows_at(np.isin(values, codes))})"
        raise InputError(f"{was} {found}, which may be a code for no answer. {advice}")
    return [context_out_of_range(f"{was} {values[far][0]:g} ({units.rows_at(far)})")]


@notice()
def context_out_of_range(finding: str) -> str:
    return f"{finding}. The policy's straight line was carried on to there."


@notice()
def policy_is_a_guess(arm: str) -> str:
    return f"the arms could not be compared, so {arm!r} is only a guess."


@notice()
def unseen_levels_defaulted(rows: str, arm: str) -> str:
    return f"the policy has not seen a level in {rows}. Such units get {arm!r}, the best overall."


@notice("info")
def lead_is_unclear(arm: str) -> str:
    return f"{arm!r} looked best, but was not clearly ahead of the other arms."


@notice()
def policy_may_change() -> str:
    return "the experiment behind this policy had not ended, so it may yet change."
