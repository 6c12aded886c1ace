"""What is known of one log. Each part is worked out once, and only if it is asked for."""

import functools
from collections.abc import Collection

import numpy as np

from jaxstop.core.design import Design
from jaxstop.inference.aipw import overlap
from jaxstop.inference.aipw.scores import Scores, score_units, with_curved_predictions
from jaxstop.inference.checks.check import Check, least_units, not_run
from jaxstop.inference.checks.mean import check_curvature, check_drift
from jaxstop.inference.checks.propensity_fit import check_logged, check_policy
from jaxstop.inference.following.closed_arms import closed_arms
from jaxstop.inference.following.history import History, follow
from jaxstop.inference.following.propensities import design_probabilities
from jaxstop.logs.fixed_effects import LevelFit, fit_with_levels
from jaxstop.logs.log import Log


class Evidence:
    """A log, with the design that it is said to have followed."""

    def __init__(
        self, log: Log, design: Design | None = None, retired: Collection[str] = ()
    ) -> None:
        self.log, self.design, self.retired = log, design, closed_arms(design, log, retired)
        self._scores: dict[str, Scores] = {}

    @functools.cached_property
    def history(self) -> History | None:
        places = [self.log.arm_index(arm) for arm in self.retired]
        return None if self.design is None else follow(self.design, self.log, places)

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
        history, design = self.history, self.design
        return design_probabilities(design, self.log, history) if design and history else None

    @property
    def level_fit(self) -> LevelFit:
        """It is not kept, as its residuals are as long as the log and seldom needed twice."""
        return fit_with_levels(self.log, least_units(self.log))

    @functools.cached_property
    def drift(self) -> Check:
        return check_drift(self.log)

    @functools.cached_property
    def curvature(self) -> Check:
        return check_curvature(self.log, self.level_fit.residuals)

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
        log, logged = self.log, None if estimate_probabilities else self.log.probabilities
        is_designed = not estimate_probabilities and logged is None and self.policy.passed
        source = "logged" if logged is not None else "design" if is_designed else "estimated"
        if source in self._scores:
            return self._scores[source]
        if logged is not None:
            own = overlap.logged_propensities(log, logged, self.probabilities)
        elif is_designed:
            own = overlap.stated_propensities(log, np.asarray(self.design_propensities), source)
        else:
            own = overlap.estimated_propensities(log)
        scores = score_units(log, own, float(self.design.sizes.sum()) if self.design else None)
        is_at_risk = source == "estimated" and self.curvature.failed
        self._scores[source] = with_curved_predictions(scores) if is_at_risk else scores
        return self._scores[source]

    @property
    def stated_propensities(self) -> np.ndarray | None:
        """Every arm's in every row, from the log or else from the design; NaN where unknown."""
        if self.log.probabilities is None:
            return self.design_propensities
        return overlap.completed(self.log, self.log.probabilities)
