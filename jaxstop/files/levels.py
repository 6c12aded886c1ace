"""Keeping the levels that a log can support, so that a rare one does not sink it."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from jaxstop.base.checks import InputError, listed
from jaxstop.data.log import Log
from jaxstop.files.coding import Column, without_unused_levels
from jaxstop.files.values import lookalikes

Coded = tuple[Column, np.ndarray]

_RARE_SHARE = 0.05
_MANY_ROWS = 30
_ENOUGH_TO_JUDGE = 20
"""An arm with this many units, or with more units than terms, is expected to have every level."""


class Settled(NamedTuple):
    columns: list[Coded]
    notes: list[str]
    unserved: np.ndarray | None


def settle_levels(read: Sequence[Coded], declared: Collection[str], log: Log) -> Settled:
    """The contexts, given their values in the rows of ``log``, without terms that an arm lacks."""
    read = [own if own[0].name in declared else without_unused_levels(*own) for own in read]
    terms = 1 + sum(len(column.terms) for column, _ in read)
    sizes = np.bincount(log.arms, log.counts, len(log.arm_names))
    judged = np.flatnonzero(sizes >= min(terms + 1, _ENOUGH_TO_JUDGE))
    columns, notes, unserved = [], [], np.zeros((len(log.rewards), len(sizes)), bool)
    for column, values in read:
        if column.levels is not None:
            coded, own = _settle_category(column, values, column.name in declared, log, judged)
            columns.append(coded)
            notes += own
            loses_terms = bool(coded[0].merged)
        elif loses_terms := bool(own := _missing_answers(column, values, log, judged)):
            notes += own
        else:
            columns.append((column, values))
        if loses_terms:
            lacking = _tally(values, int(values.max()) + 1, log)[:, judged] == 0
            unserved[:, judged] |= lacking[values.astype(int)]
    return Settled(columns, notes, unserved if unserved.any() else None)


def _tally(values: np.ndarray, levels: int, log: Log) -> np.ndarray:
    """The units of each level in each arm, as (levels, K)."""
    arms = len(log.arm_names)
    cells = values.astype(int) * arms + log.arms
    return np.bincount(cells, log.counts, levels * arms).reshape(levels, arms)


def _arms_without(units: np.ndarray, log: Log, judged: np.ndarray) -> str:
    return listed(log.arm_names[arm] for arm in judged if not units[arm])


def _missing_answers(column: Column, values: np.ndarray, log: Log, judged: np.ndarray) -> list[str]:
    """Why a yes/no context is left out, if it must be. In a small log it waits for more rows."""
    if not ((values == 0) | (values == 1)).all():
        return []
    tally = _tally(values, 2, log)
    sizes = tally.sum(1)
    is_telling = (sizes < _RARE_SHARE * log.rows) | (sizes >= _MANY_ROWS)
    return [
        f"the context {column.name!r} is left out: it is {answer} in {sizes[place]:,.0f} of the "
        f"rows, and never in arm {_arms_without(tally[place], log, judged)}."
        for place, answer in enumerate(("no (0)", "yes (1)"))
        if sizes.all() and is_telling[place] and not tally[place, judged].all()
    ]


def _settle_category(
    column: Column, values: np.ndarray, is_declared: bool, log: Log, judged: np.ndarray
) -> tuple[Coded, list[str]]:
    levels = column.levels or ()
    if len(levels) == 1:
        raise InputError(
            f"{column.name!r} is constant: it is {listed(levels)} in every row. Leave it out, or "
            "declare its levels (--levels)."
        )
    tally = _tally(values, len(levels), log)
    sizes, supported = tally.sum(1), np.asarray(tally[:, judged].all(1))
    merging = ~supported & supported.any()
    if is_declared:  # Declared levels wait for their rows, unless those prove rare.
        merging &= (sizes > 0) & (sizes < _RARE_SHARE * log.rows)
    commonest = int(np.argmax(sizes * supported)) if len(levels) else 0
    notes = [] if is_declared else lookalikes(f"the levels of {column.name!r}", levels)
    for place, first_row in zip(*np.unique(values.astype(int), return_index=True), strict=True):
        facts, first_batch = [], log.batches[first_row]
        if first_batch and not is_declared:
            facts.append(f"was never seen before batch {log.batch_names[first_batch]!r}")
        if merging[place]:
            facts.append(
                f"is in {sizes[place]:,.0f} of the rows and none of arm "
                f"{_arms_without(tally[place], log, judged)}, so it is merged into "
                f"{levels[commonest]!r}"
            )
        elif facts:
            facts[0] += "; no arm has a full fit until then"
        if supported[place] and 1 in tally[place, judged] and sizes[place] < _RARE_SHARE * log.rows:
            facts.append("has a single row in one arm, so its terms cannot be trusted")
        if facts:
            notes.append(f"the level {levels[place]!r} of {column.name!r} {'. It '.join(facts)}.")
    return _merged(column, values, merging, commonest), notes


def _merged(column: Column, values: np.ndarray, merging: np.ndarray, into: int) -> Coded:
    if not merging.any():
        return column, values
    levels = column.levels or ()
    places = np.cumsum(~merging) - 1
    places[merging] = places[into]
    return column._replace(
        levels=tuple(levels[place] for place in np.flatnonzero(~merging)),
        merged=tuple((levels[place], levels[into]) for place in np.flatnonzero(merging)),
    ), places[values.astype(int)]
