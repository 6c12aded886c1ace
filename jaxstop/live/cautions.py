"""What someone should know before they send out a batch."""

from collections.abc import Sequence

import numpy as np

from jaxstop.base.checks import InputError, listed
from jaxstop.data import pending
from jaxstop.engine.history import History
from jaxstop.files.agreement import design_warnings
from jaxstop.files.batch_order import batch_ranks
from jaxstop.files.identity import row_texts
from jaxstop.files.table import Sheet
from jaxstop.live.analysis import log_warnings
from jaxstop.live.experiment import Experiment
from jaxstop.parts.scales import level_warnings, scale_warnings

_SURELY_DRAWN = 7
"""An arm that can expect this many units gets none less than once in 1,000 times."""


def assignment_warnings(
    experiment: Experiment,
    table: Sheet,
    chances: np.ndarray,
    label: str | None,
    has_batch_column: bool,
) -> list[str]:
    log, history, design = experiment.log, experiment._history, experiment.design
    found, count = [*table.notes, *log_warnings(log, history)], len(table.row_numbers)
    found += [*design_warnings(log, design), *_reopened(experiment, chances)]
    planned = design.sizes[min(experiment.next_batch, design.max_batches) - 1]
    if history and history.stop_batch:
        fired = history.fired[history.stop_batch - 1]
        found.append(
            f"{'the rule has already fired' if fired else 'the horizon was reached'} at batch "
            f"{history.batch_names[history.stop_batch - 1]!r}, so the decision is to stop. If you "
            "go on, replay no longer applies."
        )
    elif experiment.next_batch > design.max_batches:
        found.append(f"all {design.max_batches} batches of the design have been assigned already.")
    elif count != planned:
        found.append(f"the design plans {planned:,} units in this batch, and there are {count:,}.")
    if history:
        found += _about_the_policy(experiment, history)
    if has_batch_column and label is None:
        found.append("the batch column is left empty: fill it in, or give --batch-label.")
    if has_batch_column and label in pending.assigned_batches(log):
        found.append(f"the log has a batch {label!r} already, which these units will join.")
    elif has_batch_column and label and _sorts_early(pending.assigned_batches(log), label):
        found.append(
            f"the label {label!r} comes before the log's last batch, so the batches would be read "
            "out of order: give a later --batch-label, or list them all (--batch-order)."
        )
    return found


def _sorts_early(labels: Sequence[str], label: str) -> bool:
    try:
        *earlier, own = batch_ranks([*labels, label])
    except InputError:
        return False  # Reading such a log will ask for its order.
    return earlier == sorted(earlier) and own < max(earlier, default=0)


def people_warnings(units: Sheet, name: str, log: Sheet | None) -> list[str]:
    """``assign`` cannot keep a person to one arm, since each row has its own probabilities."""
    if not units.places(name):
        return []
    people = row_texts([units.column(name)]).tolist()
    known = set(row_texts([log.column(name)])) if log else set()
    again = len(people) - len(set(people) - known)
    if not again:
        return []
    return [
        f"assign cannot honour --unit: each row gets its own draw, and {again:,} of them repeat a "
        f"{name!r} from these units or the log. To keep a person to one arm, assign a row for each "
        "new person only."
    ]


def _reopened(experiment: Experiment, chances: np.ndarray) -> list[str]:
    """The log is the only state, so it is easy to forget that an arm was retired."""
    log = experiment.log
    if not log.rows:
        return []
    was_closed = np.zeros(len(log.arm_names), bool)
    if log.probabilities is not None:
        was_closed = (log.probabilities[log.batches == log.batches[-1]] == 0).all(0)
    if log.last_assigned is not None:
        had_rows = np.isin(np.arange(len(log.arm_names)), log.arms)
        was_due = chances.mean(0) * log.last_assigned.sum() >= _SURELY_DRAWN
        was_closed = (was_closed | (had_rows & was_due)) & (log.last_assigned == 0)
    if not (reopened := np.array(log.arm_names)[was_closed & chances.any(0)].tolist()):
        return []
    return [
        f"arm {listed(reopened)} got no units in batch {pending.assigned_batches(log)[-1]!r}. If "
        "it was retired, give --retire with every call: without that it gets units again."
    ]


def _about_the_policy(experiment: Experiment, history: History) -> list[str]:
    log, design = experiment.log, experiment.design
    moments = log.totals.gram.sum(0) / log.rows
    found = scale_warnings(design, np.sqrt(log.noise_variances), np.asarray(moments))
    found += level_warnings(design, log.batch_sizes)
    closed = {*experiment.retired, *history.dropped_arms}
    if dropped := [name for name in history.dropped_arms if name not in experiment.retired]:
        found.append(f"arm {listed(dropped)} has been dropped, and gets no more units.")
    unfitted = np.array(log.arm_names)[~history.fits.ready[-1]].tolist()
    if waited_for := [name for name in unfitted if name not in closed]:
        late = f" With a delay of {design.delay}, the latest outcomes are not used yet."
        found.append(
            f"arm {listed(waited_for)} has no fit yet, so assignment is uniform."
            + late * bool(design.delay)
        )
    return found
