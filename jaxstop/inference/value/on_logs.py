"""The value of a policy on a log."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxstop.inference.advice import probability_warnings
from jaxstop.inference.aipw import scoring
from jaxstop.inference.aipw.aipw import AIPW, SOURCES
from jaxstop.inference.aipw.comparison import Comparison
from jaxstop.inference.aipw.regression import Look, batch_weight
from jaxstop.inference.aipw.scores import Scores
from jaxstop.inference.aipw.sequence import Boundary, ends
from jaxstop.inference.evidence import Evidence
from jaxstop.inference.method import Unanswerable
from jaxstop.inference.value.result import Evaluation
from jaxstop.inference.value.terms import LARGEST_LAST, Crammed, Terms, greedy, least_period
from jaxstop.logs.grouping import blocks, columns_at, products_by_group
from jaxstop.logs.log import Log
from jaxstop.logs.rows import by_row, name_rows, periods, possible, window_sums
from jaxstop.maths.regression import generalised_inverse

_ABSENT_BY_CHANCE = 0.1
"""Without stated propensities, an arm that is missing from more of the log than this was closed."""


class Judged(NamedTuple):
    """A policy, as a log judges it."""

    name: str
    shares: Callable[[slice], Float[np.ndarray, "K n"]]  # in some of the log's rows
    is_given: bool = True
    """Whether it owes nothing to the log's rewards."""


def given(name: str, shares: Float[np.ndarray, "rows K"]) -> Judged:
    return Judged(name, lambda rows: shares[rows].T)


def one_arm(log: Log, place: int) -> Judged:
    shares = np.broadcast_to(np.eye(log.shape[0])[place], (len(log.arms), log.shape[0]))
    return given(f"arm {log.arm_names[place]!r}", shares)


def learned(evidence: Evidence, sign: int) -> Judged:
    """The policies that the log has taught along the way, crammed into one."""
    log = evidence.log
    period = periods(log, float(least_period(log.rows)))
    sizes = np.bincount(period, log.batch_sizes)
    if sizes[-1] > LARGEST_LAST * log.rows:
        raise Unanswerable(
            "the learned policy is judged on later batches than it has learned from, but the "
            f"last holds {sizes[-1] / log.rows:.0%} of the units. Cut the rows into more "
            "batches, in the order in which the units came."
        )
    if evidence.closed:
        raise Unanswerable(
            f"arm {evidence.closed[0]!r} was closed along the way, so later batches cannot "
            "judge what earlier ones taught. Evaluate the saved policy on new units."
        )
    visited = None if log.units is None else period[log.visits.batches]
    if visited is not None and (visited != visited[log.visits.first]).any():
        raise Unanswerable(
            "people return in later batches, so the learned policy would be judged on those "
            "it has learned from. Evaluate the saved policy on other people."
        )
    fits = np.concatenate([np.zeros((1, *log.shape)), _fits(evidence, period, sign)[:-1]])
    crammed = Crammed(fits, log.rows / sizes[::-1].cumsum()[::-1])

    def shares(rows: slice) -> Any:
        own, columns = period[log.batches[rows]], log.contexts[rows].T
        own = own[:1] if own[0] == own[-1] else own
        return sum(greedy(fits[t] @ columns, crammed.weight(t, own)) for t in range(own[-1] + 1))

    return Judged("the learned policy", shares, is_given=False)


def _fits(evidence: Evidence, period: np.ndarray, sign: int) -> np.ndarray:
    """After each period, the fit that an analysis would act on, with more being better."""
    log, history, (arms, terms) = evidence.log, evidence.history, evidence.log.shape
    if history is not None and history.design.model.changes_fit:
        looks = np.flatnonzero(np.diff(period, append=-1)) + history.design.delay
        return np.asarray(history.knowledge.fit.coefficients.take(looks, 0, mode="clip"))

    def columns(rows: np.ndarray) -> np.ndarray:
        values = np.vstack([np.ones(len(rows)), columns_at(log.contexts, rows), log.rewards[rows]])
        return np.asarray(values * np.sqrt(log.weights[rows]))

    count = period[-1] + 1
    sums = products_by_group(columns, by_row(log, period * arms) + log.arms, count * arms)
    sums = sums.reshape(count, arms, terms + 2, terms + 2)
    grams, products = sums[..., 1:-1, 1:-1], sums[..., 1:-1, -1:]
    if evidence.drift.failed:  # Each period gets a level, which moves all arms alike.
        totals = sums[:, :, 0, 1:-1].reshape(count, -1, 1)
        means = totals / sums[:, :, :1, :1].sum(1)
        grams = np.einsum("tkij,kl->tkilj", grams, np.eye(arms)).reshape(count, arms * terms, -1)
        grams = grams - means * totals.swapaxes(1, 2)
        products = products.reshape(totals.shape) - means * sums[:, :, :1, -1:].sum(1)
    fits = generalised_inverse(grams.cumsum(0))[0] @ products.cumsum(0)
    return np.asarray(sign * fits.reshape(count, arms, terms))


