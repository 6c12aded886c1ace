"""How a table's context columns become terms, in the same way for every batch."""

import re
from collections.abc import Collection, Hashable, Mapping, Sequence

import numpy as np

from jaxstop.app.files.table import Categories, Sheet, naming, spell
from jaxstop.app.files.values import NumberReader, Numbers, read_labels
from jaxstop.base.checks import InputError, listed
from jaxstop.base.machine import check_fits
from jaxstop.logs.arrays import renumbered
from jaxstop.logs.log import MAX_TERMS
from jaxstop.logs.provenance import Column
from jaxstop.show.phrases import setting

BLANK_LEVEL = "(missing)"


def term_names(coding: Sequence[Column]) -> tuple[str, ...]:
    return ("intercept", *(term for column in coding for term in column.terms))


def declare(names: Sequence[str], levels: Mapping[str, Sequence[Hashable]]) -> dict[str, Column]:
    """The columns whose levels the user has given."""
    for name, labels in levels.items():
        if name not in names:
            raise InputError(
                f"levels are given for {name!r}, which is not among the contexts "
                f"({setting('context')})"
            )
        if (
            isinstance(labels, str)
            or not isinstance(labels, Collection)
            or len({spell(level) for level in labels}) != len(labels)
            or len(labels) < 2
        ):
            raise InputError(
                f"the levels of {name!r} must be a list of at least 2 different labels, "
                f"got {labels!r}"
            )
    return {
        name: Column(name, tuple(spell(level) for level in labels))
        for name, labels in levels.items()
    }


def read_column(
    reader: NumberReader, name: str, known: Column | None, if_unseen: str | None = ""
) -> tuple[Column, np.ndarray]:
    """A column's coding, and each row's number or place among the levels; NaN where missing.

    A level that ``known`` lacks is an error with the advice ``if_unseen``, or −1 if that is None.
    """
    if known is not None and known.levels is not None:
        return known, _level_places(reader.sheet, known, if_unseen)
    numbers = reader.read(name)
    if known is not None:
        return known, reader.require(name, numbers)
    if _holds_numbers(numbers, reader.sheet.categories_of(name)):
        advice = f": correct it or, if this is a category, give its levels ({setting('levels')})"
        return Column(name), reader.require(name, numbers, advice)
    column = Column(name, _levels_found(reader.sheet, name))
    return column, _level_places(reader.sheet, column)


def _holds_numbers(numbers: Numbers, categories: Categories | None) -> bool:
    """A few words among numbers are mistakes. A word such as "no" can also be a level."""
    if categories is None and not numbers.unreadable.any():
        return True
    beyond_yes_no = np.isfinite(numbers.values) & (numbers.values != 0) & (numbers.values != 1)
    if categories is not None:
        return not (beyond_yes_no.any() or numbers.unreadable.any())
    return bool(beyond_yes_no.sum() >= numbers.unreadable.sum() or numbers.unreadable.mean() < 0.02)


