"""The value of a policy on a log."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxstop.inference.advice import probability_warnings
from jaxstop.inference.aipw import scoring
from jaxstop.inference.aipw.aipw import AIPW, SOURCES
from jaxstop.inference.aipw.comparison import Comparison
from jaxstop.inference.aipw.regression import batch_weight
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


class Given(NamedTuple):
    """A policy that owes nothing to the log's rewards."""

    name: str
    shares: Float[np.ndarray, "rows K"]

    @classmethod
    def arm(cls, log: Log, place: int) -> "Given":
        shares = np.broadcast_to(np.eye(log.shape[0])[place], (len(log.arms), log.shape[0]))
        return cls(f"arm {log.arm_names[place]!r}", shares)

    def at(self, log: Log, rows: slice) -> Any:
        return self.shares[rows].T


class Learning(NamedTuple):
    """The policies that the log has taught along the way."""

    crammed: Crammed
    period: np.ndarray  # each batch's
    name: str = "the learned policy"

    @classmethod
    def of(cls, evidence: Evidence, sign: int) -> "Learning":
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
        return cls(Crammed(fits, log.rows / sizes[::-1].cumsum()[::-1]), period)

    def at(self, log: Log, rows: slice) -> Any:
        period, columns = self.period[log.batches[rows]], log.contexts[rows].T
        period = period[:1] if period[0] == period[-1] else period
        fits = enumerate(self.crammed.coefficients[: period[-1] + 1])
        return sum(greedy(fit @ columns, self.crammed.weight(t, period)) for t, fit in fits)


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


class _Summed(NamedTuple):
    """The terms of a whole log."""

    values: Float[np.ndarray, " rows"]
    members: np.ndarray
    inverses: Float[np.ndarray, "batches 1+sides"]  # their sums, for the weight and for the sides
    picked: np.ndarray  # the arms that it rests on anywhere
    unreached: np.ndarray  # in each row, such an arm that had no chance there, or −1

    @classmethod
    def of(cls, scores: Scores, policy: Given | Learning, baseline: Given | None) -> "_Summed":
        log, (count, arms), sides = scores.log, scores.values.shape, 1 + (baseline is not None)
        propensities, units = scores.propensities, window_sums(log, log.batch_sizes)
        by_batch = np.nan_to_num(propensities.mean_inverses.T.copy(), posinf=0)
        sums = np.zeros((len(log.batch_names), 1 + sides))
        by_rows = np.empty(count), np.empty((sides, count), bool)
        summed = cls(*by_rows, sums, np.zeros(arms, bool), np.full(count, -1, np.int8))
        for rows in blocks(count):
            batches, got = log.batches[rows], log.arms[rows] == np.arange(arms)[:, None]
            inverses, hopeless = by_batch.take(batches, 1), np.zeros_like(got)
            if (stated := propensities.stated) is not None:
                limits = np.maximum(units[batches], 1)
                inverses, hopeless = scoring.inverse_propensities(stated[rows].T, limits)
            shares = policy.at(log, rows), baseline and baseline.at(log, rows)
            terms = Terms.of(*shares, scores.values[rows].T, inverses, got)
            summed.values[rows], summed.members[:, rows] = terms.values, terms.members
            counted = np.vstack([terms.inverses, terms.implied]) * log.weights[rows]
            starts = np.flatnonzero(np.diff(batches, prepend=-1))
            sums[batches[starts]] += np.add.reduceat(counted, starts, 1).T
            summed.picked[terms.picked.any(1)] = True
            if (lacking := terms.picked & hopeless).any():
                summed.unreached[rows] = np.where(lacking.any(0), lacking.argmax(0), -1)
        return summed


def _unusable_batches(scores: Scores, summed: _Summed, name: str) -> np.ndarray:
    """Those that lack a needed arm by chance. If it had no chance, the value is not identified."""
    log, propensities = scores.log, scores.propensities
    lead = f"the log cannot speak for {name}"
    for arm, message in propensities.obstacles:
        is_by_row = propensities.stated is not None and message.code == "no_overlap"
        if summed.picked[arm] and not is_by_row:
            # The rest of that notice is about the effects, which can do without some batches.
            cause = message.partition(", so its effect is")[0].removesuffix(".")
            raise Unanswerable(f"{lead}: {cause}.")
    lacking = np.isinf(propensities.mean_inverses) & summed.picked & (propensities.stated is None)
    if log.batch_sizes @ lacking.any(1) > _ABSENT_BY_CHANCE * log.rows:
        arm = int(lacking.sum(0).argmax())
        rows = by_row(log, lacking[:, arm])
    elif (summed.unreached >= 0).any():
        rows = summed.unreached == (arm := int(summed.unreached.max()))
    else:
        return np.asarray(lacking.any(1))
    raise Unanswerable(
        f"{lead}: it rests on arm {log.arm_names[arm]!r} in {name_rows(log, rows)}, where that "
        "arm had no chance, or next to none. A clip on the experiment's policy prevents this."
    )


def value_on_log(
    evidence: Evidence,
    policy: Given | Learning,
    baseline: Given | None,
    level: float,
    estimate_probabilities: bool = False,
) -> Evaluation:
    """The weighted mean of D, as for an effect. Cramming has its weights inside D."""
    log, scores = evidence.log, evidence.scores(estimate_probabilities)
    summed, is_given = _Summed.of(scores, policy, baseline), isinstance(policy, Given)
    unusable, weights = _unusable_batches(scores, summed, policy.name), np.ones(1)
    if is_given:
        units = np.maximum(window_sums(log, log.batch_sizes), 1)
        means = scoring.mean_inverses(window_sums(log, summed.inverses[:, 0]), unusable, units)
        weights = batch_weight(np.where(means > 0, means, np.inf)[:, None])
    sides = summed.inverses[:, 1:] / np.maximum(log.batch_sizes, 1)[:, None]
    comparison = Comparison(scores, sides, summed.members, weights)
    look = comparison.mean(summed.values).last()
    estimate, se = look.estimate + (scores.centre if baseline is None else 0), look.se
    if not summed.picked.any():  # The two policies never differ.
        estimate, se = 0.0, 0.0
    boundary = Boundary.at(look, 1 - level, scores.horizon)
    fixed = ends(estimate, boundary.fixed_multiplier * se)
    figures = [estimate, *(ends(estimate, boundary.multiplier * se) if is_given else fixed), *fixed]
    figures = possible(log, figures).tolist()
    if log.is_binary and baseline is None:
        figures = [max(figure, 0.0) if np.isfinite(figure) else figure for figure in figures]
    notices = probability_warnings(evidence, scores)
    if np.isnan(se):
        notices.append(comparison.shortfall(f"the value of {policy.name}"))
    names, source = (policy.name, baseline and baseline.name), scores.propensities.source
    fields: list[Any] = [*names, level, figures[0], float(se), *figures[1:], is_given, source]
    fields += [f"{AIPW.assumes}, and {SOURCES[source]}", tuple(notices)]
    return Evaluation(*fields)


def learned_value(
    evidence: Evidence,
    sign: int = 1,
    baseline: int = 0,
    level: float = 0.95,
    estimate_probabilities: bool = False,
) -> Evaluation | None:
    """What an analysis says of its learned policy, or None if the log cannot judge that.

    Where the rewards drift, a value would not last, so it is the lead over the arm ``baseline``.
    """
    against = Given.arm(evidence.log, baseline) if evidence.drift.failed else None
    try:
        policy = Learning.of(evidence, sign)
        return value_on_log(evidence, policy, against, level, estimate_probabilities)
    except Unanswerable:
        return None
