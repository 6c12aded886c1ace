"""What a reader of replay's result must be told."""

import numpy as np

from jaxstop.inference.method import Answer, no_interval
from jaxstop.show.notice import Notice, notice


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
    return "the joint test is unresolved: under its null, almost no rerun stops as the log did."


def _is_unresolved(answer: Answer) -> bool:
    errors = [answer.details.get(end, 0) for end in ("lower_se", "upper_se")]
    return bool(np.isnan([answer.p_value, *errors]).any())


def _is_beyond_capped_end(answer: Answer, null: float) -> bool:
    if null < answer.lower:
        return bool(answer.details["lower_capped"])
    return bool(null > answer.upper and answer.details["upper_capped"])


def about_answers(answers: list[Answer], nulls: np.ndarray, joint_p: float | None) -> list[Notice]:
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
    if joint_p is not None and np.isnan(joint_p):
        notices.append(joint_unresolved())
    return notices
