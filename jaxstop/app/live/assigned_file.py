"""The next batch's units, written with their arms and every arm's probability."""

import csv
import io
import statistics
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxstop.app.files import fingerprints, keeping
from jaxstop.app.files.batch_order import batch_ranks, next_label
from jaxstop.app.files.columns import RETIRED_ARMS, UNIT_COLUMN
from jaxstop.app.files.sheets import read_sheet
from jaxstop.app.files.table import Sheet
from jaxstop.app.files.values import NumberReader, read_labels
from jaxstop.app.live import draws, sentences
from jaxstop.app.live.analysis_checks import about_log
from jaxstop.app.live.draws import Drawn
from jaxstop.app.live.experiment import Experiment
from jaxstop.app.live.units import is_filled, with_columns
from jaxstop.app.live.written import Written
from jaxstop.base.checks import InputError, listed
from jaxstop.base.storage import alone_in
from jaxstop.inference.following.closed_arms import has_floor
from jaxstop.logs.pending import assigned_batches
from jaxstop.show.notice import Notice, notice
from jaxstop.show.phrases import setting


class Names(NamedTuple):
    """The log's columns, which the file gets too. A log that is cut by size has no batch column."""

    batch: str | None
    arm: str
    reward: str
    probability: str | None
    counts: str | None = None


def write_assignment(
    experiment: Experiment,
    table: Sheet,
    path: Path,
    names: Names,
    label: str | None,
    seed: int | None,
    read_log_table: Callable[[], Sheet] | None,
) -> Written:
    """Assign the units of ``table``, unless ``path`` holds their arms for this batch already."""
    units, rows = experiment._units(table), fingerprints.row_texts(table.columns)
    number, usual_label = experiment.next_batch, next_label(assigned_batches(experiment.log))
    label = label or usual_label
    batch = number if label == usual_label else f"{number} {label}"
    call = {"batch": batch, "units": fingerprints.fingerprint(rows)[0]}
    is_anonymous = fingerprints.are_anonymous(table, rows, units.context_names)
    # The receipt has the seeds of this batch's calls, so that a late repeat draws as the first did.
    receipt = keeping.read_receipt(path) if path.exists() else {}
    seeds = dict(receipt.get("seeds", {})) if receipt.get("batch") == batch else {}
    used = draws.settle_seed(seeds.get(call["units"]) if seed is None else seed)
    if fingerprints.identifiers(table, units.context_names):
        seeds[call["units"]] = used
    drawn, notices = experiment._draw(units, rows, used, batch, 0)
    added = _added_columns(experiment, table, names, label, drawn)
    content, first, kept_as = with_columns(table, added, path), None, None
    notices += [*table.notes, *_warnings(experiment, label, names.batch in added)]
    if names.counts is not None and names.counts not in added and not experiment._calls.roster:
        _check_rows_are_units(table, names.counts)
    with alone_in(path.parent):
        if earlier := keeping.find_earlier(path):
            written, noted = read_sheet(path, [names.arm, names.reward]), earlier.receipt
            if call.items() <= noted.items() and seed in (None, noted.get("seed")):
                first = _still_valid(experiment, written, names.arm)
            if first:
                if not np.allclose(first.propensities, drawn.propensities, equal_nan=True):
                    notices.append(propensities_have_changed())
                notices += [units_taken_for_the_same()] * is_anonymous
                drawn, used = first, noted["seed"]
            elif not _is_logged(written, read_log_table, names, units.context_names):
                kept_as = keeping.keep(earlier)
        if not first:
            keeping.write_with_receipt(path, content, seed=used, seeds=seeds, **call)
            notices += [draws.seed_would_repeat_arms()] * (is_anonymous and seed is not None)
    contents = f"the {len(rows):,} unit{'s' * (len(rows) > 1)} of batch {label or number}"
    by_arm = _by_arm(experiment.log.arm_names, drawn)
    facts = {"batch": number, "seed": used, "decision": experiment.decision}
    return Written(path, f"{contents} (seed {used})", by_arm, facts, notices, bool(first), kept_as)


def _check_rows_are_units(table: Sheet, count: str) -> None:
    if (many := NumberReader(table, [count], None).read(count, whole=True).values > 1).any():
        raise InputError(
            f"{count!r} is above 1 in {table.rows_at(many)}, and all those units would get one "
            f"arm together. Give a row a unit, or name each row's person ({setting('unit')})."
        )


