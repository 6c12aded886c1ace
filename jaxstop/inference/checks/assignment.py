"""Whether the logged arms match the probabilities that they are said to have had."""

import itertools

import numpy as np
from scipy import special

from jaxstop.data.log import Log
from jaxstop.data.probabilities import implied
from jaxstop.inference.checks.check import Check, judged
from jaxstop.inference.rows import SMALL_BATCH, assigned, periods, sums_by, varying_terms

_MOST_PERIODS = 100
Test = tuple[float, str]
"""A p-value, and what was seen."""


def check_policy(log: Log, propensities: np.ndarray) -> Check:
    """Against the design's own probabilities, as (rows, K)."""
    return _verdict("policy", "the design's policy", _tests_of_every_arm(log, propensities))


def check_logged(log: Log, logged: np.ndarray) -> Check:
    # Leaving out the rows that lack their own arm's propensity would select rows by their arm.
    propensities = implied(logged)
    known = ~np.isnan(propensities).any(1)
    tests = _tests_of_every_arm(log, np.where(known[:, None], propensities, assigned(log)))
    if not known.all():
        tests += _tests_of_given_arms(log, propensities[assigned(log)])
    return _verdict("probabilities", "the logged probabilities", tests)


def _verdict(name: str, source: str, tests: list[Test]) -> Check:
    p_value, seen = min(tests)
    return judged(
        name,
        p_value * len(tests),
        f"The arms match {source}.",
        f"The arms do not match {source}: {seen}.",
    )


def _tail(surprise: np.ndarray, variance: np.ndarray, jump: float = 1.0) -> np.ndarray:
    """Two-sided p-values for sums of steps up to ``jump``, with a Poisson's tail for rare ones."""
    # One unit of slack, so that a single tie broken the other way is no finding.
    mean = variance / jump**2 + 1
    count = mean + np.abs(surprise) / jump
    deviance = 2 * special.kl_div(count, mean)
    return np.asarray(special.chdtrc(1, np.maximum(deviance, 0)))


def _repetition(log: Log, surprises: np.ndarray) -> float:
    """The factor by which people who keep their arm inflate the variance of a count."""
    if log.units is None or not surprises.any():
        return 1.0
    by_person = (sums_by(log, log.units, surprises) ** 2).sum()
    return max(float(by_person / (log.weights @ surprises**2).sum()), 1.0)


def _spans(log: Log, period: np.ndarray) -> list[str]:
    """The name of each period, and then of the whole log."""
    firsts = np.searchsorted(period, np.arange(period[-1] + 2))
    names = [
        (log.batch_names[first], log.batch_names[after - 1])
        for first, after in itertools.pairwise(firsts)
    ]
    spans = [f"in batch {a!r}" if a == b else f"in batches {a!r} to {b!r}" for a, b in names]
    return [*spans, "in all"]


def _tests_of_every_arm(log: Log, propensities: np.ndarray) -> list[Test]:
    """Each statistic is a sum of martingale differences, so it holds under any policy."""
    period = periods(log, max(SMALL_BATCH, log.rows / _MOST_PERIODS))
    got, spans = assigned(log), _spans(log, period)
    surprises, variances = got - propensities, propensities * (1 - propensities)
    jump = _repetition(log, surprises)

    def totals(values: np.ndarray) -> np.ndarray:
        by_period = sums_by(log, period[log.batches], values)
        return np.concatenate([by_period, by_period.sum(0, keepdims=True)])

    # With two arms, one's surplus is the other's shortfall.
    names = log.arm_names[:1] if len(log.arm_names) == 2 else log.arm_names
    counts, expected = totals(got), totals(propensities)
    tails = _tail(counts - expected, jump * totals(variances), jump)
    tests = [
        (
            tails[place, arm],
            f"{span}, arm {name!r} got {counts[place, arm]:,.0f} units where "
            f"{expected[place, arm]:,.0f} were expected",
        )
        for place, span in enumerate(spans)
        for arm, name in enumerate(names)
    ]
    likely = (propensities**2).sum(1)
    spread = np.maximum((propensities**3).sum(1) - likely**2, 0)
    tails = _tail(totals(propensities[got] - likely), jump * totals(spread), jump)
    tests += [
        (tail, f"{span}, the likelier arms were not given as often as stated")
        for tail, span in zip(tails, spans, strict=True)
    ]
    for term in varying_terms(log).T:
        leaning, spread = log.weights * term @ surprises, log.weights * term**2 @ variances
        tails = _tail(leaning, jump * spread, jump * np.abs(term).max())
        tests += [
            (tail, f"arm {name!r} went to other contexts than stated")
            for tail, name in zip(tails, names, strict=False)
        ]
    return tests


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
