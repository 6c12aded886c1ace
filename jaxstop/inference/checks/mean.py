"""Whether the mean reward is what the linear model takes it for: steady, and straight.

Each test takes the larger of two variances. The rows' own squares miss a rare outcome that has
not occurred, and the arm's variance misses uneven noise and people with many rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxstop.base.checks import listed
from jaxstop.data.log import Log
from jaxstop.inference.checks.check import ALARM, Check, judged, not_run
from jaxstop.inference.rows import SMALL_BATCH, blocks, periods, sums_by, varying_terms
from jaxstop.numerics.regression import generalised_inverse

_MOST_PERIODS = 100
_MOST_MULTIPLIED = 6
"""The products of only this many terms are tried, since their number grows as its square."""


class LevelFit(NamedTuple):
    """Least squares with a level for each period beside β."""

    coefficients: np.ndarray  # (K, d), at the average level
    residuals: np.ndarray


def _period_of_rows(log: Log) -> np.ndarray:
    return np.asarray(periods(log, max(SMALL_BATCH, log.rows / _MOST_PERIODS))[log.batches])


def fit_with_levels(log: Log) -> LevelFit:
    period, (arms, terms) = _period_of_rows(log), log.shape
    units = np.bincount(period, log.weights)
    cells = sums_by(log, log.arms * len(units) + period, log.contexts, arms * len(units))
    cells = cells.reshape(arms, len(units), terms)
    solved = cells @ log.inverse_grams
    shares = np.sqrt(np.outer(units, units))
    information = (np.diag(units) - np.einsum("kpi,kqi->pq", solved, cells)) / shares
    values, axes = np.linalg.eigh(information)
    # A level that the arms' own coefficients can mimic is left at 0.
    inverse = (axes / np.where(values > 1e-6, values, np.inf)) @ axes.T / shares
    levels = inverse @ sums_by(log, period, log.residuals)
    levels -= units @ levels / log.rows
    shift = np.einsum("kpi,p->ki", solved, levels)
    restored = np.einsum("nd,nd->n", log.contexts, shift[log.arms])
    return LevelFit(log.coefficients - shift, log.residuals + restored - levels[period])


def _seen_variances(log: Log, groups: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """For each group, the variance of its sum of ``terms``, from its people's own sums."""
    if log.units is None:
        return sums_by(log, groups, terms**2)
    people = int(log.units.max()) + 1
    pairs, places = np.unique(groups * people + log.units, return_inverse=True)
    return np.bincount(pairs // people, sums_by(log, places, terms) ** 2)


def check_drift(log: Log) -> Check:
    """Whether the residuals differ between periods, or follow a trend."""
    if log.looks is not None:
        return not_run("drift", "Drift was not checked: these running totals do not show it.")
    period = _period_of_rows(log)
    if not period.any() or not log.residuals.any():
        return not_run("drift", "Drift was not checked: that takes more batches, and some noise.")
    residuals = log.residuals - log.weights @ log.residuals / log.rows
    noise = log.noise_variances[log.arms]

    def chi_square(groups: np.ndarray, pattern: np.ndarray) -> float:
        expected = sums_by(log, groups, noise * pattern**2)
        variances = np.maximum(expected, _seen_variances(log, groups, residuals * pattern))
        sums = sums_by(log, groups, residuals * pattern)
        return float((sums**2 / np.where(variances > 0, variances, np.inf)).sum())

    time = period - log.weights @ period / log.rows
    any_change = special.chdtrc(period[-1], chi_square(period, np.ones(len(period))))
    trend = special.chdtrc(1, chi_square(np.zeros_like(period), time))
    return judged(
        "drift",
        2 * min(any_change, trend),
        "No drift was found in the level of the rewards.",
        "The rewards drift: their level changes between batches.",
    )


def _squares(terms: np.ndarray) -> np.ndarray:
    return terms**2


def _products(terms: np.ndarray) -> np.ndarray:
    first, second = np.triu_indices(min(terms.shape[1], _MOST_MULTIPLIED), 1)
    return np.asarray(terms[:, first] * terms[:, second])


def _bend_p_value(
    log: Log, arm: int, terms: np.ndarray, bend: Callable[[np.ndarray], np.ndarray], fit: LevelFit
) -> float | None:
    """The score test for adding ``bend(terms)`` to the arm's fit; None if that adds nothing."""
    in_arm = log.arms == arm
    parts, units = blocks(in_arm), log.weights[in_arm].sum()
    overlap = sum(log.contexts[rows].T * log.weights[rows] @ bend(terms[rows]) for rows in parts)
    explained = log.inverse_grams[arm] @ overlap
    count = explained.shape[1]
    total, (gram, seen) = np.zeros(count), np.zeros((2, count, count))
    people = np.zeros((0 if log.units is None else log.units.max() + 1, count))
    for rows in parts:
        new, weights = bend(terms[rows]) - log.contexts[rows] @ explained, log.weights[rows]
        scores = new * fit.residuals[rows, None]
        total += weights @ scores
        gram += new.T * weights @ new
        if log.units is None:
            seen += scores.T * weights @ scores
        else:
            np.add.at(people, log.units[rows], weights[:, None] * scores)
    seen += people.T @ people
    adds = np.diag(gram) > 1e-8 * units
    if not adds.any() or not log.totals.squares[arm]:
        return None
    expected = gram * np.average(fit.residuals[in_arm] ** 2, weights=log.weights[in_arm])
    inverses, ranks = generalised_inverse(np.array([expected, seen])[:, adds][:, :, adds])
    return float(special.chdtrc(ranks[0], max((inverses @ total[adds] @ total[adds]).min(), 0)))


def check_curvature(log: Log, fit: LevelFit) -> Check:
    """Levels are taken out first: under an adaptive policy, drift can pass for curvature."""
    terms = varying_terms(log)
    tests = [
        (p_value, name)
        for arm, name in enumerate(log.arm_names)
        for bend in (_squares, _products)
        if (p_value := _bend_p_value(log, arm, terms, bend, fit)) is not None
    ]
    if not tests:
        return not_run("curvature", "Curvature was not checked: these terms leave none to find.")
    curved = dict.fromkeys(name for p_value, name in tests if p_value * len(tests) < ALARM)
    return judged(
        "curvature",
        min(tests)[0] * len(tests),
        "No curvature was found in the arms' mean rewards.",
        f"The mean reward of arm {listed(curved)} shows curvature: it is not linear in the terms.",
    )
