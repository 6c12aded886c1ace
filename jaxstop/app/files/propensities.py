"""Reading the chance that each row had of each arm."""

from collections.abc import Sequence

import numpy as np

from jaxstop.app.files.table import Sheet
from jaxstop.app.files.values import Labels, NumberReader
from jaxstop.logs.probabilities import implied
from jaxstop.show.phrases import setting


def read_propensities(
    sheet: Sheet, name: str | None, arms: Labels, decimal: str | None
) -> np.ndarray | None:
    """Every arm's propensity as (rows, K), from the column ``name`` or else ``probability_<arm>``.

    Values are kept as they are, be they 0 or above 1, for the checks on the log to report.
    """
    places = range(len(arms.names))
    if name is not None:
        given = NumberReader(sheet, [name], decimal).require(name)
        return np.where(arms.places[:, None] == places, given[:, None], np.nan)
    if not (present := probability_columns(sheet, arms.names)):
        return None
    reader = NumberReader(sheet, list(present.values()), decimal)
    propensities = np.full((len(sheet.row_numbers), len(places)), np.nan)
    for place, column in present.items():
        advice = f": correct it, or leave that column unread ({setting('as_is', column)})"
        propensities[:, place] = reader.require(column, advice=advice)
    if len(absent := [place for place in places if place not in present]) == 1:
        propensities[:, absent] = implied(propensities)[:, absent]
    return None if np.isnan(propensities).all() else propensities


def probability_columns(sheet: Sheet, arms: Sequence[str]) -> dict[int, str]:
    """Those that the table has, by their arm's place."""
    names = enumerate(f"probability_{arm}" for arm in arms)
    return {at: own for at, own in names if sheet.places(own) and not sheet.is_as_it_stands(own)}
