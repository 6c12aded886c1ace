"""Keeping the levels that a log can support, so that a rare one does not sink it."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from jaxstop.app.files.coding import Column, without_unused_levels
from jaxstop.base.checks import InputError, listed
from jaxstop.logs.log import Log
from jaxstop.show.notice import Notice, notice
from jaxstop.show.phrases import setting

Coded = tuple[Column, np.ndarray]

_RARE_SHARE = 0.05
_MANY_ROWS = 30
_ENOUGH_TO_JUDGE = 20
"""An arm with this many units, or with more units than terms, is expected to have every level."""


class Settled(NamedTuple):
    columns: list[Coded]
    notes: list[Notice]
    unserved: np.ndarray | None


def settle_levels(read: Sequence[Coded], declared: Collection[str], log: Log) -> Settled:
    """The contexts, given their values in the rows of ``log``, without terms that an arm lacks."""
    read = [pair if pair[0].name in declared else without_unused_levels(*pair) for pair in read]
    terms = 1 + sum(len(column.terms) for column, _ in read)
    sizes = np.bincount(log.arms, log.counts, len(log.arm_names))
    judged = np.flatnonzero(sizes >= min(terms + 1, _ENOUGH_TO_JUDGE))
    columns, notes, unserved = [], [], np.zeros((len(log.rewards), len(sizes)), bool)
    for column, values in read:
        if column.levels is not None:
            coded, doubts = _settle_category(column, values, column.name in declared, log, judged)
            columns.append(coded)
            notes += doubts
            loses_terms = bool(coded[0].merged)
        elif loses_terms := bool(doubts := _missing_answers(column, values, log, judged)):
            notes += doubts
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


def _missing_answers(
    column: Column, values: np.ndarray, log: Log, judged: np.ndarray
) -> list[Notice]:
    """Why a yes/no context is left out, if it must be. In a small log it waits for more rows."""
    if not ((values == 0) | (values == 1)).all():
        return []
    tally = _tally(values, 2, log)
    sizes, names = tally.sum(1), np.array(log.arm_names, object)[judged]
    is_telling = (sizes < _RARE_SHARE * log.rows) | (sizes >= _MANY_ROWS)
    return [
        context_left_out(column.name, answer, sizes[place], names[tally[place, judged] == 0])
        for place, answer in enumerate(("no (0)", "yes (1)"))
        if sizes.all() and is_telling[place] and not tally[place, judged].all()
    ]


def _settle_category(
    column: Column, values: np.ndarray, is_declared: bool, log: Log, judged: np.ndarray
) -> tuple[Coded, list[Notice]]:
    levels = column.levels or ()
    if len(levels) == 1:
        raise InputError(
            f"{column.name!r} is constant: it is {listed(levels)} in every row. Leave it out, or "
            f"declare its levels ({setting('levels')})."
        )
    tally = _tally(values, len(levels), log)
    sizes, supported = tally.sum(1), np.asarray(tally[:, judged].all(1))
    merging = ~supported & supported.any()
    if is_declared:  # Declared levels wait for their rows, unless those prove rare.
        merging &= (sizes > 0) & (sizes < _RARE_SHARE * log.rows)
    commonest = int(np.argmax(sizes * supported)) if len(levels) else 0
    first_batches = np.full(len(levels), len(log.batch_names))
    np.minimum.at(first_batches, values.astype(int), log.batches)
    late = (first_batches > 0) & (sizes > 0) & ~merging & (not is_declared)
    single = supported & (tally[:, judged] == 1).any(1) & (sizes < _RARE_SHARE * log.rows)
    names, facts = np.array(levels, object), []
    if merging.any():
        facts.append(
            f"{listed(names[merging])} is missing from some arm, and counts as "
            f"{levels[commonest]!r} ({sizes[merging].sum():,.0f} of the rows)"
        )
    if late.any():
        facts.append(
            f"{listed(names[late])} appears late, so that no arm has a full fit before batch "
            f"{log.batch_names[first_batches[late].max()]!r}"
        )
    if single.any():
        facts.append(f"{listed(names[single])} has a single row in some arm")
    notes = [thin_levels(column.name, facts)] if facts else []
    return _merged(column, values, merging, commonest), notes


@notice()
def thin_levels(column: str, facts: Sequence[str]) -> str:
    return f"among the levels of {column!r}, {'; '.join(facts)}."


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


@notice()
def context_left_out(column: str, answer: str, units: float, arms: np.ndarray) -> str:
    return (
        f"the context {column!r} is left out: it is {answer} in {units:,.0f} of the rows, and "
        f"never in arm {listed(arms)}."
    )
