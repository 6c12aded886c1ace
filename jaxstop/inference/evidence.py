"""What is known of one log. Each part is worked out once, and only if it is asked for."""

import functools
from collections.abc import Collection

import numpy as np

from jaxstop.data.log import Log
from jaxstop.engine.history import History, follow
from jaxstop.engine.propensities import design_probabilities
from jaxstop.inference.aipw import overlap
from jaxstop.inference.aipw.scores import Scores, score_units, with_curved_predictions
from jaxstop.inference.checks.check import Check, not_run
from jaxstop.inference.checks.mean import check_curvature, check_drift, fit_with_period_levels
from jaxstop.inference.checks.propensity_fit import check_logged, check_policy
from jaxstop.inference.fixed_effects import LevelFit
from jaxstop.inference.rows import SMALL_BATCH
from jaxstop.parts.design import Design

_CLEAR_CHANCE = 1e-3
"""No rounding in a log turns this into 0."""


class Evidence:
    """A log, with the design that it is said to have followed and, if at hand, its history."""

    def __init__(
        self,
        log: Log,
        design: Design | None = None,
        history: History | None = None,
        retired: Collection[int] = (),
    ) -> None:
        self._retired = retired
        self.log, self.design, self._history = log, design, history
        self._scores: dict[str, Scores] = {}

    @property
    def history(self) -> History | None:
        if self._history is None and self.design is not None:
            self._history = follow(self.design, self.log, self._retired)
        return self._history

    @functools.cached_property
    def design_propensities(self) -> np.ndarray | None:
        """Those that the design gave each row, as (rows, K)."""
        if self.design is None or self.history is None:
            return None
        return design_probabilities(self.design, self.log, self.history)

    @functools.cached_property
    def retired(self) -> list[str]:
        """The arms closed by hand: named so, or with no chance now where they should have one."""
        log = self.log
        closed = np.isin(np.arange(len(log.arm_names)), list(self._retired))
        if log.probabilities is not None and self.design_propensities is not None:
            latest = log.batches == log.batches[-1]
            unused = (log.probabilities[latest] == 0).all(0)
            closed |= unused & (self.design_propensities[latest] > _CLEAR_CHANCE).any(0)
        elif log.probabilities is not None:
            closed |= _shut_after_random_draws(log, log.probabilities)
        return [log.arm_names[arm] for arm in np.flatnonzero(closed)]

    @property
    def level_fit(self) -> LevelFit:
        """It is not kept, as its residuals are as long as the log and seldom needed twice."""
        return fit_with_period_levels(self.log)

    @functools.cached_property
    def drift(self) -> Check:
        return check_drift(self.log)

    @functools.cached_property
    def curvature(self) -> Check:
        return check_curvature(self.log, self.level_fit)

    @functools.cached_property
    def policy(self) -> Check:
        if self.design_propensities is None:
            return not_run("policy", "The arms were not checked against a design: none was given.")
        return check_policy(self.log, self.design_propensities)

    @functools.cached_property
    def probabilities(self) -> Check:
        if self.log.probabilities is None:
            return not_run("probabilities", "The log has no probabilities to check.")
        return check_logged(self.log, self.log.probabilities)

    @property
    def checks(self) -> tuple[Check, ...]:
        return self.drift, self.curvature, self.policy, self.probabilities

    def scores(self, estimate_probabilities: bool = False) -> Scores:
        source = "estimated" if estimate_probabilities else self._best_source()
        if source not in self._scores:
            horizon = None if self.design is None else float(self.design.sizes.sum())
            scores = score_units(self.log, self._propensities(source), horizon)
            at_risk = source == "estimated" and self.curvature.failed
            self._scores[source] = with_curved_predictions(scores) if at_risk else scores
        return self._scores[source]

    @property
    def stated_propensities(self) -> np.ndarray | None:
        """Every arm's in every row, from the log or else from the design; NaN where unknown."""
        if self.log.probabilities is None:
            return self.design_propensities
        return overlap.completed(self.log, self.log.probabilities)

    def _best_source(self) -> str:
        if self.log.probabilities is not None:
            return "logged"
        return "design" if self.policy.passed else "estimated"

    def _propensities(self, source: str) -> overlap.Propensities:
        if source == "logged" and self.log.probabilities is not None:
            return overlap.logged_propensities(self.log, self.log.probabilities)
        if source == "design" and self.design_propensities is not None:
            return overlap.stated_propensities(self.log, self.design_propensities, source)
        return overlap.estimated_propensities(self.log)


def _shut_after_random_draws(log: Log, logged: np.ndarray) -> np.ndarray:
    """The arms that were drawn at random and have since had no chance, for more than a few units.

    A policy that never draws, such as UCB, also gives no chance to arms that are open.
    """
    shut = np.zeros(len(log.arm_names), bool)
    for arm, column in enumerate(overlap.completed(log, logged).T):
        if len(possible := np.flatnonzero(column != 0)):
            last = log.batches[possible[-1]]
            latest = column[log.batches == last]
            was_drawn = ((latest > _CLEAR_CHANCE) & (latest < 1)).any()
            shut[arm] = was_drawn and log.batch_sizes[last + 1 :].sum() >= SMALL_BATCH
    return shut & ~shut.all()
