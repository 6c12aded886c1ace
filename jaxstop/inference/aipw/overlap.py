"""Each row's propensity for its arm, and the batches in which each arm can be judged."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxstop.inference.aipw.logit import fit_logits, own_periods
from jaxstop.inference.aipw.scoring import RAREST, inverse_propensities, mean_inverses
from jaxstop.inference.checks.check import ALARM, Check
from jaxstop.inference.following.closed_arms import shut_by_batch
from jaxstop.logs.grouping import blocks
from jaxstop.logs.log import Log
from jaxstop.logs.probabilities import implied, is_complete, possible
from jaxstop.logs.rows import assigned, batch_sums, by_row, cell_sums, name_rows, window_sums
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


class Propensities(NamedTuple):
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
        return self._replace(mean_inverses=means, obstacles=(*faults, *others))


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
    stated, given = completed(log, logged), logged[assigned(log)]
    faults, unknown = _faults(log, given), np.isnan(stated)
    own = stated_propensities(log, np.where(unknown, 1, stated) if unknown.any() else stated)
    if unknown.any():
        given, period = np.where((given > 0) & (given <= 1), given, np.inf), own_periods(log)
        seen = _seen_inverses(log, period, given)[period]
        means = np.where(np.isinf(own.mean_inverses), np.inf, seen)
        own = Propensities("logged", given, means, own.obstacles)
        faults += _gaps(log, means)
    if check.p_value < CLEAR_MISMATCH:
        message = arms_against_logged(check.clause, True)
        faults = [Obstacle(arm, message) for arm in range(log.shape[0])]
    return own.without(faults)


@notice()
def bad_propensity(arm: str, fault: str, rows: str) -> str:
    return (
        f"the probability of the assigned arm {arm!r} is {fault} in {rows}, so its effects have no "
        f"interval. Correct the log, or have the probabilities estimated ({_estimating()})."
    )


def _faults(log: Log, given: np.ndarray) -> list[Obstacle]:
    kinds = {"missing": np.isnan(given), "0": given == 0, "below 0": given < 0}
    faults = []
    for kind, bad in (kinds | {"above 1": given > 1}).items():
        for arm in np.unique(log.arms[bad]).tolist():
            rows = name_rows(log, bad & (log.arms == arm))
            faults.append(Obstacle(arm, bad_propensity(log.arm_names[arm], kind, rows)))
    return faults


def stated_propensities(log: Log, stated: np.ndarray, source: str = "logged") -> Propensities:
    """From every arm's propensity in every row, as (rows, K)."""
    units, obstacles = window_sums(log, log.batch_sizes), []
    limits, means = by_row(log, units), np.empty((len(units), log.shape[0]))
    for arm, column in enumerate(stated.T):
        parts = inverse_propensities(column, limits)
        inverses, hopeless = (window_sums(log, batch_sums(log, part)) for part in parts)
        means[:, arm] = mean_inverses(inverses, hopeless, units)
    for arm in np.flatnonzero(np.isinf(means).any(0)).tolist():
        is_lost = np.isinf(means[:, arm]) & ~shut_by_batch(log, stated[:, arm, None])[:, 0]
        unreached = (stated[:, arm] < 1 / np.maximum(limits, RAREST)) & by_row(log, is_lost)
        if unreached.any():
            obstacles.append(_no_overlap(log, arm, unreached, means))
    given = np.take_along_axis(stated, log.arms[:, None], 1)[:, 0]
    return Propensities(source, np.where(given > 0, given, np.inf), means, tuple(obstacles), stated)


@notice()
def no_overlap(arm: str, rows: str, usable: int, batches: int) -> str:
    rest = f"the {usable:,} of {batches:,} batches in which every unit could have got it"
    outcome = f"Its effects rest on {rest}" if usable else "No batch is left to judge it by"
    return (
        f"arm {arm!r} had no chance, or next to none, in {rows}, so its effect is not identified "
        f"there. {outcome}. A clip on the policy prevents this."
    )


def _no_overlap(log: Log, arm: int, rows: np.ndarray, means: np.ndarray) -> Obstacle:
    usable = int(np.isfinite(means[:, arm]).sum())
    return Obstacle(arm, no_overlap(log.arm_names[arm], name_rows(log, rows), usable, len(means)))


def estimated_propensities(log: Log) -> Propensities:
    period = own_periods(log)
    given, p_values, split = fit_logits(log, period)
    reach = _by_period(log, period, 1 / given) / np.bincount(period, log.batch_sizes)[:, None]
    # Weights that sum to the period's size cancel any constant error in an arm's predictions.
    for rows in blocks(len(given)):
        given[rows] *= reach.take(period[log.batches[rows]] * log.shape[0] + log.arms[rows])
    separated = (split | (reach < _LEAST_REACH)) & (p_values * reach.size < ALARM)
    means = np.where(separated, np.inf, _seen_inverses(log, period, given))[period]
    obstacles = [
        _no_overlap(log, arm, by_row(log, separated[period, arm]) & (log.arms != arm), means)
        for arm in np.flatnonzero(separated.any(0)).tolist()
    ]
    return Propensities("estimated", given, means, tuple(obstacles)).without(_gaps(log, means))


def _by_period(log: Log, period: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.add.reduceat(cell_sums(log, values), np.flatnonzero(np.diff(period, prepend=-1)))


def _seen_inverses(log: Log, period: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Each period's mean of 1/p, from the rows that got the arm. Without any, it was closed."""
    inverses = 1 / given
    units = _by_period(log, period, inverses)
    squares = _by_period(log, period, np.square(inverses, out=inverses))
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
        for where, chosen, least in _never_given(log, arm, judged):
            rows = np.flatnonzero(chosen)
            expected = people[rows] @ np.minimum(1 / means[log.batches[rows], arm], least)
            if expected >= _TELLING_GAP and people[rows].sum() > _NEGLIGIBLE * people[judged].sum():
                gaps.append(Obstacle(arm, never_given(name, where, name_rows(log, chosen))))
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
