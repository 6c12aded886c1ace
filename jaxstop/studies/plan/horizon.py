"""``plan``: a trial's boundary and horizon, for a level and a power."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from jaxstop.backend import choice
from jaxstop.base.checks import InputError, check_seed
from jaxstop.core.design import Design
from jaxstop.core.problems.pilot import PilotNoise
from jaxstop.core.step.limit import limit_notices
from jaxstop.inference.checks.skew import is_too_skewed
from jaxstop.logs.log import Log
from jaxstop.maths.boundaries import crossings
from jaxstop.show.notice import notice
from jaxstop.show.progress import ProgressOption, reporting
from jaxstop.studies.plan.planned_trial import Plan
from jaxstop.studies.plan.request import Request, arm_means, pilot_rewards
from jaxstop.studies.tune.level import RUNS, Level, default_runs, find_level, level_warnings

_SPARE_POWER = 0.005, 0.035, 0.1
"""How far a plan's power may exceed the one asked, on the normal scale: least, aim and most."""
_MOST_TRIES, _LONGEST_JUMP = 8, 3
_ENOUGH_LOOKS = 40
"""Beyond this, further looks hardly change the size that a trial needs."""
_BATCHES_A_STUDY, _LEAST_RUNS = 4_000_000, 25_000
_THOMPSON_GUESS = 1.3
"""Uneven shares need about this many times the units."""


def plan(
    rates: Sequence[float] | None = None,
    *,
    means: Sequence[float] | None = None,
    sd: float | None = None,
    batch_size: int,
    alpha: float = 0.05,
    power: float = 0.8,
    shape: float = 0.5,
    policy: str = "uniform",
    lower_is_better: bool = False,
    split: Sequence[float] | None = None,
    margin: float | None = None,
    pilot: Log | ArrayLike | None = None,
    large_batch: bool = False,
    seed: int = 0,
    progress: ProgressOption = None,
    backend: choice.Backend = "auto",
) -> Plan:
    """Plan a trial that looks for a winner after every batch.

    Args:
        rates: each arm's rate of a 0/1 outcome. For other outcomes, give ``means`` and ``sd``.
        alpha: the chance of naming a winner when the best arms are equal, however many they are.
            With ``rates`` it holds from half to twice the odds of the first arm's.
        power: the chance of naming the best arm when the arms are as given.
        shape: 0.5 is O'Brien and Fleming's boundary, and 0 is Pocock's.
        policy: ``"uniform"``, or ``"thompson"`` to favour the leader. Its plan is set beside the
            uniform one.
        split: the arms' shares, such as ``[9, 1]``.
        margin: show that the second arm is not this much worse than the first. ``alpha`` is then
            the chance of claiming so when it is, which is one-sided.
        pilot: a log or a list of real rewards, whose distribution the plan is made for. It gives
            ``sd`` too, unless that is given.
        large_batch: draw each batch's sums from their normal limit.
        backend: as for :func:`simulate`.

    The boundaries are Wang and Tsiatis's (1987).

    >>> import jaxstop as js
    >>> js.plan([0.5, 0.6], batch_size=120).fixed_samples
    776
    """
    check_seed(seed)
    noise, doubts = None, []
    if pilot is not None:
        if rates is not None or large_batch:
            raise InputError("rates and large_batch set their own distribution: drop the pilot")
        rewards = pilot_rewards(pilot)
        noise, sd = PilotNoise.like(rewards), float(rewards.std(ddof=1)) if sd is None else sd
        skewness = float(np.mean(((rewards - rewards.mean()) / rewards.std()) ** 3))
        if is_too_skewed(np.array(skewness), np.array(len(rewards))):
            doubts.append(pilot_is_small(len(rewards), skewness))
    asked = batch_size, alpha, power, shape, policy, lower_is_better, split, margin
    request = Request(arm_means(rates, means, sd), sd, noise, large_batch, *asked)
    is_even, looks = policy == "uniform", math.ceil(request.fixed_samples / batch_size)
    guess = request.fixed_samples * inflation(looks, shape, request.two_sided, power)
    request.check_within_reach(guess if is_even else guess * _THOMPSON_GUESS)
    with reporting(progress, "Planning") as report, choice.chosen(backend):
        report(0, parts := 1 if is_even else 2)
        planned = even = _planned(dataclasses.replace(request, policy="uniform"), guess, seed)
        report(1, parts)
        if not is_even:
            planned = _planned(request, even.max_samples * _THOMPSON_GUESS, seed)
            report(2, parts)
    warnings = (*planned.warnings, *doubts, *limit_notices(planned.design))
    return dataclasses.replace(planned, uniform=None if is_even else even, warnings=warnings)


