"""Sizes for two arms under normal theory: an ordinary test's, and a first guess at a plan's."""

import numpy as np
from scipy import optimize, special

_GRID = 101
_MOST_LOOKS = 40
"""Beyond this, further looks hardly change the size that a trial needs."""


def size_for_rates(first: float, second: float, alpha: float, power: float) -> float:
    """Units an arm for a two-sided z test of two proportions, pooled under the null."""
    pooled = (first + second) / 2
    null_spread = np.sqrt(2 * pooled * (1 - pooled))
    spread = np.sqrt(first * (1 - first) + second * (1 - second))
    needed = special.ndtri(1 - alpha / 2) * null_spread + special.ndtri(power) * spread
    return float((needed / (first - second)) ** 2)


def size_for_means(gap: float, sd: float, alpha: float, power: float) -> float:
    """Units an arm for a two-sided t test. The last term is Guenther's, for estimating ``sd``."""
    critical = special.ndtri(1 - alpha / 2)
    return float(2 * ((critical + special.ndtri(power)) * sd / gap) ** 2 + critical**2 / 4)


def inflation(looks: int, shape: float, alpha: float, power: float) -> float:
    """The horizon that equally spaced looks need, as a multiple of an ordinary test's size."""
    times = np.linspace(0, 1, min(looks, _MOST_LOOKS) + 1)[1:]
    outline = times**-shape

    def excess_alpha(last: float) -> float:
        return 2 * _chance_of_crossing_above(times, last * outline, 0) - alpha

    bounds = optimize.brentq(excess_alpha, 0.1, 8, xtol=1e-4) * outline
    drift = optimize.brentq(
        lambda drift: _chance_of_crossing_above(times, bounds, drift) - power, 0, 15, xtol=1e-4
    )
    return float((drift / (special.ndtri(1 - alpha / 2) + special.ndtri(power))) ** 2)


def _chance_of_crossing_above(times: np.ndarray, bounds: np.ndarray, drift: float) -> float:
    """For a Brownian motion whose z score is held against ± ``bounds`` at ``times``."""
    step = times[0]
    places, chances, crossed = np.zeros(1), np.ones(1), 0.0
    for limit in bounds * np.sqrt(times):
        edges = np.linspace(-limit, limit, _GRID)
        below = special.ndtr((edges[:, None] - places - drift * step) / np.sqrt(step)) @ chances
        crossed += chances.sum() - below[-1]
        places, chances = (edges[1:] + edges[:-1]) / 2, np.diff(below)
    return crossed
