"""Which outcomes a log still awaits, and what follows from that for the next batch."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxstop.base.checks import InputError
from jaxstop.logs.log import Log
from jaxstop.show.notice import Notice, notice
from jaxstop.show.phrases import name_batches, setting


def assigned_batches(log: Log) -> tuple[str, ...]:
    """Every batch's label in order, whether its rows count, are pending or were dropped."""
    return tuple(dict.fromkeys([*log.awaited, *log.batch_names]))


def last_pending(log: Log) -> dict[str, int]:
    """The units of each batch that was assigned after the last one that counts."""
    labels = assigned_batches(log)
    after = labels.index(log.batch_names[-1]) + 1 if log.rows else 0
    early = log.with_early_outcomes or log
    arrived = dict(zip(early.batch_names, early.batch_sizes.tolist(), strict=True))
    return {label: log.awaited[label] + arrived.get(label, 0) for label in labels[after:]}


def next_batch(log: Log) -> int:
    """The number of the batch to assign next. No batch that the log names gives up its number."""
    return len(assigned_batches(log)) + 1


def with_outcomes(log: Log, label: str, arrived: Log) -> Log:
    """``log`` with the rows of ``arrived`` in the batch ``label``, which is pending or new."""
    if log.looks is not None:
        raise InputError("these running totals change later, so read them afresh with each look")
    awaited = {name: log.awaited.get(name, 0) for name in (*assigned_batches(log), label)}
    awaited[label] = max(awaited[label] - arrived.rows, 0)
    observed = {*log.batch_names, label}
    names = tuple(name for name in awaited if name in observed)
    places = {name: place for place, name in enumerate(names)}
    old_places = np.array([places[name] for name in log.batch_names], int)[log.batches]
    batches = np.concatenate([old_places, np.full(len(arrived.rewards), places[label])])
    longer = log.replace(batches=batches, batch_names=names, **_joined(log, arrived))
    return longer.taking(np.argsort(batches, kind="stable")).replace(awaited=awaited)


def _joined(log: Log, arrived: Log) -> dict[str, Any]:
    """The columns of both logs, end to end. The new rows are in no file."""
    both, added, columns = (log, arrived), np.arange(len(arrived.rewards)) + 1, {}
    for name in ("contexts", "arms", "rewards"):
        columns[name] = np.concatenate([getattr(part, name) for part in both])
    if any(part.counts is not None for part in both):
        columns["counts"] = np.concatenate([part.weights for part in both])
    if any(part.probabilities is not None for part in both):
        columns["probabilities"] = np.concatenate([_propensities(part) for part in both])
    if log.units is not None:
        people = log.units.max(initial=-1) + added if arrived.units is None else arrived.units
        columns["units"] = np.append(log.units, people)
    if log.row_numbers is not None:
        columns["row_numbers"] = np.append(log.row_numbers, log.row_numbers.max(initial=0) + added)
    if log.unserved is not None:
        columns["unserved"] = np.pad(log.unserved, ((0, len(added)), (0, 0)))
    return columns


def _propensities(log: Log) -> np.ndarray:
    shape = len(log.rewards), len(log.arm_names)
    return np.full(shape, np.nan) if log.probabilities is None else log.probabilities


def completed(log: Log) -> Log:
    """The batches of ``log`` that have all their outcomes. Early ones are not a fair sample."""
    is_done = np.array([not log.awaited.get(label) for label in log.batch_names], bool)
    if is_done.all():
        return log
    done = log.taking(is_done[log.batches])
    names = tuple(itertools.compress(log.batch_names, is_done))
    places = (is_done.cumsum() - 1)[done.batches]
    return done.replace(batches=places, batch_names=names, with_early_outcomes=log)


def pending_notices(log: Log) -> list[Notice]:
    facts = log.pending_rows, log.pending_batches, log.with_early_outcomes is not None
    return [batches_pending(*facts)] if log.pending_rows else []


@notice("info")
def batches_pending(outcomes: int, batches: Sequence[str], has_early: bool) -> str:
    otherwise = (
        f" If a blank means a value, give {setting('missing_as')}. If it is lost, give "
        f"{setting('drop_missing', True)}."
    )
    return (
        f"{outcomes:,} outcomes of {name_batches(batches)} are pending, so "
        f"{'it does' if len(batches) == 1 else 'they do'} not count yet.{otherwise * has_early}"
    )
