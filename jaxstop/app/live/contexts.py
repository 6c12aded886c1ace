"""A log's contexts as the user's table had them, before they became terms."""

import numpy as np

from jaxstop.logs.log import Log
from jaxstop.logs.provenance import Column


def log_coding(log: Log) -> tuple[Column, ...]:
    """A log made from arrays takes each term from the column of that name."""
    if log.coding is not None:
        return tuple(log.coding)
    return tuple(Column(name) for name in log.term_names if name != "intercept")


def term_places(log: Log, column: Column) -> list[int]:
    """Where a context's terms stand among the log's."""
    return [log.term_names.index(term) for term in column.terms]


def context_values(log: Log, column: Column) -> np.ndarray:
    """Each row's place among the levels, or its number in the user's units. A blank is NaN."""
    terms = log.contexts[:, term_places(log, column)]
    if column.levels is not None:
        return np.asarray(terms @ np.arange(1, len(column.levels)))
    numbers = terms[:, 0] * column.scale + column.centre
    return np.where(terms[:, 1] > 0, np.nan, numbers) if column.flagged else numbers
