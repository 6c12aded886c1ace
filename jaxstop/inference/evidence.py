"""What is known of one log. Each part is worked out once, and only if it is asked for."""

import functools
from collections.abc import Collection

import numpy as np

from jaxstop.core.design import Design
from jaxstop.inference.aipw import overlap
from jaxstop.inference.aipw.scores import Scores, score_units, with_curved_predictions
from jaxstop.inference.checks.check import Check, not_run
from jaxstop.inference.checks.mean import check_curvature, check_drift, fit_with_period_levels
from jaxstop.inference.checks.propensity_fit import check_logged, check_policy
from jaxstop.inference.following.closed_arms import closed_arms
from jaxstop.inference.following.history import History, follow
from jaxstop.inference.following.propensities import design_probabilities
from jaxstop.logs.fixed_effects import LevelFit
from jaxstop.logs.log import Log


class Evidence:
    """A log, with the design that it is said to have followed and, if at hand, its history."""

    def __init__(
        self,
        log: Log,
        design: Design | None = None,
        history: History | None = None,
        retired: Collection[str] = (),
    ) -> None:
        self.retired = closed_arms(design, log, retired)
        self.log, self.design, self._history = log, design, history
        self._scores: dict[str, Scores] = {}

    @property
    def history(self) -> History | None:
        if self._history is None and self.design is not None:
            places = [self.log.arm_index(arm) for arm in self.retired]
            self._history = follow(self.design, self.log, places)
        return self._history

    @property
    def closed(self) -> tuple[str, ...]:
        """The arms that get no more units, whether the design dropped them or the user did."""
        closed = {*self.retired, *(self.history.dropped_arms if self.history else ())}
        return tuple(arm for arm in self.log.arm_names if arm in closed)

    @property
    def retired_by_hand(self) -> list[str]:
        """The closed arms that the design has not dropped by itself."""
        dropped = self.history.dropped_arms if self.history else ()
        return [arm for arm in self.retired if arm not in dropped]

    @functools.cached_property
    def design_propensities(self) -> np.ndarray | None:
        """Those that the design gave each row, as (rows, K)."""
        if self.design is None or self.history is None:
            return None
        return design_probabilities(self.design, self.log, self.history)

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
            return overlap.logged_propensities(self.log, self.log.probabilities, self.probabilities)
        if source == "design" and self.design_propensities is not None:
            return overlap.stated_propensities(self.log, self.design_propensities, source)
        return overlap.estimated_propensities(self.log)
