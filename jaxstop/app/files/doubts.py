"""Refusing a log that can be read in two ways. Nothing here changes how it is read.

Each refusal names the option that settles it, and ``as_is`` for a column that is as it stands.
"""

import dataclasses
import re
from collections.abc import Collection, Iterator, Sequence

import numpy as np
import pyarrow as pa
from scipy import special

from jaxstop.app.files.table import Cells, Sheet, spell
from jaxstop.app.files.text import plain_name
from jaxstop.app.files.values import NumberReader, doubt, is_word, read_identifiers
from jaxstop.base.checks import InputError
from jaxstop.logs.log import Log
from jaxstop.show.phrases import setting

_COUNT_NAME = re.compile(
    r"(\w+_)?((user|visitor|customer|participant|subject|patient|player|subscriber|recipient|visit"
    r"|session|impression|trial|unit|view|send|call|exposure|sample)s|n|count|total|sent|people"
    r"|delivered|exposed|assigned|traffic|reach|audience|freq|frequency)|(n|num)_\w+"
    r"|(sample|group|arm|cell)_size"
)
_SPREAD_NAME = re.compile(
    r"(\w+[_.])?(sd|std|st_?d?_?dev|standard_deviation|var(iance)?)([_.]\w+)?"
)
_PROPENSITY = r"(p|ps|pi|prob|proba|probability|propensity(_score)?|pscore|chance)"
_ROWS_JUDGED = 100_000
_LEAST_PEOPLE = 10
_BY_CHANCE = 1e-8


def unread_columns(table: Sheet) -> list[str]:
    """Of a table without the log's own columns, those that could have been among them."""
    return [
        name
        for name, column in zip(table.header, table.columns, strict=True)
        if table.header.count(name) == 1 and not pa.types.is_nested(column.type)
    ]


def rows_behind(log: Log, table: Sheet, rows: slice | np.ndarray) -> Sheet:
    """The table's rows that some of the log's were read from."""
    numbers = np.asarray(log.row_numbers)[rows]
    places = np.searchsorted(table.row_numbers, numbers)
    columns = [_taken(column, places) for column in table.columns]
    return dataclasses.replace(table, columns=columns, row_numbers=numbers)


def _taken(column: Cells, places: np.ndarray) -> Cells:
    """Arrow's own way would first join all the chunks of a long column."""
    order, parts, start = np.argsort(places), [], 0
    for chunk in column.chunks:
        first, after = np.searchsorted(places, [start, start + len(chunk)], sorter=order)
        parts.append(chunk.take(places[order[first:after]] - start))
        start += len(chunk)
    return pa.chunked_array(parts, column.type).take(np.argsort(order))


def _numeric(sheet: Sheet, names: Collection[str]) -> Iterator[tuple[str, np.ndarray]]:
    for name in names:
        try:
            values = NumberReader(sheet, [name], None).read(name, whole=True).values
        except InputError:
            continue
        if np.isfinite(values).mean() > 0.9:
            yield name, values


def _cells(log: Log) -> np.ndarray:
    return np.unique(log.batches * len(log.arm_names) + log.arms, return_inverse=True)[1]


def check_unread(log: Log, table: Sheet, reward: str, count: str | None, has_spread: bool) -> None:
    """``table`` holds the columns that were neither read nor declared to be as they stand."""
    if len(log.rewards) < 2:
        return
    if log.counts is not None:  # A row of totals has become two.
        log = log.taking(np.flatnonzero(np.diff(np.asarray(log.row_numbers), prepend=-1)))
    is_whole, log = len(log.rewards) <= _ROWS_JUDGED, log.taking(slice(_ROWS_JUDGED))
    sheet, names = rows_behind(log, table, slice(None)), unread_columns(table)
    if count is None and is_whole:
        _check_no_counts(log, sheet, names, reward)
    elif count and not has_spread:
        for name in filter(lambda own: _SPREAD_NAME.fullmatch(plain_name(own)), names):
            finding = f"{reward!r} may be a mean with the spread {name!r}, and not successes"
            raise doubt(finding, f"give {_as_spread(name)}", name)
    if log.probabilities is None:
        _check_no_propensities(log, sheet, names)
    if log.units is None:
        _check_no_people(log, sheet, names)


def _check_no_counts(log: Log, sheet: Sheet, names: Sequence[str], reward: str) -> None:
    """Rows of totals or of means, read as single units, would give another effect altogether."""
    rewards, cells = log.rewards, _cells(log).max() + 1
    one_a_cell = cells == len(rewards) >= 1.5 * len(log.batch_names)
    are_few = len(rewards) <= 12 * cells
    are_successes = bool((rewards % 1 == 0).all() and np.median(rewards) > 10)
    named = [name for name in names if _COUNT_NAME.fullmatch(plain_name(name))]
    spreads = [name for name in names if _SPREAD_NAME.fullmatch(plain_name(name))]
    others = [name for name in names if name not in named and are_few]
    for name, counts in _numeric(sheet, [*named, *others]):
        counts = np.nan_to_num(counts, nan=np.nanmax(counts))
        if (counts % 1).any() or np.median(counts) < (3 if one_a_cell else 10):
            continue
        holds_rewards = bool(((rewards >= 0) & (rewards <= counts)).all()) and not log.is_binary
        are_many = np.median(counts) >= 100 and not log.is_binary
        if name in named:
            fits = one_a_cell or bool(spreads) or (holds_rewards and (are_few or are_many))
        elif (np.abs(np.diff(counts)) == 1).all():  # The rows' numbers.
            fits = False
        else:
            rise_together = _correlation(counts, rewards) > 0.5
            fits = holds_rewards and are_successes and (one_a_cell or rise_together)
            fits |= one_a_cell and are_many
        if fits:
            advice = f"give {setting('count', name)}, with the successes as the reward"
            if spreads and name in named:
                advice = f"give {setting('count', name)} and {_as_spread(spreads[0])}"
            raise doubt(f"each row may stand for the units in {name!r}", advice, name)
    if one_a_cell and cells > 4 and are_successes and rewards.min() >= 0 and not sheet.as_is:
        raise doubt(
            f"there is one row for each batch and arm, so {reward!r} may hold totals",
            f"add and name the column that counts their units ({setting('count')})",
            reward,
        )


