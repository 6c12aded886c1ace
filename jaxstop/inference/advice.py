"""Which method fits a log, and what a method that does not fit must warn of."""

import numpy as np

from jaxstop.base.checks import listed
from jaxstop.data.pending import partial_batches
from jaxstop.inference.aipw.scores import Scores
from jaxstop.inference.evidence import Evidence
from jaxstop.inference.method import EVEN_NOISE, Answers, Method, Question, describe_overrun
from jaxstop.inference.uneven_noise import understated


def default_method(evidence: Evidence) -> tuple[str, str]:
    """The name of the method that fits the log, and why."""
    if against := _against_replay(evidence):
        return "aipw", against
    return "replay", "the experiment ended as its design says, and the log agrees with the design"


def _against_replay(evidence: Evidence) -> str | None:
    log, history = evidence.log, evidence.history
    if history is None:
        return "no design was given"
    if history.overrun:
        return describe_overrun(log, history)
    if evidence.retired:
        return f"arm {listed(evidence.retired)} was retired"
    if evidence.policy.failed:
        return evidence.policy.clause
    if history.stop_batch is None:
        return "the experiment is still running, and these intervals are safe to peek at"
    if partial_batches(log) or len(history.fired) > len(log.batch_names):
        return "some outcomes are still pending"
    if log.units is not None:
        return "people have several rows"
    if log.unvarying_arms:
        return f"the rewards of arm {listed(log.unvarying_arms)} never vary"
    checks = (evidence.probabilities, evidence.curvature)
    return next((check.clause for check in checks if check.failed), None)


def probability_warnings(evidence: Evidence, scores: Scores) -> list[str]:
    """For whatever rests on ``scores``, if the arms contradict their stated probabilities."""
    source = scores.chances.source
    if source == "logged" and evidence.probabilities.failed:
        return [
            f"{evidence.probabilities.clause}. Rows may have been lost, or the probabilities may "
            "be wrong, and either can bias the effects and aipw. Find the cause, or have the "
            "probabilities estimated (--estimate-probabilities)."
        ]
    if source != "design" and evidence.policy.failed and not evidence.retired:
        return [f"{evidence.policy.clause}. So the effects and aipw use {source} probabilities."]
    return []


def method_warnings(
    question: Question, method: Method, answers: Answers, labels: list[str]
) -> list[str]:
    """What the log shows that ``method`` takes to be otherwise."""
    log, evidence, name = question.log, question.known, method.name
    found = []
    if log.unvarying_arms and name != "aipw":
        found.append(
            f"the rewards of arm {listed(log.unvarying_arms)} never vary around their fit, so its "
            "noise is unknown: intervals that need it are unbounded, and rules that need it do "
            "not fire."
        )
    if EVEN_NOISE in answers.noise and (narrow := understated(log, question.weights)).any():
        found.append(
            f"the noise changes with the context, so {name}'s interval is too narrow for "
            f"{listed(labels[index] for index in np.flatnonzero(narrow))}. Compare Wald's robust "
            "errors, or use aipw."
        )
    if log.units is not None and not method.honours_units:
        found.append(
            f"{name} cannot honour --unit: it takes every row for another person, so its "
            "intervals may be far too narrow. Use aipw or wald."
        )
    for check in (getattr(evidence, which) for which in method.undermined_by):
        if check.failed:
            found.append(
                f"{check.clause}. {name} does not allow for that, so its intervals may be wrong. "
                "Use aipw."
            )
    if method.needs_design and question.history and question.history.stop_batch is None:
        found.append(
            f"the experiment is still running, and {name} is not safe to peek at: over many looks "
            "it finds effects that are not there. Use aipw until the stop."
        )
    if name == "aipw":
        estimated = answers.diagnostics["probabilities"] == "estimated"
        found += probability_warnings(evidence, evidence.scores(estimated))
    return found
