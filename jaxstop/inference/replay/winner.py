"""The winner's effect, corrected for its having won."""

from typing import Any, NamedTuple

import numpy as np

from jaxstop.base.checks import InputError
from jaxstop.inference.advice import against_replay, method_warnings
from jaxstop.inference.evidence import Evidence
from jaxstop.inference.method import Question, Unanswerable
from jaxstop.inference.replay.replay import Replay
from jaxstop.logs.rows import possible
from jaxstop.show.notice import Notice, notice


class WinnerEffect(NamedTuple):
    """The winner's mean reward less the baseline's, given that this arm won at this batch.

    The estimate is median-unbiased. Where replay cannot be used, it is NaN and the ends are
    infinite, and ``notices`` says why.
    """

    arm: str
    baseline: str
    estimate: float
    lower: float
    upper: float
    notices: tuple[Notice, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        return dict(zip(self._fields[:-1], self, strict=False))


@notice()
def winner_uncorrected(arm: str, reason: str) -> str:
    return (
        f"the effect of {arm!r} could not be corrected for its having won, because {reason}. Its "
        "plain estimate tends to be too favourable."
    )


def effect_question(
    evidence: Evidence, arm: int, baseline: int, level: float, seed: int
) -> Question:
    """About the effect of ``arm`` at the log's average context."""
    log = evidence.log
    weights = np.zeros((1, *log.shape))
    weights[0, [arm, baseline]] = np.outer([1, -1], log.weights @ log.contexts / log.rows)
    return Question(evidence, weights, np.zeros(1), 1 - level, seed=seed)


def winner_effect(
    evidence: Evidence, baseline: int = 0, level: float = 0.95, seed: int = 0
) -> WinnerEffect | None:
    """By replay, after the hybrid method of Andrews, Kitagawa and McCloskey (2024).

    A winner that is itself the baseline is compared with the first other arm: to choose the
    runner-up would be to select once more. A log that goes on is taken as it stood at its stop.
    """
    history = evidence.history
    if history is None or history.winner is None:
        return None
    winner = evidence.log.arm_index(history.winner)
    other = baseline if baseline != winner else int(winner == 0)
    names = history.winner, evidence.log.arm_names[other]
    if history.overrun:
        evidence = Evidence(evidence.log.first(history.stop_batch or 0), evidence.design)
    method, question = Replay(), effect_question(evidence, winner, other, level, seed)
    try:
        evidence.log.check_arms_can_be_fitted()
        if reason := against_replay(question):
            raise InputError(reason)
        answers = method.answer(question)
    except InputError as error:
        why = error.cause if isinstance(error, Unanswerable) else str(error)
        return WinnerEffect(*names, np.nan, -np.inf, np.inf, (winner_uncorrected(names[0], why),))
    notices = (*answers.notices, *method_warnings(question, method, answers, [" − ".join(names)]))
    estimate, lower, upper = possible(evidence.log, answers.contrasts[0][:3]).tolist()
    return WinnerEffect(*names, estimate, lower, upper, notices)
