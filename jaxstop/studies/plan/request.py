"""What a trial is planned from, checked before anything compiles."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxstop.base.checks import InputError, check_choice, check_number, check_numbers, check_whole
from jaxstop.parts.design import MAX_BATCH_SIZE, Design
from jaxstop.parts.policies import Thompson, UniformPolicy
from jaxstop.parts.problems.problem import Problem
from jaxstop.parts.rules.trials import Superiority
from jaxstop.studies.plan import theory

MOST_LOOKS = 1000
MOST_UNITS = 10**9
LEAST_UNITS_AN_ARM = 10
"""With fewer, an arm's variance is too uncertain for any boundary."""
_FEW_EVENTS = 30
_SLIVER = 0.01
"""A share of the units that a plan can spare."""
_THOMPSON_FLOOR = 0.4
"""Each arm keeps this much of its even share, or the comparison would starve."""


class Request(NamedTuple):
    means: np.ndarray
    sd: float | None  # None for 0/1 outcomes
    batch_size: int
    alpha: float
    power: float
    shape: float
    policy: str
    lower_is_better: bool

    @property
    def noun(self) -> str:
        return "rates" if self.sd is None else "means"

    @property
    def leaders(self) -> tuple[float, float]:
        """The best arm's mean, and the runner-up's."""
        best, second = np.sort(self.means)[:: 1 if self.lower_is_better else -1][:2]
        return float(best), float(second)

    @property
    def fixed_samples(self) -> int:
        """The size at which one two-sided test tells the two best arms apart, over all arms."""
        best, second = self.leaders
        if self.sd is None:
            each = theory.size_for_rates(best, second, self.alpha, self.power)
        else:
            each = theory.size_for_means(best - second, self.sd, self.alpha, self.power)
        return len(self.means) * math.ceil(min(each, 1e30))

    def horizon(self, units: float) -> int:
        """About ``units``, without a last batch that is too small to be worth running."""
        least = LEAST_UNITS_AN_ARM * len(self.means)
        whole = max(math.ceil(units), least)
        rest = whole % self.batch_size
        if rest <= min(_SLIVER * whole, self.batch_size / 4):
            return whole - rest
        return whole - rest + max(rest, min(least, self.batch_size))

    def first_guess(self) -> float:
        looks = math.ceil(self.fixed_samples / self.batch_size)
        return self.fixed_samples * theory.inflation(looks, self.shape, self.alpha, self.power)

    def has_few_events(self, units: int) -> bool:
        """Whether an arm's successes or failures are too few for normal theory."""
        rarest = min(self.means.min(), 1 - self.means.max())
        return self.sd is None and rarest * units / len(self.means) < _FEW_EVENTS

    def problem(self, means: np.ndarray) -> Problem:
        beta = means[:, None]
        return Problem(beta, noise="bernoulli") if self.sd is None else Problem(beta, self.sd)

    def design(self, units: int) -> Design:
        """With ``units`` at the horizon, and a boundary that is yet to be set."""
        whole, rest = divmod(units, self.batch_size)
        sizes = [self.batch_size] * whole + [rest] * (rest > 0)
        # Only differences matter, and a large common mean would need slow double precision.
        means = self.means if self.sd is None else self.means - self.means[0]
        thompson = Thompson(clip=_THOMPSON_FLOOR / len(self.means))
        return Design(
            policy=thompson if self.policy == "thompson" else UniformPolicy(),
            stop=Superiority(0.975, self.shape),
            batch_size=sizes,
            max_batches=len(sizes),
            problem=self.problem(means),
            lower_is_better=self.lower_is_better,
        )

    def check_within_reach(self, units: float) -> None:
        most = min(MOST_LOOKS * self.batch_size, MOST_UNITS)
        if units <= most:
            return
        best, second = self.leaders
        shortfall = math.sqrt(1.1 * units / most)
        ways = [
            f"plan for a difference of at least {_rounded_up(abs(best - second) * shortfall):g}"
        ]
        if 1.1 * units <= MOST_UNITS:
            ways.insert(0, f"use batches of {_rounded_up(1.1 * units / MOST_LOOKS):,.0f} or more")
        critical = special.ndtri(1 - self.alpha / 2)
        reached = special.ndtr((critical + special.ndtri(self.power)) / shortfall - critical)
        if reached > 0.5:
            ways.append(f"ask for a power of {math.floor(100 * reached) / 100:g}")
        raise InputError(
            f"a power of {self.power:g} to tell {best:.10g} from {second:.10g} needs about "
            f"{_rounded_up(units):,.0f} units, and a plan has at most {MOST_LOOKS:,} batches and "
            f"{MOST_UNITS:,} units: {', or '.join(ways)}"
        )


def _rounded_up(value: float) -> float:
    """To two digits."""
    step = 10.0 ** (math.floor(math.log10(value)) - 1)
    return math.ceil(value / step) * step


def arm_means(rates: Any, means: Any, sd: Any) -> np.ndarray:
    if (rates is None) == (means is None):
        raise InputError(
            "give either rates for 0/1 outcomes, such as 0.030,0.036, or means with their sd"
        )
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
    elif len(outside := values[(values <= 0) | (values >= 1)]):
        raise InputError(
            f"rates must lie above 0 and below 1, got {outside[0]:g}: write 3% as 0.03, and give "
            "other outcomes as means with their sd"
        )
    return values


def checked(request: Request) -> Request:
    check_whole("batch_size", request.batch_size, at_most=MAX_BATCH_SIZE)
    check_number("alpha", request.alpha, at_least=0.001, at_most=0.3)
    check_number("power", request.power, at_least=0.5, at_most=0.999)
    check_number("shape", request.shape, at_least=0, at_most=1)
    check_choice("policy", request.policy, ["uniform", "thompson"])
    best, second = request.leaders
    if best == second:
        raise InputError(
            f"the two best {request.noun} are equal ({best:g}), so no trial can find a winner: "
            "give the best arm the smallest lead that would be worth finding"
        )
    request.check_within_reach(request.first_guess())
    return request
