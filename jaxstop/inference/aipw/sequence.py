"""The confidence sequence of Waudby-Smith et al. (2024), and the interval for one look."""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from jaxstop.inference.aipw.regression import Look
from jaxstop.maths.namespace import namespace


class Boundary(NamedTuple):
    """How many standard errors an estimate may stray, at any look, for ``shared_by`` effects."""

    alpha: float
    information: Any
    """The units so far, on the scale of the number at which the sequence is tightest."""
    shared_by: int = 1

    @classmethod
    def at(cls, look: Look, alpha: float, horizon: float | None, shared_by: int = 1) -> Self:
        """``horizon`` is the most units that the design allows."""
        xp = namespace(look.units, alpha)
        first, surprise = xp.maximum(look.first_batch, 1), -2 * xp.log(alpha / shared_by)
        # A horizon that is never meant to be reached would leave every real look very wide.
        latest = xp.maximum(100 * first, 10_000)
        tightest = 10 * first if horizon is None else xp.minimum(horizon / 2, latest)
        information = xp.maximum(look.units / tightest, 1e-12) * (surprise + xp.log1p(surprise))
        return cls(alpha, information, shared_by)

    @property
    def multiplier(self) -> Any:
        xp, information = namespace(self.information), self.information
        surprise = -2 * xp.log(self.alpha / self.shared_by)
        return xp.sqrt((1 + 1 / information) * (xp.log1p(information) + surprise))

    @property
    def fixed_multiplier(self) -> float:
        """For one effect, at one look that was planned in advance."""
        return float(-special.ndtri(self.alpha / 2))

    def p_value(self, z: np.ndarray | float) -> Any:
        """It is at most ``alpha`` just where ``z`` is beyond :attr:`multiplier`."""
        evidence = (z**2 / (1 + 1 / self.information) - np.log1p(self.information)) / 2
        return np.exp(np.minimum(np.log(self.shared_by) - evidence, 0))


def ends(estimate: Any, reach: Any) -> tuple[Any, Any]:
    """The interval around ``estimate``. It is unbounded where either is unknown."""
    unknown = np.isnan(estimate + reach)
    return np.where(unknown, -np.inf, estimate - reach), np.where(unknown, np.inf, estimate + reach)
