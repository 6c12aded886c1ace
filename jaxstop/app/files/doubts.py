"""Refusing a log that can be read in two ways. Nothing here changes how it is read.

Each refusal names the option that settles it, and ``as_is`` for a column that is as it stands.
"""

import contextlib
import re
from collections.abc import Sequence

import numpy as np
from scipy import special

from jaxstop.app.files.columns import Request
from jaxstop.app.files.table import Sheet, spell
from jaxstop.app.files.text import plain_name
from jaxstop.app.files.values import NumberReader, distinct_values, is_word, read_identifiers
from jaxstop.base.checks import InputError, listed
from jaxstop.logs.log import Log
from jaxstop.show.notice import notice
from jaxstop.show.phrases import setting

_COUNT = (
    r"(\w+_)?((user|visitor|customer|participant|subject|patient|player|subscriber|recipient|visit"
    r"|session|impression|trial|unit|view|send|call|exposure|sample)s|n|count|total|sent|people"
    r"|delivered|exposed|assigned|traffic|reach|audience|freq|frequency)|(n|num)_\w+"
    r"|(sample|group|arm|cell)_size"
)
_SPREAD = r"(\w+[_.])?(sd|std|st_?d?_?dev|standard_deviation|var(iance)?)([_.]\w+)?"
_CHANCE = r"(p|ps|pi|prob|proba|probability|propensity(_score)?|pscore|chance)"
_PROPENSITY = rf"((assignment|arm|action|treatment|logging)_)?{_CHANCE}(_[a-z0-9])?"
_ROWS_JUDGED = 100_000
_LEAST_PEOPLE = 10
_BY_CHANCE = 1e-8
_ROWS_CORRELATED = 20_000
_MOST_LEVELS = 20
_LEAST_CORRELATION = 0.12
"""A second outcome also goes with the arm, but seldom this closely."""
_LEAST_Z = 4.0


def _numbers_in(sheet: Sheet, name: str, whole: bool = True) -> np.ndarray:
    """A column that nobody has named, with NaN for whatever is no clear number."""
    with contextlib.suppress(InputError):
        return NumberReader(sheet, [name], None).read(name, whole).values
    return np.full(len(sheet.row_numbers), np.nan)


def _named(sheet: Sheet, pattern: str) -> list[str]:
    return [name for name in sheet.header if re.fullmatch(pattern, plain_name(name))]


def check_unread(log: Log, table: Sheet, asked: Request) -> None:
    """``table`` holds the columns that were neither read nor declared to be as they stand."""
    if len(log.rewards) < 2:
        return
    if log.counts is not None:  # A row of totals has become two.
        log = log.taking(np.flatnonzero(np.diff(np.asarray(log.row_numbers), prepend=-1)))
    is_whole, log = len(log.rewards) <= _ROWS_JUDGED, log.taking(slice(_ROWS_JUDGED))
    sheet = table.numbered(np.asarray(log.row_numbers))
    cells = np.unique(log.batches * len(log.arm_names) + log.arms, return_inverse=True)[1]
    if asked.count is None and is_whole:
        _check_no_counts(log, sheet, cells.max() + 1, asked.reward)
    for name in _named(sheet, _SPREAD) if asked.count and not asked.spread else ():
        finding = f"{asked.reward!r} may be a mean with the spread {name!r}, and not successes"
        sheet.doubt(name, finding, f"give {_as_spread(name)}")
    for name in _named(sheet, rf"(.*[\W_])?{_CHANCE}([\W_].*)?"):
        if log.probabilities is None and _are_propensities(log, cells, sheet, name):
            finding = f"{name!r} may hold the chance that each row had of its arm"
            sheet.doubt(name, finding, f"give {setting('probability', name)}")
    for name in sheet.header:
        if log.units is None and _are_people(log, sheet, name):
            finding = f"the values of {name!r} come back and keep their arm, and may be people"
            sheet.doubt(name, finding, f"give {setting('unit', name)}")


