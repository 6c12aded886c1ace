"""Who gains from which arm: the effects within groups of units."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxstop.app.files.coding import Column
from jaxstop.app.live.analysis import Analysis
from jaxstop.app.live.units import log_coding
from jaxstop.app.report.words import counted, short
from jaxstop.inference.aipw.effects import Effect
from jaxstop.logs.log import Log

_MOST_CONTEXTS = 3
_MOST_TRIED = 12
_MOST_GROUPS = 6
_MOST_ARMS = 3


class Split(NamedTuple):
    context: str
    effects: dict[str, list[Effect]]  # in the largest groups, by their labels
    sizes: dict[str, float]  # of every group


def _by_level(log: Log, column: Column) -> dict[str, np.ndarray]:
    marks = [log.contexts[:, log.term_names.index(term)] == 1 for term in column.terms]
    first = ~np.any([np.zeros(len(log.arms), bool), *marks], axis=0)
    groups = {}
    for level, rows in zip(column.levels or (), [first, *marks], strict=True):
        rare = sum(target == level for _, target in column.merged)
        groups[level + f" and {counted(rare, 'rare level')}" * bool(rare)] = rows
    return groups


def _by_size(log: Log, column: Column) -> dict[str, np.ndarray]:
    """Each value if there are few, and otherwise thirds, in the units of the user's file."""
    values = log.contexts[:, log.term_names.index(column.name)] * column.scale + column.centre
    distinct = np.unique(values)
    if np.array_equal(distinct, [0, 1]):
        return {"no (0)": values == 0, "yes (1)": values == 1}
    if len(distinct) <= 4:
        return {f"{round(value, 9):z.6g}": values == value for value in distinct}
    thirds = np.quantile(values, [1 / 3, 2 / 3], weights=log.weights, method="inverted_cdf")
    words = [short(cut) for cut in thirds]
    if thirds[1] - thirds[0] < 0.03 * np.abs(thirds).max():  # As with years: three digits are few.
        words = [f"{cut:z.7g}" for cut in thirds]
    # The cuts are the rounded ones, so that the labels are exactly true.
    cuts = {float(word.replace(",", "").replace("−", "-")): word for word in words}
    places = np.searchsorted(list(cuts), values - 1e-9 * column.scale)
    between = (f"over {low}, up to {high}" for low, high in itertools.pairwise(cuts.values()))
    labels = [f"up to {words[0]}", *between, f"over {words[-1]}"]
    return {label: places == place for place, label in enumerate(labels)}


def _groups(log: Log, column: Column) -> dict[str, np.ndarray]:
    groups = _by_size(log, column) if column.levels is None else _by_level(log, column)
    if column.flagged:
        blank = log.contexts[:, log.term_names.index(column.terms[1])] == 1
        groups = {label: rows & ~blank for label, rows in groups.items()} | {"missing": blank}
    return {label: rows for label, rows in groups.items() if rows.any()}


def _unevenness(by_group: list[list[Effect]]) -> float:
    """Cochran's Q over the groups, as a normal score. It only decides which contexts are shown."""
    total, freedom = 0.0, 0
    for effects in zip(*by_group, strict=True):
        known = np.array(
            [(effect.estimate, effect.se) for effect in effects if effect.se > 0]
        ).reshape(-1, 2)
        if len(known) > 1:
            estimates, weights = known[:, 0], known[:, 1] ** -2.0
            total += weights @ (estimates - np.average(estimates, weights=weights)) ** 2
            freedom += len(known) - 1
    if not freedom:
        return -np.inf
    return float((total - freedom) / np.sqrt(2 * freedom))


def _likeliest_to_matter(log: Log) -> list[Column]:
    """The contexts, first those by which the fitted arms differ most."""
    gaps = log.coefficients - log.coefficients.mean(0)

    def spread(column: Column) -> float:
        places = [log.term_names.index(term) for term in column.terms]
        return float((log.contexts[:, places] @ gaps[:, places].T).std(0).max())

    columns = list(log_coding(log))
    return columns if len(columns) <= _MOST_TRIED else sorted(columns, key=spread, reverse=True)


def splits(analysis: Analysis, arms: Sequence[str]) -> list[Split]:
    """The contexts across which the effects of the first of ``arms`` differ most."""
    log, tried = analysis.log, []
    for column in _likeliest_to_matter(log)[:_MOST_TRIED]:
        groups, effects = _groups(log, column), {}
        sizes = {label: log.weights[rows].sum() for label, rows in groups.items()}
        largest = sorted(sizes, key=lambda label: -sizes[label])[:_MOST_GROUPS]
        for label in filter(largest.__contains__, groups):
            by_arm = {effect.arm: effect for effect in analysis.effects_among(groups[label])}
            effects[label] = [by_arm[arm] for arm in arms[:_MOST_ARMS]]
        if (score := _unevenness(list(effects.values()))) > -np.inf:
            tried.append((score, Split(column.name, effects, sizes)))
    return [split for _, split in sorted(tried, key=lambda pair: -pair[0])[:_MOST_CONTEXTS]]
