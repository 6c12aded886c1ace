"""How a table's context columns become terms, in the same way for every batch."""

import re
from collections.abc import Collection, Hashable, Mapping, Sequence

import numpy as np

from jaxstop.app.files.table import Categories, Sheet, naming
from jaxstop.app.files.values import NumberReader, Numbers, label_list, read_labels
from jaxstop.base.checks import InputError, listed
from jaxstop.base.machine import check_fits
from jaxstop.logs.arrays import renumbered
from jaxstop.logs.log import MAX_TERMS, Log
from jaxstop.logs.provenance import Column
from jaxstop.show.notice import notice
from jaxstop.show.phrases import setting

BLANK_LEVEL = "(missing)"
_RARE_SHARE = 0.05
_MANY_ROWS = 30
_ENOUGH_TO_JUDGE = 20
"""An arm with this many units, or with more units than terms, is expected to have every level."""

Coded = tuple[Column, np.ndarray]
"""A context's coding, and each row's number or place among the levels; NaN where missing."""


def term_names(coding: Sequence[Column]) -> tuple[str, ...]:
    return ("intercept", *(term for column in coding for term in column.terms))


def declare(names: Sequence[str], levels: Mapping[str, Sequence[Hashable]]) -> dict[str, Column]:
    """The columns whose levels the user has given."""
    for name in set(levels) - set(names):
        raise InputError(f"{name!r} has levels, but is not a context ({setting('context')})")
    return {n: Column(n, tuple(label_list(f"the levels of {n!r}", levels[n]))) for n in levels}


def read_column(
    reader: NumberReader, name: str, known: Column | None, if_unseen: str | None = ""
) -> Coded:
    """A level that ``known`` lacks is an error with the advice ``if_unseen``, or −1 for None."""
    if known is None:
        if _holds_numbers(numbers := reader.read(name), reader.sheet.categories_of(name)):
            advice = f": correct it or, for a category, give its levels ({setting('levels')})"
            return Column(name), reader.require(name, numbers, advice)
        known = Column(name, _levels_found(reader.sheet, name))
    if known.levels is None:
        return known, reader.require(name)
    return known, _level_places(reader.sheet, known, if_unseen)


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
            f"context {name!r} has {len(labels):,} different values, such as {labels[0]!r}. Is it "
            f"an ID? A category may have at most {MAX_TERMS} levels, with several rows each."
        )
    if categories is None or categories.sorts_as_text:
        return tuple(labels)
    rank = {label: place for place, label in enumerate(categories.labels)}
    return tuple(sorted(labels, key=lambda label: rank.get(label, len(rank))))


def _level_places(sheet: Sheet, column: Column, advice: str | None) -> np.ndarray:
    place = {level: number for number, level in enumerate(column.levels or ())}
    place |= {rare: place[level] for rare, level in column.merged}
    labels = read_labels(sheet, column.name, place)
    # A data frame's 1.0 is the level "1", and is saved as "1.0".
    whole = {label: re.sub(r"^(-?\d+)\.0+$", r"\1", label) for label in labels.names}
    found = {label: place.get(label, place.get(whole[label], -1)) for label in whole}
    if (unseen := [label for label in found if found[label] < 0]) and advice is not None:
        advice = advice or f"Declare every level when the log is read ({setting('levels')})."
        raise InputError(
            f"context {column.name!r} has the level {listed(unseen)}, never seen before "
            f"({sheet.rows_at(labels.having(unseen[0]))}), beside {listed(place, 20)}. {advice}"
        )
    return labels.by_row(found.values(), np.nan)


def _with_blank_level(column: Column, values: np.ndarray) -> Coded:
    """A category with a level for its blanks, if it has any."""
    if column.levels is None or not (blank := np.isnan(values)).any():
        return column, values
    levels = tuple(dict.fromkeys([*column.levels, BLANK_LEVEL]))
    return column._replace(levels=levels), np.where(blank, levels.index(BLANK_LEVEL), values)


def _filled(column: Column, values: np.ndarray, weights: np.ndarray, arms: np.ndarray) -> Column:
    """The coding that has a value for a blank, from units with those ``weights`` and ``arms``."""
    if column.levels is not None:
        level = dict(column.merged).get(BLANK_LEVEL, BLANK_LEVEL)
        if level in column.levels:
            return column._replace(fill=column.levels.index(level))
        return column._replace(fill=int(np.bincount(values.astype(int), weights, 1).argmax()))
    if not len(values):
        return column
    if (blank := np.isnan(values)).all():
        raise InputError(f"the context {column.name!r} has no values at all: leave it out")
    if np.ptp(values[~blank]) == 0:  # As in a column of ticks, a blank is the other answer.
        return column._replace(fill=float(values[~blank][0] == 0))
    mean = float(np.average(values[~blank], weights=weights[~blank]))
    return column._replace(fill=mean, flagged=set(arms[blank]) == set(np.unique(arms)))


