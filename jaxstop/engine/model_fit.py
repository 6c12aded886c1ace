"""What a design's model has learned from a log."""

import jax

from jaxstop.base.component import as_arrays
from jaxstop.data.statistics import Fit
from jaxstop.engine.chunks import compiled
from jaxstop.engine.history import History, for_logs
from jaxstop.engine.learning import settled
from jaxstop.engine.precision import precision
from jaxstop.engine.state import State, seen_fit
from jaxstop.parts.design import Design


def _with_all_outcomes(design: Design, state: State) -> Fit:
    return seen_fit(design, settled(design, state))


def learned_fit(design: Design, history: History) -> Fit | None:
    """The fit as a policy sees it. None for least squares, and while an arm has no fit."""
    if not design.model.changes_fit:
        return None
    with precision():
        inputs = as_arrays((for_logs(design), history.state))
        fit: Fit = jax.device_get(compiled(_with_all_outcomes)(*inputs))
    return fit if fit.ready.all() else None
