"""A log's doubly robust scores, batch by batch."""

import dataclasses
import functools
import itertools

import numpy as np
from jaxtyping import Float

from jaxstop.base.component import PyTree
from jaxstop.core.estimator import Observed, Setup
from jaxstop.inference.aipw.overlap import Propensities
from jaxstop.inference.aipw.scoring import Predictor, score
from jaxstop.inference.scanning import scan_log
from jaxstop.inference.units import Units
from jaxstop.logs.log import MAX_TERMS, Log
from jaxstop.logs.rows import varying_terms

_WORTH_COMPILING = 2000
"""NumPy scores so many batches, one by one, in less time than compiling a scan takes."""
_LARGEST_SQUARE = 9.0
"""Of a standardised term, so that a far outlier gets no wild prediction."""


@dataclasses.dataclass(frozen=True, eq=False)
class Scores:
    log: Log
    propensities: Propensities
    centre: float
    """Taken off all scores, so that a large mean costs no digits."""
    values: Float[np.ndarray, "rows K"]
    residuals: Float[np.ndarray, " rows"]
    predictions: Float[np.ndarray, "rows K"]  # in a unit of each batch's own
    averages: Float[np.ndarray, "batches K"]
    """What the earlier batches expect of each arm over all their units; NaN before a fit."""
    horizon: float | None
    """The most units that the design allows."""

    @functools.cached_property
    def scale(self) -> float:
        """A unit of reward in which no fourth power of a residual overflows."""
        largest = float(max(self.residuals.max(), -self.residuals.min()))
        return 1.0 if self.log.is_binary else largest or 1.0

    @functools.cached_property
    def telling(self) -> np.ndarray:
        """Whether each reward shows its possible size, by not being what nearly all rows have."""
        return np.asarray(self.log.is_binary | (self.log.rewards != np.median(self.log.rewards)))

    def among(self, rows: np.ndarray) -> "Scores":
        """The scores of some rows, which must have been chosen by their contexts alone."""
        log, own = self.log.taking(rows).replace(looks=None), self.propensities
        stated = None if own.stated is None else own.stated[rows]
        own = own._replace(given=own.given[rows], stated=stated)
        by_row = self.values[rows], self.residuals[rows], self.predictions[rows]
        horizon = self.horizon and self.horizon * log.rows / self.log.rows
        return Scores(log, own, self.centre, *by_row, self.averages, horizon)


def _score(state: Predictor, units: Units, grams: PyTree) -> tuple[Predictor, PyTree]:
    state, (values, residuals, predictions) = score(state, units, grams, 1 / units.propensities)
    # Predictions are kept only to rank the arms, which needs few digits and no unit.
    ranks = predictions / (abs(predictions).max(initial=0) + 1e-300)
    return state, ((values, residuals, ranks), (state.averages, state.has_one_unit))


def _score_batch(_: None, state: Predictor, outcomes: Observed) -> tuple[Predictor, PyTree]:
    return _score(state, Units.of(outcomes, Setup(pooled_rows=False)), outcomes.statistics.gram)


def score_units(log: Log, propensities: Propensities, horizon: float | None = None) -> Scores:
    rows, batches, (arms, terms) = len(log.arms), len(log.batch_names), log.shape
    by_row: PyTree = np.empty((arms, rows)), np.empty(rows), np.empty((arms, rows), np.float32)
    averages, alone = by_batch = np.empty((batches, arms)), np.empty(batches, bool)
    state, given = Predictor.empty(arms, terms, 1), propensities.given
    if batches > _WORTH_COMPILING:
        start = None, state, np.zeros(log.shape)
        state = scan_log(_score_batch, start, log, given[:, None], by_row, by_batch)
    else:
        for batch, edges in enumerate(itertools.pairwise([0, *log.batch_lengths.cumsum()])):
            at, columns = slice(*edges), log.contexts[slice(*edges)].T
            assigned = (log.arms[at] == np.arange(arms)[:, None]) * log.weights[at]
            grams = np.array([columns * counts @ columns.T for counts in assigned])
            units = Units(columns, assigned, log.rewards[at], given[None, at])
            state, (scored, (averages[batch], alone[batch])) = _score(state, units, grams)
            for whole, part in zip(by_row, scored, strict=True):
                whole[..., at] = part
    means = np.where(alone[:, None], np.inf, propensities.mean_inverses)
    own, (values, residuals, predictions) = propensities._replace(mean_inverses=means), by_row
    centre = float(state.centre)
    return Scores(log, own, centre, values.T, residuals, predictions.T, averages, horizon)


def with_curved_predictions(scores: Scores) -> Scores:
    """The scores again, from fits that also have the terms' squares.

    Estimated propensities are never quite right, so any curvature that the predictions miss is a
    bias. The learned policy stays linear, and so do the predictions that stand for its choices.
    """
    log = scores.log
    # The square of a term with two values says nothing new.
    graded = [term for term in varying_terms(log) if len(np.unique(term)) > 2]
    squares = [np.minimum(term**2, _LARGEST_SQUARE) for term in graded]
    wider = np.column_stack([log.contexts, *squares])[:, :MAX_TERMS]
    names = tuple(str(place) for place in range(wider.shape[1]))
    curved = score_units(log.replace(contexts=wider, term_names=names), scores.propensities)
    return dataclasses.replace(scores, values=curved.values, residuals=curved.residuals)
