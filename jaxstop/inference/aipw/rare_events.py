"""An exact test at every look, for 0/1 rewards with too few successes for a normal approximation.

If two arms are alike, an event falls to either with that arm's propensity, whatever the rate is.
A Beta mixture of that likelihood ratio is a martingale (Lindon and Malek, 2022).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxstop.inference.aipw.comparison import Comparison
from jaxstop.inference.aipw.regression import LEAST_UNITS
from jaxstop.logs.rows import SMALL_BATCH, batch_sums, by_row, cell_sums, periods

_FEW_EVENTS = 20
"""With this many in both arms, the normal sequence holds its level and is as narrow."""
_MOST_EVENTS = 500
_HIGHEST_RATE = 0.05
"""Above it, the units without an event carry information that this test would leave unused."""
_LOG_RATIOS = np.linspace(-16, 16, 1601)


class ExactPath(NamedTuple):
    """One entry for each of ``looks``, the batches after which events were still rare."""

    looks: np.ndarray
    p_values: np.ndarray
    difference: Float[np.ndarray, "2 looks"]  # the lower and the upper end
    lift: Float[np.ndarray, "2 looks"]


def _shares(comparison: Comparison, pair: list[int]) -> np.ndarray | None:
    """Each row's propensity for the first arm, given that it got one of the two, if known."""
    log, propensities = comparison.log, comparison.scores.propensities
    if (stated := propensities.stated) is not None:
        return np.asarray(stated[:, pair[0]] / np.maximum(stated[:, pair].sum(1), 1e-300))
    if propensities.source == "logged":  # Only those of the arms that were given.
        inverses = 1 / propensities.given
        by_cell = cell_sums(log, inverses) / np.maximum(cell_sums(log), 1)
        if not np.allclose(inverses, by_cell[log.batches, log.arms]):
            return None
        first, second = by_cell[:, pair].T
        return by_row(log, second / np.maximum(first + second, 1e-300))
    if log.varying.any():
        return None  # The arms may have gone by the contexts.
    # Given the arms' sizes, events are drawn without replacement, which only makes the test safer.
    period = periods(log, SMALL_BATCH)
    first, second = (np.bincount(period, batch_sums(log, side)) for side in comparison.members)
    return by_row(log, (first / np.maximum(first + second, 1))[period])


def exact_path(
    comparison: Comparison, pair: list[int], alpha: float, estimates: np.ndarray
) -> ExactPath | None:
    """For the first arm of ``pair`` against the second; None if events are never rare.

    The interval takes the rates' ratio to be steady. It is not used at a look whose estimate lies
    outside it, since that shows otherwise.
    """
    log = comparison.log
    if not log.is_binary or log.units is not None:
        return None
    units = comparison.support.people
    rows = np.flatnonzero(log.rewards)
    rows = rows[np.isin(log.arms[rows], pair) & comparison.used[log.batches[rows]]]
    sides = (log.arms[rows, None] == pair) * log.weights[rows, None]
    events = np.cumsum([np.bincount(log.batches[rows], side, len(units)) for side in sides.T], 1)
    total = events.sum(0)
    is_rare = (events.min(0) < _FEW_EVENTS) & (total > 0) & (units.min(1) >= LEAST_UNITS)
    is_rare &= total <= np.minimum(_MOST_EVENTS, _HIGHEST_RATE * units.sum(1))
    looks = np.flatnonzero(is_rare)
    if not len(looks) or (shares := _shares(comparison, pair)) is None:
        return None

    rows = rows[log.batches[rows] <= looks[-1]]
    share, in_first = shares[rows, None], log.arms[rows, None] == pair[0]
    steps = in_first * _LOG_RATIOS - np.log(1 - share + share * np.exp(_LOG_RATIOS))
    # Looks between which nothing happened share their work.
    before = np.searchsorted(log.batches[rows], looks, "right") - 1
    latest, look_of = np.unique(before, return_inverse=True)
    log_likelihoods = (log.weights[rows, None] * steps).cumsum(0)[latest]
    # The first arm's share of the events has a uniform prior, at the first event's propensities.
    centre = special.logit(np.clip(share[0, 0], 0.01, 0.99))
    log_prior = special.log_expit(_LOG_RATIOS + centre) + special.log_expit(-_LOG_RATIOS - centre)
    log_mixture = special.logsumexp(log_likelihoods + special.log_softmax(log_prior), axis=1)
    slack = log_likelihoods - (log_mixture + np.log(alpha))[:, None]
    ends = np.zeros((2, 2, len(looks)))
    for place, own_slack in enumerate(slack):
        alike = looks[look_of == place]
        ends[:, :, look_of == place] = _ends(own_slack, total[alike[0]], units[alike])
    used = (ends[0, 0] <= estimates[looks]) & (estimates[looks] <= ends[0, 1])
    p_values = np.exp(-np.maximum(log_mixture, 0))[look_of]
    return ExactPath(looks[used], p_values[used], *ends[..., used]) if used.any() else None


def _ends(slack: np.ndarray, events: float, units: np.ndarray) -> np.ndarray:
    """The ends of the difference and of the lift, as (2, 2, looks), for ``units`` (looks, 2).

    The rate ratios that the test keeps are those with ``slack`` in their log likelihood. The
    expected number of events may use up that slack, which gives the difference's profile
    likelihood interval. It leaves out 0 just where the test rejects.
    """
    first, last = np.flatnonzero(slack >= 0)[[0, -1]]
    below, above = max(first - 1, 0), min(last + 1, len(slack) - 1)
    lowest = np.interp(0, slack[[below, first]], _LOG_RATIOS[[below, first]])
    highest = np.interp(0, slack[[above, last]], _LOG_RATIOS[[above, last]])
    kept = np.linspace(lowest, highest, 101)
    spare = np.maximum(np.interp(kept, _LOG_RATIOS, slack), 1e-9)
    # The roots m of m − 1 − log m = spare / events, which is the Poisson deviance.
    multiples = -special.lambertw(-np.exp(-1 - spare / events), [[0], [-1]]).real
    ratios = np.tile(np.exp(kept), 2)
    gaps = events * multiples.ravel() * (ratios - 1) / (ratios * units[:, :1] + units[:, 1:])
    lifts = [np.expm1(lowest) if first else -1, np.expm1(highest) if above > last else np.inf]
    return np.array([[gaps.min(1), gaps.max(1)], np.outer(lifts, np.ones(len(units)))])