def _check_no_counts(log: Log, sheet: Sheet, cells: int, reward: str) -> None:
    """Rows of totals or of means, read as single units, would give another effect altogether."""
    rewards, named, spreads = log.rewards, _named(sheet, _COUNT), _named(sheet, _SPREAD)
    one_a_cell = cells == len(rewards) >= 1.5 * len(log.batch_names)
    are_few = len(rewards) <= 12 * cells
    are_successes = bool((rewards % 1 == 0).all() and np.median(rewards) > 10)
    for name in dict.fromkeys([*named, *sheet.header] if are_few else named):
        if np.isfinite(counts := _numbers_in(sheet, name)).mean() <= 0.9:
            continue
        counts = np.nan_to_num(counts, nan=np.nanmax(counts))
        holds_rewards = ((rewards >= 0) & (rewards <= counts)).all() and not log.is_binary
        are_many = np.median(counts) >= 100 and not log.is_binary
        if name in named:
            fits = one_a_cell or spreads or (holds_rewards and (are_few or are_many))
        else:
            rises = np.ptp(counts) and np.ptp(rewards) and np.corrcoef(counts, rewards)[0, 1] > 0.5
            fits = holds_rewards and are_successes and (one_a_cell or rises)
            numbers_the_rows = (np.abs(np.diff(counts)) == 1).all()
            fits = (fits or (one_a_cell and are_many)) and not numbers_the_rows
        if fits and not (counts % 1).any() and np.median(counts) >= (3 if one_a_cell else 10):
            rest = _as_spread(spreads[0]) if spreads and name in named else "successes as rewards"
            advice = f"give {setting('count', name)} and {rest}"
            sheet.doubt(name, f"each row may stand for the units in {name!r}", advice)
    if one_a_cell and cells > 4 and are_successes and rewards.min() >= 0 and not sheet.as_is:
        finding = f"there is one row for each batch and arm, so {reward!r} may hold totals"
        sheet.doubt(reward, finding, f"add and name a column of their units ({setting('count')})")


def _as_spread(name: str) -> str:
    return setting("variance" if re.search(r"(^|[_.])var", plain_name(name)) else "sd", name)


def _are_propensities(log: Log, cells: np.ndarray, sheet: Sheet, name: str) -> bool:
    """Those that are steady within each batch and arm are what the log's own shares give."""
    if np.isfinite(values := _numbers_in(sheet, name)).mean() <= 0.9:
        return False
    values = np.nan_to_num(values, nan=np.nanmean(values))
    means = np.bincount(cells, values) / np.bincount(cells)
    if values.min() <= 0 or values.max() > 1 or np.allclose(values, means[cells], atol=1e-3):
        return False
    # Weighted by true propensities, each arm's rows stand for all. A model's score does not.
    weights = (log.arms[:, None] == np.unique(log.arms)) / values[:, None]
    errors = weights.std(0) / np.sqrt(len(weights))
    stands_for_all = (np.abs(weights.mean(0) - 1) < 4 * errors).all() and errors.max() < 0.1
    return bool(stands_for_all or name in _named(sheet, _PROPENSITY))


def _are_people(log: Log, sheet: Sheet, name: str) -> bool:
    """Whether a value's successive rows change their arm far less often than chance would."""
    first = map(spell, sheet.column(name)[:20].drop_null().to_pylist())
    if not all(text.isdigit() or is_word(text) for text in first):
        return False
    codes = read_identifiers(sheet, name)
    order = np.argsort(codes, kind="stable")[(codes < 0).sum() :]
    is_return = np.diff(codes[order]) == 0
    before, after = order[:-1][is_return], order[1:][is_return]
    if len(order) - len(after) < _LEAST_PEOPLE * log.shape[0] or len(after) < 0.05 * len(codes):
        return False
    tally = np.zeros((len(log.batch_names), log.shape[0]))
    np.add.at(tally, (log.batches[order], log.arms[order]), 1)
    shares = tally / np.maximum(tally.sum(1, keepdims=True), 1)
    by_chance = (shares[log.batches[before]] * shares[log.batches[after]]).sum(1).mean()
    kept = int((log.arms[before] == log.arms[after]).sum())
    is_sure = special.bdtrc(kept - 1, len(after), min(by_chance, 1)) < _BY_CHANCE
    return bool(is_sure and len(after) - kept <= 0.2 * len(after) * (1 - by_chance))


