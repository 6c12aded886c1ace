"""Each row's reward, the number of units that it stands for, and the propensities of its arms."""

from collections.abc import Sequence

import numpy as np

from jaxstop.app.files.table import Sheet
from jaxstop.app.files.values import Labels, NumberReader, read_labels
from jaxstop.base.checks import InputError, listed
from jaxstop.logs.probabilities import implied
from jaxstop.logs.summaries import Summaries
from jaxstop.show.notice import Notice, notice
from jaxstop.show.phrases import setting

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
    note = rewards_are_codes(name, meanings)
    return np.array([*codes, np.nan])[labels.places], [note]


def read_counts(reader: NumberReader, name: str) -> np.ndarray:
    """How many units each row of totals stands for; NaN where missing."""
    sheet, counts = reader.sheet, reader.require(name, reader.read(name, whole=True))
    if (wrong := (counts < 0) | (counts % 1 > 0) | (counts > _MOST_UNITS)).any():
        raise InputError(
            f"column {name!r} must count units, but has {counts[wrong][0]:g} "
            f"({sheet.rows_at(wrong)}): give whole numbers, or the decimal mark "
            f"({setting('decimal')})"
        )
    return counts


def read_scatter(
    reader: NumberReader, name: str, is_variance: bool, counts: np.ndarray
) -> np.ndarray:
    """Each row's squared deviations from its mean, from a spread that divides by n − 1."""
    spreads = reader.require(name, reader.read(name))
    if (wrong := spreads < 0).any():
        raise InputError(
            f"column {name!r} must hold spreads of 0 or more, but has {spreads[wrong][0]:g} "
            f"({reader.sheet.rows_at(wrong)})"
        )
    return np.where(counts <= 1, 0, (spreads if is_variance else spreads**2) * (counts - 1))


def summaries_of_means(means: np.ndarray, counts: np.ndarray, scatter: np.ndarray) -> Summaries:
    """Means and spreads that only 0/1 rewards can have are read as those."""
    successes = Summaries(counts, np.rint(counts * means), None)
    are_rates = np.allclose(successes.sums, counts * means, rtol=0, atol=1e-6)
    if are_rates and np.allclose(successes.deviations, scatter, rtol=1e-9, atol=0):
        return successes
    return Summaries(counts, counts * means, scatter)


def are_successes(
    sheet: Sheet, reward: str, sums: np.ndarray, name: str, counts: np.ndarray, by_person: bool
) -> bool:
    """Other sums hide their spread, which only an analysis ``by_person`` can do without."""
    wrong = (sums < 0) | (sums % 1 > 0) | (sums > counts)
    look_like_rates = not ((sums < 0) | (sums > 1)).any()
    if wrong.any() and by_person and not look_like_rates:
        wrong = (counts == 0) & (np.abs(sums) > 0)
        if not wrong.any():
            return False
    if wrong.any():
        raise InputError(
            f"with {setting('count')}, {reward!r} must be a whole number of successes from 0 to "
            f"{name!r}, but is {sums[wrong][0]:g} of {counts[wrong][0]:.0f} "
            f"({sheet.rows_at(wrong)}). Turn rates into successes. Means need their spread "
            f"({setting('sd')} or {setting('variance')}), and sums of other rewards need a row a "
            f"person ({setting('unit')})."
        )
    return True


def read_probabilities(
    sheet: Sheet, name: str | None, arms: Labels, decimal: str | None
) -> np.ndarray | None:
    """Every arm's propensity as (rows, K), from the column ``name`` or else ``probability_<arm>``.

    Values are kept as they are, be they 0 or above 1, for the checks on the log to report.
    """
    if name is not None:
        reader = NumberReader(sheet, [name], decimal)
        given = reader.require(name, reader.read(name))
        return np.where(arms.places[:, None] == np.arange(len(arms.names)), given[:, None], np.nan)
    if not (present := probability_columns(sheet, arms.names)):
        return None
    reader = NumberReader(sheet, list(present.values()), decimal)
    propensities = np.full((len(sheet.row_numbers), len(arms.names)), np.nan)
    for place, column in present.items():
        advice = f": correct it, or leave that column unread ({setting('as_is', column)})"
        propensities[:, place] = reader.require(column, reader.read(column), advice)
    if len(absent := [place for place in range(len(arms.names)) if place not in present]) == 1:
        propensities[:, absent] = implied(propensities)[:, absent]
    return None if np.isnan(propensities).all() else propensities


def probability_columns(sheet: Sheet, arms: Sequence[str]) -> dict[int, str]:
    """Those that the table has, by their arm's place."""
    names = enumerate(f"probability_{arm}" for arm in arms)
    return {
        at: name for at, name in names if sheet.places(name) and not sheet.is_as_it_stands(name)
    }


@notice("info")
def rewards_are_codes(column: str, meanings: Sequence[str]) -> str:
    return f"the rewards are the codes behind the labels of {column!r}: {listed(meanings, 7)}."
