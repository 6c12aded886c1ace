"""Notices that name an option, where a log looks as if it needed one."""

import re
from collections.abc import Collection, Iterator

import numpy as np
import pyarrow as pa
from scipy import special

from jaxstop.base.checks import InputError
from jaxstop.data.log import Log
from jaxstop.files import dates
from jaxstop.files.batching import seconds_since_1970
from jaxstop.files.table import Cells, Sheet, chunks_of, is_text, spell
from jaxstop.files.text import plain_name
from jaxstop.files.values import NumberReader, distinct_values, is_word, read_identifiers
from jaxstop.notices import reading
from jaxstop.notices.notice import Notice

_PERSON = (
    "user|visitor|customer|client|person|people|participant|subject|patient|respondent|member|"
    "account|household|student|player|subscriber|recipient|worker|employee|cookie|individual"
)
_PERSON_NAME = re.compile(
    rf"(\w+_)?(({_PERSON})[_.]?(id|key|no|nr|num|number|code|name|hash)?|e-?mail|uid|pid)"
)
_ID_NAME = re.compile(r"(\w+[_.])?(id|uuid|key|unit)")
_COUNT_NAME = re.compile(
    rf"(\w+_)?(({_PERSON}|visit|session|impression|trial|unit|view|send|call|exposure|sample)s|"
    r"n|count|total|sent|delivered|exposed|assigned|traffic|reach|audience|freq|frequency)|"
    r"(n|num)_\w+|(sample|group|arm|cell)_size"
)
_FAILURES_NAME = re.compile(r"(\w+_)?(fail(ure)?s|misses|losses)|no[nt]?_\w+")
_SPREAD_NAME = re.compile(
    r"(\w+[_.])?(sd|std|st_?d?_?dev|standard_deviation|(?P<variance>var|variance))([_.]\w+)?"
)
_PROPENSITY_NAME = re.compile(r"(assignment_|arm_)?(probability|prob|propensity(_score)?|pscore)")
_ROWS_JUDGED = 100_000
_LEAST_PEOPLE = 10
_BY_CHANCE = 1e-4


def spare_columns(table: Sheet) -> list[str]:
    """Of the columns that the log was not read from, those that can be read."""
    return [
        name
        for name, column in zip(table.header, table.columns, strict=True)
        if table.header.count(name) == 1
        and not (pa.types.is_nested(column.type) or plain_name(name).startswith("probability_"))
    ]


def rows_behind(log: Log, table: Sheet, rows: slice | np.ndarray) -> Sheet:
    """The table's rows that some of the log's were read from."""
    numbers = np.asarray(log.row_numbers)[rows]
    places = np.searchsorted(table.row_numbers, numbers)
    columns = [_taken(column, places) for column in table.columns]
    return Sheet(table.header, columns, numbers, table.delimiter)


def _taken(column: Cells, places: np.ndarray) -> Cells:
    """Arrow's own way would first join all the chunks of a long column."""
    order, parts, start = np.argsort(places), [], 0
    for chunk in chunks_of(column):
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
        if np.isfinite(values).all():
            yield name, values


def suggest_summaries(spare: Collection[str], count: str | None) -> list[Notice]:
    """For a table with a column of counts and one of spreads."""
    count = count or next((n for n in spare if _COUNT_NAME.fullmatch(plain_name(n))), None)
    for name in spare:
        if count and (spread := _SPREAD_NAME.fullmatch(plain_name(name))):
            return [reading.rows_look_like_summaries(count, name, bool(spread["variance"]))]
    return []


def suggest_count(log: Log, table: Sheet, spare: Collection[str]) -> list[Notice]:
    """For a log whose rows may be totals."""
    rewards, rows = log.rewards, len(log.rewards)
    if rows < 2 or rewards.min() < 0 or rows > _ROWS_JUDGED:
        return []
    cells = len(np.unique(log.batches * len(log.arm_names) + log.arms))
    one_a_cell = cells == rows >= 1.5 * len(log.batch_names)
    are_few, are_large = rows <= 12 * cells, np.median(rewards) > 10
    are_whole = bool((rewards % 1 == 0).all())
    named = [name for name in spare if _COUNT_NAME.fullmatch(plain_name(name))]
    others = [name for name in spare if name not in named] if are_few else []
    for name, counts in _numeric(rows_behind(log, table, slice(_ROWS_JUDGED)), [*named, *others]):
        if (counts % 1).any() or np.median(counts) < (3 if one_a_cell else 10):
            continue
        bounds = bool((counts >= rewards).all())
        if name in named:
            are_many = np.median(counts) >= 100 and not log.is_binary
            fits = one_a_cell or (bounds and (are_few or are_many))
        elif one_a_cell:
            are_many = np.median(counts) >= 100 and not log.is_binary
            fits = are_many or (bounds and are_whole and are_large)
        else:
            fits = bounds and are_whole and are_large and _rise_together(counts, rewards)
        if fits:
            are_failures = bool(_FAILURES_NAME.fullmatch(plain_name(name)))
            return [reading.rows_look_like_totals(name, are_failures, are_whole)]
    if one_a_cell and are_whole and are_large:
        return [reading.rows_look_like_totals(None)]
    return []


def _rise_together(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.ptp(first) and np.ptp(second) and np.corrcoef(first, second)[0, 1] > 0.5)


