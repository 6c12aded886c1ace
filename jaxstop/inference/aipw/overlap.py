"""Each row's propensity for its arm, and the batches in which each arm can be judged."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxstop.inference.aipw.logit import fit_logits
from jaxstop.inference.aipw.scoring import RAREST, inverse_propensities, mean_inverses
from jaxstop.inference.checks.check import ALARM, Check
from jaxstop.inference.following.closed_arms import shut_by_batch
from jaxstop.logs.grouping import blocks
from jaxstop.logs.log import Log
from jaxstop.logs.probabilities import implied, is_complete, possible
from jaxstop.logs.rows import (
    SMALL_BATCH,
    assigned,
    batch_sums,
    by_row,
    cell_sums,
    name_rows,
    periods,
    window_sums,
)
from jaxstop.show.notice import Notice, notice, option

CLEAR_MISMATCH = 1e-3
"""Below this p-value the logged propensities are taken to be wrong, as for the arms' shares."""
_LEAST_REACH = 0.6
"""Weighted by estimated propensities, an arm's rows must stand for this share of their period."""
_TELLING_GAP = 10
"""An arm that is missing where it would be expected this often had no chance there."""
_NEGLIGIBLE = 0.005
"""So small a share of the units cannot move an average by much."""


def _estimating() -> str:
    return option("--estimate-probabilities", "AIPW(estimate_probabilities=True)")


class Obstacle(NamedTuple):
    """Why some or all of the log says nothing about an arm."""

    arm: int
    message: Notice


@dataclasses.dataclass(frozen=True, eq=False)
class Propensities:
    source: str
    """``"logged"``, ``"design"`` or ``"estimated"``."""
    given: Float[np.ndarray, " rows"]
    mean_inverses: Float[np.ndarray, "batches K"]
    """Each batch's mean of 1/p. It is infinite where the arm cannot be judged."""
    obstacles: tuple[Obstacle, ...] = ()
    stated: np.ndarray | None = None
    """Every arm's in every row, as (rows, K), if the log or the design gives them all."""

    def without(self, faults: list[Obstacle]) -> "Propensities":
        """These propensities, with no batch left for the arms at fault."""
        means, arms = self.mean_inverses.copy(), [fault.arm for fault in faults]
        means[:, arms] = np.inf
        others = [obstacle for obstacle in self.obstacles if obstacle.arm not in arms]
        return dataclasses.replace(self, mean_inverses=means, obstacles=(*faults, *others))


def completed(log: Log, logged: np.ndarray) -> np.ndarray:
    """As :func:`implied`, but a row's propensity for its own arm must have been logged."""
    if is_complete(logged):
        return logged
    return np.where(assigned(log), possible(logged), implied(logged))


@notice()
def arms_against_logged(finding: str, is_clear: bool) -> str:
    outcome = "So aipw gives no intervals" if is_clear else "Chance alone does so in 1 log of 100"
    return (
        f"{finding}. {outcome}. Rows may have been lost, or the probabilities may be wrong: find "
        f"the cause, or have the probabilities estimated ({_estimating()})."
    )


def logged_propensities(log: Log, logged: np.ndarray, check: Check) -> Propensities:
    """``check`` is whether the arms match them."""
    propensities = _as_logged(log, logged)
    if check.p_value >= CLEAR_MISMATCH:
        return propensities
    message = arms_against_logged(check.clause, True)
    return propensities.without([Obstacle(arm, message) for arm in range(log.shape[0])])


def _as_logged(log: Log, logged: np.ndarray) -> Propensities:
    propensities, given = completed(log, logged), logged[assigned(log)]
    faults = _faults(log, given)
    unknown = np.isnan(propensities)
    known = np.where(unknown, 1, propensities) if unknown.any() else propensities
    stated = stated_propensities(log, known, "logged")
    if not unknown.any():
        return stated.without(faults)
    given = np.where((given > 0) & (given <= 1), given, np.inf)
    period = _periods(log)
    means = np.where(
        np.isinf(stated.mean_inverses), np.inf, _seen_inverses(log, period, given)[period]
    )
    return Propensities("logged", given, means, stated.obstacles).without(
        faults + _gaps(log, means)
    )


@notice()
def bad_propensity(arm: str, fault: str, rows: str) -> str:
    return (
        f"the probability of the assigned arm {arm!r} is {fault} in {rows}, so its effects have no "
        f"interval. Correct the log, or have the probabilities estimated ({_estimating()})."
    )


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
            bad_propensity(log.arm_names[arm], kind, name_rows(log, bad & (log.arms == arm))),
        )
        for kind, bad in kinds.items()
        for arm in np.unique(log.arms[bad])
    ]