def _as_spread(name: str) -> str:
    return setting("variance" if re.search(r"(^|[_.])var", plain_name(name)) else "sd", name)


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.corrcoef(first, second)[0, 1]) if np.ptp(first) and np.ptp(second) else 0.0


def _check_no_propensities(log: Log, sheet: Sheet, names: Sequence[str]) -> None:
    """Those that are steady within each batch and arm are what the log's own shares give."""
    likely = [n for n in names if re.search(rf"(^|[\W_]){_PROPENSITY}([\W_]|$)", plain_name(n))]
    cells = _cells(log)
    for name, values in _numeric(sheet, likely):
        values = np.nan_to_num(values, nan=np.nanmean(values))
        means = np.bincount(cells, values) / np.bincount(cells)
        if values.min() <= 0 or values.max() > 1 or np.allclose(values, means[cells], atol=1e-3):
            continue
        # Weighted by true propensities, each arm's rows stand for all. A model's score does not.
        weights = (log.arms[:, None] == np.unique(log.arms)) / values[:, None]
        errors = weights.std(0) / np.sqrt(len(weights))
        stands_for_all = (np.abs(weights.mean(0) - 1) < 4 * errors).all() and errors.max() < 0.1
        plain = rf"((assignment|arm|action|treatment|logging)_)?{_PROPENSITY}(_[a-z0-9])?"
        if stands_for_all or re.fullmatch(plain, plain_name(name)):
            raise doubt(
                f"{name!r} may hold the chance that each row had of its arm",
                f"give {setting('probability', name)}",
                name,
            )


def _check_no_people(log: Log, sheet: Sheet, names: Sequence[str]) -> None:
    """Intervals are too narrow only if people with several rows also tend to keep their arm."""
    for name in names:
        first = [spell(value) for value in sheet.column(name)[:20].drop_null().to_pylist()]
        if not all(text.isdigit() or is_word(text) for text in first):
            continue
        codes = read_identifiers(sheet, name)
        known = np.flatnonzero(codes >= 0)
        people = np.unique(codes[known], return_inverse=True)[1]
        count = int(people.max(initial=-1)) + 1
        if count < _LEAST_PEOPLE * len(log.arm_names) or len(known) - count < 0.05 * len(codes):
            continue
        if _keep_their_arm(people, log.arms[known], log.batches[known]):
            raise doubt(
                f"{count:,} values of {name!r} share {len(known):,} rows and keep their arm, so "
                "each may be one person",
                f"give {setting('unit', name)}",
                name,
            )


def _keep_their_arm(people: np.ndarray, arms: np.ndarray, batches: np.ndarray) -> bool:
    """Whether a person's successive rows change their arm far less often than chance would."""
    order = np.argsort(people, kind="stable")
    is_return = np.diff(people[order]) == 0
    before, after = order[:-1][is_return], order[1:][is_return]
    tally = np.zeros((batches.max() + 1, arms.max() + 1))
    np.add.at(tally, (batches, arms), 1)
    shares = tally / np.maximum(tally.sum(1, keepdims=True), 1)
    by_chance = (shares[batches[before]] * shares[batches[after]]).sum(1).mean()
    kept = int((arms[before] == arms[after]).sum())
    is_sure = special.bdtrc(kept - 1, len(before), min(by_chance, 1)) < _BY_CHANCE
    return bool(is_sure and len(before) - kept <= 0.2 * len(before) * (1 - by_chance))


def check_totals(log: Log, table: Sheet, arm: str, reward: str) -> None:
    """Totals may include their own sum, or be a table of frequencies."""
    for label in () if table.is_as_it_stands(arm) else log.arm_names:
        if plain_name(label) in ("total", "grand_total", "sum", "overall"):
            raise doubt(f"the arm {label!r} may be the sum of the others", "remove its rows", arm)
    if not log.is_binary or log.row_numbers is None or table.is_as_it_stands(reward):
        return
    successes, rows = log.weights[log.rewards == 1], len(np.unique(log.row_numbers))
    if (successes == 1).all() and 2 * len(successes) == rows > 3 and log.rows > 5 * rows:
        raise doubt(
            f"{reward!r} is 1 in half of the rows and 0 in the rest, so a 1 may mean that all of "
            "a row's units succeeded",
            "multiply it by the count",
            reward,
        )
