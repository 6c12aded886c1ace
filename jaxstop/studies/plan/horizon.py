"""``plan``: a trial's boundary and horizon, for a level and a power."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from jaxstop.backend import choice
from jaxstop.backend.choice import Backend
from jaxstop.base.checks import InputError, check_seed
from jaxstop.core.problems.pilot import PilotNoise
from jaxstop.core.step.limit import limit_notices
from jaxstop.inference.checks.skew import is_too_skewed
from jaxstop.logs.log import Log
from jaxstop.show.notice import notice
from jaxstop.show.progress import ProgressOption, reporting
from jaxstop.studies.plan.planned_trial import Plan
from jaxstop.studies.plan.request import (
    Request,
    arm_means,
    checked,
    pilot_rewards,
)
from jaxstop.studies.tune import alpha as levels

_SPARE_POWER = 0.005, 0.035, 0.1
"""How far a plan's power may exceed the one asked, on the normal scale: least, aim and most."""
_PATH = "stop.probability"
_MOST_TRIES = 6
_BATCHES_A_STUDY = 4_000_000
_LEAST_RUNS = 25_000
_THOMPSON_GUESS = 1.3
"""Uneven shares need about this many times the units."""


class Try(NamedTuple):
    units: int
    level: levels.Level
    runs: int
    power_z: float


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
    backend: Backend = "auto",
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
        if rates is not None:
            raise InputError(
                "rates set their tried distribution: leave the pilot out, or give means"
            )
        rewards = pilot_rewards(pilot)
        noise, sd = PilotNoise.like(rewards), float(rewards.std(ddof=1)) if sd is None else sd
        skewness = float(np.mean(((rewards - rewards.mean()) / rewards.std()) ** 3))
        if is_too_skewed(np.array(skewness), np.array(len(rewards))):
            doubts.append(pilot_is_small(len(rewards), skewness))
    asked = batch_size, alpha, power, shape, policy, lower_is_better
    shares = None if split is None else np.asarray(split)
    request = checked(
        Request(arm_means(rates, means, sd), sd, *asked, shares, margin, noise, large_batch)
    )
    even, guess, parts = request._replace(policy="uniform"), request.first_guess(), 2
    if policy == "thompson":
        request.check_within_reach(guess * _THOMPSON_GUESS)
        parts = 3
    with reporting(progress, "Planning") as report, choice.chosen(backend):
        report(1, parts)
        planned = _measured(even, _search(even, guess, seed), seed, None)
        report(2, parts)
        if policy == "thompson":
            guess = planned.max_samples * _THOMPSON_GUESS
            planned = _measured(request, _search(request, guess, seed), seed, planned)
            report(3, parts)
    return dataclasses.replace(
        planned, _warnings=(*planned.warnings, *doubts, *limit_notices(planned.design))
    )


def _runs(request: Request, looks: int) -> int:
    """Fewer where each run is dear: with many looks, an integral for each rival, or a pilot."""
    affordable = min(_BATCHES_A_STUDY // looks, levels.RUNS) // (len(request.means) - 1)
    affordable //= 1 if request.noise is None else 3
    return levels.default_runs(request.alpha, max(affordable, _LEAST_RUNS))


def _try(request: Request, units: int, seed: int) -> Try:
    design = request.design(units)
    runs = _runs(request, design.max_batches)
    level = levels.find_level(design, _PATH, request.alpha, runs, seed, request.nulls(units))
    power = level.figures(design.world, runs, seed)["power"].mean
    return Try(units, level, runs, special.ndtri(np.clip(power, 0.5 / runs, 1 - 0.5 / runs)))


def _search(request: Request, guess: float, seed: int) -> Try:
    """Each horizon compiles anew, so normal theory says where to look next."""
    least, aim, most = special.ndtri(request.power) + np.array(_SPARE_POWER)
    critical = special.ndtri(1 - request.two_sided / 2)

    def scaled(units: float, power_z: float) -> int:
        ratio = (critical + aim) / max(critical + power_z, 0.5)
        return request.horizon(units * ratio**2)

    units, tries = scaled(guess, special.ndtri(request.power)), list[Try]()
    while len(tries) < _MOST_TRIES and all(units != tried.units for tried in tries):
        request.check_within_reach(units)
        tries.append(latest := _try(request, units, seed))
        if least <= latest.power_z <= most:
            return latest
        units = scaled(units, latest.power_z)
    enough = [tried for tried in tries if tried.power_z >= least]
    if not enough:
        best = max(tries, key=lambda tried: tried.power_z)
        raise InputError(
            f"no horizon that was tried reaches a power of {request.power:g}: {best.units:,} units "
            f"give {special.ndtr(best.power_z):.2f}. Ask for that, or use larger batches."
        )
    return min(enough, key=lambda tried: tried.units)


def _measured(request: Request, chosen: Try, seed: int, uniform: Plan | None) -> Plan:
    """The plan, with its figures on runs that did not choose it."""
    design = chosen.level.design.replace(problem=request.problem(request.means))
    arms = len(request.means)
    equal = request.null_means if arms == 2 else np.full(arms, request.means[0])
    if_equal, expected = (
        chosen.level.figures(request.simulated(means), chosen.runs, seed ^ 1)
        for means in (equal, request.means)
    )
    rate = chosen.level.highest_rate(request.nulls(chosen.units), chosen.runs, seed ^ 1)
    notes = levels.level_warnings(rate, request.alpha)
    if design.max_batches == 1:
        smaller = math.ceil(chosen.units / 6)
        notes += (plan_has_one_look(smaller if smaller >= request.least_units else None),)
    return Plan(
        design=design,
        fixed_samples=request.fixed_samples,
        power=expected["power"],
        false_winner=rate,
        samples=expected["samples"],
        samples_if_equal=if_equal["samples"],
        experiment_regret=expected["experiment_regret"],
        uniform=uniform,
        _warnings=notes,
        backend=choice.current().name,
    )


@notice()
def plan_has_one_look(smaller_batch: int | None) -> str:
    advice = (
        f" Batches of about {smaller_batch:,} would give it six looks." if smaller_batch else ""
    )
    return f"the whole trial fits in one batch, so it cannot stop early.{advice}"


@notice()
def pilot_is_small(rewards: int, skewness: float) -> str:
    return (
        f"the pilot's {rewards:,} rewards are too few for their skewness of {skewness:.3g}, so the "
        "plan's size and level are rough. Use a larger pilot, or cap the rewards in both the pilot "
        "and the analysis."
    )
