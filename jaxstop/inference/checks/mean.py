"""Whether the mean reward is what the linear model takes it for: steady, and straight.

Each test takes the larger of two variances. The rows' own squares miss a rare outcome that has
not occurred, and the arm's variance misses uneven noise and people with many rows.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from jaxstop.base.checks import listed
from jaxstop.inference.checks.check import ALARM, Check, judged, least_units, not_run
from jaxstop.inference.sandwich import meat_of_rows
from jaxstop.logs.grouping import blocks_by_group, columns_at
from jaxstop.logs.log import Log
from jaxstop.logs.rows import batch_sums, cell_sums, periods, sums_by, varying_terms
from jaxstop.maths.regression import generalised_inverse

_MOST_MULTIPLIED = 6
"""The products of only this many terms are tried, since their number grows as its square."""


def check_drift(log: Log) -> Check:
    """Whether the residuals differ between periods, or follow a trend."""
    if log.looks is not None:
        return not_run("drift", "Drift was not checked: these running totals do not show it.")
    period = periods(log, least_units(log))
    if not period.any() or not log.residuals.any():
        return not_run("drift", "Drift was not checked: that takes more batches, and some noise.")
    residuals = log.residuals - log.weights @ log.residuals / log.rows
    noise, by_batch = cell_sums(log) @ log.noise_variances, batch_sums(log, residuals)

    def chi_square(groups: np.ndarray, pattern: np.ndarray) -> float:
        if log.units is None:
            seen = np.bincount(groups, pattern**2 * squares)
        else:  # From the sums of each person in each group.
            visits, group = log.visits, groups[log.visits.batches]
            parts = sums_by(log, visits.of_row, residuals) * pattern[visits.batches]
            starts = np.flatnonzero(np.diff(visits.first * (groups[-1] + 1) + group, prepend=-1))
            seen = np.bincount(group[starts], np.add.reduceat(parts, starts) ** 2)
        variances = np.maximum(np.bincount(groups, noise * pattern**2), seen)
        sums = np.bincount(groups, by_batch * pattern)
        return float((sums**2 / np.where(variances > 0, variances, np.inf)).sum())

    time, squares = period - log.batch_sizes @ period / log.rows, batch_sums(log, residuals**2)
    any_change = special.chdtrc(period[-1], chi_square(period, np.ones(len(period))))
    trend = special.chdtrc(1, chi_square(np.zeros_like(period), time))
    steady = "No drift was found in the level of the rewards."
    drifting = "The rewards drift: their level changes between batches."
    return judged("drift", 2 * min(any_change, trend), steady, drifting)


def _with_bends(log: Log, rows: np.ndarray) -> np.ndarray:
    """The terms, then their squares, then some of their products, as (columns, rows)."""
    terms = varying_terms(log, rows)
    first, second = np.triu_indices(min(len(terms), _MOST_MULTIPLIED), 1)
    # Beside an intercept, standardised terms span the same, and their moments keep more digits.
    linear = [columns_at(log.contexts, rows)] if log.varying.all() else [np.ones(len(rows)), terms]
    return np.vstack([*linear, terms * terms, terms[first] * terms[second]])


def _bend_p_values(log: Log, residuals: np.ndarray) -> Iterator[tuple[float, str]]:
    """For each arm, the score tests for adding the squares and the products, if they add any."""
    arms, size, varying = log.shape[0], len(_with_bends(log, np.zeros(0, int))), log.varying.sum()
    linear, (grams, seen) = varying + (not log.varying.all()), np.zeros((2, arms, size, size))
    scores, squares = np.zeros((arms, size)), np.zeros(arms)
    for arm, rows in blocks_by_group(log.arms):
        columns, errors, roots = _with_bends(log, rows), residuals[rows], np.sqrt(log.weights[rows])
        columns *= roots
        grams[arm] += columns @ columns.T
        squares[arm] += roots**2 @ errors**2
        columns *= errors
        scores[arm] += columns @ roots
        seen[arm] += columns @ columns.T
    for arm in np.flatnonzero(log.totals.squares).tolist():
        if log.units is not None:
            seen[arm] = meat_of_rows(log, lambda at: _with_bends(log, at) * residuals[at], arm)
        units, gram = log.totals.counts[arm], grams[arm]
        explained = generalised_inverse(gram[:linear, :linear])[0] @ gram[:linear, linear:]
        new = np.hstack([-explained.T, np.eye(size - linear)])
        adds, is_square = (new @ gram * new).sum(1) > 1e-8 * units, np.arange(len(new)) < varying
        for tested in filter(len, (new[adds & is_square], new[adds & ~is_square])):
            variances = tested @ np.array([gram * squares[arm] / units, seen[arm]]) @ tested.T
            (inverses, ranks), total = generalised_inverse(variances), tested @ scores[arm]
            statistic = max((inverses @ total @ total).min(), 0)
            yield float(special.chdtrc(ranks[0], statistic)), log.arm_names[arm]


def check_curvature(log: Log, residuals: np.ndarray) -> Check:
    """The ``residuals`` must be free of levels: under a bandit, drift can pass for curvature."""
    tests = list(_bend_p_values(log, residuals)) if log.varying.any() else []
    if not tests:
        return not_run("curvature", "Curvature was not checked: these terms leave none to find.")
    arms = listed(dict.fromkeys(name for p_value, name in tests if p_value * len(tests) < ALARM))
    straight = "No curvature was found in the arms' mean rewards."
    curved = f"The mean reward of arm {arms} shows curvature: it is not linear in the terms."
    return judged("curvature", min(tests)[0] * len(tests), straight, curved)
