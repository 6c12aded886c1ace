"""The chance that each row had of its arm, and the batches in which each arm can be judged."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxstop.data.log import Log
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
    """The logged chances, with those that follow from the rest. Impossible ones are unknown."""
    chances = np.where((logged >= 0) & (logged <= 1), logged, np.nan)
    unknown, left = np.isnan(chances), np.maximum(1 - np.nansum(chances, 1), 0)
    settled = (unknown.sum(1) == 1) | (left == 0)
    return np.where(unknown & settled[:, None] & ~assigned(log), left[:, None], chances)


def logged_chances(log: Log, logged: np.ndarray) -> Chances:
    chances, given = completed(log, logged), logged[assigned(log)]
    faults = _faults(log, given)
    if not np.isnan(chances).any():
        return stated_chances(log, chances, "logged").without(faults)
    given = np.where((given > 0) & (given <= 1), given, np.inf)
    period = _periods(log)
    inverses = assigned(log) / given[:, None]
    found = Chances("logged", given, _seen_rarity(log, period, inverses)[period])
    return found.without(faults + _gaps(log, found.rarity))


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
    separated = (reach < _LEAST_REACH) & (logits.p_values * reach.size < ALARM)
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
    """The arms that were never given beyond some value of a term, though many units lay there."""
    found = []
    for arm, name in enumerate(log.arm_names):
        judged = np.isfinite(rarity[:, arm])[log.batches]
        own = log.contexts[judged & (log.arms == arm)]
        if not len(own):
            continue
        beyond = ((log.contexts < own.min(0)) | (log.contexts > own.max(0))) & judged[:, None]
        # A policy may well have held the arm down to a tenth there.
        expected = (log.weights * np.minimum(1 / rarity[:, arm], 0.1)[log.batches]) @ beyond
        term = int(expected.argmax())
        if expected[term] >= _TELLING_GAP:
            message = (
                f"arm {name!r} was never given at the values that {log.term_names[term]!r} has in "
                f"{name_rows(log, beyond[:, term])}, so its effect is not identified there and "
                "has no interval. Leave such rows out to compare the arms on the rest."
            )
            found.append(Obstacle(arm, message))
    return found
