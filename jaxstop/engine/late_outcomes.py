"""A plan's boundary on running totals in which earlier units go on converting.

Successive looks then share less information than their units suggest, so the planned boundary is
crossed too often. It is raised until each look spends no more error than the plan gave to the look
of that number (Lan and DeMets 1983), however many units have come by then.
"""

import numpy as np
from jax.typing import ArrayLike

from jaxstop.base.component import unchecked
from jaxstop.data.summaries import Looks
from jaxstop.engine.precision import precision
from jaxstop.numerics.boundaries import crossings, spending_bounds
from jaxstop.parts.design import Design
from jaxstop.parts.rules.base import Joined, Progress, Rule
from jaxstop.parts.rules.trials import Superiority
from jaxstop.parts.schedules import value_at


class _Respent(Superiority):
    bounds: ArrayLike = 0.0  # one for each look

    def compare(self, progress: Progress) -> tuple[ArrayLike, ArrayLike]:
        return super().compare(progress)[0], value_at(self.bounds, progress.batch)


def _information(looks: Looks) -> np.ndarray:
    """The times at which a Brownian motion's z scores are correlated as the looks' are."""
    totals = looks.totals
    units = totals.counts.sum(1)
    variances = totals.deviations.sum(1)
    if totals.scatter is None:  # A unit that has converted has nothing left to tell.
        variances = variances / np.maximum(1 - totals.sums.sum(1) / units, 1e-3) ** 2
    return np.maximum.accumulate(np.maximum(variances, 1e-9 * variances.max() + 1e-300))


def allowing_for_late_outcomes(design: Design, looks: Looks, length: int) -> Design:
    """``design``, with a bound for each of ``length`` looks in its superiority rules."""
    numbers = np.arange(length) - design.delay
    seen = np.clip(numbers, 0, len(looks.totals.counts) - 1)
    shares, information = (
        looks.totals.counts.sum(1)[seen] / design.planned_units,
        _information(looks),
    )
    last = min(length, design.max_batches)
    planned = design.sizes.cumsum()[np.maximum(numbers[:last], 0)] / design.planned_units

    def respent(rule: Rule, first: int) -> Rule:
        first = max(first, rule.min_batches - 1)
        if isinstance(rule, Joined):
            return unchecked(rule, rules=tuple(respent(part, first) for part in rule.rules))
        if type(rule) is not Superiority:
            return rule
        with precision():
            bounds, as_planned = (np.array(rule.boundary(part)) for part in (shares, planned))
        counted = slice(first, last)
        spent = crossings(planned[counted], as_planned[counted]).cumsum()
        bounds[counted] = spending_bounds(information[seen][counted], spent, bounds[counted])
        return _Respent(**vars(rule), bounds=bounds)

    return unchecked(design, stop=respent(design.stop, design.delay))
