"""Keeping the levels that a log can support, so that a rare one does not sink it."""

from collections.abc import Collection, Sequence

import numpy as np

from jaxstop.app.files.coding import Coded, Column, term_names
from jaxstop.base.checks import InputError, listed
from jaxstop.logs.arrays import renumbered
from jaxstop.logs.log import Log
from jaxstop.show.notice import notice
from jaxstop.show.phrases import setting

_RARE_SHARE = 0.05
_MANY_ROWS = 30
_ENOUGH_TO_JUDGE = 20
"""An arm with this many units, or with more units than terms, is expected to have every level."""


def settle_levels(log: Log, read: list[Coded], fixed: Collection[str]) -> tuple[Log, list[Coded]]:
    """The contexts, given their values in the rows of ``log``, without terms that an arm lacks.

    Declared levels, of the ``fixed`` columns, wait for their rows unless those prove rare.
    """
    read = [own if own[0].name in fixed or not own[0].levels else _as_used(*own) for own in read]
    terms, arms, settled = len(term_names([column for column, _ in read])), log.shape[0], []
    is_judged = np.bincount(log.arms, log.counts, arms) >= min(terms + 1, _ENOUGH_TO_JUDGE)
    for column, values in read:
        if column.levels is None and not ((values == 0) | (values == 1)).all():
            settled.append((column, values))
            continue
        levels = np.array(("no (0)", "yes (1)") if column.levels is None else column.levels, object)
        places = values.astype(int, copy=False)
        tally = np.bincount(places * arms + log.arms, log.counts, len(levels) * arms)
        tally = tally.reshape(len(levels), arms)
        lacking, sizes = (tally == 0) & is_judged, tally.sum(1)
        lost, is_rare = lacking.any(1), sizes < _RARE_SHARE * log.rows
        if column.levels is None:  # In a small log, a yes or no waits for more rows.
            lost &= sizes.all() & (is_rare | (sizes >= _MANY_ROWS))
            settled += [] if lost.any() else [(column, values)]
            for level, units, without in zip(levels[lost], sizes[lost], lacking[lost], strict=True):
                names = np.array(log.arm_names)[without].tolist()
                log = log.noting(context_left_out(column.name, level, units, names))
        else:
            commonest = int(np.argmax(sizes * ~lost)) if len(sizes) else 0
            lost &= not lost.all()  # Some level must be left to merge into.
            lost &= (sizes > 0) & is_rare if column.name in fixed else True
            if lost.any():
                note = thin_levels(column.name, levels[lost], levels[commonest], sizes @ lost)
                log, (column, values) = log.noting(note), _merged(column, places, lost, commonest)
            settled.append((column, values))
        if lost.any():
            earlier = False if log.unserved is None else log.unserved
            log = log.replace(unserved=lacking[places] | earlier)
    return log, settled


def _as_used(column: Column, values: np.ndarray) -> Coded:
    used, places = renumbered(values.astype(int), len(levels := column.levels or ()))
    if len(used) == 1:
        raise InputError(
            f"{column.name!r} is constant: it is {levels[used[0]]!r} in every row. Leave it out, "
            f"or declare its levels ({setting('levels')})."
        )
    return column._replace(levels=tuple(levels[place] for place in used)), places


def _merged(column: Column, values: np.ndarray, lost: np.ndarray, into: int) -> Coded:
    levels, places = np.array(column.levels, object), np.cumsum(~lost) - 1
    places[lost] = places[into]
    merged = tuple((level, levels[into]) for level in levels[lost])
    return column._replace(levels=tuple(levels[~lost]), merged=merged), places[values]


@notice()
def thin_levels(column: str, levels: np.ndarray, commonest: str, units: float) -> str:
    return (
        f"among the levels of {column!r}, {listed(levels)} is missing from some arm, and counts as "
        f"{commonest!r} ({units:,.0f} of the rows)."
    )


@notice()
def context_left_out(column: str, answer: str, units: float, arms: Sequence[str]) -> str:
    return (
        f"the context {column!r} is left out: it is {answer} in {units:,.0f} of the rows, and "
        f"never in arm {listed(arms)}."
    )
