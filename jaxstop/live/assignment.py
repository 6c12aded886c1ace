"""The next batch's units, written with their arms and every arm's probability."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxstop.base.checks import InputError, listed
from jaxstop.base.results import Result, Table
from jaxstop.files.batch_order import next_label
from jaxstop.files.sheets import Sheet, read_sheet
from jaxstop.files.writing import SUFFIXES, write_table
from jaxstop.live.analysis import log_warnings
from jaxstop.live.experiment import Experiment


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Assignment(Result):
    experiment: Experiment
    file: Path
    arms: np.ndarray
    probabilities: np.ndarray
    _warnings: tuple[str, ...]

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._warnings

    def _by_arm(self) -> list[dict[str, Any]]:
        return [
            {
                "arm": arm,
                "units": int((self.arms == arm).sum()),
                "mean_probability": float(chances.mean()),
            }
            for arm, chances in zip(
                self.experiment.log.arm_names, self.probabilities.T, strict=True
            )
        ]

    def to_dict(self) -> dict[str, Any]:
        head = {
            "file": str(self.file),
            "batch": self.experiment.next_batch,
            "units": len(self.arms),
        }
        return {
            **head,
            "decision": self.experiment.decision,
            "arms": self._by_arm(),
            "warnings": self.warnings,
        }

    def _blocks(self) -> list[str | Table]:
        return [
            f"Wrote batch {self.experiment.next_batch}, {len(self.arms):,} units, to {self.file}",
            Table.of(self._by_arm()),
        ]


def _destination(out: Path | None, batch: int, inputs: Sequence[Path]) -> Path:
    is_file = out is not None and out.suffix.lower() in SUFFIXES
    path = out if out and is_file else (out or Path()) / f"batch-{batch}-assigned.csv"
    if path.exists() and any(path.samefile(own) for own in inputs):
        raise InputError(f"{path} is an input, and is never overwritten: give another --out")
    return path


def _check_may_be_replaced(path: Path, header: list[str], reward: str) -> None:
    """Only an earlier assignment that nobody has added to may be."""
    try:
        found = read_sheet(path, [reward])
        untouched = found.header == header and not _is_filled(found, reward)
    except InputError:
        untouched = False
    if not untouched:
        raise InputError(
            f"{path} exists and may hold outcomes, so it is not overwritten: give another --out"
        )


def _warnings(experiment: Experiment, units: Sheet) -> list[str]:
    log, history, design = experiment.log, experiment._history, experiment.design
    found = [*units.notes, *log_warnings(log, history)]
    if history and history.stop_batch:
        cause = (
            "the rule has already fired"
            if history.fired[history.stop_batch - 1]
            else "the horizon was reached"
        )
        found.append(
            f"{cause} at batch {history.stop_batch}, so the decision is to stop. If you go on, "
            "replay no longer applies."
        )
    elif len(units.row_numbers) != (
        planned := design.sizes[min(experiment.next_batch, design.max_batches) - 1]
    ):
        found.append(
            f"the design plans {planned:,} units in this batch, and there are "
            f"{len(units.row_numbers):,}."
        )
    if history and not (ready := history.fits.ready[-1]).all():
        found.append(
            f"arm {listed(np.array(log.arm_names)[~ready].tolist())} has no fit yet, so "
            "assignment is uniform."
        )
    return found


def write_assignment(
    experiment: Experiment,
    units: Sheet,
    *,
    names: tuple[str | None, str, str],
    label: str | None,
    seed: int,
    out: Path | None,
    inputs: Sequence[Path],
) -> Assignment:
    """``names`` are the log's batch, arm and reward columns, which the file gets too."""
    (batch, arm, reward), log = names, experiment.log
    path = _destination(out, experiment.next_batch, inputs)
    chances, arms = experiment.probabilities(units), experiment.assign(units, seed)
    warnings, added = _warnings(experiment, units), {}
    if batch is not None and not _is_filled(units, batch):
        label = label or next_label([*log.batch_names, *filter(None, [log.pending_batch])])
        added[batch] = [label] * len(arms)
        if label is None:
            warnings.append(f"column {batch!r} is left empty: fill it in, or give --batch-label.")
    added[arm] = arms.tolist()
    added |= {
        f"probability_{name}": own.tolist()
        for name, own in zip(log.arm_names, chances.T, strict=True)
    }
    added[reward] = [None] * len(arms)
    for name in added:
        if _is_filled(units, name):
            raise InputError(
                f"the units already have values in the column {name!r}: remove or rename it"
            )
    replaced = {place for name in added for place in units.places(name)}
    own = [
        (name, cells.to_pylist())
        for place, (name, cells) in enumerate(zip(units.header, units.columns, strict=True))
        if place not in replaced
    ]
    if path.exists():
        _check_may_be_replaced(path, [*(name for name, _ in own), *added], reward)
        warnings.append(f"{path} held an earlier assignment without outcomes, and was replaced.")
    write_table(path, [*own, *added.items()], units.delimiter)
    return Assignment(experiment, path, arms, chances, tuple(warnings))


def _is_filled(units: Sheet, name: str) -> bool:
    return any(
        units.columns[place].null_count < len(units.row_numbers) for place in units.places(name)
    )
