"""Each row's reward, and the number of units that it stands for."""

import re
from collections.abc import Sequence

import numpy as np

from jaxstop.app.files.table import Sheet
from jaxstop.app.files.values import NumberReader, read_labels
from jaxstop.base.checks import InputError, check_number, listed
from jaxstop.logs.log import Log
from jaxstop.logs.summaries import Summaries
from jaxstop.show.notice import Notice, notice
from jaxstop.show.phrases import setting

_MOST_UNITS = 1e12


def read_rewards(reader: NumberReader, name: str, whole: bool) -> tuple[np.ndarray, list[Notice]]:
    """The rewards, NaN where blank, and a note if the codes behind labels had to serve."""
    numbers, categories = reader.read(name, whole), reader.sheet.categories_of(name)
    if not (numbers.unreadable.any() and categories and categories.codes):
        return reader.require(name, numbers), []
    labels, codes = read_labels(reader.sheet, name), categories.codes
    note = rewards_are_codes(name, [f"{code:g} = {label}" for label, code in codes.items()])
    return labels.by_row((codes.get(label, np.nan) for label in labels.names), np.nan), [note]


def read_counts(reader: NumberReader, name: str) -> np.ndarray:
    counts = reader.require(name, reader.read(name, whole=True))
    wrong = (counts < 0) | (counts % 1 > 0) | (counts > _MOST_UNITS)
    advice = f": correct it, or give the decimal mark ({setting('decimal')})"
    reader.sheet.refuse(name, wrong, "whole numbers of units", advice)
    return counts


def from_means(rows: Summaries) -> Summaries:
    """For rows that hold means in place of sums. Those that only 0/1 rewards can have are those."""
    counts, means, scatter = rows
    successes = Summaries(counts, np.rint(counts * means), None)
    are_rates = np.allclose(successes.sums, counts * means, rtol=0, atol=1e-6)
    if are_rates and np.allclose(successes.deviations, rows.deviations, rtol=1e-9, atol=0):
        return successes
    return Summaries(counts, counts * means, scatter)


def are_successes(sheet: Sheet, totals: Summaries, name: str, people: np.ndarray | None) -> bool:
    """Other sums hide their spread, which only an analysis by ``people`` can do without."""
    counts, sums, _ = totals
    wrong = (sums < 0) | (sums % 1 > 0) | (sums > counts)
    are_sums = wrong.any() and people is not None and ((sums < 0) | (sums > 1)).any()
    if (wrong := (counts == 0) & (np.abs(sums) > 0) if are_sums else wrong).any():
        raise InputError(
            f"{name!r} must hold whole successes out of {setting('count')}, but is "
            f"{sums[wrong][0]:g} of {counts[wrong][0]:.0f} ({sheet.rows_at(wrong)}). Turn rates "
            f"into successes. Means need {setting('sd')}, and other sums need {setting('unit')}."
        )
    return not are_sums


def cap_value(cap: float | str, rewards: np.ndarray) -> float:
    """``cap`` is a number, or a percentile of ``rewards`` such as ``"p99.9"``."""
    if not isinstance(cap, str):
        check_number("cap", cap)
        return float(cap)
    spelled = re.fullmatch(r"(p?)([+-]?\d*\.?\d+(?:e[+-]?\d+)?)", cap.strip().lower())
    if not spelled or (spelled[1] and not 50 <= float(spelled[2]) <= 100):
        raise InputError(f"cap must be a number, or a percentile from p50 to p100, got {cap!r}")
    if not spelled[1]:
        return float(spelled[2])
    return float(np.percentile(rewards, float(spelled[2]))) if len(rewards) else np.inf


def capped(log: Log, cap: float | str) -> Log:
    value = cap_value(cap, log.rewards)
    if log.rows and value <= log.rewards.min():
        raise InputError(f"a cap of {value:g} makes all rewards the same: give a higher one")
    note = rewards_capped(value, int((log.rewards > value).sum()), "p" in str(cap).lower())
    log = log.replace(rewards=np.minimum(log.rewards, value), cap=value)
    return log.noting(note) if log.rows else log


@notice("info")
def rewards_are_codes(column: str, meanings: Sequence[str]) -> str:
    return f"the rewards are the codes behind the labels of {column!r}: {listed(meanings, 7)}."


@notice("info")
def rewards_capped(cap: float, count: int, is_percentile: bool) -> str:
    moves = " A percentile moves as the log grows: give that number to hold it." * is_percentile
    return (
        f"rewards above {cap:.6g} count as {cap:.6g}, which changes {count:,} of them. The effects "
        f"are on the capped rewards.{moves}"
    )
