"""Who gains from which arm: the effects within groups of units."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import stats

from jaxstop.data.log import Log
from jaxstop.files.coding import Column
from jaxstop.inference.aipw.effects import Effect
from jaxstop.live.analysis import Analysis
from jaxstop.live.policy_file import LearnedPolicy
from jaxstop.live.units import log_coding
from jaxstop.report import charts, findings
from jaxstop.report.amounts import Amounts, counted, share, short

_MOST_CONTEXTS = 3
_MOST_TRIED = 12
_MOST_GROUPS = 6
_MOST_ARMS = 3


class Group(NamedTuple):
    label: str
    size: str
    rows: list[findings.EffectRow]


class Split(NamedTuple):
    context: str
    groups: list[Group]
    groups_left_out: int


class Pick(NamedTuple):
    arm: str
    share: str
    width: float


def _by_level(log: Log, column: Column) -> dict[str, np.ndarray]:
    marks = [log.contexts[:, log.term_names.index(term)] == 1 for term in column.terms]
    first = ~np.any([np.zeros(len(log.arms), bool), *marks], axis=0)
    groups = {}
    for level, rows in zip(column.levels or (), [first, *marks], strict=True):
        rare = sum(target == level for _, target in column.merged)
        groups[level + f" and {counted(rare, 'rare level')}" * bool(rare)] = rows
    return groups


def _by_size(log: Log, column: Column) -> dict[str, np.ndarray]:
    """Each value if there are few, and otherwise thirds, in the units of the user's file."""
    values = log.contexts[:, log.term_names.index(column.name)] * column.scale + column.centre
    distinct = np.unique(values)
    if np.array_equal(distinct, [0, 1]):
        return {"no (0)": values == 0, "yes (1)": values == 1}
    if len(distinct) <= 4:
        return {f"{round(value, 9):z.6g}": values == value for value in distinct}
    thirds = np.quantile(values, [1 / 3, 2 / 3], weights=log.weights, method="inverted_cdf")
    words = [short(cut) for cut in thirds]
    if thirds[1] - thirds[0] < 0.03 * np.abs(thirds).max():  # As with years: three digits are few.
        words = [f"{cut:z.7g}" for cut in thirds]
    # The cuts are the rounded ones, so that the labels are exactly true.
    cuts = {float(word.replace(",", "").replace("−", "-")): word for word in words}
    places = np.searchsorted(list(cuts), values - 1e-9 * column.scale)
    between = (f"over {low}, up to {high}" for low, high in itertools.pairwise(cuts.values()))
    labels = [f"up to {words[0]}", *between, f"over {words[-1]}"]
    return {label: places == place for place, label in enumerate(labels)}


def _groups(log: Log, column: Column) -> dict[str, np.ndarray]:
    groups = _by_size(log, column) if column.levels is None else _by_level(log, column)
    if column.flagged:
        blank = log.contexts[:, log.term_names.index(column.terms[1])] == 1
        groups = {label: rows & ~blank for label, rows in groups.items()} | {"missing": blank}
    return {label: rows for label, rows in groups.items() if rows.any()}


def _largest(log: Log, groups: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    kept = sorted(groups, key=lambda label: -log.weights[groups[label]].sum())[:_MOST_GROUPS]
    return {label: rows for label, rows in groups.items() if label in kept}


def _unevenness(by_group: list[list[Effect]]) -> float:
    """Cochran's Q over the groups, as a normal score. It only decides which contexts are shown."""
    total, freedom = 0.0, 0
    for effects in zip(*by_group, strict=True):
        known = np.array(
            [(effect.estimate, effect.se) for effect in effects if effect.se > 0]
        ).reshape(-1, 2)
        if len(known) > 1:
            estimates, weights = known[:, 0], known[:, 1] ** -2.0
            total += weights @ (estimates - np.average(estimates, weights=weights)) ** 2
            freedom += len(known) - 1
    if not freedom:
        return -np.inf
    return float((total - stats.chi2.mean(freedom)) / stats.chi2.std(freedom))


def _likeliest_to_matter(log: Log) -> list[Column]:
    """The contexts, first those by which the fitted arms differ most."""
    gaps = log.coefficients - log.coefficients.mean(0)

    def spread(column: Column) -> float:
        places = [log.term_names.index(term) for term in column.terms]
        return float((log.contexts[:, places] @ gaps[:, places].T).std(0).max())

    columns = list(log_coding(log))
    return columns if len(columns) <= _MOST_TRIED else sorted(columns, key=spread, reverse=True)


def splits(analysis: Analysis) -> list[Split]:
    """The contexts across which the leading arms' effects differ most."""
    log, tried = analysis.log, []
    arms = [effect.arm for effect in findings.best_first(analysis)[:_MOST_ARMS]]
    for column in _likeliest_to_matter(log)[:_MOST_TRIED]:
        groups = _groups(log, column)
        shown = _largest(log, groups)
        by_arm = [{e.arm: e for e in analysis.effects_among(rows)} for rows in shown.values()]
        effects = [[in_group[arm] for arm in arms] for in_group in by_arm]
        if (score := _unevenness(effects)) > -np.inf:
            tried.append((score, column.name, shown, effects, len(groups) - len(shown)))
    chosen = sorted(tried, key=lambda split: -split[0])[:_MOST_CONTEXTS]
    every = [effect for *_, effects, _ in chosen for in_group in effects for effect in in_group]
    amounts, axis = Amounts.fitting(every, log.is_binary), charts.range_axis(every)

    def group(label: str, rows: np.ndarray, effects: list[Effect]) -> Group:
        shown = [findings.effect_row(e, amounts, axis, analysis) for e in effects]
        return Group(label, counted(int(log.weights[rows].sum()), "unit"), shown)

    return [
        Split(name, list(map(group, shown, shown.values(), effects)), left_out)
        for _, name, shown, effects, left_out in chosen
    ]


def picks(analysis: Analysis, policy: LearnedPolicy) -> list[Pick]:
    """The share of the logged units to which the personalised policy would give each arm."""
    log = analysis.log
    places = policy.best_places(log.contexts @ analysis.policy_coefficients.T)
    shares = np.bincount(places, log.weights, len(log.arm_names)) / log.rows
    order = [arm for arm in np.argsort(-shares, kind="stable") if shares[arm]]
    return [
        Pick(log.arm_names[arm], share(shares[arm]), round(100 * shares[arm], 1)) for arm in order
    ]
