"""Rows that hold the totals so far: recognising them, and turning them into batches."""

import numpy as np
from scipy import special

from jaxstop.app.files.columns import Rows
from jaxstop.app.files.values import Labels, distinct_values
from jaxstop.base.checks import InputError
from jaxstop.logs.log import Log
from jaxstop.logs.summaries import Looks, Summaries
from jaxstop.show.notice import notice
from jaxstop.show.phrases import setting

_SURE_RISES = 4
"""Batches in random order rise this often in a row once in 120 times."""
_CORRECTION = 0.05
"""A running total may lose this share, as when bots are removed. A larger fall shows a batch."""
_MOVING_SHARES = 0.03
"""A smaller spread of an arm's share over time lets next to no drift into the pooled difference."""


def _carried_forward(values: np.ndarray, given: np.ndarray) -> np.ndarray:
    """(looks, series), in which a series without a row keeps its totals."""
    latest = np.maximum.accumulate(given * np.arange(len(given))[:, None])
    return np.take_along_axis(values, latest, 0)


def check_not_running(rows: Rows, times: Labels, count: str) -> None:
    """Refuse counts that may be running totals."""
    known = (times.places >= 0) & (rows.arms.places >= 0) & ~np.isnan(rows.rewards)
    counts, rewards = np.zeros((2, len(times.names), len(rows.arms.names)))
    cells = times.places[known], rows.arms.places[known]
    np.add.at(counts, cells, np.nan_to_num(np.asarray(rows.counts)[known], nan=1))
    np.add.at(rewards, cells, rows.rewards[known])
    counts, rewards = counts[counts.any(1)], rewards[counts.any(1)]
    if len(counts) < 2:
        return
    counts, rewards = (_carried_forward(part, counts > 0) for part in (counts, rewards))
    added, growth = np.diff(counts, axis=0), counts[-1].sum() / counts[0].sum()
    rises, falls = (added.sum(1) > 0).sum(), (added < 0).any(1).sum()
    if falls > rises // 10 or (-added > _CORRECTION * counts[:-1]).any():
        return
    if rows.scatter is None and (np.diff(rewards, axis=0) >= 0).all():
        # One cohort that goes on converting has no new units at all.
        rises = max(rises, (np.diff(rewards, axis=0) > 0).all(1).sum())
    # Without a steady flow of new units, the growth falls short of the number of looks.
    is_steady = growth >= 0.8 * len(counts)
    if rises >= _SURE_RISES or is_steady or (rises >= 2 and growth >= 2):
        raise InputError(
            f"the units in {count!r} never fall from batch to batch, so each row may hold the "
            f"totals so far, which must not be added up. If so, give {setting('cumulative', True)}"
            f". If each row holds new units only, give {setting('cumulative', False)}."
        )


def latest_looks(rows: Rows, times: Labels | None, counted: np.ndarray) -> np.ndarray:
    """The ``counted`` rows, less those that a later look at their arm replaces in their period.

    Overlapping exports repeat a look, and its rows must not add up as segments do.
    """
    cells = (rows.batches.places + 1) * (len(rows.arms.names) + 1) + rows.arms.places + 1
    if times:
        latest, given = np.full(cells.max(initial=0) + 1, -1), ~np.isnan(rows.rewards)
        np.maximum.at(latest, cells[given], times.places[given])
        counted = counted & ((times.places == latest[cells]) | (latest[cells] < 0))
    unread = rows.table.without(rows.asked.columns).readable()
    others = (distinct_values(unread, name) for name in unread.header)
    # A segment's label comes back in each arm, but a rate or a sum does not.
    labels = [places for values, places in others if len(values) <= len(counted) / 2]
    labels += [np.unique(values, return_inverse=True)[1] for _, values in rows.contexts]
    first = np.unique(np.column_stack([cells, *labels])[counted], axis=0, return_index=True)[1]
    if len(repeated := np.delete(np.flatnonzero(counted), first)):
        raise InputError(
            f"an earlier row has the same batch and arm as {rows.table.rows_at(repeated)}, and no "
            "column tells them apart: keep the latest, or add a column that names their segments"
        )
    return counted


def _looks(log: Log) -> Looks:
    """The totals of each arm at each context. Rows that differ only in an unread column add up."""
    cells, cell = np.unique(np.column_stack([log.arms, log.contexts]), axis=0, return_inverse=True)
    groups, shape = log.batches * len(cells) + cell.ravel(), (len(log.batch_names), len(cells))

    def total(values: np.ndarray | float) -> np.ndarray:
        return np.bincount(groups, log.weights * values, shape[0] * shape[1]).reshape(shape)

    counts, sums = total(1.0), total(log.rewards)
    scatter = total((log.rewards - (sums / np.maximum(counts, 1)).ravel()[groups]) ** 2)
    counts, sums, scatter = (_carried_forward(p, counts > 0) for p in (counts, sums, scatter))
    totals = Summaries(counts, sums, None if log.is_binary else scatter)
    return Looks(cells[:, 1:], cells[:, 0].astype(int), totals)


