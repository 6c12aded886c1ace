"""Which outcomes a log still awaits, and what follows from that for the next batch."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxstop.base.checks import InputError
from jaxstop.data.log import Log
from jaxstop.notices import reading
from jaxstop.notices.notice import Notice


def pending_among(batches: np.ndarray, blank: np.ndarray, blanks_explained: bool) -> np.ndarray:
    """Which of the rows with a ``blank`` reward await it. A row without a batch has −1.

    All do, unless the user has said what a blank means. Then only those do that lie after the last
    batch with an outcome.
    """
    last_settled = batches[~blank].max(initial=-1) if blanks_explained else -1
    return np.asarray(blank & (batches > last_settled))


def awaiting(log: Log, awaited: Mapping[str, int]) -> Log:
    """``log``, given every batch assigned so far, in order, with the outcomes that it lacks."""
    log = log.replace(awaited=dict(awaited), pending_batch=None)
    return log.replace(
        pending_rows=sum(awaited.values()),
        pending_batch=next(iter(log.pending_batches), None),
    )


def assigned_batches(log: Log) -> tuple[str, ...]:
    """Every batch's label in order, whether its rows count, are pending or were dropped."""
    return tuple(dict.fromkeys([*log.awaited, *log.batch_names, *log.pending_batches]))


def next_batch(log: Log) -> int:
    """The number of the batch to assign next. No batch that the log names gives up its number."""
    return len(assigned_batches(log)) + 1


def partial_batches(log: Log) -> tuple[str, ...]:
    """The batches that have some of their outcomes, and await others."""
    return tuple(label for label in log.batch_names if log.awaited.get(label))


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
    return awaiting(longer.taking(np.argsort(batches, kind="stable")), awaited)


def _joined(log: Log, arrived: Log) -> dict[str, Any]:
    """The columns of both logs, end to end. The new rows are in no file."""
    both, added = (log, arrived), len(arrived.rewards)
    columns = {
        name: np.concatenate([getattr(part, name) for part in both])
        for name in ("contexts", "arms", "rewards")
    }
    if any(part.counts is not None for part in both):
        columns["counts"] = np.concatenate([part.weights for part in both])
    if any(part.probabilities is not None for part in both):
        columns["probabilities"] = np.concatenate([_propensities(part) for part in both])
    if log.units is not None:
        strangers = log.units.max(initial=-1) + 1 + np.arange(added)
        columns["units"] = np.append(
            log.units, strangers if arrived.units is None else arrived.units
        )
    if log.row_numbers is not None:
        following = log.row_numbers.max(initial=0) + 1 + np.arange(added)
        columns["row_numbers"] = np.append(log.row_numbers, following)
    if log.unserved is not None:
        columns["unserved"] = np.pad(log.unserved, ((0, added), (0, 0)))
    return columns


def _propensities(log: Log) -> np.ndarray:
    if log.probabilities is None:
        return np.full((len(log.rewards), len(log.arm_names)), np.nan)
    return log.probabilities


def blanks_are_spread(log: Log) -> bool:
    """Whether blanks lie where late outcomes would not: before a complete batch, or in all."""
    is_partial = [bool(log.awaited.get(label)) for label in log.batch_names]
    return any(is_partial) and (all(is_partial) or is_partial != sorted(is_partial))


def pending_notices(log: Log) -> list[Notice]:
    notices, partial = [], partial_batches(log)
    in_partial = sum(log.awaited[label] for label in partial)
    if whole := log.pending_batches:
        notices.append(reading.batches_pending(log.pending_rows - in_partial, whole))
    if partial:
        notices.append(reading.outcomes_pending(in_partial, partial))
    return notices
