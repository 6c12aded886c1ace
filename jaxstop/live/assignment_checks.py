"""What someone should know before they send out a batch."""

from collections.abc import Sequence

import numpy as np

from jaxstop.base.checks import InputError
from jaxstop.data import pending
from jaxstop.engine.history import History
from jaxstop.files.batch_order import batch_ranks
from jaxstop.files.table import Sheet, spell
from jaxstop.live.analysis_checks import about_log
from jaxstop.live.experiment import Experiment
from jaxstop.notices import assigning
from jaxstop.notices.notice import Notice
from jaxstop.parts.policies import UniformPolicy

_SURELY_DRAWN = 7
"""An arm that can expect this many units gets none less than once in 1,000 times."""


def assignment_notices(
    experiment: Experiment,
    table: Sheet,
    propensities: np.ndarray,
    label: str | None,
    has_batch_column: bool,
) -> list[Notice]:
    log, history, design = experiment.log, experiment._history, experiment.design
    notices, count = [*table.notes, *about_log(log, design, history)], len(table.row_numbers)
    notices += _reopened(experiment, np.nan_to_num(propensities))
    planned = design.sizes[min(experiment.next_batch, design.max_batches) - 1]
    if history and history.stop_batch:
        fired = history.fired[history.stop_batch - 1]
        notices.append(
            assigning.already_stopped(history.batch_names[history.stop_batch - 1], bool(fired))
        )
    elif experiment.next_batch > design.max_batches:
        notices.append(assigning.all_batches_assigned(design.max_batches))
    elif count != planned:
        notices.append(assigning.batch_size_unlike_design(int(planned), count))
    if history:
        notices += _about_the_policy(experiment, history)
    else:
        notices += _about_the_order(experiment)
    if has_batch_column and label is None:
        notices.append(assigning.batch_label_empty())
    if has_batch_column and label and label in pending.assigned_batches(log):
        notices.append(assigning.batch_label_taken(label))
    elif has_batch_column and label and _sorts_early(pending.assigned_batches(log), label):
        notices.append(assigning.batch_label_sorts_early(label))
    return notices


def _about_the_order(experiment: Experiment) -> list[Notice]:
    """Whoever lists the arms or names a control may expect the first share to be that arm's."""
    policy, arms = experiment.design.policy, experiment.log.arm_names
    if not isinstance(policy, UniformPolicy) or policy.shares is None or not np.ptp(policy.shares):
        return []
    as_listed = tuple(map(spell, experiment._options.get("arms") or arms))
    if as_listed == arms and experiment._baseline in (None, arms[0]):
        return []
    shares = np.asarray(policy.shares, float)
    return [assigning.shares_in_sorted_order(arms, (shares / shares.sum()).tolist())]


def _sorts_early(labels: Sequence[str], label: str) -> bool:
    try:
        *earlier, rank = batch_ranks([*labels, label])
    except InputError:
        return False  # Reading such a log will ask for its order.
    return earlier == sorted(earlier) and rank < max(earlier, default=0)


def _reopened(experiment: Experiment, propensities: np.ndarray) -> list[Notice]:
    """The log is the only state, so it is easy to forget that an arm was retired."""
    log = experiment.log
    if not log.rows:
        return []
    was_closed = np.zeros(len(log.arm_names), bool)
    if log.probabilities is not None:
        was_closed = (log.probabilities[log.batches == log.batches[-1]] == 0).all(0)
    if log.last_assigned is not None:
        had_rows = np.isin(np.arange(len(log.arm_names)), log.arms)
        was_due = propensities.mean(0) * log.last_assigned.sum() >= _SURELY_DRAWN
        was_closed = (was_closed | (had_rows & was_due)) & (log.last_assigned == 0)
    if not (reopened := np.array(log.arm_names)[was_closed & propensities.any(0)].tolist()):
        return []
    return [assigning.arms_reopened(reopened, pending.assigned_batches(log)[-1])]


def _about_the_policy(experiment: Experiment, history: History) -> list[Notice]:
    log, design = experiment.log, experiment.design
    notices = []
    closed = {*experiment.retired, *history.dropped_arms}
    if dropped := [name for name in history.dropped_arms if name not in experiment.retired]:
        notices.append(assigning.arms_dropped(dropped))
    unfitted = np.array(log.arm_names)[~history.knowledge.fit.ready[-1]].tolist()
    if waited_for := [name for name in unfitted if name not in closed]:
        notices.append(assigning.arms_without_a_fit(waited_for, design.delay))
    return notices
