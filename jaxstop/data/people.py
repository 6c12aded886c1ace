"""People with several rows, whose totals are what varies by chance."""

import numpy as np

from jaxstop.data.grouping import products_by_group
from jaxstop.data.statistics import Statistics
from jaxstop.numerics.regression import generalised_inverse

_LEAST_PEOPLE = 10
"""The totals of fewer say too little, so each person's rows are then taken to be all alike."""


def design_effects(
    values: np.ndarray,
    weights: np.ndarray,
    people: np.ndarray,
    arms: np.ndarray,
    batches: np.ndarray,
    by_batch: Statistics,
) -> np.ndarray:
    """The variance of each arm's mean by people, over that by units, as (batches, K).

    This is the delta method for a ratio of person totals (Deng, Knoblich and Lu, 2018). Each look
    uses the rows and the fit up to it alone.

    Args:
        values: each row's contexts and then its residual, as (rows, d + 1).
        by_batch: the batches' statistics, around the same fit as those residuals.
    """
    looks, arm_count = by_batch.counts.shape
    # A visit is one person's rows in one arm and batch. A person's visits follow each other.
    visits, visit = np.unique((people * arm_count + arms) * looks + batches, return_inverse=True)
    person, group = visits // looks, visits % looks * arm_count + visits // looks % arm_count
    added = np.column_stack([np.bincount(visit, weights * column) for column in (1, *values.T)])
    first = np.searchsorted(person, person)
    before = added.cumsum(0) - added
    before -= before[first]

    def so_far(by_group: np.ndarray) -> np.ndarray:
        return np.asarray(by_group.reshape(looks, arm_count, *by_group.shape[1:]).cumsum(0))

    groups = looks * arm_count
    squares = so_far(
        products_by_group(before + added, group, groups) - products_by_group(before, group, groups)
    )
    count = so_far(np.bincount(group, first == np.arange(len(first)), groups))
    units, gram, score, total = (np.cumsum(part, 0) for part in by_batch[:4])
    shift = np.einsum("tkij,tkj->tki", generalised_inverse(gram)[0], score)
    to_residual = np.concatenate([-shift, np.ones((looks, arm_count, 1))], -1)
    by_people = np.einsum("tki,tkij,tkj->tk", to_residual, squares[..., 1:, 1:], to_residual)
    by_units = total - (shift * score).sum(-1)
    is_known = (count >= _LEAST_PEOPLE) & (np.minimum(by_people, by_units) > 1e-12 * total)
    with np.errstate(all="ignore"):
        measured = by_people / (1 - 1 / count) / (by_units / (1 - 1 / units))
    return np.where(is_known, measured, np.maximum(squares[..., 0, 0] / np.maximum(units, 1), 1))
