"""Notes on values that can be read, but may not mean what they seem to."""

import re

import numpy as np
import pyarrow.compute as pc
from scipy import special

from jaxstop.data.log import Log
from jaxstop.data.pending import partial_batches
from jaxstop.files.table import Sheet, is_text
from jaxstop.files.values import Labels
from jaxstop.notices import reading
from jaxstop.notices.notice import Notice

_CODE = re.compile(r"-[1789]|9|-?(9+[6-9]|66+|77+|88+)")
_ROWS_JUDGED = 200_000
_LEAST_OTHERS = 10
_BLANK_BY_CHANCE = 1e-4
_HARMLESS_MIXING = 0.01
"""So few people in two arms dilute an effect by about as little."""
_UNEVEN_AT = 0.01
"""Arms that lose rows at one rate are called uneven with this chance."""


def leading_zeros(table: Sheet, name: str) -> list[Notice]:
    """For a context that was read as numbers."""
    column = table.column(name)
    if not is_text(column):
        return []
    column = column[:_ROWS_JUDGED]
    padded = column.filter(pc.and_(pc.starts_with(column, "0"), pc.ascii_is_decimal(column)))
    codes = [code for code in pc.unique(padded).to_pylist() if code != "0"]
    if not codes:
        return []
    return [reading.leading_zeros(name, sorted(codes))]


def missing_value_codes(table: Sheet, name: str, values: np.ndarray) -> list[Notice]:
    """Surveys write −999, 99 and the like for no answer: far from all the real ones."""
    whole = values[values == np.round(values)]
    candidates = np.unique(whole[(np.abs(whole) < 1e10) & ((whole < 0) | (whole >= 9))])
    # A cheap test first, as a column may hold millions of whole numbers.
    candidates = candidates[(np.abs(candidates) % 10 >= 6) | (candidates == -1)]
    ends = [*candidates[:10], *candidates[10:][-10:]]
    codes = [value for value in ends if _CODE.fullmatch(f"{value:.0f}")]
    if not codes:
        return []
    others = values[~np.isnan(values) & ~np.isin(values, codes)]
    if len(others) < _LEAST_OTHERS:
        return []
    codes = [code for code in codes if _stands_apart(code, others.min(), others.max())]
    if not codes:
        return []
    rows = np.isin(values, codes)
    real = values[~np.isnan(values) & ~rows]
    return [
        reading.missing_value_code(
            name, [int(code) for code in codes], table.rows_at(rows), real.min(), real.max()
        )
    ]


def _stands_apart(code: float, lowest: float, highest: float) -> bool:
    if code == -1:
        return 1 <= lowest < highest  # Beside 1 alone, it is a loss or a thumb down.
    if code < 0 <= lowest:
        return True
    if code == 9:
        return (lowest, highest) in ((0, 1), (1, 2))
    return highest > lowest and max(lowest - code, code - highest) > 3 * (highest - lowest)


def spread_blanks(log: Log, table: Sheet, reward: str, pending: np.ndarray) -> Notice:
    """``pending`` marks the table's pending rows within batches that have some outcomes."""
    batches = len(partial_batches(log)), len(log.batch_names)
    return reading.blanks_are_spread(reward, int(pending.sum()), table.rows_at(pending), *batches)


def filled_batches(
    batches: Labels, blank: np.ndarray, pending: np.ndarray, value: float
) -> list[Notice]:
    """A note on earlier batches that are wholly blank, where the others make that unlikely."""
    judged = (batches.places >= 0) & ~pending
    places, count = batches.places[judged], len(batches.names)
    sizes, known = np.bincount(places, None, count), np.bincount(places, ~blank[judged], count)
    if not known.any():
        return []
    share = known.sum() / sizes[known > 0].sum()
    unlikely = (known == 0) & (len(sizes) * (1 - share) ** sizes < _BLANK_BY_CHANCE)
    if not unlikely.any():
        return []
    return [reading.blank_batches_filled(np.array(batches.names)[unlikely].tolist(), value)]


def uneven_losses(log: Log, lost: np.ndarray) -> list[Notice]:
    """A note if the arms' ``lost`` units are clearly different shares of their own."""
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
    return [reading.uneven_losses(most, shares.max(), least, shares.min())]


def people_in_several_arms(log: Log, name: str) -> list[Notice]:
    people = np.asarray(log.units)
    one_arm = np.zeros(people.max(initial=-1) + 1, int)
    one_arm[people] = log.arms
    mixed = len(np.unique(people[log.arms != one_arm[people]]))
    if mixed <= _HARMLESS_MIXING * len(one_arm):
        return []
    return [reading.people_in_several_arms(name, mixed, mixed / len(one_arm))]
