"""Keeping the levels that a log can support, so that a rare one does not sink it."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from jaxstop.base.checks import InputError, listed
from jaxstop.data.log import Log
from jaxstop.files.coding import Column, without_unused_levels
from jaxstop.notices import reading
from jaxstop.notices.notice import Notice
from jaxstop.notices.phrases import setting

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


def _arms_without(units: np.ndarray, log: Log, judged: np.ndarray) -> list[str]:
    return [log.arm_names[arm] for arm in judged if not units[arm]]


def _missing_answers(
    column: Column, values: np.ndarray, log: Log, judged: np.ndarray
) -> list[Notice]:
    """Why a yes/no context is left out, if it must be. In a small log it waits for more rows."""
    if not ((values == 0) | (values == 1)).all():
        return []
    tally = _tally(values, 2, log)
    sizes = tally.sum(1)
    is_telling = (sizes < _RARE_SHARE * log.rows) | (sizes >= _MANY_ROWS)
    return [
        reading.context_left_out(
            column.name, answer, sizes[place], _arms_without(tally[place], log, judged)
        )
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
    notes = []
    first_batches = np.full(len(levels), len(log.batch_names))
    np.minimum.at(first_batches, values.astype(int), log.batches)
    late = (first_batches > 0) & (sizes > 0) & (not is_declared)
    single = supported & (tally[:, judged] == 1).any(1) & (sizes < _RARE_SHARE * log.rows)
    if (merging | late | single).any():
        names = np.array(levels, object)
        notes.append(
            reading.thin_levels(
                column.name,
                merged=list(names[merging]),
                merged_units=sizes[merging].sum(),
                lacking_arms=_arms_without(tally[merging.argmax()], log, judged),
                into=levels[commonest],
                late=list(names[late]),
                last_batch=log.batch_names[first_batches[late].max(initial=0)],
                single=list(names[single]),
            )
        )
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
