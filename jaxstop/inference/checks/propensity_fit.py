"""Whether the logged arms match the probabilities that they are said to have had."""

import numpy as np
from scipy import special

from jaxstop.inference.checks.check import Check, judged, least_units
from jaxstop.logs.grouping import blocks
from jaxstop.logs.log import Log
from jaxstop.logs.probabilities import implied
from jaxstop.logs.rows import assigned, periods, sums_by, varying_terms

Test = tuple[float, str]
"""A p-value, and what was seen."""


def check_policy(log: Log, propensities: np.ndarray) -> Check:
    """Against the design's own probabilities, as (rows, K)."""
    return _verdict("policy", "the design's policy", _tests_of_every_arm(log, propensities))


def check_logged(log: Log, logged: np.ndarray) -> Check:
    # Leaving out the rows that lack their own arm's propensity would select rows by their arm.
    propensities = implied(logged)
    unknown, tests = np.isnan(propensities).any(1), []
    if unknown.any():
        tests = _tests_of_given_arms(log, propensities[assigned(log)])
        propensities = np.where(unknown[:, None], assigned(log), propensities)
    tests += _tests_of_every_arm(log, propensities)
    return _verdict("probabilities", "the logged probabilities", tests)


def _verdict(name: str, source: str, tests: list[Test]) -> Check:
    (p_value, seen), passed = min(tests), f"The arms match {source}."
    return judged(name, p_value * len(tests), passed, f"The arms do not match {source}: {seen}.")


def _tail(surprise: np.ndarray, variance: np.ndarray, jump: float | np.ndarray = 1.0) -> np.ndarray:
    """Two-sided p-values for sums of steps up to ``jump``, with a Poisson's tail for rare ones."""
    # One unit of slack, so that a single tie broken the other way is no finding.
    mean = variance / jump**2 + 1
    deviance = 2 * special.kl_div(mean + np.abs(surprise) / jump, mean)
    return np.asarray(special.chdtrc(1, np.maximum(deviance, 0)))


def _repetition(log: Log, surprises: np.ndarray) -> float:
    """The factor by which people who keep their arm inflate the variance of a count."""
    if log.units is None or not surprises.any():
        return 1.0
    by_person = (sums_by(log, log.units, surprises) ** 2).sum()
    return max(float(by_person / (log.weights @ surprises**2).sum()), 1.0)


def _spans(log: Log, period: np.ndarray) -> list[str]:
    """The name of each period, and then of the whole log."""
    groups = np.split(np.array(log.batch_names, object), np.flatnonzero(np.diff(period)) + 1)
    ends = [(names[0], names[-1]) for names in groups]
    spans = [f"in batch {a!r}" if a == b else f"in batches {a!r} to {b!r}" for a, b in ends]
    return [*spans, "in all"]


def _tests_of_every_arm(log: Log, propensities: np.ndarray) -> list[Test]:
    """Each statistic is a sum of martingale differences, so it holds under any policy."""
    period = periods(log, least_units(log))
    spans, arms, terms = _spans(log, period), log.shape[0], log.varying.sum()
    jump = 1.0 if log.units is None else _repetition(log, assigned(log) - propensities)
    sums, largest = np.zeros((period[-1] + 1, 3 * arms + 2)), np.zeros(terms)
    leanings, spreads = np.zeros((2, terms, arms))
    for rows in blocks(len(log.arms)):
        stated, got = propensities[rows].T.copy(), log.arms[rows] == np.arange(arms)[:, None]
        variances, likely = stated * (1 - stated), (stated * stated).sum(0)
        luck = (stated * got).sum(0) - likely
        luck_variance = np.maximum((stated * stated * stated).sum(0) - likely**2, 0)
        parts = np.vstack([got, stated, variances, luck, luck_variance]) * log.weights[rows]
        periods_here = period[log.batches[rows]]
        starts = np.flatnonzero(np.diff(periods_here, prepend=-1))
        sums[periods_here[starts]] += np.add.reduceat(parts, starts, 1).T
        values = varying_terms(log, rows)
        leanings += values @ (parts[:arms] - parts[arms : 2 * arms]).T
        spreads += values**2 @ parts[2 * arms : 3 * arms].T
        largest = np.maximum(largest, np.abs(values).max(1))
    totals = np.vstack([sums, sums.sum(0)])
    counts, expected, variances, lucks = np.split(totals, [arms, 2 * arms, 3 * arms], 1)

    # With two arms, one's surplus is the other's shortfall.
    tests, names = [], log.arm_names[:1] if arms == 2 else log.arm_names
    by_count = _tail(counts - expected, jump * variances, jump)
    by_context = _tail(leanings, jump * spreads, jump * largest[:, None])
    for arm, name in enumerate(names):
        for at, span in enumerate(spans):
            units = f"{counts[at, arm]:,.0f} units where {expected[at, arm]:,.0f} were expected"
            tests.append((by_count[at, arm], f"{span}, arm {name!r} got {units}"))
        strayed = f"arm {name!r} went to other contexts than stated"
        tests += [(tail, strayed) for tail in by_context[:, arm]]
    unlucky = [f"{span}, the likelier arms were not given as often as stated" for span in spans]
    return [*tests, *zip(_tail(lucks[:, 0], jump * lucks[:, 1], jump), unlucky, strict=True)]


def _tests_of_given_arms(log: Log, given: np.ndarray) -> list[Test]:
    """Weighted by 1/p, an arm's rows must stand for all the units of the time that it was open."""
    tests, known = [], given > 0
    inverses = 1 / np.where(known, given, np.inf)
    for arm, name in enumerate(log.arm_names):
        in_arm = (log.arms == arm) & known
        if not in_arm.any():
            continue
        usual = np.average(inverses[in_arm], weights=log.weights[in_arm])
        # A batch without the arm counts against it only if it was too small to expect it.
        absent = np.bincount(log.batches, in_arm, len(log.batch_names)) == 0
        spell = np.cumsum(~absent)
        closed = absent & (np.bincount(spell, log.batch_sizes * absent)[spell] > 5 * usual)
        rows = known & ~closed[log.batches]
        surprises = rows * (in_arm * inverses - 1)
        jump, units = _repetition(log, surprises[:, None]), log.weights @ rows
        variance = max(log.weights @ surprises**2, units * (usual - 1))
        tail = _tail(log.weights @ surprises, jump * variance, jump * inverses[in_arm].max())
        stood_for = log.weights @ (in_arm * inverses)
        seen = f"by them, the rows of arm {name!r} stand for {stood_for:,.0f} of {units:,.0f} units"
        tests.append((float(tail), seen))
    return tests
