"""What a reader of replay's result must be told."""

import numpy as np

from jaxstop.inference.method import Answer
from jaxstop.inference.replay.scenarios import LogFit
from jaxstop.notices import inferring
from jaxstop.notices.notice import Notice


def about_noise(fit: LogFit, noise: str) -> list[Notice]:
    log, means = fit.log, fit.means
    outside = np.average(np.abs(means - 0.5) > 0.5 + 1e-9, weights=log.weights)
    if noise == "bernoulli" and outside > 0.05:
        return [inferring.rates_clipped(float(outside))]
    for arm, name in enumerate(log.arm_names if noise == "gaussian" else ()):
        rows = log.arms == arm
        squares, weights = (log.rewards - means)[rows] ** 2, log.weights[rows]
        variance = np.average(squares, weights=weights) or 1
        kurtosis = np.average((squares / variance) ** 2, weights=weights)
        if kurtosis > 4 + 6 * np.sqrt(24 / weights.sum()):
            return [inferring.gaussian_reruns(name, float(kurtosis))]
    return []


def about_levels(fit: LogFit, wanted: bool, confounded: np.ndarray) -> list[Notice]:
    if wanted and len(fit.log.batch_names) > 1 and not fit.statistic.periods.constant.any():
        return [inferring.no_fixed_effects()]
    if confounded.any():
        return [inferring.confounded_with_batches(int(confounded.sum()), len(confounded))]
    return []


def about_reruns(retired: list[str], non_finite: bool) -> list[Notice]:
    notices = [inferring.retired_in_reruns(retired)] if retired else []
    return notices + [inferring.non_finite_reruns()] * non_finite


def _is_unresolved(answer: Answer) -> bool:
    errors = [answer.details.get(end, 0) for end in ("lower_se", "upper_se")]
    return bool(np.isnan([answer.p_value, *errors]).any())


def _is_beyond_capped_end(answer: Answer, null: float) -> bool:
    if null < answer.lower:
        return bool(answer.details["lower_capped"])
    return bool(null > answer.upper and answer.details["upper_capped"])


def about_answers(
    answers: list[Answer], nulls: np.ndarray, joint_p_value: float | None
) -> list[Notice]:
    searched = [answer for answer in answers if "p_value_se" in answer.details]
    unresolved = sum(map(_is_unresolved, searched))
    capped = sum(map(_is_beyond_capped_end, answers, nulls))
    notices = []
    if unresolved:
        notices.append(inferring.too_few_reruns(unresolved, len(answers)))
    if capped:
        notices.append(inferring.null_beyond_cap(capped, len(answers)))
    if joint_p_value is not None and np.isnan(joint_p_value):
        notices.append(inferring.joint_unresolved())
    return notices
