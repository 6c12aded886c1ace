"""What an analysis warns of, whichever method gives its contrasts."""

from collections.abc import Collection, Sequence

import numpy as np

from jaxstop.app.files.agreement import design_notices
from jaxstop.base.checks import InputError
from jaxstop.core.design import Design
from jaxstop.core.policies import UniformPolicy
from jaxstop.core.rules.base import flat_rules, names_winner
from jaxstop.core.rules.trials import Superiority
from jaxstop.core.scales import horizon_warnings, scale_warnings
from jaxstop.inference.advice import probability_warnings
from jaxstop.inference.aipw.effects import AverageEffect, Effect
from jaxstop.inference.aipw.scores import Scores
from jaxstop.inference.checks import skew
from jaxstop.inference.evidence import Evidence
from jaxstop.inference.following.history import History
from jaxstop.inference.method import describe_overrun
from jaxstop.logs.log import Log
from jaxstop.logs.pending import pending_notices
from jaxstop.show.notice import Notice, notice
from jaxstop.show.phrases import setting

_AGAINST_THE_LEVEL = {
    *("context_forgotten", "rewards_too_skewed", "one_row_dominates", "uneven_losses"),
    *("arms_against_design", "arms_against_logged", "uneven_shares", "ridge_off_scale"),
    "winner_needs_the_intervals",
}


def casts_doubt(notices: Sequence[Notice]) -> bool:
    """Whether one of them puts the level of a rule or an interval in doubt."""
    return any(notice.code in _AGAINST_THE_LEVEL for notice in notices)


def margin_of(design: Design | None) -> float:
    """By how much an arm may be worse than the control and still win."""
    rules = flat_rules(design.stop) if design else []
    return max((float(r.margin or 0) for r in rules if isinstance(r, Superiority)), default=0.0)


def rivals_of(
    arm: str, effects: Sequence[Effect], closed: Collection[str], sign: int, margin: float = 0
) -> list[str]:
    """The open arms that the intervals, which hold together, allow to lead it by ``margin``."""
    ends = {effect.arm: sorted([sign * effect.lower, sign * effect.upper]) for effect in effects}
    ends[effects[0].baseline] = [0, 0]
    others = (name for name in ends if name != arm and name not in closed)
    return [name for name in others if not ends[name][1] < ends[arm][0] + margin]


def check_plan_can_count(design: Design, log: Log) -> None:
    """A plan ends at a number of people if there are any, so they must be more than a guess."""
    guesses = [note for note in log.notes if note.code == "rows_taken_for_people"]
    if guesses and Superiority in _naming_rules(design):
        raise InputError(
            "each row of totals may be one person, and the plan would then count people. If so, "
            f"name a column that tells them apart ({setting('unit')}). If not, give "
            f"{setting('as_is', guesses[0].values['count'])}."
        )


def about_log(log: Log, design: Design | None, history: History | None) -> list[Notice]:
    """How the log was read, what it awaits, and where it departs from its design."""
    notices = [*log.reading_warnings, *pending_notices(log), *design_notices(log, design)]
    if design is None or history is None:
        return notices
    if history.overrun:
        notices.append(ran_past_the_stop(describe_overrun(history)))
    if log.looks is not None and Superiority in _naming_rules(design):
        notices.append(boundary_raised())
    if history.stop_reason == "horizon":
        notices += horizon_warnings(design)
    moments, fit = np.asarray(log.totals.gram).sum(0) / log.rows, history.state.fit
    notices += scale_warnings(design, np.sqrt(log.noise_variances), moments, fit.coefficients[None])
    return notices


def about_effects(
    evidence: Evidence, scores: Scores, effects: Sequence[AverageEffect], method: str
) -> list[Notice]:
    notices = [obstacle.message for obstacle in scores.propensities.obstacles]
    notices += filter(None, (effect.shortfall() for effect in effects))
    notices += probability_warnings(evidence, scores)
    if evidence.drift.failed and method != "wald":
        notices.append(rewards_drift(evidence.drift.clause))
    return notices


def _naming_rules(design: Design) -> set[type]:
    return {type(rule) for rule in flat_rules(design.stop) if names_winner(rule)}


def about_winner(evidence: Evidence, skews: np.ndarray) -> list[Notice]:
    """What in the log makes the design's rule name false winners more often than it says."""
    log, design, history = evidence.log, evidence.design, evidence.history
    if not (design and history and history.winner):
        return []
    causes = []
    if log.looks is not None and _naming_rules(design) != {Superiority}:
        causes.append("outcomes that change later")
    adapts = not isinstance(design.policy, UniformPolicy)
    if adapts and evidence.drift.failed and not design.model.batch_levels:
        causes.append("drift, in a model without batch_levels")
    # The policy acts on the first batch already. A design from a pilot allows for its skew.
    planned = 2 * abs(getattr(getattr(design.problem, "noise", None), "skewness", 0))
    unplanned = np.abs(skews) * (np.abs(skews) > planned)
    if adapts and skew.is_too_skewed(unplanned, log.batch_sizes[0] / len(skews)).any():
        causes.append(f"a skewness of {unplanned.max():.3g}, in a design without a pilot's rewards")
    return [winner_needs_the_intervals(cause) for cause in causes]


@notice()
def winner_needs_the_intervals(cause: str) -> str:
    return (
        f"the rule names more false winners than planned under {cause}. So its winner is named "
        "only if the effects' intervals bear it out."
    )


@notice()
def ran_past_the_stop(description: str) -> str:
    return f"{description}."


@notice()
def rewards_drift(finding: str) -> str:
    return (
        f"{finding}. The effects allow for that. Wald's intervals, each arm's own fit and, without "
        "batch_levels, a design's policy and rule credit it to the arms."
    )


@notice()
def boundary_raised() -> str:
    return (
        "outcomes change after they are first counted, so early looks know less than planned. The "
        "boundary was raised to keep the plan's risk of a false winner, at some cost in power."
    )
