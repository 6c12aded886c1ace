"""What someone should know before they send out a batch."""

from collections.abc import Sequence

from jaxstop.app.files.batch_order import batch_ranks
from jaxstop.app.files.table import Sheet
from jaxstop.app.files.values import NumberReader
from jaxstop.app.live import sentences
from jaxstop.app.live.analysis_checks import about_log
from jaxstop.app.live.experiment import Experiment
from jaxstop.base.checks import InputError, listed
from jaxstop.logs import pending
from jaxstop.show.notice import Notice, notice
from jaxstop.show.phrases import setting


def check_rows_are_units(table: Sheet, count: str) -> None:
    if (many := NumberReader(table, [count], None).read(count, whole=True).values > 1).any():
        raise InputError(
            f"{count!r} is above 1 in {table.rows_at(many)}, and all those units would get one "
            f"arm together. Give a row a unit, or name each row's person ({setting('unit')})."
        )


def assignment_notices(experiment: Experiment, label: str | None, is_written: bool) -> list[Notice]:
    """``is_written`` says whether the file gets the ``label`` as a column."""
    log, history, design = experiment.log, experiment._history, experiment.design
    notices, labels = about_log(log, design, history), pending.assigned_batches(log)
    if history and history.stop_batch:
        notices.append(already_stopped(sentences.stop(history, None, 0)))
    elif len(labels) >= (history.horizon if history else design.max_batches):
        notices.append(all_batches_assigned(len(labels)))
    if closed := experiment._closed:
        notices.append(arms_dropped(closed))
    if is_written and (label is None or label in labels):
        notices.append(batch_label_taken(label) if label else batch_label_empty())
    elif label and not experiment._options.get("batch_order") and _sorts_early(labels, label):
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


@notice()
def already_stopped(ending: str) -> str:
    return f"the decision is to stop. {ending} If you go on, replay no longer applies."


@notice()
def all_batches_assigned(batches: int) -> str:
    return f"all {batches} batches of the design have been assigned already."


@notice()
def batch_label_empty() -> str:
    return "the batch column is left empty: fill it in, or give --batch-label."


@notice()
def batch_label_taken(label: str) -> str:
    return f"the log has a batch {label!r} already, which these units will join."


@notice("info")
def arms_dropped(arms: Sequence[str]) -> str:
    return f"arm {listed(arms)} has been dropped or retired, and gets no more units."
