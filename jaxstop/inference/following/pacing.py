"""A planned trial on a log whose units do not come as they were planned.

A design with ``Superiority`` ends at its planned units. It looks only on passing a planned size,
so slow traffic brings no further chances of a false winner. Its boundary is raised where a look
would spend more error than the plan gave it (Lan and DeMets 1983). That matters most for running
totals in which earlier units go on converting, whose looks share less than their units suggest.
"""

import math
from collections.abc import Callable

import numpy as np

from jaxstop.base.checks import InputError
from jaxstop.base.component import unchecked
from jaxstop.core.design import MAX_BATCH_SIZE, MAX_BATCHES, Design
from jaxstop.core.rules.base import Joined, Rule, flat_rules
from jaxstop.core.rules.trials import Pace, Superiority
from jaxstop.core.step.precision import precision
from jaxstop.logs.log import Log
from jaxstop.logs.pending import last_pending
from jaxstop.logs.summaries import Looks
from jaxstop.maths.boundaries import crossings, spending_bounds

_LEEWAY = 0.1
"""A look comes this share of a batch early, so that a few missing units do not put it off."""


def paced(design: Design, log: Log) -> Design:
    """``design`` in the log's own batches, and in further ones of their mean size."""
    if not any(isinstance(rule, Superiority) for rule in flat_rules(design.stop)):
        return design
    rows, units = _so_far(log)
    planned = design.sizes.cumsum()
    if log.looks is None and np.array_equal(rows[: len(planned)], planned[: len(rows)]):
        return design
    steps = np.arange(1, max(math.ceil((planned[-1] / units[-1] - 1) * len(units)), 0) + 2)
    size = float(f"{rows[-1] / len(rows):.2g}")  # Rounded, since each size is compiled anew.
    rows, units = (np.append(own, own[-1] * (1 + steps / len(own))) for own in (rows, units))
    marks = np.append((planned - _LEEWAY * design.sizes)[:-1], planned[-1])
    passed = np.searchsorted(marks, units, "right")
    horizon = min(int(np.argmax(passed == len(marks))) + 1, MAX_BATCHES)

    def pace(rule: Superiority) -> Superiority:
        is_look = (np.diff(passed, prepend=0) > 0) | (passed == len(marks))
        is_look &= passed >= rule.min_batches
        if rule.patience > 1 and (np.diff(passed[:horizon], prepend=0) == 0).any():
            raise InputError(
                "Superiority's patience counts the planned batches, and the log's are smaller: "
                "group its rows into batches of the planned size"
            )
        raised = np.where(is_look, 0, np.inf)
        looks = np.flatnonzero(is_look[:horizon] & (np.arange(horizon) >= design.delay))
        seen = looks - design.delay
        so_far = units[seen], _information(log.looks, units)[seen]
        raised[looks] = _raised(design, rule, *so_far, passed[looks] - 1)
        pace = Pace(planned[-1] * rows / units, raised, np.maximum(passed, 1.0))
        return unchecked(rule, min_batches=1, _pace=pace)

    size = int(np.clip(size, 1, MAX_BATCH_SIZE))
    return unchecked(design, stop=_changed(design.stop, pace), batch_size=size, max_batches=horizon)


def _so_far(log: Log) -> tuple[np.ndarray, np.ndarray]:
    """After each batch, the rows assigned, and the units of the plan: people, if there are any."""
    rows = log.batch_sizes.cumsum() if log.looks is None else log.looks.totals.counts.sum(1)
    units = rows if log.units is None else log.visits.people(np.ones(len(log.units), bool))
    awaited = np.cumsum(list(last_pending(log).values()))
    later = units[-1] + awaited * units[-1] / rows[-1]
    return np.append(rows, rows[-1] + awaited), np.maximum.accumulate(np.append(units, later))


def _changed(rule: Rule, change: Callable[[Superiority], Superiority]) -> Rule:
    if isinstance(rule, Joined):
        return unchecked(rule, rules=tuple(_changed(part, change) for part in rule.rules))
    return change(rule) if isinstance(rule, Superiority) else rule


def _raised(
    design: Design, rule: Superiority, units: np.ndarray, times: np.ndarray, in_plan: np.ndarray
) -> np.ndarray:
    """By how much to raise the boundary at the looks that have these places in the plan."""
    numbers = np.maximum(np.arange(design.max_batches) - design.delay, 0)
    planned = design.sizes.cumsum()[numbers] / design.planned_units
    with precision():
        bounds = np.array(rule.boundary(units / design.planned_units, in_plan + 1))
        as_planned = np.array(rule.boundary(planned, np.arange(design.max_batches) + 1))
    first, spent = max(design.delay, rule.min_batches - 1), np.zeros(design.max_batches)
    spent[first:] = crossings(planned[first:], as_planned[first:]).cumsum()
    return np.asarray(spending_bounds(times, spent[in_plan], bounds) - bounds)


def _information(looks: Looks | None, units: np.ndarray) -> np.ndarray:
    """The times at which a Brownian motion's z scores are correlated as the looks' are."""
    if looks is None:
        return units
    totals, known = looks.totals, len(looks.totals.counts)
    variances = totals.deviations.sum(1)
    if totals.scatter is None:  # A unit that has converted has nothing left to tell.
        variances = variances / np.maximum(1 - totals.sums.sum(1) / units[:known], 1e-3) ** 2
    variances = np.append(variances, variances[-1] * units[known:] / units[known - 1])
    return np.maximum.accumulate(np.maximum(variances, 1e-9 * variances.max() + 1e-300))
