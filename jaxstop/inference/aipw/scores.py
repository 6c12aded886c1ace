"""Each unit's score under every arm: a prediction, corrected by the unit's weighted residual.

A score is unbiased whatever the predictions are, as long as they do not use the unit's own arm or
reward. Good ones only make it less noisy.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxstop.data.log import MAX_TERMS, Log
from jaxstop.inference.aipw.chances import Chances
from jaxstop.inference.rows import varying_terms, window_starts
from jaxstop.numerics.regression import generalised_inverse

_GROWTH = 0.1
"""The fit is renewed once the log has grown by this share, so tiny batches need few fits."""
_UNITS_A_TERM = 5
_LARGEST_SQUARE = 9.0
"""Of a standardised term, so that a far outlier gets no wild prediction."""


@dataclasses.dataclass(frozen=True, eq=False)
class Scores:
    log: Log
    chances: Chances
    centre: float
    """Taken off all scores, so that a large mean costs no digits."""
    values: np.ndarray  # (rows, K)
    residuals: np.ndarray  # (rows,)
    predictions: np.ndarray  # (rows, K)
    averages: np.ndarray  # (batches, K)
    """What the earlier batches expect of each arm over all their units; NaN before a fit."""
    horizon: float | None
    """The most units that the design allows."""

    def among(self, rows: np.ndarray) -> "Scores":
        """The scores of some rows, which must have been chosen by their contexts alone."""
        log = self.log.taking(rows)
        return dataclasses.replace(
            self,
            log=log,
            values=self.values[rows],
            residuals=self.residuals[rows],
            predictions=self.predictions[rows],
            horizon=self.horizon and self.horizon * log.rows / self.log.rows,
        )


class _Sums:
    """Each arm's sums over the rows so far, and the ridge fit that follows from them."""

    def __init__(self, log: Log) -> None:
        arms, terms = log.shape
        self.log, self.weights = log, log.weights
        self.grams, self.products = np.zeros((arms, terms, terms)), np.zeros((arms, terms))
        self.units, self.contexts = np.zeros(arms), np.zeros(terms)

    def add(self, rows: slice, rewards: np.ndarray) -> None:
        contexts, weights = self.log.contexts[rows], self.weights[rows]
        for arm in range(len(self.units)):
            own = self.log.arms[rows] == arm
            weighted = contexts[own].T * weights[own]
            self.grams[arm] += weighted @ contexts[own]
            self.products[arm] += weighted @ rewards[own]
            self.units[arm] += weights[own].sum()
        self.contexts += weights @ contexts

    def fit(self, coming: slice) -> np.ndarray:
        """Arms shrunk to their pooled fit by a few typical units, the ``coming`` ones included."""
        contexts, weights = self.log.contexts[coming], self.weights[coming]
        gram = self.grams.sum(0)
        typical = (gram + contexts.T * weights @ contexts) / (self.units.sum() + weights.sum())
        prior = (len(gram) + 1) * typical
        inverses = generalised_inverse(np.concatenate([gram[None], self.grams]) + prior)[0]
        pooled = inverses[0] @ self.products.sum(0)
        return np.asarray(np.einsum("kij,kj->ki", inverses[1:], self.products + prior @ pooled))

    def predict_from_others(self, rows: slice, rewards: np.ndarray) -> np.ndarray:
        """For the only ``rows`` so far, what each arm's fit would be without the unit itself."""
        contexts, arms = self.log.contexts[rows], self.log.arms[rows]
        prior = (contexts.shape[1] - 1) * self.grams.sum(0) / self.units.sum()
        inverses = generalised_inverse(self.grams + prior)[0]
        predictions = contexts @ np.einsum("kij,kj->ik", inverses, self.products)
        for arm, inverse in enumerate(inverses):
            own = arms == arm
            leverage = (contexts[own] @ inverse * contexts[own]).sum(1)
            left = rewards[own] - predictions[own, arm]
            predictions[own, arm] = rewards[own] - left / np.maximum(1 - leverage, 1e-12)
        return np.asarray(predictions)


