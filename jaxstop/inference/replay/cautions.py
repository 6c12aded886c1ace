"""Where replay's reruns would not be like the log, and what a reader of its result must be told."""

import numpy as np

from jaxstop.inference.method import Answer, Question, Unanswerable, no_interval
from jaxstop.inference.replay.scenarios import LogFit
from jaxstop.show.notice import Notice, notice


def has_heavy_tails(fit: LogFit) -> bool:
    log, residuals = fit.log, fit.log.rewards - fit.means
    for arm in range(log.shape[0]):
        squares, weights = residuals[log.arms == arm] ** 2, log.weights[log.arms == arm]
        variance = np.average(squares, weights=weights) or 1
        kurtosis = np.average((squares / variance) ** 2, weights=weights)
        if kurtosis > 4 + 6 * np.sqrt(24 / weights.sum()):
            return True
    return False


def check_reruns_are_alike(question: Question, fit: LogFit, wants_levels: bool) -> None:
    outside = np.average(np.abs(fit.means - 0.5) > 0.5 + 1e-9, weights=fit.log.weights)
    if fit.statistic.binary and outside > 0.05:
        raise Unanswerable(
            f"{outside:.0%} of the fitted chances lie outside [0, 1], where replay cannot rerun "
            "them. Use aipw."
        )
    if wants_levels and not fit.statistic.periods.constant.any() and question.evidence.drift.failed:
        raise Unanswerable(
            "the rewards drift, and without an intercept replay can fit no batch levels. Use aipw."
        )


@notice()
def too_few_reruns(unresolved: int, contrasts: int) -> str:
    return (
        f"for {unresolved} of {contrasts} contrasts, too few reruns resemble the log to resolve "
        "an end or the test: they stop at another batch, or their rewards never vary. Such an end "
        "is put at its cap; a larger max_runs may resolve it."
    )


@notice()
def null_beyond_cap(capped: int, contrasts: int) -> str:
    return (
        f"{capped} of {contrasts} intervals exclude the null value only because an end is held in "
        "by its cap. That rejection keeps its level over all experiments, but not among those "
        "that stop at this batch."
    )


@notice()
def joint_unresolved() -> str:
    return (
        "the joint test is unresolved: under its null, almost no rerun stops at the observed batch."
    )


def _is_unresolved(answer: Answer) -> bool:
    errors = [answer.details.get(end, 0) for end in ("lower_se", "upper_se")]
    return bool(np.isnan([answer.p_value, *errors]).any())


def _is_beyond_capped_end(answer: Answer, null: float) -> bool:
    if null < answer.lower:
        return bool(answer.details["lower_capped"])
    return bool(null > answer.upper and answer.details["upper_capped"])


def about_answers(
    answers: list[Answer], nulls: np.ndarray, joint_p_value: float | None
) -> tuple[Notice, ...]:
    searched, notices = [answer for answer in answers if "p_value_se" in answer.details], []
    if confounded := len(answers) - len(searched):
        why = (
            f"{confounded} of {len(answers)} contrasts cannot be told from the batches' levels, "
            "and have no interval: a term is constant within each batch, or two arms never ran "
            "together. If nothing drifts, use Replay(batch_levels=False)"
        )
        notices.append(no_interval(why))
    if unresolved := sum(map(_is_unresolved, searched)):
        notices.append(too_few_reruns(unresolved, len(answers)))
    if capped := sum(map(_is_beyond_capped_end, answers, nulls)):
        notices.append(null_beyond_cap(capped, len(answers)))
    if joint_p_value is not None and np.isnan(joint_p_value):
        notices.append(joint_unresolved())
    return tuple(notices)
