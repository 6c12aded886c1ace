"""Group sequential boundaries: a Brownian motion whose z score is held against ± a bound."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

_GRID = 101
_NEVER = 40.0
"""A bound that is never crossed."""


class _Going(NamedTuple):
    """The paths that have crossed no bound yet, on a grid (Armitage, McPherson and Rowe 1969)."""

    time: float = 0.0
    places: np.ndarray = np.zeros(1)
    masses: np.ndarray = np.ones(1)

    def above(self, time: float, limits: np.ndarray | float, drift: float = 0) -> np.ndarray:
        step = max(time - self.time, 1e-12 * time)
        gaps = self.places + drift * step - np.asarray(limits)[..., None]
        return np.asarray(special.ndtr(gaps / np.sqrt(step)) @ self.masses)

    def crossing(self, time: float, bound: float, drift: float = 0) -> float:
        return float(self.above(time, bound * np.sqrt(time), drift))

    def bound_for(self, time: float, chance: float, lowest: float) -> float:
        chance = max(chance, 1e-100)
        if self.crossing(time, lowest) <= chance:
            return lowest
        return float(optimize.brentq(lambda z: self.crossing(time, z) - chance, lowest, _NEVER))

    def after(self, time: float, bound: float, drift: float = 0) -> "_Going":
        edges = np.linspace(-1, 1, _GRID) * min(bound, 8 + abs(drift)) * np.sqrt(time)
        return _Going(time, (edges[1:] + edges[:-1]) / 2, -np.diff(self.above(time, edges, drift)))


def crossings(times: np.ndarray, bounds: np.ndarray, drift: float = 0) -> np.ndarray:
    """For each look, the chance that the first bound to be crossed is its upper one."""
    going, chances = _Going(), []
    for time, bound in zip(times, bounds, strict=True):
        chances.append(going.crossing(time, bound, drift))
        going = going.after(time, bound, drift)
    return np.array(chances)


def spending_bounds(times: np.ndarray, spent: np.ndarray, least: np.ndarray) -> np.ndarray:
    """The lowest bounds from ``least`` on whose crossings add up to no more than ``spent``."""
    going, bounds, used = _Going(), [], 0.0
    for time, allowed, lowest in zip(times, spent, least, strict=True):
        bounds.append(going.bound_for(time, allowed - used, lowest))
        used += going.crossing(time, bounds[-1])
        going = going.after(time, bounds[-1])
    return np.array(bounds)
