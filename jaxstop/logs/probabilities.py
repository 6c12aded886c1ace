"""What a row's logged probabilities say of those that it lacks."""

import numpy as np


def is_complete(logged: np.ndarray) -> bool:
    return bool(logged.min(initial=0) >= 0 and logged.max(initial=0) <= 1)


def possible(logged: np.ndarray) -> np.ndarray:
    """With NaN for what cannot be a propensity."""
    return np.where((logged >= 0) & (logged <= 1), logged, np.nan)


def implied(logged: np.ndarray) -> np.ndarray:
    """The propensities (rows, K), with those that the rest imply. Impossible ones are unknown."""
    if is_complete(logged):
        return logged
    propensities = possible(logged)
    unknown, left = np.isnan(propensities), 1 - np.nansum(propensities, 1)
    # What several rounded propensities leave over is rounding, not a propensity.
    left[left < 1e-3 * np.maximum((~unknown).sum(1) - 1, 1e-9)] = 0
    settled = (unknown.sum(1) == 1) | (left == 0)
    return np.where(unknown & settled[:, None], left[:, None], propensities)