def doubt_totals(log: Log, reward: str) -> list[Notice]:
    """For totals that are really a table of frequencies, or that include their own sum."""
    notes = [
        reading.arm_looks_like_a_sum(arm)
        for arm in log.arm_names
        if plain_name(arm) in ("total", "grand_total", "sum", "overall")
    ]
    if not log.is_binary or log.row_numbers is None:
        return notes
    successes = log.weights[log.rewards == 1]
    rows = len(np.unique(log.row_numbers))
    if (successes == 1).all() and 2 * len(successes) == rows > 3 and log.rows > 5 * rows:
        notes.append(reading.totals_look_like_frequencies(reward))
    return notes


def suggest_period(log: Log, name: str) -> list[Notice]:
    """For a log whose batches may be the times of single units."""
    labels = log.batch_names
    if len(labels) < 8:
        return []
    examples = labels[:: max(len(labels) // 50, 1)]
    parts = [time for label in examples if (time := dates.take_apart(label))]
    times = {time.time for time in parts if time.time}
    is_dated = len(parts) == len(examples) and all(time.time or time.numbers[2:] for time in parts)
    if not is_dated and seconds_since_1970(pa.array(examples)) is None:
        return []
    if log.rows >= 3 * len(labels) and not (len(labels) > 100 and len(times) > 24):
        return []
    return [reading.batches_look_like_times(name, len(labels), log.rows / len(labels))]


def suggest_unit(log: Log, table: Sheet, spare: Collection[str]) -> list[Notice]:
    """For a log in which one person may have many rows."""
    if not spare or len(log.rewards) < 2 * _LEAST_PEOPLE:
        return []
    if log.counts is not None:  # Any other column would name segments of the totals.
        spare = [name for name in spare if names_people(name)]
        log = log.taking(np.flatnonzero(np.diff(np.asarray(log.row_numbers), prepend=-1)))
    sheet = rows_behind(log, table, slice(_ROWS_JUDGED))
    rows = len(sheet.row_numbers)
    for name in spare:
        is_likely = _may_name_people(sheet, name)
        if not (is_likely or _holds_codes(sheet, name)):
            continue
        codes = read_identifiers(sheet, name)
        known = np.flatnonzero(codes >= 0)
        people = np.unique(codes[known], return_inverse=True)[1]
        count = int(people.max(initial=-1)) + 1
        if count < _LEAST_PEOPLE or len(known) - count < 0.05 * rows:
            continue
        # Logs from assign carry the units' own columns, whose numbers may restart in each batch.
        is_named = names_people(name) and log.probabilities is None
        arms = log.arms[known]
        if is_likely:
            fits = is_named or _alike(people, arms) or _alike(people, log.residuals[known])
        else:  # An age explains rewards too, but does not keep to one arm.
            fits = count >= _LEAST_PEOPLE * len(log.arm_names) and _keep_their_arm(people, arms)
        if fits:
            return [reading.people_repeat(name, count, len(known))]
    return []


def names_people(name: str) -> bool:
    return bool(_PERSON_NAME.fullmatch(plain_name(name)))


def _may_name_people(sheet: Sheet, name: str) -> bool:
    if names_people(name) or _ID_NAME.fullmatch(plain_name(name)):
        return True
    if re.search(r"[a-z]I[dD]$", name):
        return True
    if not is_text(sheet.column(name)):
        return False
    values = distinct_values(sheet, name)[0]
    are_many = len(values) >= max(20, len(sheet.row_numbers) / 50)
    return are_many and all(map(_looks_like_an_id, values[:20]))


def _holds_codes(sheet: Sheet, name: str) -> bool:
    """Whether the first values are whole numbers, or text that is no number and no date."""
    first = [spell(value) for value in sheet.column(name)[:20].drop_null().to_pylist()]
    return all(text.isdigit() or (is_word(text) and not dates.take_apart(text)) for text in first)


def _keep_their_arm(people: np.ndarray, arms: np.ndarray) -> bool:
    sizes = np.bincount(people)
    one_arm = np.zeros(len(sizes), int)
    one_arm[people] = arms
    shares = np.bincount(arms) / len(arms)
    by_chance = (shares @ shares) ** (len(people) - len(sizes))
    return bool((arms == one_arm[people]).all() and by_chance < _BY_CHANCE**2)


def _looks_like_an_id(value: str) -> bool:
    has_both = re.search(r"[^\W\d]", value) and re.search(r"[\d@]", value)
    return bool(has_both) and " " not in value and dates.take_apart(value) is None


def _alike(groups: np.ndarray, values: np.ndarray) -> bool:
    """Whether the values of a group are closer than chance allows, by analysis of variance."""
    sizes = np.bincount(groups)
    means = (np.bincount(groups, values) / sizes)[groups]
    between, within = ((means - values.mean()) ** 2).sum(), ((values - means) ** 2).sum()
    if within == 0:
        return bool(between > 0 and len(groups) - len(sizes) >= _LEAST_PEOPLE)
    freedom = len(sizes) - 1, len(groups) - len(sizes)
    ratio = (between / freedom[0]) / (within / freedom[1])
    return bool(ratio > 1.2 and special.fdtrc(*freedom, ratio) < _BY_CHANCE)


def suggest_probability(spare: Collection[str]) -> list[Notice]:
    names = [name for name in spare if _PROPENSITY_NAME.fullmatch(plain_name(name))]
    return [reading.propensity_column_unused(name) for name in names[:1]]