def stated_propensities(log: Log, stated: np.ndarray, source: str) -> Propensities:
    """From every arm's propensity in every row, as (rows, K)."""
    units = window_sums(log, log.batch_sizes)[:, None]
    inverses, hopeless = np.zeros((2, *units.shape[:1], log.shape[0]))
    limits = by_row(log, units[:, 0])
    for arm, column in enumerate(stated.T):
        parts = inverse_propensities(column, limits)
        inverses[:, arm], hopeless[:, arm] = (batch_sums(log, part) for part in parts)
    means = mean_inverses(window_sums(log, inverses), window_sums(log, hopeless), units)
    usable, obstacles = np.isfinite(means), []
    if not usable.all():
        unreached = stated < (1 / np.maximum(units, RAREST))[log.batches]
        unreached &= (~usable & ~shut_by_batch(log, stated))[log.batches]
        obstacles = [
            _no_overlap(log, arm, unreached[:, arm], usable[:, arm])
            for arm in np.flatnonzero(unreached.any(0)).tolist()
        ]
    given = np.take_along_axis(stated, log.arms[:, None], 1)[:, 0]
    given = np.where(given > 0, given, np.inf)
    return Propensities(source, given, means, tuple(obstacles), stated)


@notice()
def no_overlap(arm: str, rows: str, usable: int, batches: int) -> str:
    outcome = (
        f"Its effects rest on the {usable:,} of {batches:,} batches in which every unit could "
        "have got it"
        if usable
        else "No batch is left to judge it by"
    )
    return (
        f"arm {arm!r} had no chance, or next to none, in {rows}, so its effect is not identified "
        f"there. {outcome}. A clip on the policy prevents this."
    )


def _no_overlap(log: Log, arm: int, rows: np.ndarray, usable: np.ndarray) -> Obstacle:
    name, where = log.arm_names[arm], name_rows(log, rows)
    return Obstacle(arm, no_overlap(name, where, int(usable.sum()), len(usable)))


def estimated_propensities(log: Log) -> Propensities:
    period = _periods(log)
    logits = fit_logits(log, by_row(log, period))
    given = logits.given
    reach = (
        _by_period(period, cell_sums(log, 1 / given))
        / np.bincount(period, log.batch_sizes)[:, None]
    )
    # Weights that sum to the period's size cancel any constant error in an arm's predictions.
    for rows in blocks(len(given)):
        given[rows] *= reach[period[log.batches[rows]], log.arms[rows]]
    separated = (logits.split | (reach < _LEAST_REACH)) & (logits.p_values * reach.size < ALARM)
    means = np.where(separated, np.inf, _seen_inverses(log, period, given))[period]
    obstacles = []
    for arm in np.flatnonzero(separated.any(0)).tolist():
        unreached = by_row(log, separated[period, arm]) & (log.arms != arm)
        obstacles.append(_no_overlap(log, arm, unreached, np.isfinite(means[:, arm])))
    return Propensities("estimated", given, means, tuple(obstacles)).without(_gaps(log, means))


def _periods(log: Log) -> np.ndarray:
    """A batch of some size stands alone, since the policy may change abruptly between batches."""
    alone = max(SMALL_BATCH, 10 * len(log.arm_names))
    return periods(log, 3 * alone, alone)


def _by_period(period: np.ndarray, by_batch: np.ndarray) -> np.ndarray:
    return np.add.reduceat(by_batch, np.flatnonzero(np.diff(period, prepend=-1)))


def _seen_inverses(log: Log, period: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Each period's mean of 1/p, from the rows that got the arm. Without any, it was closed."""
    inverses = 1 / given
    units = _by_period(period, cell_sums(log, inverses))
    squares = _by_period(period, cell_sums(log, np.square(inverses, out=inverses)))
    return np.asarray(np.divide(squares, units, out=np.full(units.shape, np.inf), where=units > 0))


@notice()
def never_given(arm: str, contexts: str, rows: str) -> str:
    return (
        f"arm {arm!r} was never given at {contexts} in {rows}, so its effect is not identified "
        "there and has no interval. Leave such rows out to compare the arms on the rest."
    )


def _gaps(log: Log, means: np.ndarray) -> list[Obstacle]:
    """The arms that were never given at some contexts, though many people had those."""
    people = log.weights
    if log.units is not None:
        people = people / np.bincount(log.units, people)[log.units]
    gaps = []
    for arm, name in enumerate(log.arm_names):
        judged = by_row(log, np.isfinite(means[:, arm]))
        for where, rows, least in _never_given(log, arm, judged):
            expected = people[rows] @ np.minimum(1 / means[log.batches[rows], arm], least)
            if expected >= _TELLING_GAP and people[rows].sum() > _NEGLIGIBLE * people[judged].sum():
                message = never_given(name, where, name_rows(log, rows))
                gaps.append(Obstacle(arm, message))
                break
    return gaps


def _never_given(log: Log, arm: int, judged: np.ndarray) -> Iterator[tuple[str, np.ndarray, float]]:
    """Sets of rows without the arm, each with the chance that a policy may have held it down to."""
    if log.unserved is not None:
        yield "the contexts", log.unserved[:, arm] & judged, 0.25
    given = np.flatnonzero(judged & (log.arms == arm))
    for place in np.flatnonzero(log.varying) if len(given) else ():
        term = log.contexts[:, place]
        seen = term.take(given) if term.flags.contiguous else term[given]
        beyond = (term < seen.min()) | (term > seen.max())
        yield f"the values that {log.term_names[place]!r} has", beyond & judged, 0.1
