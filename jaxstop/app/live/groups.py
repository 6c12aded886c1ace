"""Who gains from which arm: the effects within groups of units."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxstop.app.live.contexts import context_values, log_coding, term_places
from jaxstop.inference.aipw.effects import Effect
from jaxstop.logs.log import Log
from jaxstop.logs.provenance import Column

_MOST_CONTEXTS = 3
_MOST_GROUPS = 6


class Group(NamedTuple):
    """The units that have one level of a context, or one range of its numbers."""

    label: str
    units: float
    effects: dict[str, Effect]  # by arm


def _labelled_rows(log: Log, column: Column) -> dict[str, np.ndarray]:
    """The rows at each level, or at each number if there are few, and otherwise in thirds."""
    values = context_values(log, column)
    if column.levels is not None:
        joined = dict(column.merged).values()
        labels = [level + " and rare levels" * (level in joined) for level in column.levels]
        return {label: values == place for place, label in enumerate(labels)}
    known = ~np.isnan(values)
    if len(distinct := np.unique(values[known])) <= 4:
        groups = {f"{round(value, 9):z.9g}": values == value for value in distinct}
        return groups | {"missing": ~known}
    weights = log.weights[known]
    thirds = np.quantile(values[known], [1 / 3, 2 / 3], weights=weights, method="inverted_cdf")
    # The rows are cut at the rounded numbers, so that the labels are exactly true.
    decimals = 1 - int(np.floor(np.log10(np.ptp(thirds) or np.ptp(distinct))))
    cuts = np.unique(thirds.round(decimals))
    places = np.searchsorted(cuts, values - 1e-9 * column.scale)
    words = [f"{cut:z,.9g}" for cut in cuts]
    between = (f"over {low}, up to {high}" for low, high in itertools.pairwise(words))
    labels = [f"up to {words[0]}", *between, f"over {words[-1]}"]
    groups = {label: known & (places == place) for place, label in enumerate(labels)}
    return groups | {"missing": ~known}


def effects_by_group(
    log: Log, effects_among: Callable[[np.ndarray], tuple[Effect, ...]]
) -> dict[str, list[Group]]:
    """The largest groups of the contexts across which the arms' fits differ most."""
    gaps, by_context = log.coefficients - log.coefficients.mean(0), {}

    def spread(column: Column) -> float:
        places = term_places(log, column)
        return float((log.contexts[:, places] @ gaps[:, places].T).std(0).max())

    for column in sorted(log_coding(log), key=spread, reverse=True)[:_MOST_CONTEXTS]:
        rows = _labelled_rows(log, column)
        sizes = {label: log.weights @ own for label, own in rows.items() if own.any()}
        largest = sorted(sizes, key=lambda label: -sizes[label])[:_MOST_GROUPS]
        by_context[column.name] = [
            Group(label, size, {effect.arm: effect for effect in effects_among(rows[label])})
            for label, size in sizes.items()
            if label in largest
        ]
    return {context: groups for context, groups in by_context.items() if len(groups) > 1}
