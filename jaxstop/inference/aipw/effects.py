"""Each arm's average effect against the baseline, and what personalising is worth."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from jaxstop.inference.aipw.comparison import Comparison
from jaxstop.inference.aipw.rare_events import exact_path
from jaxstop.inference.aipw.scores import Scores
from jaxstop.inference.aipw.sequence import Boundary, ends
from jaxstop.logs.grouping import blocks
from jaxstop.logs.rows import batch_sums, possible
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
        self.scores, self.arm, self.baseline, log = scores, arm, baseline, scores.log
        self.comparison, others = Comparison.of_arms(scores, [arm, baseline]), log.shape[0] - 1
        self._look = self.comparison.mean(scores.values[:, arm] - scores.values[:, baseline])
        self._boundary = Boundary.at(self._look, alpha, scores.horizon, others)
        estimate, se = np.array(self._look[:2])
        if log.looks is not None:  # The rows hold the last totals, so earlier looks are from those.
            means, variances = np.stack([log.looks.mean_of(arm), log.looks.mean_of(baseline)], 1)
            estimate[:-1] = (means[0] - means[1])[:-1]
            se[:-1] = (np.sqrt(variances.sum(0)) + 0 * se)[:-1]
        bounds = np.array(ends(estimate, self._boundary.multiplier * se))
        exact = exact_path(self.comparison, [arm, baseline], alpha / others, self._look.estimate)
        if exact is not None:
            is_shown = (log.looks is None) | (exact.looks == len(se) - 1)
            bounds[:, exact.looks[is_shown]] = exact.difference[:, is_shown]
        self._exact = exact if exact is not None and exact.looks[-1] == len(se) - 1 else None
        self.path = EffectPath(possible(log, estimate), se, *possible(log, bounds))

    def last(self) -> Effect:
        log, boundary, (estimate, se) = self.scores.log, self._boundary, self._look.last()[:2]
        fixed = possible(log, ends(estimate, boundary.fixed_multiplier * se))
        p_value = boundary.p_value(estimate / se)[-1]
        lift = self._lift(self.path.estimate[-1], se, boundary.multiplier[-1])
        if self._exact is not None:
            p_value = min(boundary.shared_by * self._exact.p_values[-1], 1)
            lift[1:3] = lift[1:3] if np.isnan(lift[0]) else self._exact.lift[:, -1]
        figures = map(float, [*(part[-1] for part in self.path), p_value, *fixed, *lift])
        names = log.arm_names[self.arm], log.arm_names[self.baseline]
        return Effect._make([*names, *figures, int(self.comparison.used.sum())])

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
        of_arm = comparison.mean(self.scores.values[:, self.arm])
        effect, own, both = (look.variance[-1] for look in (self._look, baseline, of_arm))
        scale = 2 * np.sqrt(effect) * np.sqrt(own)
        correlation = np.clip((both - effect - own) / scale, -1, 1) if scale > 0 else 0
        shared = correlation * noise * mean_noise
        # The lifts L for which (lift − L)² is at most noise² − 2·L·shared + L²·mean_noise².
        curve, middle = 1 - mean_noise**2, lift - shared
        spread = noise**2 - 2 * lift * shared + (lift * mean_noise) ** 2
        reach = np.sqrt(max(spread - (noise * mean_noise) ** 2 + shared**2, 0))
        lowest = -1 if log.rewards.min() >= 0 else -np.inf
        return [lift, max((middle - reach) / curve, lowest), (middle + reach) / curve, mean]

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
        batches, values = log.batches[rows], scores.values[rows].T
        own = (sign * scores.predictions[rows] + handicaps.take(batches, 0)).argmax(1)
        picks = np.stack([own, common[batches]])
        personal, usual = np.take_along_axis(values, picks, 0)
        gains[rows], differs[rows] = sign * (personal - usual), picks[0] != picks[1]
        members[:, rows] = differs[rows] & (log.arms[rows] == picks)
    typical = np.where(is_open, mean_inverses, 0).sum(1) / np.maximum(choices, 1)
    sides = np.column_stack([np.where(choices > 1, typical, np.inf)] * 2)
    comparison, involved = Comparison(scores, sides, members), batch_sums(log, differs)
    if comparison.used.any() and not involved[comparison.used].any():
        return Gain(0.0, 0.0, 0.0)
    look = comparison.mean(gains, (involved / np.maximum(log.batch_sizes, 1))[:, None]).last()
    multiplier = Boundary.at(look, alpha, scores.horizon).multiplier
    estimate, (lower, upper) = look.estimate, ends(look.estimate, multiplier * look.se)
    return Gain(*possible(log, [estimate, lower, upper]).tolist())
