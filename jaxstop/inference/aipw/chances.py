"""The chance that each row had of its arm, and the batches in which each arm can be judged."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxstop.data.log import Log
from jaxstop.data.probabilities import implied, possible
from jaxstop.inference.aipw.logit import fit_logits
from jaxstop.inference.checks.check import ALARM
from jaxstop.inference.rows import (
    SMALL_BATCH,
    assigned,
    batch_sums,
    name_rows,
    periods,
    sums_by,
    window_sums,
)

_RAREST = 200
"""A chance is as good as none if it gives an arm under one unit in this many, and in its batch."""
_LEAST_REACH = 0.6
"""Weighted by their estimated chances, an arm's rows must stand for this share of their period."""
_TELLING_GAP = 10
"""An arm that is missing where it would be expected this often had no chance there."""
_NEGLIGIBLE = 0.005
"""So small a share of the units cannot move an average by much."""


class Obstacle(NamedTuple):
    """Why some or all of the log says nothing about an arm."""

    arm: int
    message: str


@dataclasses.dataclass(frozen=True, eq=False)
class Chances:
    source: str
    """``"logged"``, ``"design"`` or ``"estimated"``."""
    given: np.ndarray  # (rows,)
    rarity: np.ndarray  # (batches, K)
    """Each batch's mean of 1/p. It is infinite where the arm cannot be judged."""
    obstacles: tuple[Obstacle, ...] = ()

    def without(self, faults: list[Obstacle]) -> "Chances":
        """These chances, with no batch left for the arms at fault."""
        rarity, arms = self.rarity.copy(), [fault.arm for fault in faults]
        rarity[:, arms] = np.inf
        others = [obstacle for obstacle in self.obstacles if obstacle.arm not in arms]
        return dataclasses.replace(self, rarity=rarity, obstacles=(*faults, *others))


def completed(log: Log, logged: np.ndarray) -> np.ndarray:
    """As :func:`implied`, but a row's chance of its own arm must have been logged."""
    return np.where(assigned(log), possible(logged), implied(logged))


def logged_chances(log: Log, logged: np.ndarray) -> Chances:
    chances, given = completed(log, logged), logged[assigned(log)]
    faults = _faults(log, given)
    unknown = np.isnan(chances)
    stated = stated_chances(log, np.where(unknown, 1, chances), "logged")
    if not unknown.any():
        return stated.without(faults)
    given = np.where((given > 0) & (given <= 1), given, np.inf)
    period = _periods(log)
    inverses = assigned(log) / given[:, None]
    rarity = np.where(np.isinf(stated.rarity), np.inf, _seen_rarity(log, period, inverses)[period])
    return Chances("logged", given, rarity, stated.obstacles).without(faults + _gaps(log, rarity))


def _faults(log: Log, given: np.ndarray) -> list[Obstacle]:
    kinds = {
        "missing": np.isnan(given),
        "0": given == 0,
        "below 0": given < 0,
        "above 1": given > 1,
    }
    return [
        Obstacle(
            int(arm),
            f"the probability of the assigned arm {log.arm_names[arm]!r} is {kind} in "
            f"{name_rows(log, bad & (log.arms == arm))}, so its effects have no interval. Correct "
            "the log, or have the probabilities estimated (--estimate-probabilities).",
        )
        for kind, bad in kinds.items()
        for arm in np.unique(log.arms[bad])
    ]


def stated_chances(log: Log, chances: np.ndarray, source: str) -> Chances:
    """From every arm's chance in every row, as (rows, K)."""
    units = window_sums(log, log.batch_sizes)[:, None]
    limit = np.maximum(units, _RAREST)
    # A chance below this rules out its window, and would swamp the running sums.
    hopeless = chances < (1 / limit / units)[log.batches]
    inverses = 1 / np.where(hopeless, np.inf, chances)
    rarity = window_sums(log, batch_sums(log, inverses)) / units
    usable = (window_sums(log, batch_sums(log, hopeless)) == 0) & (rarity <= limit)
    unreached = chances < (1 / limit)[log.batches]
    unreached &= (~usable & ~_closed(log, chances))[log.batches]
    obstacles = [
        _no_chance(log, arm, unreached[:, arm], usable[:, arm])
        for arm in np.flatnonzero(unreached.any(0)).tolist()
    ]
    given = chances[assigned(log)]
    given = np.where(given > 0, given, np.inf)
    return Chances(source, given, np.where(usable, rarity, np.inf), tuple(obstacles))


