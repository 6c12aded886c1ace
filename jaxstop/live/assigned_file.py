"""The next batch's units, written with their arms and every arm's probability."""

import csv
import dataclasses
import io
import statistics
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxstop.base.results import Result, Table
from jaxstop.base.storage import alone_in
from jaxstop.data import pending
from jaxstop.engine.closed_arms import has_floor
from jaxstop.files import fingerprints, keeping
from jaxstop.files.batch_order import next_label
from jaxstop.files.columns import RETIRED_ARMS, UNIT_COLUMN
from jaxstop.files.sheets import read_sheet
from jaxstop.files.table import Sheet
from jaxstop.files.values import NumberReader, read_labels
from jaxstop.files.writing import table_bytes
from jaxstop.live import draws
from jaxstop.live.assignment_checks import assignment_notices
from jaxstop.live.experiment import Experiment
from jaxstop.live.units import is_filled, without_columns
from jaxstop.notices import assigning
from jaxstop.notices.notice import Notice


class Names(NamedTuple):
    """The log's columns, which the file gets too. A log that is cut by size has no batch column."""

    batch: str | None
    arm: str
    reward: str
    probability: str | None
    counts: str | None = None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Assignment(Result):
    experiment: Experiment
    file: Path
    label: str | None
    arms: np.ndarray
    probabilities: np.ndarray
    seed: int
    _warnings: tuple[str, ...]
    repeated: bool = False
    kept_as: Path | None = None

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._warnings

    def warned(self, *more: Notice) -> "Assignment":
        return dataclasses.replace(self, _warnings=(*self._warnings, *more))

    def _by_arm(self) -> list[dict[str, Any]]:
        means = (
            statistics.fmean(known) if len(known := p[~np.isnan(p)]) else np.nan
            for p in self.probabilities.T
        )
        arms = zip(self.experiment.log.arm_names, means, strict=True)
        return [
            {"arm": arm, "units": int((self.arms == arm).sum()), "mean_probability": propensity}
            for arm, propensity in arms
        ]

    def to_dict(self) -> dict[str, Any]:
        return {
            "file": str(self.file),
            "batch": self.experiment.next_batch,
            "units": len(self.arms),
            "seed": self.seed,
            "repeated": self.repeated,
            "kept_as": self.kept_as and str(self.kept_as),
            "decision": self.experiment.decision,
            "arms": self._by_arm(),
            "warnings": self.warnings,
        }

    def _blocks(self) -> list[str | Table]:
        count = f"{len(self.arms):,} unit{'s' * (len(self.arms) > 1)}"
        batch = f"batch {self.label or self.experiment.next_batch}, {count},"
        seed = f" (seed {self.seed})"
        done = f"Wrote {batch} to {self.file}{seed}"
        if self.repeated:
            done = f"{self.file} holds {batch} already{seed}, and is left as it is."
        return [done, Table.of(self._by_arm())]


def write_assignment(
    experiment: Experiment,
    table: Sheet,
    path: Path,
    *,
    names: Names,
    label: str | None,
    seed: int | None,
    read_log_table: Callable[[], Sheet] | None,
) -> Assignment:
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
    (places, propensities), notices = experiment._draw(units, rows, used, batch, 0)
    added = _added_columns(experiment, table, names, label, places, propensities)
    kept = without_columns(table, list(added))
    notices += assignment_notices(experiment, units.table, label, names.batch in added)
    if names.counts is not None and names.counts not in added:
        notices.append(assigning.rows_assigned_whole(names.counts))
    result = Assignment(
        experiment, path, label, added[names.arm], propensities, used, tuple(notices)
    )
    columns = [*zip(kept.header, kept.columns, strict=True), *added.items()]
    content = table_bytes(path, columns, table.delimiter)
    with alone_in(path.parent):
        if earlier := keeping.find_earlier(path):
            written = read_sheet(path, [names.arm, names.reward])
            is_same = all(earlier.receipt.get(key) == value for key, value in call.items())
            if is_same and (repeat := _as_repeat(result, earlier, written, names, seed)):
                return (
                    repeat.warned(assigning.units_taken_for_the_same()) if is_anonymous else repeat
                )
            if not _is_logged(written, read_log_table, names, units.context_names):
                result = _after_keeping(result, earlier)
        keeping.write_with_receipt(path, content, seed=used, seeds=seeds, **call)
    if is_anonymous and seed is not None:
        return result.warned(assigning.seed_would_repeat_arms())
    return result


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


def _as_repeat(
    fresh: Assignment, earlier: keeping.Earlier, written: Sheet, names: Names, seed: int | None
) -> Assignment | None:
    """What the file holds, unless the call asks for another seed or other arms."""
    experiment, columns = fresh.experiment, _probability_columns(fresh.experiment)
    if [name for name in written.header if name.startswith("probability_")][
        -len(columns) :
    ] != columns:
        return None
    reader = NumberReader(written, columns, "," if written.delimiter == ";" else ".")
    propensities = np.column_stack([reader.read(name).values for name in columns])
    labels = read_labels(written, names.arm, experiment.log.arm_names)
    arms = np.array(labels.names)[labels.places]
    first_seed = earlier.receipt["seed"]
    retired = [experiment.log.arm_index(name) for name in experiment.retired]
    has_retired = (
        np.isin(arms, experiment.retired).any() or (propensities[:, retired] > 0).all(0).any()
    )
    reopened = [experiment.log.arm_index(name) for name in experiment._reopened]
    if seed not in (None, first_seed) or has_retired or not propensities[:, reopened].any(0).all():
        return None
    if not np.allclose(propensities, fresh.probabilities, equal_nan=True):
        fresh = fresh.warned(assigning.propensities_have_changed())
    return dataclasses.replace(
        fresh, arms=arms, probabilities=propensities, seed=first_seed, repeated=True
    )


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


def _after_keeping(result: Assignment, earlier: keeping.Earlier) -> Assignment:
    copy = keeping.keep(earlier)
    return dataclasses.replace(result, kept_as=copy).warned(
        assigning.assignments_kept(str(earlier.path), str(copy))
    )
