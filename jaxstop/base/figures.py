"""Monte Carlo figures."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special


class Figure(NamedTuple):
    """A Monte Carlo mean and its standard error.

    >>> import jaxstop as js
    >>> print(js.Figure.of([1, 2, 3, 4]))
    2.50 ± 0.65
    """

    mean: float
    se: float

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        """The mean of ``values``. One value has no standard error, and none has no mean."""
        values = np.asarray(values, float)
        mean = values.mean() if len(values) else np.nan
        spread = values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
        return cls(float(mean), float(spread))

    def __str__(self) -> str:
        if not self.se > 1e-12 * abs(self.mean):  # Less is rounding.
            return f"{self.mean:z.6g}"
        digits = max(0, 1 - int(np.floor(np.log10(self.se))))
        return f"{self.mean:z.{digits}f} ± {self.se:.{digits}f}"


class Moments(NamedTuple):
    """Counts, means and summed squared deviations, which merge without keeping the values."""

    counts: np.ndarray
    mean: np.ndarray
    squares: np.ndarray

    def at(self, places: Any) -> "Moments":
        return Moments(*(part[places] for part in self))

    def merged(self, other: "Moments") -> "Moments":
        count, gap = self.counts + other.counts, other.mean - self.mean
        share = other.counts / np.maximum(count, 1)
        squares = self.squares + other.squares + gap**2 * share * self.counts
        return Moments(count, self.mean + gap * share, squares)

    @property
    def se(self) -> np.ndarray:
        pairs = np.where(self.counts > 1, self.counts * (self.counts - 1), np.nan)
        return np.sqrt(self.squares / pairs)


def upper_bound(share: ArrayLike, runs: Any, confidence: float = 0.95) -> np.ndarray:
    """Clopper and Pearson's one-sided bound on the chance of what that share of runs showed."""
    seen = np.rint(np.multiply(share, runs))
    return np.where(seen == runs, 1, special.betaincinv(seen + 1, runs - seen, confidence))