def _warnings(experiment: Experiment, label: str | None, is_written: bool) -> list[Notice]:
    """What to know before the batch goes out. ``is_written`` if the file gets the ``label``."""
    log, history, design = experiment.log, experiment._history, experiment.design
    notices, labels = about_log(log, design, history), assigned_batches(log)
    if history and history.stop_batch:
        notices.append(already_stopped(sentences.stop(history, None, 0)))
    elif len(labels) >= (history or experiment).design.max_batches:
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


def _by_arm(arms: Sequence[str], drawn: Drawn) -> list[dict[str, Any]]:
    records = []
    for place, arm in enumerate(arms):
        known = drawn.propensities[~np.isnan(drawn.propensities[:, place]), place]
        mean = statistics.fmean(known) if len(known) else np.nan
        units = int((drawn.arms == place).sum())
        records.append({"arm": arm, "units": units, "mean_probability": mean})
    return records


def _probability_columns(experiment: Experiment) -> list[str]:
    return [f"probability_{name}" for name in experiment.log.arm_names]


def _added_columns(
    experiment: Experiment, table: Sheet, names: Names, label: str | None, drawn: Drawn
) -> dict[str, Any]:
    added: dict[str, Any] = {}
    count, roster = len(drawn.arms), experiment._calls.roster
    for name, value in ((names.batch, label), (names.counts, 1)):
        if name is not None and not is_filled(table, name):
            added[name] = [value] * count
    added[names.arm] = np.array(experiment.log.arm_names)[drawn.arms]
    if names.probability is not None:
        added[names.probability] = drawn.propensities[np.arange(count), drawn.arms]
    added |= dict(zip(_probability_columns(experiment), drawn.propensities.T, strict=True))
    added[names.reward] = [None] * count
    # The rest is what later calls must know, and cannot see from the arms and their propensities.
    if roster:
        added[UNIT_COLUMN] = [roster.column] * count
    # A returning person has the propensities of an earlier batch.
    zero_tells = has_floor(experiment.design) and not roster
    if experiment.log.retired is not None or (experiment.retired and not zero_tells):
        csv.writer(line := io.StringIO(), lineterminator="").writerow(experiment.retired)
        added[RETIRED_ARMS] = [line.getvalue() or None] * count
    return added


def _still_valid(experiment: Experiment, written: Sheet, arm: str) -> Drawn | None:
    """The draws that the file holds, unless other arms are open now."""
    columns, log = _probability_columns(experiment), experiment.log
    held = [name for name in written.header if name.startswith("probability_")]
    if held[-len(columns) :] != columns:
        return None
    reader = NumberReader(written, columns, "," if written.delimiter == ";" else ".")
    propensities = np.column_stack([reader.read(name).values for name in columns])
    labels = read_labels(written, arm, log.arm_names)
    arms = np.array([*map(log.arm_index, labels.names)])[labels.places]
    retired, reopened = experiment._retired_places, [*map(log.arm_index, experiment._reopened)]
    has_retired = np.isin(arms, retired).any() or (propensities[:, retired] > 0).all(0).any()
    if has_retired or not propensities[:, reopened].any(0).all():
        return None
    return Drawn(arms, propensities)


def _is_logged(
    written: Sheet, read_table: Callable[[], Sheet] | None, names: Names, contexts: Sequence[str]
) -> bool:
    """Whether the log says of each of these units what the file says, and which unit it is."""
    if read_table is None or not written.places(names.arm):
        return False
    log, unit_columns = read_table(), written.header[: written.places(names.arm)[0]]
    identifying = set(fingerprints.identifiers(written, contexts)) & set(unit_columns)
    shared = [name for name in unit_columns if log.places(name)]
    if identifying and not identifying & (set(shared) - {names.batch}):
        return False
    return fingerprints.holds_rows(log, written, [*shared, names.arm])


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


@notice()
def units_taken_for_the_same() -> str:
    return (
        "these units have no identifier, and were taken for the ones in the file. If they are "
        "others, add an identifier column, or give another --out."
    )


@notice()
def propensities_have_changed() -> str:
    return (
        "the design or the log now gives other probabilities than those in the file. If its arms "
        "have not been used, another --seed assigns afresh."
    )