def _check_they_run(log: Log, looks: Looks) -> None:
    counts = looks.totals.counts
    for look, cell in np.argwhere(counts[1:] < (1 - _CORRECTION) * counts[:-1]):
        raise InputError(
            f"running totals cannot fall, but arm {log.arm_names[looks.arms[cell]]!r} goes from "
            f"{counts[look, cell]:,.0f} units to {counts[look + 1, cell]:,.0f} in batch "
            f"{log.batch_names[look + 1]!r}. Correct that, or give {setting('cumulative', False)}."
        )


def _could_be_batches(added: Summaries) -> bool:
    counts, sums, scatter = added
    is_possible = (counts > 0) | ((counts == 0) & (sums == 0))
    if scatter is None:
        return bool((is_possible & (sums >= 0) & (sums <= counts)).all())
    return bool((is_possible & (scatter >= 0) & ((counts > 1) | (scatter == 0))).all())


def _are_level(added: Summaries, last: Summaries) -> bool:
    """Whether the new units' mean is steady. Late outcomes of earlier units would move it."""
    variances = np.where(last.deviations > 0, last.deviations / last.counts, np.inf)
    chi_square = (added.counts * (added.means - last.means) ** 2 / variances).sum()
    freedom = (added.counts > 0).sum() - len(variances)
    return bool(freedom < 1 or special.chdtrc(freedom, chi_square) > 0.01)


def _shares_move(counts: np.ndarray, arms: np.ndarray) -> bool:
    by_arm = np.maximum(counts, 0) @ (arms[:, None] == np.arange(arms.max() + 1))
    by_arm = by_arm[by_arm.any(1)]
    sizes, overall = by_arm.sum(1, keepdims=True), by_arm.sum(0) / by_arm.sum()
    beyond_chance = sizes * (by_arm / sizes - overall) ** 2 - 2 * overall * (1 - overall)
    return bool((beyond_chance.sum(0) / sizes.sum() > _MOVING_SHARES**2).any())


def as_batches(log: Log) -> Log:
    """From a log that was read as if each of its rows held new units.

    The differences of the totals are batches only if no earlier unit's outcome has changed. Where
    they cast doubt on that, the last totals carry the estimate. That is right in either case,
    unless the arms' shares have moved.
    """
    looks = _looks(log)
    _check_they_run(log, looks)
    added, labels = looks.differences(), list(log.awaited)
    shares_move = _shares_move(added.counts, looks.arms)
    is_level = _are_level(added, looks.totals.at(-1))
    if _could_be_batches(added) and (is_level or shares_move):
        kept = np.flatnonzero(added.counts.any(1))
        columns = looks.columns(added.at(kept))
    else:
        so_far = looks.last_spread_out().counts.sum(1).cumsum()
        kept = np.flatnonzero((so_far > 0) & (so_far < np.append(so_far[1:], np.inf)))
        looks = looks._replace(totals=looks.totals.at(kept))
        columns = looks.columns(looks.last_spread_out())
        log = log.replace(looks=looks).noting(last_totals_carry_the_estimate())
    # A blank before the last look is made up for. One after it awaits only the units it adds.
    seen, awaited = int(columns["counts"].sum()), dict.fromkeys(labels, 0)
    for label in labels[labels.index(log.batch_names[-1]) + 1 :]:
        awaited[label] = max(log.awaited[label] - seen, 0)
        seen += awaited[label]
    unknown = dict.fromkeys(("probabilities", "row_numbers", "unserved", "last_batch"))
    names = tuple(log.batch_names[look] for look in kept)
    log = log.replace(batch_names=names, awaited=awaited, **unknown, **columns)
    return log.noting(totals_mix_ramp_and_time()) if shares_move and not is_level else log


@notice()
def last_totals_carry_the_estimate() -> str:
    return (
        "the running totals suggest that earlier units' outcomes change later, so each batch is "
        "one look at all units so far, and the effects are those of the last."
    )


@notice("critical")
def totals_mix_ramp_and_time() -> str:
    return (
        "the arms' shares and the rewards both move over time. Running totals cannot tell drift "
        "from late outcomes, so no arm is recommended. Export each unit's outcome under the batch "
        f"that assigned it, and give {setting('cumulative', False)}."
    )