def check_totals(log: Log, table: Sheet, arm: str, reward: str) -> None:
    """Totals may include their own sum, or be a table of frequencies."""
    for label in log.arm_names:
        if plain_name(label) in ("total", "grand_total", "sum", "overall"):
            table.doubt(arm, f"the arm {label!r} may be the sum of the others", "remove its rows")
    if log.is_binary and log.row_numbers is not None:
        successes, rows = log.weights[log.rewards == 1], len(np.unique(log.row_numbers))
        if (successes == 1).all() and 2 * len(successes) == rows > 3 and log.rows > 5 * rows:
            finding = f"{reward!r} is 0 and 1 by turns, so a 1 may stand for all of a row's units"
            table.doubt(reward, finding, "multiply it by the count")


def suggest_context(log: Log, unread: Sheet) -> Log:
    """Note the unread columns that the arms go with, and refuse one that a policy has learned."""
    # Logged probabilities keep the effects right, whichever contexts are left out.
    is_safe = log.probabilities is not None and log.varying.any()
    if is_safe or not unread.header or log.counts is not None or log.rows < 50:
        return log
    rows = slice(None, None, -(-log.rows // _ROWS_CORRELATED))
    part, sheet = log.taking(rows), unread.numbered(np.asarray(log.row_numbers)[rows])
    batches, steering = np.unique(part.batches, return_inverse=True)[1], {}
    given = [1.0 * (part.arms == arm) for arm in np.unique(part.arms)]
    for name in sheet.header:
        for term in _as_terms(sheet, name):
            is_linked = any(_go_together(batches, term, own, _LEAST_CORRELATION) for own in given)
            if is_linked and _tells_within_arms(part, batches, term):
                steering[name] = term
    for name, values in steering.items() if log.probabilities is None else ():
        if any(_link_is_learned(batches, values, own) for own in given):
            finding = f"the arms go with {name!r} only after the first batch, so it may steer them"
            sheet.doubt(name, finding, f"name every context ({setting('context')})")
    return log.noting(context_forgotten(list(steering))) if steering else log


def _as_terms(sheet: Sheet, name: str) -> list[np.ndarray]:
    """A column of numbers itself, or a 0/1 for each of a category's levels."""
    if any(is_word(spell(cell)) for cell in sheet.column(name)[:20].drop_null().to_pylist()):
        levels, places = distinct_values(sheet, name)
        return [1.0 * (places == at) for at in range(len(levels)) if len(levels) <= _MOST_LEVELS]
    values = _numbers_in(sheet, name, whole=False)
    return [values] if (np.abs(values) < 1e100).all() else []


def _tells_within_arms(log: Log, batches: np.ndarray, values: np.ndarray) -> bool:
    """What merely follows from the arm, such as its price, explains nothing within an arm."""
    cells = batches * len(log.arm_names) + log.arms
    if log.probabilities is None:
        return _go_together(cells, values, log.residuals, 0)
    chances = np.nan_to_num(log.probabilities[:, 0]) * (log.arms == 0)
    return _go_together(cells, values, chances, _LEAST_CORRELATION)


def _link_is_learned(batches: np.ndarray, values: np.ndarray, given: np.ndarray) -> bool:
    """A second outcome goes with the arm from the start. An adaptive policy's context does not."""
    given, values = _centred(batches, given), _centred(batches, values)
    weights = np.maximum(np.bincount(batches > 0, given**2, 2), 1e-9)
    first, later = np.bincount(batches > 0, given * values, 2) / weights
    error = np.sqrt((values.var() / weights).sum())
    return bool(abs(first) < abs(later) / 2 and abs(later - first) > _LEAST_Z * error)


def _centred(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Less the groups' means. What is left of values that are constant in each is exactly 0."""
    left = values - (np.bincount(groups, values) / np.maximum(np.bincount(groups), 1))[groups]
    return np.asarray(left * (np.linalg.norm(left) > 1e-9 * np.linalg.norm(values)))


def _go_together(groups: np.ndarray, first: np.ndarray, second: np.ndarray, least: float) -> bool:
    """Whether the two are correlated within groups, beyond chance and by at least ``least``."""
    first, second, norm = _centred(groups, first), _centred(groups, second), np.linalg.norm
    bar = max(_LEAST_Z * norm(first * second), least * norm(first) * norm(second))
    return bool(abs(first @ second) > bar)


@notice()
def context_forgotten(columns: Sequence[str]) -> str:
    return (
        f"within batches, the arms go with {listed(columns)}, which was not read. If the policy "
        "used that, the effects may be biased and further arms will ignore it: name every context "
        f"({setting('context')}). If it is an outcome, give {setting('as_is', columns[0])}."
    )
