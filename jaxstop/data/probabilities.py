"""What a row's logged probabilities say of those that it lacks."""

import numpy as np


def possible(logged: np.ndarray) -> np.ndarray:
    """With NaN for what cannot be a chance."""
    return np.where((logged >= 0) & (logged <= 1), logged, np.nan)


def implied(logged: np.ndarray) -> np.ndarray:
    """The chances (rows, K), with those that follow from the rest. Impossible ones are unknown."""
    chances = possible(logged)
    unknown, left = np.isnan(chances), 1 - np.nansum(chances, 1)
    # What several rounded chances leave over is rounding, not a chance.
    left[left < 1e-3 * np.maximum((~unknown).sum(1) - 1, 1e-9)] = 0
    settled = (unknown.sum(1) == 1) | (left == 0)
    return np.where(unknown & settled[:, None], left[:, None], chances)
