"""What an analysis warns of, whichever method gives its contrasts."""

from collections.abc import Sequence

import numpy as np

from jaxstop.data.log import Log
from jaxstop.data.pending import pending_notices
from jaxstop.engine.history import History
from jaxstop.files.agreement import design_notices
from jaxstop.inference.advice import probability_warnings
from jaxstop.inference.aipw.effects import AverageEffect
from jaxstop.inference.aipw.scores import Scores
from jaxstop.inference.checks import skew
from jaxstop.inference.evidence import Evidence
from jaxstop.inference.method import describe_overrun
from jaxstop.notices import analysing
from jaxstop.notices.notice import Notice
from jaxstop.parts.design import Design
from jaxstop.parts.policies import UniformPolicy
from jaxstop.parts.rules.base import flat_rules, names_winner
from jaxstop.parts.rules.trials import Superiority
from jaxstop.parts.scales import horizon_warnings, scale_warnings


def about_log(log: Log, design: Design | None, history: History | None) -> list[Notice]:
    """How the log was read, what it awaits, and where it departs from its design."""
    notices = [*log.reading_warnings, *pending_notices(log), *design_notices(log, design)]
    if history and history.overrun:
        notices.append(analysing.ran_past_the_stop(describe_overrun(log, history)))
    if design and history and log.looks is not None:
        naming = {type(rule) for rule in flat_rules(design.stop) if names_winner(rule)}
        if Superiority in naming:
            notices.append(analysing.boundary_raised())
        if history.winner and naming != {Superiority}:
            notices.append(analysing.rule_met_late_outcomes())
    if design and history and history.stop_reason == "horizon":
        notices += horizon_warnings(design)
    if design and history and log.rows:
        moments, fit = np.asarray(log.totals.gram).sum(0) / log.rows, history.state.fit
        notices += scale_warnings(
            design, np.sqrt(log.noise_variances), moments, fit.coefficients[None]
        )
    return notices


def about_effects(
    evidence: Evidence, scores: Scores, effects: Sequence[AverageEffect], method: str
) -> list[Notice]:
    notices = [obstacle.message for obstacle in scores.propensities.obstacles]
    notices += filter(None, (effect.shortfall() for effect in effects))
    notices += probability_warnings(evidence, scores)
    if evidence.drift.failed and method != "wald":
        notices.append(analysing.rewards_drift(evidence.drift.clause))
    return notices


def about_tails(evidence: Evidence, sign: int) -> list[Notice]:
    log, design, history = evidence.log, evidence.design, evidence.history
    skews = skew.skewness(log)
    notices = skew.check_tails(log, skews, sign)
    if design and history and history.winner and not isinstance(design.policy, UniformPolicy):
        # The policy acts on the first batch already. A design from a pilot allows for its skew.
        planned = 2 * abs(getattr(getattr(design.problem, "noise", None), "skewness", 0))
        unplanned = np.abs(skews) * (np.abs(skews) > planned)
        if skew.is_too_skewed(unplanned, log.batch_sizes[0] / len(skews)).any():
            notices.append(analysing.risk_not_borne_out(unplanned.max()))
    return notices