def _closed(log: Log, chances: np.ndarray) -> np.ndarray:
    """Whether each arm was shut in each batch, for everyone and not just for a unit or two."""
    shut = batch_sums(log, chances > 0) == 0
    for own in shut.T:
        spell = np.cumsum(~own)
        units = np.bincount(spell, log.batch_sizes * own)
        own &= (units[spell] >= SMALL_BATCH) | (spell == 0) | (spell == spell[-1])
    return np.asarray(shut)


def _no_chance(log: Log, arm: int, rows: np.ndarray, usable: np.ndarray) -> Obstacle:
    outcome = (
        f"Its effects rest on the {usable.sum():,} of {len(usable):,} batches in which every "
        "unit could have got it"
        if usable.any()
        else "No batch is left to judge it by"
    )
    return Obstacle(
        arm,
        f"arm {log.arm_names[arm]!r} had no chance, or next to none, in {name_rows(log, rows)}, "
        f"so its effect is not identified there. {outcome}. A clip on the policy prevents this.",
    )


def estimated_chances(log: Log) -> Chances:
    period = _periods(log)
    period_of_row = period[log.batches]
    logits = fit_logits(log, period_of_row)
    inverses = assigned(log) / logits.given[:, None]
    reach = sums_by(log, period_of_row, inverses) / np.bincount(period, log.batch_sizes)[:, None]
    # Weights that sum to the period's size cancel any constant error in an arm's predictions.
    given = logits.given * reach[period_of_row, log.arms]
    separated = (logits.split | (reach < _LEAST_REACH)) & (logits.p_values * reach.size < ALARM)
    rarity = _seen_rarity(log, period, assigned(log) / given[:, None])
    rarity = np.where(separated, np.inf, rarity)[period]
    unreached = separated[period_of_row] & ~assigned(log)
    obstacles = [
        _no_chance(log, arm, unreached[:, arm], np.isfinite(rarity[:, arm]))
        for arm in np.flatnonzero(separated.any(0)).tolist()
    ]
    return Chances("estimated", given, rarity, tuple(obstacles)).without(_gaps(log, rarity))


def _periods(log: Log) -> np.ndarray:
    """A batch of some size stands alone, since the policy may change abruptly between batches."""
    alone = max(SMALL_BATCH, 10 * len(log.arm_names))
    return periods(log, 3 * alone, alone)


def _seen_rarity(log: Log, period: np.ndarray, inverses: np.ndarray) -> np.ndarray:
    """Each period's mean of 1/p, from the rows that got the arm. Without any, it was closed."""
    units, squares = (sums_by(log, period[log.batches], inverses**power) for power in (1, 2))
    return np.asarray(np.divide(squares, units, out=np.full(units.shape, np.inf), where=units > 0))


def _gaps(log: Log, rarity: np.ndarray) -> list[Obstacle]:
    """The arms that were never given at some contexts, though many people had those."""
    people = log.weights
    if log.units is not None:
        people = people / np.bincount(log.units, people)[log.units]
    found = []
    for arm, name in enumerate(log.arm_names):
        judged = np.isfinite(rarity[:, arm])[log.batches]
        for where, rows, least_chance in _never_given(log, arm, judged):
            expected = people[rows] @ np.minimum(1 / rarity[log.batches[rows], arm], least_chance)
            if expected >= _TELLING_GAP and people[rows].sum() > _NEGLIGIBLE * people[judged].sum():
                message = (
                    f"arm {name!r} was never given at {where} in {name_rows(log, rows)}, so its "
                    "effect is not identified there and has no interval. Leave such rows out to "
                    "compare the arms on the rest."
                )
                found.append(Obstacle(arm, message))
                break
    return found


def _never_given(log: Log, arm: int, judged: np.ndarray) -> Iterator[tuple[str, np.ndarray, float]]:
    """Sets of rows without the arm, each with the chance that a policy may have held it down to."""
    if log.unserved is not None:
        yield "the contexts", log.unserved[:, arm] & judged, 0.25
    own = np.flatnonzero(judged & (log.arms == arm))
    for name, column in zip(log.term_names, log.contexts.T, strict=True) if len(own) else ():
        term = np.ascontiguousarray(column)
        seen = term[own]
        beyond = (term < seen.min()) | (term > seen.max())
        yield f"the values that {name!r} has", beyond & judged, 0.1
