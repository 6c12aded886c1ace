"""The confidence sequence of Waudby-Smith et al. (2024), and the interval for one look."""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from jaxstop.base.component import Numeric
from jaxstop.inference.aipw.regression import Look
from jaxstop.maths.namespace import namespace


class Boundary(NamedTuple):
    """How many standard errors an estimate may stray, at any look, for ``shared_by`` effects."""

    alpha: float
    progress: Any
    """The units so far, over the number at which the sequence is tightest."""
    shared_by: int = 1

    @classmethod
    def at(cls, look: Look, alpha: float, horizon: float | None, shared_by: int = 1) -> Self:
        """``horizon`` is the most units that the design allows."""
        xp = namespace(look.units)
        first = xp.maximum(look.first_batch, 1)
        if horizon is None:
            return cls(alpha, look.units / (10 * first), shared_by)
        # A horizon that is never meant to be reached would leave every real look very wide.
        tightest = xp.minimum(horizon / 2, xp.maximum(100 * first, 10_000))
        return cls(alpha, look.units / tightest, shared_by)

    @property
    def _surprise(self) -> Numeric:
        return -2 * namespace(self.alpha).log(self.alpha / self.shared_by)

    @property
    def _information(self) -> Numeric:
        xp = namespace(self.alpha, self.progress)
        return xp.maximum(self.progress, 1e-12) * (self._surprise + xp.log1p(self._surprise))

    @property
    def multiplier(self) -> Any:
        xp, information = namespace(self.alpha, self.progress), self._information
        return xp.sqrt((1 + 1 / information) * (xp.log1p(information) + self._surprise))

    @property
    def fixed_multiplier(self) -> float:
        """For one effect, at one look that was planned in advance."""
        return float(-special.ndtri(self.alpha / 2))

    def p_value(self, z: np.ndarray | float) -> Any:
        """It is at most ``alpha`` just where ``z`` is beyond :attr:`multiplier`."""
        information = self._information
        evidence = (z**2 * information / (1 + information) - np.log1p(information)) / 2
        return np.exp(np.minimum(np.log(self.shared_by) - evidence, 0))


def ends(estimate: Any, reach: Any) -> tuple[Any, Any]:
    """The interval around ``estimate``. It is unbounded where either is unknown."""
    unknown = np.isnan(estimate + reach)
    return np.where(unknown, -np.inf, estimate - reach), np.where(unknown, np.inf, estimate + reach)
