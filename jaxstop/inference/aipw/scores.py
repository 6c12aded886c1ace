"""A log's doubly robust scores: each arm's prediction, corrected by the weighted residual.

A score is unbiased whatever the predictions are, as long as they do not use the unit's own arm or
reward. Good ones only make it less noisy.
"""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float

from jaxstop.base.component import PyTree
from jaxstop.data.log import MAX_TERMS, Log
from jaxstop.data.rows import varying_terms
from jaxstop.engine.chunks import compiled
from jaxstop.engine.precision import precision
from jaxstop.inference.aipw.overlap import Propensities
from jaxstop.inference.aipw.predictions import Predictor, predict
from jaxstop.inference.moments import Units
from jaxstop.inference.scanning import scan_log
from jaxstop.parts.estimator import Observed, Setup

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
    def usual_reward(self) -> float:
        """The reward that nearly all rows have, if there is one."""
        return float(np.median(self.log.rewards))

    @functools.cached_property
    def noise_terms(self) -> tuple[float, np.ndarray]:
        """The largest squared residual, and whether each reward shows its possible size."""
        largest = float(max(self.residuals.max(), -self.residuals.min()) ** 2)
        return largest or 1.0, self.log.is_binary | (self.log.rewards != self.usual_reward)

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


def _predict_batch(_: None, state: Predictor, outcomes: Observed) -> tuple[Predictor, PyTree]:
    units = Units.of(outcomes, Setup(pooled_rows=False))
    state, (predictions, levels, residuals) = predict(state, units, outcomes.statistics.gram)
    return state, (predictions.T, levels, residuals, state.averages)


def score_units(log: Log, propensities: Propensities, horizon: float | None = None) -> Scores:
    rows, (arms, terms) = len(log.arms), log.shape
    # Predictions are kept only to rank the arms, which needs few digits.
    predictions, values = np.empty((arms, rows), np.float32).T, np.empty((arms, rows)).T
    residuals, averages = np.empty(rows), np.empty((len(log.batch_names), arms))
    with precision():
        state = compiled(Predictor.empty, arms, terms, 1)()
    for block in scan_log(_predict_batch, None, state, log, np.zeros(log.shape)):
        state, at = block.state, block.rows
        # A long batch has a block to itself, and a slice of that is quicker than a mask.
        present = (0, slice(at.stop - at.start)) if len(block.present) == 1 else block.present
        predicted, levels, residuals[at] = (part[present] for part in block.kept[:3])
        predictions[at] = predicted
        averages[block.batches] = block.kept[3][: len(averages[block.batches])]
        corrections = residuals[at] / propensities.given[at]
        for arm in range(arms):
            values[at, arm] = predicted[:, arm] + levels + (log.arms[at] == arm) * corrections
    if log.batch_sizes[0] == 1:
        # A first unit on its own has nothing to be compared with.
        means = np.vstack([np.full(arms, np.inf), propensities.mean_inverses[1:]])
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
