"""What a trial is planned from, checked before anything compiles."""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np
from scipy import special

from jaxstop.base.checks import InputError, check_choice, check_number, check_numbers, check_whole
from jaxstop.core.design import MAX_BATCH_SIZE, Design
from jaxstop.core.model import Model
from jaxstop.core.policies import Thompson, UniformPolicy
from jaxstop.core.problems.pilot import PilotNoise
from jaxstop.core.problems.problem import Problem
from jaxstop.core.rules.trials import Superiority
from jaxstop.logs.log import Log

MOST_LOOKS = 1000
MOST_UNITS = 10**9
LEAST_UNITS_AN_ARM = 10
"""With fewer, an arm's variance is too uncertain for any boundary."""
_FEW_EVENTS = 100
_LEAST_PILOT = 100
"""Fewer rewards show too little of their tails."""
_SLIVER = 0.01
"""A share of the units that a plan can spare."""
_THOMPSON_FLOOR = 0.4
"""Each arm keeps this much of its even share, or the comparison would starve."""


@dataclasses.dataclass
class Request:
    means: np.ndarray
    sd: float | None  # None for 0/1 outcomes
    noise: PilotNoise | None
    large_batch: bool
    batch_size: int
    alpha: float
    power: float
    shape: float
    policy: str
    lower_is_better: bool
    split: Any
    margin: float | None

    def __post_init__(self) -> None:
        check_whole("batch_size", self.batch_size, at_most=MAX_BATCH_SIZE)
        check_number("alpha", self.alpha, at_least=0.001, at_most=0.3)
        check_number("power", self.power, at_least=0.5, at_most=0.999)
        check_number("shape", self.shape, at_least=0, at_most=1)
        check_choice("policy", self.policy, ["uniform", "thompson"])
        is_skewed = self.noise is None and 0 < self.means.min() < (self.sd or 0)
        if is_skewed and self.policy == "thompson":
            raise InputError(
                "positive rewards whose sd exceeds their mean are skewed, which raises Thompson's "
                "false winners: give a pilot or, if they are symmetric, the means less the first"
            )
        if self.split is not None:
            check_numbers("split", self.split, above=0)
            if np.shape(self.split) != self.means.shape:
                raise InputError(f"split must list one share for each of {len(self.means)} arms")
            if self.policy != "uniform":
                raise InputError("Thompson sampling sets the shares itself: leave out the split")
            self.split = np.asarray(self.split, float)
        split = np.ones(len(self.means)) if self.split is None else self.split
        self.shares, self.sign = split / split.sum(), -1 if self.lower_is_better else 1
        noun = "rates" if self.sd is None else "means"
        if self.margin is not None:
            check_number("margin", self.margin, above=0)
            if len(self.means) != 2:
                raise InputError(f"a margin takes two {noun}: the control's, then the new arm's")
        # The arm that should win, and the one that it must be told from.
        ranks = np.argsort(-self.sign * self.means, kind="stable")
        self.pair = ranks[:2] if self.margin is None else np.array([1, 0])
        # By how much the first of those clears what it must be shown to clear.
        self.gap = float(self.sign * np.subtract(*self.means[self.pair]) + (self.margin or 0))
        # The level of the two-sided test with the same boundary. With a margin one side counts.
        self.two_sided = self.alpha if self.margin is None else 2 * self.alpha
        if self.margin is None and self.gap == 0:
            raise InputError(f"the two best {noun} are equal: give the smallest lead worth finding")
        if self.margin and self.gap <= 1e-9 * self.margin:
            raise InputError("the second arm is too far behind the first: give a wider margin")
        if self.margin and self.sd is None and not 0 < self.null_at(self.means[0])[1] < 1:
            raise InputError("give the margin as a difference of rates: 0.01 for one point")

    def nulls(self, units: int) -> list[Problem]:
        """The problems on which the level must hold. Under a split, it matters which arms tie."""
        pairs = itertools.combinations(range(len(self.means)), 2)
        ties = {tuple(sorted(self.shares[list(pair)])): pair for pair in pairs}
        bases = self.means[:1] if self.sd else self._base_rates(units * self.shares.min())
        return [self.simulated(self.null_at(own, tie)) for tie in ties.values() for own in bases]

    def _base_rates(self, units: float) -> np.ndarray:
        """From half to twice the odds of the one that was guessed. ``units`` are one arm's."""
        ends = special.expit(special.logit(self.means[0]) + np.log([0.5, 2]))
        # Under a margin the second arm may come near 0 or 1, so the steps are even in its odds.
        behind, edge = self.sign * (self.margin or 0), min(0.5 / units, ends[0], 1 - ends[1])
        ends = np.clip(ends - behind, edge, 1 - edge)
        rates = np.append(self.means, ends if self.margin else [])
        # With few events the level rises and falls with the rate. With many it is nearly straight.
        has_few = min(rates.min(), 1 - rates.max()) * units < _FEW_EVENTS
        low, high = special.logit(ends)
        count = max(7, math.ceil(2.5 * (high - low))) if has_few else 3
        rates = special.expit(np.linspace(low, high, count))
        # With few events a boundary that is strict at a rare base rate can be lax at a common one.
        mean = self.means[self.pair].mean() - behind
        if has_few and 0 < mean < 1 and not rates[0] <= mean <= rates[-1]:
            rates = np.append(rates, mean)
        return np.asarray(rates + behind)

    def null_at(self, mean: float, tie: tuple[int, int] = (0, 1)) -> np.ndarray:
        """Where a winner is false, and most likely.

        That is with two equal arms and the rest hopeless, since rivals only make a winner rarer.
        """
        if self.margin is not None:
            return np.array([mean, mean - self.sign * self.margin])
        if self.sd is None:
            hopeless = mean / 20 if self.sign > 0 else 1 - (1 - mean) / 20
        else:
            hopeless = mean - 3 * self.sign * self.sd
        return np.where(np.isin(range(len(self.means)), tie), mean, hopeless)

    @property
    def fixed_samples(self) -> int:
        """The size at which one z or t test tells the :attr:`pair` apart, over all arms."""
        shares, rates = self.shares[self.pair], self.means[self.pair]
        critical, power_z = special.ndtri([1 - self.two_sided / 2, self.power])
        if self.sd is None:
            spread = null_spread = np.sqrt(rates * (1 - rates) @ (1 / shares))
            if self.margin is None:  # A test of equality pools the variance under the null.
                pooled = rates @ shares / shares.sum()
                null_spread = np.sqrt(pooled * (1 - pooled) * (1 / shares).sum())
            units = ((critical * null_spread + power_z * spread) / self.gap) ** 2
        else:
            units = (1 / shares).sum() * ((critical + power_z) * self.sd / self.gap) ** 2
            units += critical**2 / 2 / shares.sum()  # Guenther's term, for estimating the sd.
        return sum(math.ceil(min(units, 1e30) * share) for share in self.shares)

    def horizon(self, units: float) -> int:
        """About ``units``, without a last batch that is too small to be worth running."""
        least = math.ceil(LEAST_UNITS_AN_ARM / self.shares.min() - 1e-9)
        whole = max(math.ceil(units), least)
        rest = whole % self.batch_size
        if rest <= min(_SLIVER * whole, self.batch_size / 4):
            return whole - rest
        return whole - rest + max(rest, min(least, self.batch_size))

    def problem(self, means: np.ndarray) -> Problem:
        noise = "bernoulli" if self.sd is None else self.noise or "gaussian"
        return Problem(means[:, None], self.sd or 1.0, noise=noise, large_batch=self.large_batch)

    def simulated(self, means: np.ndarray) -> Problem:
        """Only differences matter, and a large common mean would need slow double precision."""
        return self.problem(means if self.sd is None else means - self.means[0])

    def design(self, units: int) -> Design:
        """With ``units`` at the horizon, and a boundary that is yet to be set."""
        whole, rest = divmod(units, self.batch_size)
        sizes = [self.batch_size] * whole + [rest] * (rest > 0)
        thompson = Thompson(clip=_THOMPSON_FLOOR / len(self.means))
        return Design(
            policy=thompson if self.policy == "thompson" else UniformPolicy(shares=self.split),
            stop=Superiority(0.975, self.shape, margin=self.margin),
            batch_size=sizes,
            max_batches=len(sizes),
            problem=self.simulated(self.means),
            lower_is_better=self.lower_is_better,
            # Or a drift in the base rate would be credited to the arm that is favoured later.
            model=Model(batch_levels=self.policy == "thompson"),
        )

    def check_within_reach(self, units: float) -> None:
        most = min(MOST_LOOKS * self.batch_size, MOST_UNITS)
        if units <= most:
            return
        gap, batch = self.gap * math.sqrt(1.1 * units / most), 1.1 * units / MOST_LOOKS
        larger = f"use batches of {_rounded_up(batch):,.0f} or more, or "
        raise InputError(
            f"this needs about {_rounded_up(units):,.0f} units, and a plan has at most "
            f"{MOST_LOOKS:,} batches and {MOST_UNITS:,} units: "
            f"{larger if 1.1 * units <= MOST_UNITS else ''}plan for a difference of at least "
            f"{_rounded_up(gap):g}{' with the margin' if self.margin else ''}"
        )


