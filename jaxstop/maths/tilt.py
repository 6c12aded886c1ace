"""The tilt bound: from an event's chance in one world to its chance in the worlds nearby.

By Hölder's inequality, a chance of at most f becomes at most f^(1 − 1/q)·exp(N·ψ(q)) for any q > 1,
once the natural parameter η of each of at most N units moves by v. With A the log partition
function, ψ(q) = (A(η + q·v) − A(η))/q − (A(η + v) − A(η)). The bound is from Sklar and
Confirm Solutions' Imprint. It holds whatever decides the arms and the stop.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

_HALVINGS = 60


def gaussian_tilt(power: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """ψ for a mean that moves by ``shift`` standard deviations."""
    return np.asarray((power - 1) * shift**2 / 2)


def bernoulli_tilt(power: np.ndarray, rate: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """ψ for a ``rate`` that becomes ``moved``. It is infinite where either is no chance."""
    is_chance = (rate > 0) & (rate < 1) & (np.abs(moved - 0.5) < 0.5 + 1e-9)
    start, end = (special.logit(np.clip(own, 1e-15, 1 - 1e-15)) for own in (rate, moved))
    before, after, beyond = (
        np.logaddexp(0, own) for own in (start, end, start + power * (end - start))
    )
    return np.where(is_chance, (beyond - before) / power - (after - before), np.inf)


def tilt_bound(chance: np.ndarray, exponent: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The least bound over q, where ``exponent`` gives N·ψ for an array of q like ``chance``."""

    def log_bound(place: np.ndarray) -> np.ndarray:
        power = 1 + np.exp(place)
        return np.asarray((1 - 1 / power) * np.log(chance) + exponent(power))

    # The bound falls and then rises in q, so its slope says which half holds the least.
    low, high = np.full(np.shape(chance), -12.0), np.full(np.shape(chance), 16.0)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        falls = log_bound(middle + 1e-4) < log_bound(middle - 1e-4)
        low, high = np.where(falls, middle, low), np.where(falls, high, middle)
    return np.asarray(np.exp(np.minimum(log_bound(low), 0)))
