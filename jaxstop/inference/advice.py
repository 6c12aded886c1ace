"""Which method fits a log, and what a method that does not fit must warn of."""

from collections.abc import Sequence

import numpy as np

from jaxstop.base.checks import listed
from jaxstop.base.component import is_built_in
from jaxstop.core.design import Design
from jaxstop.core.estimator import Estimator, name_of, traits_of
from jaxstop.core.policies import UniformPolicy, options_of
from jaxstop.core.rules.base import flat_rules
from jaxstop.core.rules.predetermined import PlannedRule
from jaxstop.inference.aipw.aipw import AIPW
from jaxstop.inference.aipw.overlap import CLEAR_MISMATCH, arms_against_logged
from jaxstop.inference.aipw.scores import Scores
from jaxstop.inference.checks.uneven_noise import understated
from jaxstop.inference.evidence import Evidence
from jaxstop.inference.method import EVEN_NOISE, Answers, Question, describe_overrun
from jaxstop.inference.replay.replay import is_affordable
from jaxstop.logs.log import Log
from jaxstop.show.notice import Notice, notice

_ENOUGH_EVENTS = 20
"""With so many of the rarer outcome in each arm, a rate's normal interval is close to exact."""


def default_method(question: Question) -> tuple[str, str]:
    """The name of the method that fits the log and the question, and why."""
    evidence, design = question.evidence, question.evidence.design
    if not _misfit(evidence) and design and _is_ordinary_trial(design, evidence.log):
        if evidence.drift.failed:
            return "aipw", evidence.drift.clause
        return "wald", "neither the assignments nor the stop depended on the rewards"
    if against := against_replay(question):
        return "aipw", against
    return "replay", "the experiment ended as its design says, and the log agrees with the design"


def _is_ordinary_trial(design: Design, log: Log) -> bool:
    """Whether reruns would only find the normal distribution again."""
    policy, rules = design.policy, flat_rules(design.stop)
    adapts = type(policy) is not UniformPolicy or options_of(policy).drop_below is not None
    planned = all(isinstance(rule, PlannedRule) and is_built_in(type(rule)) for rule in rules)
    if adapts or not planned:
        return False
    ones = np.bincount(log.arms, log.weights * log.rewards)
    return not log.is_binary or np.minimum(ones, log.totals.counts - ones).min() >= _ENOUGH_EVENTS


def against_replay(question: Question) -> str | None:
    """Why replay should not be chosen, if there is a reason."""
    evidence, contrasts = question.evidence, len(question.weights) + (question.joint is not None)
    if misfit := _misfit(evidence):
        return misfit
    if evidence.design and not is_affordable(evidence.design, evidence.log, contrasts):
        return "replay would take more than about a minute on a log of this size"
    if not evidence.log.is_binary and understated(evidence.log, question.weights).any():
        return "the noise changes with the context"
    return None


def _misfit(evidence: Evidence) -> str | None:
    log, history = evidence.log, evidence.history
    if history is None:
        return "no design was given"
    if history.overrun:
        return describe_overrun(history)
    is_pending = log.with_early_outcomes or len(history.fired) > len(log.batch_names)
    running = "the experiment is still running, and these intervals are safe to peek at"
    misfits = {
        f"arm {listed(evidence.retired_by_hand)} was retired": evidence.retired_by_hand,
        evidence.policy.clause: evidence.policy.failed,
        running: history.stop_batch is None,
        "some outcomes are still pending": is_pending,
        "the rows are running totals whose earlier outcomes change": log.looks is not None,
        "people have several rows": log.units is not None,
        f"the rewards of arm {listed(log.unvarying_arms)} never vary": log.unvarying_arms,
        **{check.clause: check.failed for check in (evidence.probabilities, evidence.curvature)},
    }
    return next((misfit for misfit, holds in misfits.items() if holds), None)


@notice()
def arms_against_design(finding: str, source: str) -> str:
    return f"{finding}. So the effects and aipw use {source} probabilities."


def probability_warnings(evidence: Evidence, scores: Scores) -> list[Notice]:
    """For whatever rests on ``scores``, if the arms contradict their stated probabilities."""
    source = scores.propensities.source
    if source == "logged" and evidence.probabilities.failed:
        check = evidence.probabilities
        return [arms_against_logged(check.clause, check.p_value < CLEAR_MISMATCH)]
    if source != "design" and evidence.policy.failed and not evidence.retired_by_hand:
        return [arms_against_design(evidence.policy.clause, source)]
    return []


@notice()
def noise_unknown(arms: Sequence[str]) -> str:
    return (
        f"the rewards of arm {listed(arms)} never vary around their fit, so its noise is unknown: "
        "intervals that need it are unbounded, and rules that need it do not fire."
    )


@notice()
def uneven_noise(method: str, contrasts: Sequence[str]) -> str:
    return (
        f"the noise changes with the context, so {method}'s interval is too narrow for "
        f"{listed(contrasts)}. Compare Wald's robust errors, or use aipw."
    )


@notice()
def method_undermined(method: str, finding: str) -> str:
    return f"{finding}. {method} does not allow for that, so its intervals may be wrong. Use aipw."


@notice()
def unsafe_to_peek(method: str) -> str:
    return (
        f"the experiment is still running, and {method} is not safe to peek at: over many looks "
        "it finds effects that are not there. Use aipw until the stop."
    )


def method_warnings(
    question: Question, method: Estimator, answers: Answers, labels: list[str]
) -> list[Notice]:
    """What the log shows that ``method`` takes to be otherwise."""
    log, evidence = question.log, question.evidence
    name, traits = name_of(method), traits_of(method)
    if isinstance(method, AIPW):
        return probability_warnings(evidence, evidence.scores(method.estimate_probabilities))
    notices = [noise_unknown(log.unvarying_arms)] if log.unvarying_arms else []
    if EVEN_NOISE in answers.noise and (narrow := understated(log, question.weights)).any():
        notices.append(uneven_noise(name, [labels[at] for at in np.flatnonzero(narrow)]))
    checks = (getattr(evidence, which) for which in traits.undermined_by)
    notices += [method_undermined(name, check.clause) for check in checks if check.failed]
    if traits.needs_design and evidence.history and evidence.history.stop_batch is None:
        notices.append(unsafe_to_peek(name))
    return notices
