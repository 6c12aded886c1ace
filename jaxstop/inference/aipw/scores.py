"""A log's doubly robust scores, from a scan over its batches."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float

from jaxstop.backend.chunks import compiled
from jaxstop.base.component import PyTree
from jaxstop.core.estimator import Observed, Setup
from jaxstop.core.step.precision import precision
from jaxstop.inference.aipw.overlap import Propensities
from jaxstop.inference.aipw.scoring import Predictor, score
from jaxstop.inference.scanning import scan_log
from jaxstop.inference.units import Units
from jaxstop.logs.log import MAX_TERMS, Log
from jaxstop.logs.rows import varying_terms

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
    predictions: Float[np.ndarray, "rows K"]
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
        log, stated = self.log.taking(rows).replace(looks=None), self.propensities.stated
        given, stated = self.propensities.given[rows], None if stated is None else stated[rows]
        return dataclasses.replace(
            self,
            log=log,
            propensities=dataclasses.replace(self.propensities, given=given, stated=stated),
            values=self.values[rows],
            residuals=self.residuals[rows],
            predictions=self.predictions[rows],
            horizon=self.horizon and self.horizon * log.rows / self.log.rows,
        )


def _score_batch(_: None, state: Predictor, outcomes: Observed) -> tuple[Predictor, PyTree]:
    units = Units.of(outcomes, Setup(pooled_rows=False))
    state, scored = score(state, units, outcomes.statistics.gram, 1 / units.propensities)
    # Predictions are kept only to rank the arms, which needs few digits.
    by_row = scored.values.T, scored.residuals, scored.predictions.T.astype(np.float32)
    return state, (by_row, state.averages, state.has_one_unit)


def score_units(log: Log, propensities: Propensities, horizon: float | None = None) -> Scores:
    rows, (arms, terms) = len(log.arms), log.shape
    values, predictions = np.empty((arms, rows)).T, np.empty((arms, rows), np.float32).T
    columns: list[np.ndarray] = [values, residuals := np.empty(rows), predictions]
    averages, means = np.empty((len(log.batch_names), arms)), propensities.mean_inverses.copy()
    with precision():
        state = compiled(Predictor.empty, arms, terms, 1)()
    given = propensities.given[:, None]
    for block in scan_log(_score_batch, None, state, log, np.zeros(log.shape), given):
        state, at, (by_row, expected, alone) = block.state, block.rows, block.kept
        # A long batch has a block to itself, and a slice of that is quicker than a mask.
        present = (0, slice(at.stop - at.start)) if len(block.present) == 1 else block.present
        for column, part in zip(columns, by_row, strict=True):
            column[at] = part[present]
        count = block.batches.stop - block.batches.start
        averages[block.batches] = expected[:count]
        means[block.batches][alone[:count]] = np.inf
    propensities = dataclasses.replace(propensities, mean_inverses=means)
    centre = float(state.centre)
    return Scores(log, propensities, centre, values, residuals, predictions, averages, horizon)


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
    widened = dataclasses.replace(log, contexts=wider, term_names=names)
    curved = score_units(widened, scores.propensities)
    return dataclasses.replace(scores, values=curved.values, residuals=curved.residuals)
