"""Each row's reward, the number of units that it stands for, and the propensities of its arms."""

from collections.abc import Sequence

import numpy as np

from jaxstop.base.checks import InputError
from jaxstop.data.probabilities import implied
from jaxstop.files.table import Sheet
from jaxstop.files.values import Labels, NumberReader, read_labels
from jaxstop.notices import reading
from jaxstop.notices.notice import Notice

_MOST_UNITS = 1e12


def read_rewards(
    reader: NumberReader, name: str, are_totals: bool
) -> tuple[np.ndarray, list[Notice]]:
    """The rewards, NaN where blank, and a note if the codes behind labels had to serve."""
    numbers, categories = reader.read(name, whole=are_totals), reader.sheet.categories_of(name)
    if not (numbers.unreadable.any() and categories and categories.codes):
        return reader.require(name, numbers), []
    labels = read_labels(reader.sheet, name)
    codes = [categories.codes.get(label, np.nan) for label in labels.names]
    meanings = [f"{code:g} = {label}" for label, code in categories.codes.items()]
    note = reading.rewards_are_codes(name, meanings)
    return np.array([*codes, np.nan])[labels.places], [note]


def read_counts(reader: NumberReader, name: str) -> np.ndarray:
    """How many units each row of totals stands for; NaN where missing."""
    sheet, counts = reader.sheet, reader.require(name, reader.read(name, whole=True))
    if (wrong := (counts < 0) | (counts % 1 > 0) | (counts > _MOST_UNITS)).any():
        raise InputError(
            f"column {name!r} must count units, but has {counts[wrong][0]:g} "
            f"({sheet.rows_at(wrong)}): give whole numbers, or the decimal mark (--decimal)"
        )
    return counts


def check_successes(
    sheet: Sheet, reward: str, successes: np.ndarray, name: str, counts: np.ndarray
) -> None:
    if (wrong := (successes < 0) | (successes % 1 > 0) | (successes > counts)).any():
        raise InputError(
            f"with --count, {reward!r} must be a whole number of successes from 0 to {name!r}, but "
            f"is {successes[wrong][0]:g} of {counts[wrong][0]:.0f} ({sheet.rows_at(wrong)}). Turn "
            "rates into successes. Sums of other rewards hide their spread, and need a row a unit."
        )


def read_probabilities(
    sheet: Sheet, name: str | None, arms: Labels, decimal: str | None
) -> tuple[np.ndarray | None, list[Notice]]:
    """Every arm's propensity as (rows, K), from the column ``name`` or else ``probability_<arm>``.

    Values are kept as they are, be they 0 or above 1, for the checks on the log to report.
    """
    if name is None:
        return _by_arm(sheet, arms.names, decimal)
    reader = NumberReader(sheet, [name], decimal)
    given = reader.require(name, reader.read(name))
    is_given = arms.places[:, None] == np.arange(len(arms.names))
    return np.where(is_given, given[:, None], np.nan), []


def _by_arm(
    sheet: Sheet, arms: Sequence[str], decimal: str | None
) -> tuple[np.ndarray | None, list[Notice]]:
    names = {place: f"probability_{arm}" for place, arm in enumerate(arms)}
    present = {place: name for place, name in names.items() if sheet.places(name)}
    if not present:
        return None, []
    reader = NumberReader(sheet, list(present.values()), decimal)
    propensities = np.full((len(sheet.row_numbers), len(arms)), np.nan)
    try:
        for place, name in present.items():
            propensities[:, place] = reader.require(name, reader.read(name))
    except InputError as error:  # Nobody asked for these columns, so they must not sink the log.
        return None, [reading.propensities_unreadable(str(error))]
    if len(absent := list(names.keys() - present.keys())) == 1:
        propensities[:, absent] = implied(propensities)[:, absent]
    return (None if np.isnan(propensities).all() else propensities), []
