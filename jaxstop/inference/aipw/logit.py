"""Estimating propensities: a lightly penalised logit on the contexts, period by period."""

import numpy as np
from scipy import special

from jaxstop.logs.grouping import ROWS_AT_ONCE, blocks
from jaxstop.logs.log import Log
from jaxstop.logs.rows import SMALL_BATCH, periods, varying_terms

_PRIOR_VARIANCE = 2.0
"""Of the log-odds across contexts, however many terms share it."""
_MOST_STEPS = 30
_LONGEST_STEP = 4.0
"""In log-odds. Newton's full step overshoots where an arm is rare."""
_LAST_STEP = 1e-3
"""What a step of Newton's leaves is about its square."""


def own_periods(log: Log) -> np.ndarray:
    """A batch of some size stands alone, since the policy may change abruptly between batches."""
    alone = max(SMALL_BATCH, 10 * len(log.arm_names))
    return periods(log, 3 * alone, alone)


def fit_logits(log: Log, period: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each arm against the rest. Periods of one length are fitted together.

    Returns:
        Each row's propensity for the arm that it got. Then, for each period and arm, the p-value
        against one propensity at all contexts, and whether the contexts tell just who got the arm.
    """
    lengths = np.bincount(period, log.batch_lengths).astype(int)
    whitening, draws = _whitening(log), 1.0
    if log.units is not None:
        # A person's rows in one period are one draw of an arm.
        pairs = np.sort(log.units * len(lengths) + period[log.batches])
        draws = (1 + np.count_nonzero(np.diff(pairs))) / log.rows
    starts = lengths.cumsum() - lengths
    given, p_values = np.ones(len(log.arms)), np.ones((len(lengths), len(log.arm_names)))
    split, order = np.zeros(p_values.shape, bool), np.argsort(lengths, kind="stable")
    order = order[lengths[order] > 0]
    changes = np.diff(lengths[order]) | np.diff(lengths[order].cumsum() // ROWS_AT_ONCE)
    for alike in np.split(order, np.flatnonzero(changes) + 1):
        places = starts[alike, None] + np.arange(lengths[alike[0]])
        rows = slice(places[0, 0], places[0, -1] + 1) if len(alike) == 1 else places.ravel()
        terms = np.ones((len(whitening) + 1, places.size))
        np.matmul(whitening, varying_terms(log, rows), out=terms[1:])
        terms = terms.reshape(-1, *places.shape).swapaxes(0, 1)
        arms, weights = (part[rows].reshape(places.shape) for part in (log.arms, log.weights))
        fitted, weights = np.ones(places.shape), weights * draws
        gram = terms * weights[:, None] @ terms.swapaxes(1, 2)
        for arm in range(len(log.arm_names)):
            got = arms == arm
            is_mixed = got.any(1) & ~got.all(1)
            mixed = slice(None) if is_mixed.all() else is_mixed
            got, at = got[mixed], (alike[mixed], arm)
            propensities, p_values[at] = _fit(terms[mixed], gram[mixed], got, weights[mixed])
            fitted[mixed] += got * (propensities - 1)
            split[at] = (propensities + ~got).min(1) > (propensities - got).max(1)
        given[rows] = fitted.ravel()
    return given, p_values, split


def _whitening(log: Log) -> np.ndarray:
    """To uncorrelated terms, so that the penalty is the same however contexts are coded."""
    pieces = ((varying_terms(log, rows), log.weights[rows]) for rows in blocks(len(log.arms)))
    moments = sum(terms * weights @ terms.T for terms, weights in pieces)
    variances, axes = np.linalg.eigh(moments / log.rows)
    spanned = variances > 1e-10
    return np.asarray((axes[:, spanned] / np.sqrt(variances[spanned])).T)


def _fit(
    terms: np.ndarray, gram: np.ndarray, got: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Propensities (periods, rows) and each period's p-value, from terms (periods, d, rows)."""
    slopes, units = terms.shape[1] - 1, weights.sum(1, keepdims=True)
    shares = (weights * got).sum(1, keepdims=True) / units
    if not slopes or not len(got):
        return np.broadcast_to(shares, got.shape), np.ones(len(got))
    penalty = np.append(1e-9, np.full(slopes, slopes / _PRIOR_VARIANCE))
    coefficients, odds, propensities = np.zeros(gram.shape[:2]), special.logit(shares), shares
    information = gram * (shares * (1 - shares))[..., None]
    for _ in range(_MOST_STEPS):
        gradient = (terms @ (weights * (got - propensities))[..., None])[..., 0]
        pull = gradient - penalty * coefficients
        step = np.linalg.solve(information + np.diag(penalty), pull[..., None])[..., 0]
        change = (step[:, None] @ terms)[:, 0]
        longest = np.abs(change).max(1, keepdims=True)
        part = _LONGEST_STEP / np.maximum(longest, _LONGEST_STEP)
        coefficients, odds = coefficients + part * step, odds + part * change
        propensities = 1 / (1 + np.exp(-odds))  # Several times as fast as SciPy's expit.
        if longest.max() < _LAST_STEP:
            break
        curvature = weights * propensities * (1 - propensities)
        information = terms * curvature[:, None] @ terms.swapaxes(1, 2)
    fitted = (weights * np.log(np.maximum(np.abs(propensities - ~got), 1e-300))).sum(1)
    flat = -(units * (special.entr(shares) + special.entr(1 - shares)))[:, 0]
    return propensities, special.chdtrc(slopes, np.maximum(2 * (fitted - flat), 0))
