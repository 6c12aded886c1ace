"""Covariances of the arms' fits that let the noise differ from row to row."""

import numpy as np
from scipy import linalg, sparse

from jaxstop.data.log import Log


def _influences(log: Log) -> np.ndarray:
    """How far one unit of each row moves its own arm's fit, as (rows, d)."""
    influences = log.contexts * log.residuals[:, None]
    for arm, inverse_gram in enumerate(log.inverse_grams):
        influences[log.arms == arm] @= inverse_gram
    return influences


def _borrowed(log: Log) -> np.ndarray:
    """A 0/1 arm that never varied has no residuals, and takes the pooled variance instead."""
    variances = np.where(log.pooling_arms, log.noise_variances, 0)
    return np.asarray(log.inverse_grams * variances[:, None, None])


def robust_covariance(log: Log) -> np.ndarray:
    """HC1, arm by arm, as (K, d, d)."""
    influences, sandwiches = _influences(log), []
    for arm, units in enumerate(log.totals.counts):
        in_arm = log.arms == arm
        sandwich = (influences[in_arm].T * log.weights[in_arm]) @ influences[in_arm]
        sandwiches.append(sandwich * units / (units - log.shape[1]))
    return np.array(sandwiches) + _borrowed(log)


def clustered_covariance(log: Log) -> np.ndarray:
    """Of all arms' coefficients together, as (K·d, K·d), since one person may meet several arms.

    The correction for small samples is that of statsmodels and Stata.
    """
    (arms, terms), units = log.shape, np.asarray(log.units)
    rows, columns = units.repeat(terms), (log.arms[:, None] * terms + np.arange(terms)).ravel()
    moves = (_influences(log) * log.weights[:, None]).ravel()
    by_person = sparse.csr_array((moves, (rows, columns)), (units.max() + 1, arms * terms))
    people = count_people(log)[0]
    correction = people / max(people - 1, 1) * (log.rows - 1) / (log.rows - arms * terms)
    sandwich = (by_person.T @ by_person).toarray() * correction
    return np.asarray(sandwich + linalg.block_diag(*_borrowed(log)))


def count_people(log: Log) -> tuple[int, np.ndarray]:
    """The people in the log, and in each arm."""
    units = np.asarray(log.units)
    met = np.zeros((len(log.arm_names), units.max() + 1), bool)
    met[log.arms, units] = True
    return int(met.any(0).sum()), met.sum(1)
