"""Whether an arm's noise changes with the context by enough to spoil an interval."""

import numpy as np

from jaxstop.logs.grouping import blocks_by_group, columns_at
from jaxstop.logs.log import Log

TOLERATED = 1.25
"""A variance this much too small lowers a 95% interval's coverage to 92%."""


def understated(log: Log, weights: np.ndarray) -> np.ndarray:
    """For each contrast, whether its robust variance is clearly above its classical one."""
    if not log.varying.any():
        return np.zeros(len(weights), bool)
    units = np.asarray(log.totals.counts)
    mean_squares = np.asarray(log.totals.squares) / units
    directions = np.einsum("kij,ckj->kci", log.inverse_grams, weights)
    # With u a unit's squared influence, these are the means of u over each arm's units.
    typical = np.einsum("kci,cki->kc", directions, weights) / units[:, None]
    excess, squares, spreads = np.zeros(len(weights)), np.zeros(typical.shape), np.zeros(len(units))
    involved = [np.flatnonzero(by_contrast) for by_contrast in np.asarray(weights.any(2)).T]
    for arm, rows in blocks_by_group(log.arms):
        at, counts = involved[arm], log.weights[rows]
        centred = (directions[arm, at] @ columns_at(log.contexts, rows)) ** 2
        centred -= typical[arm, at, None]
        surprises = log.residuals[rows] ** 2 - mean_squares[arm]
        excess[at] += centred @ (counts * surprises)
        squares[arm, at] += centred**2 @ counts
        spreads[arm] += counts @ surprises**2 / units[arm]
    classical, error = (units * mean_squares) @ typical, np.sqrt(spreads @ squares)
    return np.asarray((excess > (TOLERATED - 1) * classical) & (excess > 3.5 * error))
