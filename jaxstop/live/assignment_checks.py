"""What someone should know before they send out a batch."""

from collections.abc import Sequence

import numpy as np

from jaxstop.base.checks import InputError
from jaxstop.data import pending
from jaxstop.engine.history import History
from jaxstop.files.batch_order import batch_ranks
from jaxstop.files.table import Sheet
from jaxstop.live.analysis_checks import about_log
from jaxstop.live.experiment import Experiment
from jaxstop.notices import assigning
from jaxstop.notices.notice import Notice


def assignment_notices(
    experiment: Experiment,
    table: Sheet,
    label: str | None,
    has_batch_column: bool,
) -> list[Notice]:
    log, history, design = experiment.log, experiment._history, experiment.design
    notices, count = [*table.notes, *about_log(log, design, history)], len(table.row_numbers)
    horizon = history.horizon if history else design.max_batches
    planned = design.sizes[min(experiment.next_batch, design.max_batches) - 1]
    if history and history.stop_batch:
        fired = history.fired[history.stop_batch - 1]
        notices.append(
            assigning.already_stopped(history.batch_names[history.stop_batch - 1], bool(fired))
        )
    elif experiment.next_batch > horizon:
        notices.append(assigning.all_batches_assigned(experiment.next_batch - 1))
    elif count != planned:
        notices.append(assigning.batch_size_unlike_design(int(planned), count))
    if experiment._learned:
        notices += _about_the_policy(experiment, experiment._learned)
    if has_batch_column and label is None:
        notices.append(assigning.batch_label_empty())
    if has_batch_column and label and label in pending.assigned_batches(log):
        notices.append(assigning.batch_label_taken(label))
    elif (
        label
        and not experiment._options.get("batch_order")
        and _sorts_early(pending.assigned_batches(log), label)
    ):
        raise InputError(
            f"the label {label!r} comes before the log's last batch, so the batches would be read "
            "out of order: give a later --batch-label, or list them all (--batch-order)"
        )
    return notices


def _sorts_early(labels: Sequence[str], label: str) -> bool:
    try:
        *earlier, rank = batch_ranks([*labels, label])
    except InputError:
        return False  # Reading such a log will ask for its order.
    return earlier == sorted(earlier) and rank < max(earlier, default=0)


def _about_the_policy(experiment: Experiment, history: History) -> list[Notice]:
    log, design = experiment.log, experiment.design
    notices = []
    closed = {*experiment.retired, *history.dropped_arms}
    if closed:
        notices.append(assigning.arms_dropped([arm for arm in log.arm_names if arm in closed]))
    unfitted = np.array(log.arm_names)[~history.knowledge.fit.ready[-1]].tolist()
    if waited_for := [name for name in unfitted if name not in closed]:
        notices.append(assigning.arms_without_a_fit(waited_for, design.delay))
    return notices