def inflation(looks: int, shape: float, alpha: float, power: float) -> float:
    """The horizon that even looks need at a two-sided ``alpha``, over an ordinary test's size."""
    times = np.linspace(0, 1, min(looks, _ENOUGH_LOOKS) + 1)[1:]
    outline = times**-shape

    def excess_alpha(last: float) -> float:
        return 2 * crossings(times, last * outline).sum() - alpha

    bounds = optimize.brentq(excess_alpha, 0.1, 8, xtol=1e-4) * outline
    drift = optimize.brentq(lambda at: crossings(times, bounds, at).sum() - power, 0, 15, xtol=1e-4)
    return float((drift / (special.ndtri(1 - alpha / 2) + special.ndtri(power))) ** 2)


def _runs(request: Request, design: Design) -> int:
    """Fewer where each run is dear: with many looks, an integral for each rival, or a pilot."""
    affordable = min(_BATCHES_A_STUDY // design.max_batches, RUNS) // (len(request.means) - 1)
    affordable //= 1 if request.noise is None else 3
    return default_runs(request.alpha, max(affordable, _LEAST_RUNS))


def _search(request: Request, guess: float, seed: int) -> tuple[int, Level]:
    """The horizon and its boundary. Each compiles anew, so normal theory says where to look."""
    least, aim, most = special.ndtri(request.power) + np.array(_SPARE_POWER)
    critical, power_z = special.ndtri(1 - request.two_sided / 2), special.ndtri(request.power)
    tried: dict[int, tuple[float, Level]] = {}
    for _ in range(_MOST_TRIES):
        ratio = (critical + aim) / max(critical + power_z, 0.5)
        guess *= np.clip(ratio**2, 1 / _LONGEST_JUMP, _LONGEST_JUMP)
        short = max((units for units in tried if tried[units][0] < least), default=0)
        ample = min((units for units in tried if tried[units][0] > most), default=0)
        # With few events theory can be far off, and halving the range is surer.
        if 0 < short < ample and not 0.1 < math.log(guess / short, ample / short) < 0.9:
            guess = math.sqrt(short * ample)
        guess = request.horizon(guess)
        if guess in tried:
            break
        request.check_within_reach(guess)
        runs, nulls = _runs(request, design := request.design(guess)), request.nulls(guess)
        level = find_level(design, "stop.probability", request.alpha, runs, seed, nulls)
        power = level.figures([design.world], runs, seed)["power"].mean
        power_z = special.ndtri(np.clip(power, 0.5 / runs, 1 - 0.5 / runs))
        if least <= power_z <= most:
            return guess, level
        tried[guess] = power_z, level
    if enough := [units for units, (power_z, _) in tried.items() if power_z >= least]:
        return min(enough), tried[min(enough)][1]
    power_z, units = max((power_z, units) for units, (power_z, _) in tried.items())
    raise InputError(
        f"no horizon that was tried reaches a power of {request.power:g}: {units:,} units give "
        f"{special.ndtr(power_z):.2f}. Ask for that, or use larger batches."
    )


def _planned(request: Request, guess: float, seed: int) -> Plan:
    """The plan, with its figures on runs that did not choose it."""
    units, level = _search(request, guess, seed)
    means, runs = request.means, _runs(request, level.design)
    equal = request.null_at(means[0]) if len(means) == 2 else np.full(len(means), means[0])
    rate = level.figures(request.nulls(units), runs, seed ^ 1)["false_winner"]
    if_equal = level.figures([request.simulated(equal)], runs, seed ^ 1)
    expected = level.figures([request.simulated(means)], runs, seed ^ 1)
    one_look = [plan_has_one_look()] if level.design.max_batches == 1 else []
    return Plan(
        level.design.replace(problem=request.problem(means)),
        request.fixed_samples,
        expected["power"],
        rate,
        expected["samples"],
        if_equal["samples"],
        expected["experiment_regret"],
        choice.current().name,
        (*level_warnings(rate, request.alpha), *one_look),
    )


@notice()
def plan_has_one_look() -> str:
    return "the whole trial fits in one batch, so it cannot stop early. Smaller batches could."


@notice()
def pilot_is_small(rewards: int, skewness: float) -> str:
    return (
        f"the pilot's {rewards:,} rewards are too few for their skewness of {skewness:.3g}, so the "
        "plan is rough. Use a larger pilot, or cap the rewards in both it and the analysis."
    )