def _levels_found(sheet: Sheet, name: str) -> tuple[str, ...]:
    labels, categories = read_labels(sheet, name).names, sheet.categories_of(name)
    if len(labels) > min(MAX_TERMS, max(len(sheet.row_numbers) // 2, 20)):
        raise InputError(
            f"context {name!r} has {len(labels):,} different values, such as "
            f"{listed(labels[:3])}. Is it an ID? A category may have at most {MAX_TERMS} "
            "levels, with several rows each."
        )
    if categories is None or categories.sorts_as_text:
        return tuple(labels)
    rank = {label: place for place, label in enumerate(categories.labels)}
    return tuple(sorted(labels, key=lambda label: rank.get(label, len(rank))))


def _level_places(sheet: Sheet, column: Column, advice: str | None = "") -> np.ndarray:
    place = {level: number for number, level in enumerate(column.levels or ())}
    place |= {rare: place[level] for rare, level in column.merged}
    labels = read_labels(sheet, column.name, place)
    # A data frame's 1.0 is the level "1", and is saved as "1.0".
    spelled = [
        level if level in place else re.sub(r"^(-?\d+)\.0+$", r"\1", level)
        for level in labels.names
    ]
    unseen = [
        label for label, level in zip(labels.names, spelled, strict=True) if level not in place
    ]
    if unseen and advice is not None:
        declaring = f"declare every level when the log is read ({setting('levels')})"
        advice = advice or f"To allow for it, {declaring}."
        raise InputError(
            f"context {column.name!r} has the level {listed(unseen)}, never seen before "
            f"({sheet.rows_at(labels.places == labels.names.index(unseen[0]))}); its levels are "
            f"{listed(place, 20)}. {advice}"
        )
    return np.array([*(place.get(label, -1) for label in spelled), np.nan])[labels.places]


def without_unused_levels(column: Column, values: np.ndarray) -> tuple[Column, np.ndarray]:
    if column.levels is None:
        return column, values
    used, places = renumbered(values.astype(int), len(column.levels))
    return column._replace(levels=tuple(column.levels[place] for place in used)), places


def with_blank_level(column: Column, values: np.ndarray) -> tuple[Column, np.ndarray]:
    """A category with a level for its blanks, if it has any."""
    if column.levels is None or not (blank := np.isnan(values)).any():
        return column, values
    levels = tuple(dict.fromkeys([*column.levels, BLANK_LEVEL]))
    return column._replace(levels=levels), np.where(blank, levels.index(BLANK_LEVEL), values)


def filled(column: Column, values: np.ndarray, weights: np.ndarray, arms: np.ndarray) -> Column:
    """The coding that has a value for a blank, from units with those ``weights`` and ``arms``."""
    if column.levels is not None:
        level = dict(column.merged).get(BLANK_LEVEL, BLANK_LEVEL)
        commonest = np.bincount(values.astype(int), weights, 1).argmax()
        return column._replace(
            fill=column.levels.index(level) if level in column.levels else int(commonest)
        )
    blank = np.isnan(values)
    if blank.all():
        if len(blank):
            raise InputError(f"the context {column.name!r} has no values at all: leave it out")
        return column
    if np.ptp(values[~blank]) == 0:  # As in a column of ticks, a blank is the other answer.
        return column._replace(fill=float(values[~blank][0] == 0))
    mean = float(np.average(values[~blank], weights=weights[~blank]))
    return column._replace(fill=mean, flagged=set(arms[blank]) == set(np.unique(arms)))


def standardised(
    column: Column, first_values: np.ndarray, counts: np.ndarray | None = None
) -> Column:
    """Numbers other than 0/1 get the mean 0 and the standard deviation 1 in ``first_values``."""
    given = ~np.isnan(first_values)
    first_values, counts = first_values[given], None if counts is None else counts[given]
    if column.levels is not None or np.isin(first_values, (0, 1)).all():
        return column
    if np.ptp(first_values) == 0:
        raise InputError(
            f"{column.name!r} is constant in the first batch, so it cannot be standardised: "
            f"leave out {setting('standardise')}, or this context"
        )
    order = np.argsort(first_values)  # So that row order cannot change even the last digit.
    values, weights = first_values[order], None if counts is None else counts[order]
    centre = np.average(values, weights=weights)
    scale = np.sqrt(np.average((values - centre) ** 2, weights=weights))
    return column._replace(centre=float(centre), scale=float(scale))


def standardise_afresh(
    coding: Sequence[Column], terms: np.ndarray
) -> tuple[tuple[Column, ...], np.ndarray]:
    """The coding that all rows of ``terms`` give, and those rows in it."""
    names, terms, fresh = term_names(coding), terms.copy(), list(coding)
    for index, column in enumerate(coding):
        if column.levels is None:
            values = terms[:, names.index(column.name)] * column.scale + column.centre
            fresh[index] = scaled = standardised(column._replace(centre=0.0, scale=1.0), values)
            terms[:, names.index(column.name)] = (values - scaled.centre) / scaled.scale
    return tuple(fresh), terms


def build_terms(coding: Sequence[Column], values: Sequence[np.ndarray], rows: int) -> np.ndarray:
    count = len(term_names(coding))
    if count > MAX_TERMS:
        raise InputError(f"the contexts make {count:,} terms; the limit is {MAX_TERMS}")
    check_fits(f"rows of {count} terms", rows, 16 * count)
    terms, place = np.ones((count, rows)).T, 1  # NumPy is quick along a term's values.
    for column, given in zip(coding, values, strict=True):
        known = given if column.fill is None else np.where(np.isnan(given), column.fill, given)
        if column.levels is None:
            terms[:, place] = (known - column.centre) / column.scale
            if column.flagged:
                terms[:, place + 1] = np.isnan(given)
        else:
            levels = np.arange(1, len(column.levels))
            terms[:, place : place + len(levels)] = known[:, None] == levels
        place += len(column.terms)
    return terms


def check_complete(sheet: Sheet, name: str, missing: np.ndarray, advice: str = "") -> None:
    if missing.any():
        raise InputError(
            f"column {name!r} has {missing.sum():,} missing ({sheet.rows_at(missing)}){advice}"
        )


def code_units(
    sheet: Sheet,
    names: Sequence[str],
    known: Mapping[str, Column],
    decimal: str | None,
    may_fill: bool = False,
) -> tuple[tuple[Column, ...], np.ndarray]:
    """The coding and the terms of new units. A blank is an error unless its column fills it."""
    reader, count = NumberReader(sheet, names, decimal), len(sheet.row_numbers)
    with naming(sheet.source):
        read = [read_column(reader, name, known.get(name)) for name in names]
        if may_fill:
            read = [with_blank_level(*pair) for pair in read]
            alike = np.ones(count), np.zeros(count, int)
            read = [(filled(column, values, *alike), values) for column, values in read]
        for column, values in read:
            if column.fill is None:
                advice = f": fill them in, or give {setting('fill_contexts', True)}"
                check_complete(sheet, column.name, np.isnan(values), advice)
    coding = tuple(column for column, _ in read)
    return coding, build_terms(coding, [values for _, values in read], count)
