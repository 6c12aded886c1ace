"""Each arm's average effect against the baseline, and what personalising is worth."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from jaxstop.inference.aipw.comparison import Comparison
from jaxstop.inference.aipw.rare_events import exact_path
from jaxstop.inference.aipw.regression import Look
from jaxstop.inference.aipw.scores import Scores
from jaxstop.inference.aipw.sequence import Boundary, ends
from jaxstop.logs.grouping import blocks
from jaxstop.logs.rows import batch_sums, possible
from jaxstop.logs.summaries import Looks
from jaxstop.show.notice import Notice


class Effect(NamedTuple):
    """An arm's mean reward less the baseline's. What is unknown is NaN, or an infinite end.

    ``lower``, ``upper``, ``p_value`` and the lift's ends hold at every look and over all arms
    together. The ``fixed`` ends hold for one arm, at one look that was planned in advance.
    """

    arm: str
    baseline: str
    estimate: float
    se: float
    lower: float
    upper: float
    p_value: float
    fixed_lower: float
    fixed_upper: float
    lift: float
    lift_lower: float
    lift_upper: float
    baseline_mean: float
    batches: int
    """The number of batches in which the two arms could be compared."""


class EffectPath(NamedTuple):
    """An effect as it stood after each batch."""

    estimate: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Gain(NamedTuple):
    """By how much choosing an arm by context beats one arm for all. It holds at every look."""

    estimate: float
    lower: float
    upper: float


class AverageEffect:
    """The effect of ``arm`` against ``baseline``, which are places among the log's arms."""

    def __init__(self, scores: Scores, arm: int, baseline: int, alpha: float) -> None:
        self.scores, self.arm, self.baseline = scores, arm, baseline
        self.comparison = Comparison.of_arms(scores, [arm, baseline])
        others = len(scores.log.arm_names) - 1
        self._look = self.comparison.mean(scores.values[:, arm] - scores.values[:, baseline])
        self._boundary = Boundary.at(self._look, alpha, scores.horizon, others)
        estimate, se = np.array(self._look[:2])
        self.path = EffectPath(estimate, se, *ends(estimate, self._boundary.multiplier * se))
        self._exact = exact_path(self.comparison, [arm, baseline], alpha / others, estimate)
        if self._exact is not None:
            looks = self._exact.looks
            self.path.lower[looks], self.path.upper[looks] = self._exact.difference
        if scores.log.looks is not None:
            self._show_earlier_looks(scores.log.looks)
        self._plain_estimate = estimate[-1]
        self.path = EffectPath._make(possible(scores.log, part) for part in self.path)._replace(
            se=self.path.se
        )

    def _show_earlier_looks(self, looks: Looks) -> None:
        """The rows hold the last running totals, so the path before them is from the totals."""
        (mean, variance), (baseline, baseline_variance) = map(
            looks.mean_of, (self.arm, self.baseline)
        )
        estimate, se = mean - baseline, np.sqrt(variance + baseline_variance) + 0 * self.path.se
        earlier = estimate, se, *ends(estimate, self._boundary.multiplier * se)
        for column, values in zip(self.path, earlier, strict=True):
            column[:-1] = values[:-1]

    def last(self) -> Effect:
        estimate, se, lower, upper = (part[-1] for part in self.path)
        boundary = self._boundary._replace(progress=self._boundary.progress[-1])
        fixed = possible(
            self.scores.log, ends(self._plain_estimate, boundary.fixed_multiplier * se)
        )
        figures: list[Any] = [
            estimate,
            se,
            lower,
            upper,
            boundary.p_value(self._plain_estimate / se),
            *fixed,
        ]
        figures += self._lift(estimate, se, boundary.multiplier)
        names = self.scores.log.arm_names
        fields: list[Any] = [*map(float, figures), int(self.comparison.used.sum())]
        effect = Effect(names[self.arm], names[self.baseline], *fields)
        if self._exact is None or self._exact.looks[-1] < len(self.path.se) - 1:
            return effect
        if not np.isnan(effect.lift):
            lowest, highest = self._exact.lift[:, -1].tolist()
            effect = effect._replace(lift_lower=lowest, lift_upper=highest)
        return effect._replace(p_value=min((len(names) - 1) * float(self._exact.p_values[-1]), 1.0))

    def _lift(self, estimate: float, se: float, multiplier: float) -> list[float]:
        """The effect over the baseline's mean, with Fieller's interval, and that mean."""
        log, comparison = self.scores.log, self.comparison
        baseline = comparison.mean(self.scores.values[:, self.baseline], np.array([0, 1]))
        mean, mean_se = baseline.estimate[-1] + self.scores.centre, baseline.se[-1]
        rewards = log.rewards.compress(comparison.members[1])
        clearly_positive = mean > multiplier * mean_se
        has_earned = len(rewards) and rewards.min() >= 0 and rewards.max() > 0
        if not (clearly_positive or (has_earned and mean > 0)):
            return [np.nan, -np.inf, np.inf, mean]
        lift = estimate / mean
        if not clearly_positive or np.isnan(se):
            return [lift, -np.inf, np.inf, mean]
        noise, mean_noise = (multiplier * error / mean for error in (se, mean_se))
        shared = self._correlation(baseline) * noise * mean_noise
        # The lifts L for which (lift − L)² is at most noise² − 2·L·shared + L²·mean_noise².
        curve, middle = 1 - mean_noise**2, lift - shared
        spread = noise**2 - 2 * lift * shared + (lift * mean_noise) ** 2
        reach = np.sqrt(max(spread - (noise * mean_noise) ** 2 + shared**2, 0))
        lowest = -1 if log.rewards.min() >= 0 else -np.inf
        return [lift, max((middle - reach) / curve, lowest), (middle + reach) / curve, mean]

    def _correlation(self, of_baseline: Look) -> float:
        """Between the effect and the baseline's mean."""
        of_arm = self.comparison.mean(self.scores.values[:, self.arm])
        effect, baseline, both = (look.variance[-1] for look in (self._look, of_baseline, of_arm))
        scale = 2 * np.sqrt(effect) * np.sqrt(baseline)
        return float(np.clip((both - effect - baseline) / scale, -1, 1)) if scale > 0 else 0.0

    def shortfall(self) -> Notice | None:
        """Why there is no interval, unless a fault of one arm already says so."""
        log, mean_inverses = self.scores.log, self.scores.propensities.mean_inverses
        arms = (self.arm, self.baseline)
        faulty = [obstacle.arm for obstacle in self.scores.propensities.obstacles]
        explained = any(arm in faulty and np.isinf(mean_inverses[:, arm]).all() for arm in arms)
        if explained or np.isfinite(self.path.upper[-1]):
            return None
        arm, baseline = (log.arm_names[place] for place in arms)
        return self.comparison.shortfall(f"the effect of {arm!r} against {baseline!r}")


