"""Values that are missing, or that stand for a missing one."""

import numpy as np
from scipy import special

from jaxstop.app.files.table import Sheet
from jaxstop.app.files.values import Labels
from jaxstop.base.checks import listed
from jaxstop.logs.log import Log
from jaxstop.show.notice import Notice, notice
from jaxstop.show.phrases import setting

_RUNS = ("96", "97", "98", "99", "66", "77", "88")
_LONG_CODES = [int(run[0] * count + run[1]) for run in _RUNS for count in range(1, 10)]
_CODES = np.array([-1, -7, -8, -9, 9, *_LONG_CODES, *(-code for code in _LONG_CODES)])
_LEAST_OTHERS = 10
_BLANK_BY_CHANCE = 1e-4
_UNEVEN_AT = 0.01
"""Arms that lose rows at one rate are called uneven with this chance."""


def like_codes(values: np.ndarray) -> list[float]:
    """Those of the values that look like −999, 99 and their kin."""
    return list(np.intersect1d(values[values == values.round()], _CODES))


def remove_codes(table: Sheet, name: str, values: np.ndarray, declared: np.ndarray) -> None:
    """Blank the ``declared`` codes for no answer, and refuse others: far from all real values."""
    for code in declared:
        values[values == code] = np.nan
    if not like_codes(np.array([end.reduce(values, initial=np.nan) for end in (np.fmin, np.fmax)])):
        return
    others = values[~np.isnan(values) & ~np.isin(values, codes := like_codes(values))]
    if len(others) < _LEAST_OTHERS:
        return
    lowest, highest = others.min(), others.max()
    if apart := [int(code) for code in codes if stands_apart(code, lowest, highest)]:
        finding = (
            f"column {name!r} has {listed(apart)} ({table.rows_at(np.isin(values, apart))}) beside "
            f"values from {lowest:g} to {highest:g}, which may be a code for no answer"
        )
        advice = f"give {setting('missing_code', apart[0])} and {setting('drop_missing', True)}"
        table.doubt(name, finding, advice)


def stands_apart(code: float, lowest: float, highest: float) -> bool:
    if code == -1:
        return 1 <= lowest < highest  # Beside 1 alone, it is a loss or a thumb down.
    if code == 9:
        return (lowest, highest) in ((0, 1), (1, 2))
    return code < 0 <= lowest or max(lowest - code, code - highest) > 3 * (highest - lowest) > 0


def check_no_batch_is_late(
    table: Sheet, reward: str, batches: Labels, blank: np.ndarray, pending: np.ndarray
) -> None:
    """Before blanks get a value: a wholly blank batch is late, if the others make that likely."""
    sizes, known = batches.tally(~pending), batches.tally(~blank)
    share = known.sum() / max(sizes[known > 0].sum(), 1)
    late = (known == 0) & (len(sizes) * (1 - share) ** sizes < _BLANK_BY_CHANCE)
    if labels := listed(np.array(batches.names)[late].tolist()):
        finding = f"every reward of batch {labels} is empty, so its outcomes may be late or lost"
        table.doubt(reward, finding, "leave out its rows")


def about_losses(log: Log, lost: np.ndarray) -> list[Notice]:
    """A notice if the arms' ``lost`` units are clearly different shares of their own."""
    if not (lost.any() and log.rows):
        return []
    sizes = np.bincount(log.arms, log.counts, len(lost)) + lost
    names, lost, sizes = (own[sizes > 0] for own in (np.array(log.arm_names, object), lost, sizes))
    shares, overall = lost / sizes, lost.sum() / sizes.sum()
    # Half a unit's leeway keeps one or two lost rows from counting as evidence.
    gaps = np.maximum(np.abs(shares - overall) - 0.5 / sizes, 0)
    chi_square = sizes @ gaps**2 / (overall * (1 - overall))
    if special.chdtrc(max(len(sizes) - 1, 1), chi_square) >= _UNEVEN_AT:
        return []
    return [uneven_losses(names[shares.argmax()], shares.max(), shares.min())]


@notice()
def uneven_losses(arm: str, most: float, least: float) -> str:
    return (
        f"the arms lose different shares of their rows to missing values, from {least:.1%} to "
        f"{most:.1%} in {arm!r}. If an empty reward means a value, give {setting('missing_as')}."
    )
