"""Whether an arm's noise changes with the context by enough to spoil an interval."""

import numpy as np

from jaxstop.data.log import Log

TOLERATED = 1.25
"""A variance this much too small lowers a 95% interval's coverage to 92%."""


def understated(log: Log, weights: np.ndarray) -> np.ndarray:
    """For each contrast, whether its robust variance is clearly above its classical one."""
    totals = np.zeros((len(weights), 3))
    for arm, inverse_gram in enumerate(log.inverse_grams):
        in_arm = log.arms == arm
        contexts, squares, counts = (
            log.contexts[in_arm],
            log.residuals[in_arm] ** 2,
            log.weights[in_arm],
        )
        mean_square = np.average(squares, weights=counts)
        spread = np.average((squares - mean_square) ** 2, weights=counts)
        rows, row_of = np.unique(weights[:, arm], axis=0, return_inverse=True)
        parts = []
        for row in rows:
            influence = (contexts @ (inverse_gram @ row)) ** 2
            centred = influence - np.average(influence, weights=counts)
            classical, excess = counts @ influence * mean_square, counts @ (centred * squares)
            parts.append((classical, excess, counts @ centred**2 * spread))
        totals += np.reshape(parts, (-1, 3))[row_of.ravel()]
    classical, excess, variance = totals.T
    return np.asarray((excess > (TOLERATED - 1) * classical) & (excess > 3.5 * np.sqrt(variance)))
