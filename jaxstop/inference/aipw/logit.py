"""Estimating the chances of arms: a lightly penalised logit on the contexts, period by period."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxstop.data.log import Log
from jaxstop.inference.rows import ROWS_AT_ONCE, assigned, varying_terms

_PRIOR_VARIANCE = 2.0
"""Of the log-odds across contexts, however many terms share it."""
_MOST_STEPS = 30
_LONGEST_STEP = 4.0
"""In log-odds. Newton's full step overshoots where an arm is rare."""


class Logits(NamedTuple):
    given: np.ndarray
    """Each row's fitted chance of the arm that it got."""
    p_values: np.ndarray
    """For each period and arm, against the arm's having one chance at all contexts."""
    split: np.ndarray
    """For each period and arm, whether the contexts tell exactly which rows got the arm."""


def fit_logits(log: Log, period_of_row: np.ndarray) -> Logits:
    """Each arm against the rest. Periods of one length are fitted together."""
    terms = np.column_stack([np.ones(len(log.arms)), _whitened(log)])
    lengths, got, weights = np.bincount(period_of_row), assigned(log), log.weights
    if log.units is not None:
        # A person's rows in one period are one draw of an arm.
        draws = np.unique(log.units * len(lengths) + period_of_row)
        weights = weights * len(draws) / log.rows
    starts = lengths.cumsum() - lengths
    given, p_values = np.ones(len(log.arms)), np.ones((len(lengths), len(log.arm_names)))
    split = np.zeros(p_values.shape, bool)
    for alike in _of_one_length(lengths):
        places = starts[alike, None] + np.arange(lengths[alike[0]])
        for arm, own in enumerate(got.T):
            mixed = own[places].any(1) & ~own[places].all(1)
            rows = places[mixed]
            chances, p_values[alike[mixed], arm] = _fit(terms[rows], own[rows], weights[rows])
            given[rows[own[rows]]] = chances[own[rows]]
            lowest_given = np.where(own[rows], chances, 1).min(1)
            split[alike[mixed], arm] = lowest_given > np.where(own[rows], 0, chances).max(1)
    return Logits(given, p_values, split)


def _of_one_length(lengths: np.ndarray) -> Iterator[np.ndarray]:
    """The periods, in groups that can be fitted together."""
    for length in np.unique(lengths):
        alike, most = np.flatnonzero(lengths == length), max(ROWS_AT_ONCE // max(length, 1), 1)
        yield from np.split(alike, range(most, len(alike), most))


def _whitened(log: Log) -> np.ndarray:
    """Uncorrelated terms, so that the penalty is the same however contexts are coded."""
    terms = varying_terms(log)
    variances, axes = np.linalg.eigh(terms.T * log.weights @ terms / log.rows)
    spanned = variances > 1e-10
    return np.asarray(terms @ (axes[:, spanned] / np.sqrt(variances[spanned])))


def _fit(terms: np.ndarray, got: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Chances as (periods, rows) and each period's p-value, from terms (periods, rows, d)."""
    slopes = terms.shape[2] - 1
    shares = (weights * got).sum(1) / weights.sum(1)
    odds = flat = np.broadcast_to(special.logit(shares)[:, None], got.shape)
    if not slopes or not len(got):
        return special.expit(odds), np.ones(len(got))
    penalty = np.append(1e-9, np.full(slopes, slopes / _PRIOR_VARIANCE))
    columns, coefficients = terms.swapaxes(1, 2), np.zeros((len(got), slopes + 1))
    for _ in range(_MOST_STEPS):
        chances = special.expit(odds)
        gradient = (columns @ (weights * (got - chances))[..., None])[..., 0]
        information = columns * (weights * chances * (1 - chances))[:, None] @ terms
        pull = gradient - penalty * coefficients
        step = np.linalg.solve(information + np.diag(penalty), pull[..., None])
        change = (terms @ step)[..., 0]
        longest = np.abs(change).max(1, keepdims=True)
        part = _LONGEST_STEP / np.maximum(longest, _LONGEST_STEP)
        coefficients, odds = coefficients + part * step[..., 0], odds + part * change
        if longest.max() < 1e-6:
            break
    signs = 2 * got - 1
    gained = special.log_expit(signs * odds) - special.log_expit(signs * flat)
    deviance = np.maximum(2 * (weights * gained).sum(1), 0)
    return special.expit(odds), special.chdtrc(slopes, deviance)