def _compared(scores: Scores, policy: Judged, baseline: Judged | None) -> tuple[Comparison, Look]:
    """The batches' weights, and the weighted mean of D."""
    log, (count, arms), sides = scores.log, scores.values.shape, 1 + (baseline is not None)
    units = np.maximum(window_sums(log, log.batch_sizes), 1)
    by_batch = np.nan_to_num(scores.propensities.mean_inverses.T.copy(), posinf=0)
    values, members = np.empty(count), np.empty((sides, count), bool)
    sums = np.zeros((len(log.batch_names), 1 + sides))  # of Σ π²/p, and the same for each side
    picked, unreached = np.zeros(arms, bool), np.full(count, -1, np.int8)
    for rows in blocks(count):
        batches, got = log.batches[rows], log.arms[rows] == np.arange(arms)[:, None]
        inverses, hopeless = by_batch.take(batches, 1), np.zeros_like(got)
        if (stated := scores.propensities.stated) is not None:
            inverses, hopeless = scoring.inverse_propensities(stated[rows].T, units[batches])
        shares = policy.shares(rows), baseline and baseline.shares(rows)
        terms = Terms.of(*shares, scores.values[rows].T, inverses, got)
        values[rows], members[:, rows] = terms.values, terms.members
        counted = np.vstack([terms.inverses, terms.implied]) * log.weights[rows]
        starts = np.flatnonzero(np.diff(batches, prepend=-1))
        sums[batches[starts]] += np.add.reduceat(counted, starts, 1).T
        picked |= terms.picked.any(1)
        if (lacking := terms.picked & hopeless).any():
            unreached[rows] = np.where(lacking.any(0), lacking.argmax(0), -1)
    unusable, weights = _unusable_batches(scores, policy.name, picked, unreached), np.ones(1)
    if policy.is_given:  # Cramming has its weights inside D.
        means = scoring.mean_inverses(window_sums(log, sums[:, 0]), unusable, units)
        weights = batch_weight(np.where(means > 0, means, np.inf)[:, None])
    by_side = sums[:, 1:] / np.maximum(log.batch_sizes, 1)[:, None]
    comparison = Comparison(scores, by_side, members, weights)
    look = comparison.mean(values).last()
    # Two policies that never differ have the same value, for certain.
    return comparison, look if picked.any() else look._replace(estimate=0.0, se=0.0)


def _unusable_batches(
    scores: Scores, name: str, picked: np.ndarray, unreached: np.ndarray
) -> np.ndarray:
    """Those that lack a ``picked`` arm by chance. If it had no chance, the value is not identified.

    ``unreached`` has, for each row, an arm that is picked there and had no chance, or −1.
    """
    log, propensities = scores.log, scores.propensities
    lead = f"the log cannot speak for {name}"
    for arm, message in propensities.obstacles:
        is_by_row = propensities.stated is not None and message.code == "no_overlap"
        if picked[arm] and not is_by_row:
            # The rest of that notice is about the effects, which can do without some batches.
            cause = message.partition(", so its effect is")[0].removesuffix(".")
            raise Unanswerable(f"{lead}: {cause}.")
    lacking = np.isinf(propensities.mean_inverses) & picked & (propensities.stated is None)
    if log.batch_sizes @ lacking.any(1) > _ABSENT_BY_CHANCE * log.rows:
        rows = by_row(log, lacking[:, arm := int(lacking.sum(0).argmax())])
    elif (arm := int(unreached.max())) >= 0:
        rows = unreached == arm
    else:
        return np.asarray(lacking.any(1))
    raise Unanswerable(
        f"{lead}: it rests on arm {log.arm_names[arm]!r} in {name_rows(log, rows)}, where that "
        "arm had no chance, or next to none. A clip on the experiment's policy prevents this."
    )


def value_on_log(
    evidence: Evidence, scores: Scores, policy: Judged, baseline: Judged | None, level: float
) -> Evaluation:
    """The value or, against a ``baseline``, the lead, with the intervals that an effect has."""
    log, source = evidence.log, scores.propensities.source
    comparison, look = _compared(scores, policy, baseline)
    estimate, se = look.estimate + (scores.centre if baseline is None else 0), look.se
    boundary = Boundary.at(look, 1 - level, scores.horizon)
    fixed = ends(estimate, boundary.fixed_multiplier * se)
    every_look = ends(estimate, boundary.multiplier * se) if policy.is_given else fixed
    figures = possible(log, [estimate, *every_look, *fixed]).tolist()
    if log.is_binary and baseline is None:
        figures = [max(figure, 0.0) if np.isfinite(figure) else figure for figure in figures]
    notices = probability_warnings(evidence, scores)
    if np.isnan(se):
        notices.append(comparison.shortfall(f"the value of {policy.name}"))
    names = policy.name, baseline and baseline.name
    fields: list[Any] = [*names, level, figures[0], float(se), *figures[1:], policy.is_given]
    fields += [source, f"{AIPW.assumes}, and {SOURCES[source]}", tuple(notices)]
    return Evaluation(*fields)
