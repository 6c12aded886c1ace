"""Values that are missing, or that stand for a missing one."""

import re

import numpy as np
from scipy import special

from jaxstop.app.files.table import Sheet
from jaxstop.app.files.values import Labels, doubt
from jaxstop.base.checks import listed
from jaxstop.logs.log import Log
from jaxstop.show.notice import Notice, notice
from jaxstop.show.phrases import setting

_CODE = re.compile(r"-[1789]|9|-?(9+[6-9]|66+|77+|88+)")
_LEAST_OTHERS = 10
_BLANK_BY_CHANCE = 1e-4
_UNEVEN_AT = 0.01
"""Arms that lose rows at one rate are called uneven with this chance."""


def like_codes(values: np.ndarray) -> list[float]:
    """Those of the lowest and highest values that look like −999, 99 and their kin."""
    whole = values[values == np.round(values)]
    candidates = np.unique(whole[(np.abs(whole) < 1e10) & ((whole < 0) | (whole >= 9))])
    # A cheap test first, as a column may hold millions of whole numbers.
    candidates = candidates[(np.abs(candidates) % 10 >= 6) | (candidates == -1)]
    ends = [*candidates[:10], *candidates[10:][-10:]]
    return [value for value in ends if _CODE.fullmatch(f"{value:.0f}")]


def check_no_code(table: Sheet, name: str, values: np.ndarray) -> None:
    """Surveys write such codes for no answer: far from all the real ones."""
    ends = np.array([end.reduce(values, initial=np.nan) for end in (np.fmin, np.fmax)])
    if table.is_as_it_stands(name) or not like_codes(ends):
        return
    codes = like_codes(values)
    others = values[~np.isnan(values) & ~np.isin(values, codes)]
    if len(others) < _LEAST_OTHERS:
        return
    lowest, highest = others.min(), others.max()
    if apart := [int(code) for code in codes if stands_apart(code, lowest, highest)]:
        raise doubt(
            f"column {name!r} has {listed(apart)} ({table.rows_at(np.isin(values, apart))}) beside "
            f"values from {lowest:g} to {highest:g}, which may be a code for no answer",
            f"give {setting('missing_code', apart[0])} and {setting('drop_missing', True)}",
            name,
        )


def stands_apart(code: float, lowest: float, highest: float) -> bool:
    if code == -1:
        return 1 <= lowest < highest  # Beside 1 alone, it is a loss or a thumb down.
    if code < 0 <= lowest:
        return True
    if code == 9:
        return (lowest, highest) in ((0, 1), (1, 2))
    return highest > lowest and max(lowest - code, code - highest) > 3 * (highest - lowest)


def check_no_batch_is_late(
    table: Sheet, reward: str, batches: Labels, blank: np.ndarray, pending: np.ndarray
) -> None:
    """Before blanks get a value: a wholly blank batch is late, if the others make that likely."""
    judged = (batches.places >= 0) & ~pending
    places, count = batches.places[judged], len(batches.names)
    sizes, known = np.bincount(places, None, count), np.bincount(places, ~blank[judged], count)
    if not known.any() or table.is_as_it_stands(reward):
        return
    share = known.sum() / sizes[known > 0].sum()
    if (late := (known == 0) & (len(sizes) * (1 - share) ** sizes < _BLANK_BY_CHANCE)).any():
        raise doubt(
            f"every reward of batch {listed(np.array(batches.names)[late].tolist())} is empty, "
            "unlike those of the other batches, so its outcomes may be late or lost",
            "leave out its rows",
            reward,
        )


def about_losses(log: Log, lost: np.ndarray) -> list[Notice]:
    """A notice if the arms' ``lost`` units are clearly different shares of their own."""
    if not lost.any():
        return []
    sizes = np.bincount(log.arms, log.counts, len(log.arm_names)) + lost
    arms = np.flatnonzero(sizes)
    if not 0 < lost.sum() < sizes.sum() or len(arms) < 2:
        return []
    shares, overall = lost[arms] / sizes[arms], lost.sum() / sizes.sum()
    # Half a unit's leeway keeps one or two lost rows from counting as evidence.
    gaps = np.maximum(np.abs(shares - overall) - 0.5 / sizes[arms], 0)
    chi_square = sizes[arms] @ gaps**2 / (overall * (1 - overall))
    if special.chdtrc(len(arms) - 1, chi_square) >= _UNEVEN_AT:
        return []
    most, least = (log.arm_names[arms[place]] for place in (shares.argmax(), shares.argmin()))
    return [uneven_losses(most, shares.max(), least, shares.min())]


@notice()
def uneven_losses(most: str, most_share: float, least: str, least_share: float) -> str:
    return (
        f"the arms lose different shares of their rows to missing values: {most_share:.1%} of "
        f"{most!r}, but {least_share:.1%} of {least!r}. The effects compare the units that are "
        f"left. If an empty reward means a value, give it ({setting('missing_as')})."
    )
