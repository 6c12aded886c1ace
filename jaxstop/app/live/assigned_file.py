"""The next batch's units, written with their arms and every arm's probability."""

import csv
import dataclasses
import io
import statistics
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxstop.app.files import fingerprints, keeping
from jaxstop.app.files.batch_order import next_label
from jaxstop.app.files.columns import RETIRED_ARMS, UNIT_COLUMN
from jaxstop.app.files.sheets import read_sheet
from jaxstop.app.files.table import Sheet
from jaxstop.app.files.values import NumberReader, read_labels
from jaxstop.app.files.writing import table_bytes
from jaxstop.app.live import draws
from jaxstop.app.live.assignment_checks import assignment_notices
from jaxstop.app.live.experiment import Experiment
from jaxstop.app.live.returning import Drawn
from jaxstop.app.live.units import is_filled, without_columns
from jaxstop.app.live.written import Written
from jaxstop.base.checks import InputError
from jaxstop.base.storage import alone_in
from jaxstop.inference.following.closed_arms import has_floor
from jaxstop.logs import pending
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
    *,
    names: Names,
    label: str | None,
    seed: int | None,
    read_log_table: Callable[[], Sheet] | None,
) -> Written:
    """Assign the units of ``table``, unless ``path`` holds their arms for this batch already."""
    units, rows = experiment._units(table), fingerprints.row_texts(table.columns)
    usual_label = next_label(pending.assigned_batches(experiment.log))
    label = label or usual_label
    batch = experiment.next_batch if label == usual_label else f"{experiment.next_batch} {label}"
    call = {"batch": batch, "units": fingerprints.fingerprint(rows)[0]}
    is_anonymous = fingerprints.are_anonymous(table, rows, units.context_names)
    seeds = _seeds_so_far(path, batch)
    used = draws.settle_seed(seeds.get(call["units"]) if seed is None else seed)
    if fingerprints.identifiers(table, units.context_names):
        seeds[call["units"]] = used
    drawn, notices = experiment._draw(units, rows, used, batch, 0)
    added = _added_columns(experiment, table, names, label, *drawn)
    kept = without_columns(table, list(added))
    notices += assignment_notices(experiment, units.table, label, names.batch in added)
    if names.counts is not None and names.counts not in added and not experiment._calls.roster:
        _check_rows_are_units(table, names.counts)
    columns = [*zip(kept.header, kept.columns, strict=True), *added.items()]
    content, kept_as = table_bytes(path, columns, table.delimiter), None
    with alone_in(path.parent):
        if earlier := keeping.find_earlier(path):
            written = read_sheet(path, [names.arm, names.reward])
            is_same = all(earlier.receipt.get(key) == value for key, value in call.items())
            is_same &= seed in (None, earlier.receipt.get("seed"))
            if is_same and (first := _still_valid(experiment, written, names.arm)):
                if not np.allclose(first.propensities, drawn.propensities, equal_nan=True):
                    notices.append(propensities_have_changed())
                notices += [units_taken_for_the_same()] * is_anonymous
                result = _result(experiment, path, label, first, earlier.receipt["seed"], notices)
                return dataclasses.replace(result, repeated=True)
            if not _is_logged(written, read_log_table, names, units.context_names):
                kept_as = keeping.keep(earlier)
        keeping.write_with_receipt(path, content, seed=used, seeds=seeds, **call)
    notices += [draws.seed_would_repeat_arms()] * (is_anonymous and seed is not None)
    result = _result(experiment, path, label, drawn, used, notices)
    return dataclasses.replace(result, kept_as=kept_as)


def _check_rows_are_units(table: Sheet, count: str) -> None:
    if (many := NumberReader(table, [count], None).read(count, whole=True).values > 1).any():
        raise InputError(
            f"{count!r} is above 1 in {table.rows_at(many)}, and all those units would get one "
            "arm together, which makes later intervals too narrow. Give a row a unit, or name "
            f"each row's person ({setting('unit')})."
        )


def _result(
    experiment: Experiment,
    path: Path,
    label: str | None,
    drawn: Drawn,
    seed: int,
    notices: list[Notice],
) -> Written:
    by_arm = []
    for place, arm in enumerate(experiment.log.arm_names):
        known = drawn.propensities[~np.isnan(drawn.propensities[:, place]), place]
        mean = statistics.fmean(known) if len(known) else np.nan
        units = int((drawn.arms == place).sum())
        by_arm.append({"arm": arm, "units": units, "mean_probability": mean})
    count = f"{len(drawn.arms):,} unit{'s' * (len(drawn.arms) > 1)}"
    contents = f"the {count} of batch {label or experiment.next_batch} (seed {seed})"
    facts = {"batch": experiment.next_batch, "seed": seed, "decision": experiment.decision}
    return Written(path, contents, by_arm, facts, tuple(notices))


def _seeds_so_far(path: Path, batch: int | str) -> dict[Any, int]:
    """Of this batch's calls to ``path``, by units, so that a late repeat draws as the first did."""
    receipt = keeping.read_receipt(path) if path.exists() else {}
    return dict(receipt.get("seeds", {})) if receipt.get("batch") == batch else {}


def _probability_columns(experiment: Experiment) -> list[str]:
    return [f"probability_{name}" for name in experiment.log.arm_names]


def _added_columns(
    experiment: Experiment,
    table: Sheet,
    names: Names,
    label: str | None,
    places: np.ndarray,
    propensities: np.ndarray,
) -> dict[str, Any]:
    added: dict[str, Any] = {}
    if names.batch is not None and not is_filled(table, names.batch):
        added[names.batch] = [label] * len(places)
    if names.counts is not None and not is_filled(table, names.counts):
        added[names.counts] = [1] * len(places)
    added[names.arm] = np.array(experiment.log.arm_names)[places]
    if names.probability is not None:
        added[names.probability] = propensities[np.arange(len(places)), places]
    added |= dict(zip(_probability_columns(experiment), propensities.T, strict=True))
    added[names.reward] = [None] * len(places)
    return added | {name: [text] * len(places) for name, text in _carried(experiment).items()}


def _carried(experiment: Experiment) -> dict[str, str | None]:
    """What later calls must know, and cannot see from the arms and their propensities."""
    carried: dict[str, str | None] = {}
    if roster := experiment._calls.roster:
        carried[UNIT_COLUMN] = roster.column
    # A returning person has the propensities of an earlier batch.
    zero_tells = has_floor(experiment.design) and not roster
    if experiment.log.retired is not None or (experiment.retired and not zero_tells):
        line = io.StringIO()
        csv.writer(line, lineterminator="").writerow(experiment.retired)
        carried[RETIRED_ARMS] = line.getvalue() or None
    return carried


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
    written: Sheet,
    read_log_table: Callable[[], Sheet] | None,
    names: Names,
    contexts: Sequence[str],
) -> bool:
    """Whether the log says of each of these units what the file says, and which unit it is."""
    if read_log_table is None or not written.places(names.arm):
        return False
    log, unit_columns = read_log_table(), written.header[: written.places(names.arm)[0]]
    identifying = [
        name for name in fingerprints.identifiers(written, contexts) if name in unit_columns
    ]
    shared = [name for name in unit_columns if log.places(name)]
    if identifying and not set(identifying) & (set(shared) - {names.batch}):
        return False
    return fingerprints.holds_rows(log, written, [*shared, names.arm])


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
