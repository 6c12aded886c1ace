"""Columns that the arms were given by, though the log was read without them."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from jaxstop.app.files.doubts import rows_behind
from jaxstop.app.files.table import Sheet, spell
from jaxstop.app.files.values import NumberReader, distinct_values, doubt, is_word
from jaxstop.base.checks import InputError, listed
from jaxstop.logs.log import Log
from jaxstop.show.notice import Notice, notice
from jaxstop.show.phrases import setting

_ROWS_JUDGED = 20_000
_MOST_LEVELS = 20
_LEAST_CORRELATION = 0.12
"""A second outcome also goes with the arm, but seldom this closely."""
_LEAST_Z = 4.0


def suggest_context(log: Log, table: Sheet, spare: Collection[str]) -> list[Notice]:
    if not spare or log.counts is not None or log.row_numbers is None or log.rows < 50:
        return []
    # Logged probabilities keep the effects right, whichever contexts are left out.
    if log.probabilities is not None and log.varying.any():
        return []
    rows = np.arange(0, log.rows, -(-log.rows // _ROWS_JUDGED))
    sheet = rows_behind(log, table, rows)
    batches = np.unique(log.batches[rows], return_inverse=True)[1]
    steering = {
        name: values
        for name in spare
        for values in _as_terms(sheet, name)
        if _steers_the_arms(log, rows, batches, values)
    }
    for name, values in steering.items() if log.probabilities is None else ():
        if _link_is_learned(log.arms[rows], batches, values):
            raise doubt(
                f"the arms go with {name!r} only after the first batch, so the policy may have "
                "used it",
                f"name every context ({setting('context')})",
                name,
            )
    return [context_forgotten(list(steering), log.probabilities is not None)] if steering else []


def _as_terms(sheet: Sheet, name: str) -> Iterator[np.ndarray]:
    """A column of numbers itself, or a 0/1 for each of a category's levels."""
    if any(is_word(spell(cell)) for cell in sheet.column(name)[:20].drop_null().to_pylist()):
        levels, places = distinct_values(sheet, name)
        if len(levels) <= _MOST_LEVELS:
            yield from (1.0 * (places == place) for place in range(len(levels)))
        return
    try:
        values = NumberReader(sheet, [name], None).read(name).values
    except InputError:
        return
    if (np.abs(values) < 1e100).all():
        yield values


def _steers_the_arms(log: Log, rows: np.ndarray, batches: np.ndarray, values: np.ndarray) -> bool:
    arms = log.arms[rows]
    cells, every_arm = batches * len(log.arm_names) + arms, np.unique(arms)
    if not any(_go_together(batches, values, 1.0 * (arms == arm)) for arm in every_arm):
        return False
    # What merely follows from the arm, such as its price, explains nothing within an arm.
    if log.probabilities is None:
        return _go_together(cells, values, log.residuals[rows], least=0)
    return _go_together(cells, values, np.nan_to_num(log.probabilities[rows, arms]) * (arms == 0))


def _link_is_learned(arms: np.ndarray, batches: np.ndarray, values: np.ndarray) -> bool:
    """A second outcome goes with the arm from the start. An adaptive policy's context does not."""
    for arm in np.unique(arms):
        given, value = (_centred(batches, own) for own in (1.0 * (arms == arm), values))
        gaps, variances = [], []
        for rows in (batches == 0, batches > 0):
            weight = max(given[rows] @ given[rows], 1e-9)
            gaps.append(given[rows] @ value[rows] / weight)
            variances.append(value.var() / weight)
        first, later = gaps
        if abs(first) < abs(later) / 2 and abs(later - first) > _LEAST_Z * np.sqrt(sum(variances)):
            return True
    return False


def _centred(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    means = np.bincount(groups, values) / np.maximum(np.bincount(groups), 1)
    return np.asarray(values - means[groups])


def _go_together(
    groups: np.ndarray, first: np.ndarray, second: np.ndarray, least: float = _LEAST_CORRELATION
) -> bool:
    """Whether the two are correlated within groups, beyond chance and by at least ``least``."""
    centred = [_centred(groups, values) for values in (first, second)]
    norms = [np.linalg.norm(values) for values in centred]
    if norms[0] <= 1e-9 * np.linalg.norm(first) or norms[1] <= 1e-9 * np.linalg.norm(second):
        return False
    products = centred[0] * centred[1]
    is_clear = abs(products.sum()) > _LEAST_Z * np.linalg.norm(products)
    return bool(is_clear and abs(products.sum()) > least * norms[0] * norms[1])


@notice()
def context_forgotten(columns: Sequence[str], has_propensities: bool) -> str:
    biased = "the effects may be biased, and " * (not has_propensities)
    return (
        f"within batches, the arms go with {listed(columns)}, which was not read. If the policy "
        f"used that, {biased}further arms will ignore it: name every context "
        f"({setting('context')}). If it is an outcome, give {setting('as_is', columns[0])}."
    )