def _rounded_up(value: float) -> float:
    """To two digits."""
    step = 10.0 ** (math.floor(math.log10(value)) - 1)
    return math.ceil(value / step) * step


def pilot_rewards(pilot: Any) -> np.ndarray:
    if isinstance(pilot, Log):
        if pilot.counts is not None:
            raise InputError("a pilot needs a row a unit, but this log holds totals")
        pilot = pilot.rewards
    if np.ndim(pilot) != 1:
        raise InputError("pilot must be a Log, which read_log makes, or a list of rewards")
    check_numbers("the pilot's rewards", pilot)
    rewards = np.asarray(pilot, float)
    if len(rewards) < _LEAST_PILOT or np.ptp(rewards) == 0:
        raise InputError(f"a pilot needs at least {_LEAST_PILOT} rewards, and they must vary")
    return rewards


def arm_means(rates: Any, means: Any, sd: Any) -> np.ndarray:
    if (rates is None) == (means is None):
        raise InputError("give either rates for 0/1 outcomes, or means with their sd")
    name, values = ("means", means) if rates is None else ("rates", rates)
    check_numbers(name, values)
    values = np.asarray(values, float)
    if values.ndim != 1 or len(values) < 2:
        raise InputError(f"{name} must list one number for each of two or more arms")
    if rates is None:
        if sd is None:
            raise InputError("means need sd, the standard deviation of one unit's outcome")
        check_number("sd", sd, above=0)
    elif sd is not None:
        raise InputError("rates set their own standard deviation: leave sd out, or give means")
    elif not 0 < values.min() <= values.max() < 1:
        raise InputError("rates lie above 0 and below 1: write 3% as 0.03, or give means and sd")
    return values