def average_effects(scores: Scores, baseline: int, alpha: float) -> list[AverageEffect]:
    arms = range(len(scores.log.arm_names))
    return [AverageEffect(scores, arm, baseline, alpha) for arm in arms if arm != baseline]


def personalising_gain(
    scores: Scores, sign: int, alpha: float, dropped: Collection[str] = ()
) -> Gain:
    """Each batch judges the choices of the batches before it, so nothing need be held out."""
    log, mean_inverses = scores.log, scores.propensities.mean_inverses
    remaining = np.array([name not in dropped for name in log.arm_names])
    if remaining.sum() < 2:
        return Gain(0.0, 0.0, 0.0)
    is_open = np.isfinite(mean_inverses) & ~np.isnan(scores.averages) & remaining
    common = np.where(is_open, sign * scores.averages, -np.inf).argmax(1)
    gains, members = np.zeros(len(log.arms)), np.zeros((2, len(log.arms)), bool)
    differs, choices = np.zeros(len(log.arms), bool), is_open.sum(1)
    handicaps = np.where(is_open, 0, -np.inf)
    for rows in blocks(len(log.arms)):
        batches = log.batches[rows]
        picks = (
            (sign * scores.predictions[rows] + handicaps.take(batches, 0)).argmax(1),
            common[batches],
        )
        personal, usual = (scores.values[rows][np.arange(len(batches)), pick] for pick in picks)
        gains[rows], differs[rows] = sign * (personal - usual), picks[0] != picks[1]
        members[:, rows] = differs[rows] & (log.arms[rows] == picks)
    typical = np.where(is_open, mean_inverses, 0).sum(1) / np.maximum(choices, 1)
    sides = np.column_stack([np.where(choices > 1, typical, np.inf)] * 2)
    comparison, involved = Comparison(scores, sides, list(members)), batch_sums(log, differs)
    if comparison.used.any() and not involved[comparison.used].any():
        return Gain(0.0, 0.0, 0.0)
    look = comparison.mean(gains, (involved / np.maximum(log.batch_sizes, 1))[:, None]).last()
    multiplier = Boundary.at(look, alpha, scores.horizon).multiplier
    estimate, (lower, upper) = look.estimate, ends(look.estimate, multiplier * look.se)
    return Gain(*possible(log, [estimate, lower, upper]).tolist())
