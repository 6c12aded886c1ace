"""What someone should know before they send out a batch."""

from collections.abc import Sequence

import numpy as np

from jaxstop.app.files.batch_order import batch_ranks
from jaxstop.app.files.table import Sheet
from jaxstop.app.live.analysis_checks import about_log
from jaxstop.app.live.experiment import Experiment
from jaxstop.base.checks import InputError, listed
from jaxstop.inference.following.history import History
from jaxstop.logs import pending
from jaxstop.show.notice import Notice, notice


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
        notices.append(already_stopped(history.batch_names[history.stop_batch - 1], bool(fired)))
    elif experiment.next_batch > horizon:
        notices.append(all_batches_assigned(experiment.next_batch - 1))
    elif count != planned:
        notices.append(batch_size_unlike_design(int(planned), count))
    if experiment._learned:
        notices += _about_the_policy(experiment, experiment._learned)
    if has_batch_column and label is None:
        notices.append(batch_label_empty())
    if has_batch_column and label and label in pending.assigned_batches(log):
        notices.append(batch_label_taken(label))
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
    closed = experiment._closed
    notices = [arms_dropped(closed)] if closed else []
    unfitted = np.array(log.arm_names)[~history.knowledge.fit.ready[-1]].tolist()
    if waited_for := [name for name in unfitted if name not in closed]:
        notices.append(arms_without_a_fit(waited_for, design.delay))
    return notices


@notice()
def already_stopped(batch: str, fired: bool) -> str:
    return (
        f"{'the rule has already fired' if fired else 'the horizon was reached'} at batch "
        f"{batch!r}, so the decision is to stop. If you go on, replay no longer applies."
    )


@notice()
def all_batches_assigned(batches: int) -> str:
    return f"all {batches} batches of the design have been assigned already."


@notice("info")
def batch_size_unlike_design(planned: int, units: int) -> str:
    return f"the design plans {planned:,} units in this batch, and there are {units:,}."


@notice()
def batch_label_empty() -> str:
    return "the batch column is left empty: fill it in, or give --batch-label."


@notice()
def batch_label_taken(label: str) -> str:
    return f"the log has a batch {label!r} already, which these units will join."


@notice("info")
def arms_dropped(arms: Sequence[str]) -> str:
    return f"arm {listed(arms)} has been dropped or retired, and gets no more units."


@notice("info")
def arms_without_a_fit(arms: Sequence[str], delay: int) -> str:
    late = f" With a delay of {delay}, the latest outcomes are not used yet." * bool(delay)
    return f"arm {listed(arms)} has no fit yet, so assignment is uniform.{late}"
