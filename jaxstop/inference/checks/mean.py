"""Whether the mean reward is what the linear model takes it for: steady, and straight.

Each test takes the larger of two variances. The rows' own squares miss a rare outcome that has
not occurred, and the arm's variance misses uneven noise and people with many rows.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from jaxstop.base.checks import listed
from jaxstop.inference.checks.check import ALARM, Check, judged, not_run
from jaxstop.logs.fixed_effects import LevelFit, fit_with_levels
from jaxstop.logs.grouping import blocks, blocks_by_group, columns_at
from jaxstop.logs.log import Log
from jaxstop.logs.rows import (
    SMALL_BATCH,
    batch_sums,
    cell_sums,
    periods,
    sums_by,
    varying_terms,
)
from jaxstop.maths.regression import generalised_inverse

_MOST_PERIODS = 100
_MOST_MULTIPLIED = 6
"""The products of only this many terms are tried, since their number grows as its square."""


def _least_units(log: Log) -> float:
    return max(SMALL_BATCH, log.rows / _MOST_PERIODS)


def fit_with_period_levels(log: Log) -> LevelFit:
    return fit_with_levels(log, _least_units(log))


def _seen_variances(
    log: Log, groups: np.ndarray, pattern: np.ndarray, residuals: np.ndarray
) -> np.ndarray:
    """For each group of batches, the variance of Σ ``pattern`` · residual, from people's sums."""
    if log.units is None:
        return np.bincount(groups, pattern**2 * batch_sums(log, residuals**2))
    visits = log.visits
    sums, group = (
        sums_by(log, visits.of_row, residuals) * pattern[visits.batches],
        groups[visits.batches],
    )
    starts = np.flatnonzero(np.diff(visits.first * (groups[-1] + 1) + group, prepend=-1))
    return np.bincount(group[starts], np.add.reduceat(sums, starts) ** 2)


def check_drift(log: Log) -> Check:
    """Whether the residuals differ between periods, or follow a trend."""
    if log.looks is not None:
        return not_run("drift", "Drift was not checked: these running totals do not show it.")
    period = periods(log, _least_units(log))
    if not period.any() or not log.residuals.any():
        return not_run("drift", "Drift was not checked: that takes more batches, and some noise.")
    residuals = log.residuals - log.weights @ log.residuals / log.rows
    noise, by_batch = cell_sums(log) @ log.noise_variances, batch_sums(log, residuals)

    def chi_square(groups: np.ndarray, pattern: np.ndarray) -> float:
        expected = np.bincount(groups, noise * pattern**2)
        variances = np.maximum(expected, _seen_variances(log, groups, pattern, residuals))
        sums = np.bincount(groups, by_batch * pattern)
        return float((sums**2 / np.where(variances > 0, variances, np.inf)).sum())

    time = period - log.batch_sizes @ period / log.rows
    any_change = special.chdtrc(period[-1], chi_square(period, np.ones(len(period))))
    trend = special.chdtrc(1, chi_square(np.zeros_like(period), time))
    return judged(
        "drift",
        2 * min(any_change, trend),
        "No drift was found in the level of the rewards.",
        "The rewards drift: their level changes between batches.",
    )


def _with_bends(log: Log, rows: np.ndarray) -> np.ndarray:
    """The terms, then their squares, then some of their products, as (columns, rows)."""
    terms = varying_terms(log, rows)
    first, second = np.triu_indices(min(len(terms), _MOST_MULTIPLIED), 1)
    # Beside an intercept, standardised terms span the same, and their moments keep more digits.
    linear = [columns_at(log.contexts, rows)] if log.varying.all() else [np.ones(len(rows)), terms]
    return np.vstack([*linear, terms * terms, terms[first] * terms[second]])


def _bend_p_values(log: Log, fit: LevelFit) -> Iterator[tuple[float, str]]:
    """For each arm, the score tests for adding the squares and the products, if they add any."""
    (arms, _), size, varying = log.shape, len(_with_bends(log, np.zeros(0, int))), log.varying.sum()
    linear = varying + (not log.varying.all())
    (grams, seen), scores, squares = (
        np.zeros((2, arms, size, size)),
        np.zeros((arms, size)),
        np.zeros(arms),
    )
    for arm, rows in blocks_by_group(log.arms):
        roots = np.sqrt(log.weights[rows])
        columns, residuals = _with_bends(log, rows), fit.residuals[rows]
        columns *= roots
        grams[arm] += columns @ columns.T
        squares[arm] += log.weights[rows] @ residuals**2
        columns *= residuals
        scores[arm] += columns @ roots
        seen[arm] += columns @ columns.T
    for arm in np.flatnonzero(log.totals.squares).tolist():
        units, gram = log.totals.counts[arm], grams[arm]
        explained = generalised_inverse(gram[:linear, :linear])[0] @ gram[:linear, linear:]
        new = np.hstack([-explained.T, np.eye(size - linear)])
        adds = np.einsum("ij,ij->i", new @ gram, new) > 1e-8 * units
        variance = seen[arm] if log.units is None else _by_people(log, fit, arm)
        is_square = np.arange(len(new)) < varying
        for tested in (new[adds & is_square], new[adds & ~is_square]):
            if len(tested):
                variances = tested @ np.array([gram * squares[arm] / units, variance]) @ tested.T
                (inverses, ranks), total = generalised_inverse(variances), tested @ scores[arm]
                statistic = max((inverses @ total @ total).min(), 0)
                yield float(special.chdtrc(ranks[0], statistic)), log.arm_names[arm]


def _by_people(log: Log, fit: LevelFit, arm: int) -> np.ndarray:
    """The variance of an arm's scores, from its people's totals."""
    rows = np.flatnonzero(log.arms == arm)
    rows = rows[np.argsort(np.asarray(log.units)[rows], kind="stable")]
    starts = np.flatnonzero(np.diff(np.asarray(log.units)[rows], prepend=-1))
    edges, variance = np.append(starts, len(rows)), np.zeros(())
    for block in blocks(len(starts)):
        some = rows[edges[block.start] : edges[min(block.stop, len(starts))]]
        scores = _with_bends(log, some) * (fit.residuals[some] * log.weights[some])
        totals = np.add.reduceat(scores, starts[block] - starts[block.start], 1)
        variance = variance + totals @ totals.T
    return variance


def check_curvature(log: Log, fit: LevelFit) -> Check:
    """Levels are taken out first: under an adaptive policy, drift can pass for curvature."""
    tests = list(_bend_p_values(log, fit)) if log.varying.any() else []
    if not tests:
        return not_run("curvature", "Curvature was not checked: these terms leave none to find.")
    curved = dict.fromkeys(name for p_value, name in tests if p_value * len(tests) < ALARM)
    return judged(
        "curvature",
        min(tests)[0] * len(tests),
        "No curvature was found in the arms' mean rewards.",
        f"The mean reward of arm {listed(curved)} shows curvature: it is not linear in the terms.",
    )