def _stages(log: Log) -> Iterator[slice]:
    """The runs of batches that share one fit. They never depend on what comes later."""
    ends, first = log.batch_sizes.cumsum(), 0
    while first < len(ends):
        fitted = ends[first - 1] if first else 0
        growth = _GROWTH * (fitted - _UNITS_A_TERM * log.shape[1])
        last = int(np.clip(np.searchsorted(ends, fitted + growth), first, len(ends) - 1))
        yield slice(first, last + 1)
        first = last + 1


class _Levels:
    """The mean residual of each batch, or of the latest batches where it is small."""

    def __init__(self, log: Log) -> None:
        self.log, self.weights, self.starts = log, log.weights, window_starts(log)
        self.units = np.append(0, log.batch_sizes.cumsum())
        self.sums = np.zeros(len(self.units))

    def add(self, stage: slice, rows: slice, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's level with and without the unit itself."""
        batches = self.log.batches[rows]
        own = np.bincount(batches - stage.start, self.weights[rows] * errors)
        self.sums[stage.start + 1 : stage.stop + 1] = self.sums[stage.start] + own.cumsum()
        sums, units = (s[batches + 1] - s[self.starts[batches]] for s in (self.sums, self.units))
        return sums / units, (sums - errors) / np.maximum(units - 1, 1)


def score_units(log: Log, chances: Chances, horizon: float | None = None) -> Scores:
    (arms, terms), edges = log.shape, np.append(0, log.batch_lengths.cumsum())
    opening = slice(0, edges[1])
    centre = float(np.average(log.rewards[opening], weights=log.weights[opening]))
    rewards, sums, levels = log.rewards - centre, _Sums(log), _Levels(log)
    predictions, level = np.zeros((len(rewards), arms)), np.zeros(len(rewards))
    averages = np.full((len(log.batch_names), arms), np.nan)
    sums.add(opening, rewards[opening])
    fits_itself = sums.units[sums.units > 0].min() >= _UNITS_A_TERM * (terms + 1)
    if fits_itself:
        predictions[opening] = sums.predict_from_others(opening, rewards[opening])
    for stage in _stages(log):
        rows = slice(edges[stage.start], edges[stage.stop])
        if stage.start:
            beta = sums.fit(slice(rows.start, edges[stage.start + 1]))
            predictions[rows] = log.contexts[rows] @ beta.T
            averages[stage] = beta @ sums.contexts / sums.units.sum()
        expected = np.take_along_axis(predictions[rows], log.arms[rows, None], 1)[:, 0]
        shared, level[rows] = levels.add(stage, rows, rewards[rows] - expected)
        if stage.start:
            # Without this the fit would credit drift to the arms, and add noise to the scores.
            sums.add(rows, rewards[rows] - shared)
    if fits_itself:
        level[opening] = 0
    values, own = predictions + level[:, None], (np.arange(len(rewards)), log.arms)
    residuals = rewards - values[own]
    values[own] += residuals / chances.given
    if log.batch_sizes[0] == 1:
        # A first unit on its own has nothing to be compared with.
        rarity = np.vstack([np.full(arms, np.inf), chances.rarity[1:]])
        chances = dataclasses.replace(chances, rarity=rarity)
    return Scores(log, chances, centre, values, residuals, predictions, averages, horizon)


def with_curved_predictions(scores: Scores) -> Scores:
    """The scores again, from fits that also have the terms' squares.

    Estimated chances are never quite right, and then any curvature that the predictions miss is a
    bias. The learned policy stays linear, and so do the predictions that stand for its choices.
    """
    log = scores.log
    # The square of a term with two values says nothing new.
    graded = [term for term in varying_terms(log).T if len(np.unique(term)) > 2]
    squares = [np.minimum(term**2, _LARGEST_SQUARE) for term in graded]
    wider = np.column_stack([log.contexts, *squares])[:, :MAX_TERMS]
    names = tuple(str(place) for place in range(wider.shape[1]))
    curved = score_units(dataclasses.replace(log, contexts=wider, term_names=names), scores.chances)
    return dataclasses.replace(scores, values=curved.values, residuals=curved.residuals)
