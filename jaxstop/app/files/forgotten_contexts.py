"""Columns that the arms were given by, though the log was read without them."""

from collections.abc import Sequence

import numpy as np

from jaxstop.app.files.doubts import numbers_in
from jaxstop.app.files.table import Sheet, spell
from jaxstop.app.files.values import distinct_values, is_word
from jaxstop.base.checks import listed
from jaxstop.logs.log import Log
from jaxstop.show.notice import notice
from jaxstop.show.phrases import setting

_ROWS_JUDGED = 20_000
_MOST_LEVELS = 20
_LEAST_CORRELATION = 0.12
"""A second outcome also goes with the arm, but seldom this closely."""
_LEAST_Z = 4.0


def suggest_context(log: Log, unread: Sheet) -> Log:
    # Logged probabilities keep the effects right, whichever contexts are left out.
    is_safe = log.probabilities is not None and log.varying.any()
    if is_safe or not unread.header or log.counts is not None or log.rows < 50:
        return log
    rows = slice(None, None, -(-log.rows // _ROWS_JUDGED))
    part, sheet = log.taking(rows), unread.numbered(np.asarray(log.row_numbers)[rows])
    batches, steering = np.unique(part.batches, return_inverse=True)[1], {}
    given = [1.0 * (part.arms == arm) for arm in np.unique(part.arms)]
    for name in sheet.header:
        for term in _as_terms(sheet, name):
            is_linked = any(_go_together(batches, term, own, _LEAST_CORRELATION) for own in given)
            if is_linked and _tells_within_arms(part, batches, term):
                steering[name] = term
    for name, values in steering.items() if log.probabilities is None else ():
        if any(_link_is_learned(batches, values, own) for own in given):
            finding = f"the arms go with {name!r} only after the first batch, so it may steer them"
            sheet.doubt(name, finding, f"name every context ({setting('context')})")
    return log.noting(context_forgotten(list(steering))) if steering else log


def _as_terms(sheet: Sheet, name: str) -> list[np.ndarray]:
    """A column of numbers itself, or a 0/1 for each of a category's levels."""
    if any(is_word(spell(cell)) for cell in sheet.column(name)[:20].drop_null().to_pylist()):
        levels, places = distinct_values(sheet, name)
        return [1.0 * (places == at) for at in range(len(levels)) if len(levels) <= _MOST_LEVELS]
    values = numbers_in(sheet, name, whole=False)
    return [values] if (np.abs(values) < 1e100).all() else []


def _tells_within_arms(log: Log, batches: np.ndarray, values: np.ndarray) -> bool:
    """What merely follows from the arm, such as its price, explains nothing within an arm."""
    cells = batches * len(log.arm_names) + log.arms
    if log.probabilities is None:
        return _go_together(cells, values, log.residuals, 0)
    chances = np.nan_to_num(log.probabilities[:, 0]) * (log.arms == 0)
    return _go_together(cells, values, chances, _LEAST_CORRELATION)


def _link_is_learned(batches: np.ndarray, values: np.ndarray, given: np.ndarray) -> bool:
    """A second outcome goes with the arm from the start. An adaptive policy's context does not."""
    given, values = _centred(batches, given), _centred(batches, values)
    weights = np.maximum(np.bincount(batches > 0, given**2, 2), 1e-9)
    first, later = np.bincount(batches > 0, given * values, 2) / weights
    error = np.sqrt((values.var() / weights).sum())
    return bool(abs(first) < abs(later) / 2 and abs(later - first) > _LEAST_Z * error)


def _centred(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Less the groups' means. What is left of values that are constant in each is exactly 0."""
    left = values - (np.bincount(groups, values) / np.maximum(np.bincount(groups), 1))[groups]
    return np.asarray(left * (np.linalg.norm(left) > 1e-9 * np.linalg.norm(values)))


def _go_together(groups: np.ndarray, first: np.ndarray, second: np.ndarray, least: float) -> bool:
    """Whether the two are correlated within groups, beyond chance and by at least ``least``."""
    first, second, norm = _centred(groups, first), _centred(groups, second), np.linalg.norm
    bar = max(_LEAST_Z * norm(first * second), least * norm(first) * norm(second))
    return bool(abs(first @ second) > bar)


@notice()
def context_forgotten(columns: Sequence[str]) -> str:
    return (
        f"within batches, the arms go with {listed(columns)}, which was not read. If the policy "
        "used that, the effects may be biased and further arms will ignore it: name every context "
        f"({setting('context')}). If it is an outcome, give {setting('as_is', columns[0])}."
    )
