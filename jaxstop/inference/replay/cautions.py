"""What a reader of replay's result must be told."""

import numpy as np

from jaxstop.base.checks import listed
from jaxstop.inference.method import Answer
from jaxstop.inference.replay.scenarios import LogFit


def about_noise(fit: LogFit, noise: str) -> list[str]:
    log, means = fit.log, fit.means
    outside = np.average(np.abs(means - 0.5) > 0.5 + 1e-9, weights=log.weights)
    if noise == "bernoulli" and outside > 0.05:
        return [
            f"{outside:.0%} of the fitted chances lie outside [0, 1] and are clipped in the "
            "reruns, so the level is approximate."
        ]
    for arm, name in enumerate(log.arm_names if noise == "gaussian" else ()):
        own = log.arms == arm
        squares, weights = (log.rewards - means)[own] ** 2, log.weights[own]
        variance = np.average(squares, weights=weights) or 1
        kurtosis = np.average((squares / variance) ** 2, weights=weights)
        if kurtosis > 4 + 6 * np.sqrt(24 / weights.sum()):
            return [
                f"arm {name!r} has heavy-tailed residuals (kurtosis {kurtosis:.1f}), but the "
                'reruns are Gaussian. Consider noise="residuals".'
            ]
    return []


def about_levels(fit: LogFit, wanted: bool, confounded: np.ndarray) -> list[str]:
    if wanted and len(fit.log.batch_names) > 1 and not fit.estimator.periods.constant.any():
        return [
            "the terms hold no intercept, so replay fits no batch levels, and would credit "
            "drift to an arm."
        ]
    if confounded.any():
        return [
            f"{confounded.sum()} of {len(confounded)} contrasts cannot be told from the batches' "
            "levels, and have no interval: a term is constant within each batch, or two arms "
            "never ran together. If nothing drifts, use Replay(batch_levels=False)."
        ]
    return []


def about_reruns(retired: list[str], non_finite: bool) -> list[str]:
    found = []
    if retired:
        found.append(
            f"arm {listed(retired)} was retired by hand, but the reruns keep it open, so they "
            "are of another experiment. Use aipw."
        )
    if non_finite:
        found.append("some reruns met a non-finite value in the policy or rule, and were left out.")
    return found


def _is_unresolved(answer: Answer) -> bool:
    errors = [answer.details.get(end, 0) for end in ("lower_se", "upper_se")]
    return bool(np.isnan([answer.p_value, *errors]).any())


def _is_beyond_capped_end(answer: Answer, null: float) -> bool:
    if null < answer.lower:
        return bool(answer.details["lower_capped"])
    return bool(null > answer.upper and answer.details["upper_capped"])


def about_answers(
    answers: list[Answer], nulls: np.ndarray, joint_p_value: float | None
) -> list[str]:
    searched = [answer for answer in answers if "p_value_se" in answer.details]
    unresolved = sum(map(_is_unresolved, searched))
    capped = sum(map(_is_beyond_capped_end, answers, nulls))
    found = []
    if unresolved:
        found.append(
            f"for {unresolved} of {len(answers)} contrasts, too few reruns resemble the log to "
            "resolve an end or the test: they stop at another batch, or their rewards never vary. "
            "Such an end is put at its cap; a larger max_runs may resolve it."
        )
    if capped:
        found.append(
            f"for {capped} of {len(answers)} contrasts, the null value lies beyond an end that "
            "is held in by its cap. Rejecting it keeps the level over all stops together, but "
            "not after a stop that is rare under that value."
        )
    if joint_p_value is not None and np.isnan(joint_p_value):
        found.append(
            "the joint test is unresolved: under its null, almost no rerun stops at the "
            "observed batch."
        )
    return found
