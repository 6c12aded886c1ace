"""Which method fits a log, and what a method that does not fit must warn of."""

import numpy as np

from jaxstop.base.checks import listed
from jaxstop.base.component import is_built_in
from jaxstop.data.log import Log
from jaxstop.inference.aipw.aipw import AIPW
from jaxstop.inference.aipw.scores import Scores
from jaxstop.inference.evidence import Evidence
from jaxstop.inference.method import EVEN_NOISE, Answers, Method, Question, describe_overrun
from jaxstop.inference.replay.replay import is_affordable
from jaxstop.inference.uneven_noise import understated
from jaxstop.notices import inferring
from jaxstop.notices.notice import Notice
from jaxstop.parts.design import Design
from jaxstop.parts.policies import UniformPolicy, options_of
from jaxstop.parts.rules.base import flat_rules
from jaxstop.parts.rules.predetermined import PlannedRule

_ENOUGH_EVENTS = 20
"""With so many of the rarer outcome in each arm, a rate's normal interval is close to exact."""


def default_method(evidence: Evidence, contrasts: int | None = None) -> tuple[str, str]:
    """The name of the method that fits the log, and why. By default, for all the differences."""
    (arms, terms), design = evidence.log.shape, evidence.design
    if not _misfit(evidence) and design and _is_ordinary_trial(design, evidence.log):
        if evidence.drift.failed:
            return "aipw", evidence.drift.clause
        return "wald", "neither the assignments nor the stop depended on the rewards"
    if against := against_replay(evidence, (arms - 1) * terms if contrasts is None else contrasts):
        return "aipw", against
    return "replay", "the experiment ended as its design says, and the log agrees with the design"


def _is_ordinary_trial(design: Design, log: Log) -> bool:
    """Whether reruns would only find the normal distribution again."""
    policy, rules = design.policy, flat_rules(design.stop)
    adapts = type(policy) is not UniformPolicy or options_of(policy).drop_below is not None
    if adapts or not all(
        isinstance(rule, PlannedRule) and is_built_in(type(rule)) for rule in rules
    ):
        return False
    ones = np.bincount(log.arms, log.weights * log.rewards)
    return not log.is_binary or np.minimum(ones, log.totals.counts - ones).min() >= _ENOUGH_EVENTS


def against_replay(evidence: Evidence, contrasts: int) -> str | None:
    """Why replay should not be chosen for so many contrasts, if there is a reason."""
    if misfit := _misfit(evidence):
        return misfit
    if evidence.design and not is_affordable(evidence.design, evidence.log, contrasts):
        return "replay would take more than about a minute on a log of this size"
    return None


def _misfit(evidence: Evidence) -> str | None:
    log, history = evidence.log, evidence.history
    if history is None:
        return "no design was given"
    if history.overrun:
        return describe_overrun(log, history)
    if evidence.retired_by_hand:
        return f"arm {listed(evidence.retired_by_hand)} was retired"
    if evidence.policy.failed:
        return evidence.policy.clause
    if history.stop_batch is None:
        return "the experiment is still running, and these intervals are safe to peek at"
    if log.with_early_outcomes or len(history.fired) > len(log.batch_names):
        return "some outcomes are still pending"
    if log.looks is not None:
        return "the rows are running totals whose earlier outcomes change"
    if log.units is not None:
        return "people have several rows"
    if log.unvarying_arms:
        return f"the rewards of arm {listed(log.unvarying_arms)} never vary"
    checks = (evidence.probabilities, evidence.curvature)
    return next((check.clause for check in checks if check.failed), None)


def probability_warnings(evidence: Evidence, scores: Scores) -> list[Notice]:
    """For whatever rests on ``scores``, if the arms contradict their stated probabilities."""
    source = scores.propensities.source
    if source == "logged" and evidence.probabilities.failed:
        return [inferring.arms_against_logged(evidence.probabilities.clause)]
    if source != "design" and evidence.policy.failed and not evidence.retired_by_hand:
        return [inferring.arms_against_design(evidence.policy.clause, source)]
    return []


def method_warnings(
    question: Question, method: Method, answers: Answers, labels: list[str]
) -> list[Notice]:
    """What the log shows that ``method`` takes to be otherwise."""
    log, evidence, name = question.log, question.known, method.name
    notices = []
    if log.unvarying_arms and not isinstance(method, AIPW):
        notices.append(inferring.noise_unknown(log.unvarying_arms))
    if EVEN_NOISE in answers.noise and (narrow := understated(log, question.weights)).any():
        notices.append(inferring.uneven_noise(name, [labels[at] for at in np.flatnonzero(narrow)]))
    if log.units is not None and not method.honours_units:
        notices.append(inferring.people_ignored(name))
    for check in (getattr(evidence, which) for which in method.undermined_by):
        if check.failed:
            notices.append(inferring.method_undermined(name, check.clause))
    if method.needs_design and question.history and question.history.stop_batch is None:
        notices.append(inferring.unsafe_to_peek(name))
    if isinstance(method, AIPW):
        notices += probability_warnings(evidence, evidence.scores(method.estimate_probabilities))
    return notices
