"""Sizes for two arms under normal theory: an ordinary test's, and a first guess at a plan's.

``alpha`` is two-sided throughout.
"""

import numpy as np
from scipy import optimize, special

from jaxstop.maths.boundaries import crossings

_MOST_LOOKS = 40
"""Beyond this, further looks hardly change the size that a trial needs."""


def size_for_rates(
    gap: float, rates: np.ndarray, shares: np.ndarray, pools: bool, alpha: float, power: float
) -> float:
    """All the units for a z test of two proportions, in arms with these ``shares``.

    A test of equality ``pools`` the variance under the null. One against a margin does not.
    """
    pooled, spread = rates @ shares / shares.sum(), np.sqrt(rates * (1 - rates) @ (1 / shares))
    null_spread = np.sqrt(pooled * (1 - pooled) * (1 / shares).sum()) if pools else spread
    needed = special.ndtri(1 - alpha / 2) * null_spread + special.ndtri(power) * spread
    return float((needed / gap) ** 2)


def size_for_means(gap: float, sd: float, shares: np.ndarray, alpha: float, power: float) -> float:
    """The same for a t test. The last term is Guenther's, for estimating ``sd``."""
    critical = special.ndtri(1 - alpha / 2)
    normal = (1 / shares).sum() * ((critical + special.ndtri(power)) * sd / gap) ** 2
    return float(normal + critical**2 / 2 / shares.sum())


def inflation(looks: int, shape: float, alpha: float, power: float) -> float:
    """The horizon that equally spaced looks need, as a multiple of an ordinary test's size."""
    times = np.linspace(0, 1, min(looks, _MOST_LOOKS) + 1)[1:]
    outline = times**-shape

    def excess_alpha(last: float) -> float:
        return 2 * crossings(times, last * outline).sum() - alpha

    bounds = optimize.brentq(excess_alpha, 0.1, 8, xtol=1e-4) * outline
    drift = optimize.brentq(lambda at: crossings(times, bounds, at).sum() - power, 0, 15, xtol=1e-4)
    return float((drift / (special.ndtri(1 - alpha / 2) + special.ndtri(power))) ** 2)