def _standardised(column: Column, values: np.ndarray, weights: np.ndarray) -> Column:
    """Numbers other than 0/1 get the mean 0 and the standard deviation 1 in these ``values``."""
    # Sorted, so that row order cannot change even the last digit. Blanks sort last.
    order = np.argsort(values)[: np.isfinite(values).sum()]
    values, weights = values[order], weights[order]
    if column.levels is not None or np.isin(values, (0, 1)).all():
        return column
    if np.ptp(values) == 0:
        cause = f"{column.name!r} is constant in the first batch, so it cannot be standardised"
        raise InputError(f"{cause}: leave out {setting('standardise')}, or this context")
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
            plain = column._replace(centre=0.0, scale=1.0)
            fresh[index] = scaled = _standardised(plain, values, np.ones(len(values)))
            terms[:, names.index(column.name)] = (values - scaled.centre) / scaled.scale
    return tuple(fresh), terms


def build_terms(coding: Sequence[Column], values: Sequence[np.ndarray], rows: int) -> np.ndarray:
    count = len(term_names(coding))
    if count > MAX_TERMS:
        raise InputError(f"the contexts make {count:,} terms; the limit is {MAX_TERMS}")
    check_fits(f"rows of {count} terms", rows, 16 * count)
    terms, place = np.empty((count, rows)), 1  # NumPy is quick along a term's values.
    terms[0] = 1
    for column, given in zip(coding, values, strict=True):
        known = given if column.fill is None else np.where(np.isnan(given), column.fill, given)
        own, place = terms[place : place + len(column.terms)], place + len(column.terms)
        if column.levels is None:
            np.divide(np.subtract(known, column.centre, out=own[0]), column.scale, out=own[0])
            own[1:] = column.flagged and np.isnan(given)
        else:
            own[:] = known == np.arange(1, len(column.levels))[:, None]
    return terms.T


def check_complete(sheet: Sheet, name: str, missing: np.ndarray, advice: str = "") -> None:
    if missing.any():
        rows = sheet.rows_at(missing)
        raise InputError(f"column {name!r} has {missing.sum():,} missing ({rows}){advice}")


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
            read = [_with_blank_level(*pair) for pair in read]
            alike = np.ones(count), np.zeros(count, int)
            read = [(_filled(column, values, *alike), values) for column, values in read]
        for column, values in read:
            if column.fill is None:
                advice = f": fill them in, or give {setting('fill_contexts', True)}"
                check_complete(sheet, column.name, np.isnan(values), advice)
    coding = tuple(column for column, _ in read)
    return coding, build_terms(coding, [values for _, values in read], count)


def with_contexts(
    log: Log, read: list[Coded], fixed: Collection[str], scaled_on: int, fill: bool
) -> Log:
    """``log`` with the terms of these contexts, of which the ``fixed`` have declared levels.

    Unless it is 0, numbers are standardised by the first batches that hold ``scaled_on`` units.
    """
    gaps = {column.name: int(np.isnan(values).sum()) for column, values in read if fill}
    read = [_with_blank_level(*pair) if fill else pair for pair in read]
    log, read = _settle_levels(log, read, fixed)
    columns, enough = [], np.searchsorted(log.batch_sizes.cumsum(), scaled_on)
    first = slice(log.batch_lengths[: enough + 1].sum())
    for column, values in read:
        if fill:
            column = _filled(column, values, log.weights, log.arms)
        if fill and gaps[column.name]:
            log = log.noting(contexts_filled(column, gaps[column.name]))
        if scaled_on and log.rows:
            column = _standardised(column, values[first], log.weights[first])
        columns.append(column)
    terms = build_terms(columns, [values for _, values in read], len(log.rewards))
    return log.replace(contexts=terms, term_names=term_names(columns), coding=tuple(columns))


def _settle_levels(log: Log, read: list[Coded], fixed: Collection[str]) -> tuple[Log, list[Coded]]:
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


@notice("info")
def contexts_filled(column: Column, blanks: int) -> str:
    filling = "are a level of their own" if column.levels else f"take the value {column.fill:.4g}"
    marked = ", and a term marks them" * column.flagged
    return f"the {blanks:,} blanks of {column.name!r} {filling}{marked}."
