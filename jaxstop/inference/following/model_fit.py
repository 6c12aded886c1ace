"""What a design's model has learned from a log."""

from jaxstop.core.design import Design
from jaxstop.core.step.learning import settled
from jaxstop.core.step.state import State, seen_fit
from jaxstop.inference.following.history import History, for_logs
from jaxstop.inference.scanning import in_double
from jaxstop.maths.statistics import Fit


def _with_all_outcomes(design: Design, state: State) -> Fit:
    return seen_fit(design, settled(design, state))


def learned_fit(design: Design, history: History) -> Fit | None:
    """The fit as a policy sees it. None for least squares, and while an arm has no fit."""
    if not design.model.changes_fit:
        return None
    fit: Fit = in_double(_with_all_outcomes, for_logs(design), history.state)
    return fit if fit.ready.all() else None
