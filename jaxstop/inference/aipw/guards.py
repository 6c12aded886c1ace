"""The safeguards on aipw's weights and variance.

Runs and logs share these formulas: they take JAX arrays inside a run, and NumPy's for all the
looks of a log at once.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxstop.base.component import Numeric
from jaxstop.numerics.namespace import Values, namespace

LEAST_UNITS = 10
"""With fewer units in an arm, the normal approximation is not trusted."""
RAREST = 200
"""A propensity is as good as none if it gives an arm under one unit in this many, and its batch."""
_UNITS_A_KURTOSIS = 20
"""An arm's own variance is trusted from this many units for each unit of kurtosis."""


def ratio(above: Values, below: Values) -> Values:
    """NaN where there is nothing to divide by."""
    return above / namespace(above, below).where(below > 0, below, np.nan)


def inverse_propensities(propensities: Values, units: Values) -> tuple[Values, Values]:
    """1/p, and where p is so small that it rules out its window of ``units``; 1/p is 0 there."""
    xp = namespace(propensities)
    hopeless = propensities < 1 / xp.maximum(units, RAREST) / units
    return 1 / xp.where(hopeless, np.inf, propensities), hopeless


def mean_inverses(inverse_sums: Values, hopeless_units: Values, units: Values) -> Values:
    """A window's mean of 1/p. It is infinite where the arm cannot be judged."""
    xp, means = namespace(inverse_sums), inverse_sums / units
    return xp.where((hopeless_units == 0) & (means <= xp.maximum(units, RAREST)), means, np.inf)


def progress(units: Values, first_batch: Values | int, horizon: float | None) -> Values:
    """The units over the number at which the confidence sequence is tightest."""
    if horizon is None:
        return units / (10 * first_batch)
    # A horizon that is never meant to be reached would leave every real look very wide.
    xp = namespace(units)
    return units / xp.minimum(horizon / 2, xp.maximum(100 * first_batch, 10_000))


class Support(NamedTuple):
    """What a comparison rests on so far. Any axes come before the one for its sides."""

    people: Float[Numeric, "... sides"]
    outcomes: Numeric  # the rewards that show their possible size: purchases, among zeros
    noise: Numeric  # the residuals' variance, pooled over the sides
    kurtosis: Numeric
    binary: Numeric | bool

    def standard_error(
        self, variance: Values, implied: Values, evenness: Values | float = 1.0
    ) -> Values:
        """NaN where there is too little to go on.

        A small arm that has not yet met a rare outcome looks far too steady, so the variance is
        raised to what the pooled noise implies.

        Args:
            implied: what noise of variance 1 on each side adds to the variance.
            evenness: the share of each side's units that the estimate effectively rests on.
        """
        xp = namespace(variance, self.people)
        effective = xp.maximum(self.people * evenness, 1e-9)
        fewest = effective.min(-1)
        # As in Agresti and Caffo's interval, each side is allowed one more success than it had.
        success = xp.where(self.binary, 1.0, self.noise * self.kurtosis)
        pooled = (implied * (self.noise[..., None] + success[..., None] / effective)).sum(-1)
        doubtful = self.binary | (fewest < _UNITS_A_KURTOSIS * self.kurtosis)
        variance = xp.where(doubtful, xp.maximum(variance, pooled), variance)
        enough = (self.people.min(-1) >= LEAST_UNITS) & (self.outcomes >= LEAST_UNITS)
        enough &= (fewest >= LEAST_UNITS / 2) & (variance > 0)
        # The variance of Student's t, for having estimated the noise.
        return xp.sqrt(variance * ratio(fewest, (fewest - 2) * enough))
