"""Setting one number of the rule for a rate of false winners: with equal arms, or over a region."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxstop.base.checks import InputError
from jaxstop.base.figures import Figure
from jaxstop.core.design import Design
from jaxstop.core.policies import options_of
from jaxstop.core.problems.noise import BernoulliNoise
from jaxstop.core.problems.problem import Problem
from jaxstop.core.step.limit import limit_notices
from jaxstop.show.notice import Notice, notice
from jaxstop.show.progress import Report
from jaxstop.studies.certify.certify import Search
from jaxstop.studies.certify.region import Region
from jaxstop.studies.jobs import Point, figure_rows, summarise
from jaxstop.studies.measures import PLAIN_MEASURING
from jaxstop.studies.ranges import Ranges, values_at
from jaxstop.studies.tune.parameters import limits_of, real_numbers
from jaxstop.studies.tune.tuning import Tuning

RUNS = 100_000
"""At a level of 5% this fixes a boundary's z to within about 0.01."""
_SETTINGS = 24
"""Values that share one set of runs. Their number is fixed, so that one program serves all."""
_LARGEST_Z = 5.0
"""Beyond this, single precision cannot tell a probability from 1."""
_SHOWN = ("power", "samples", "stop_batch", "regret", "experiment_regret", "hit_horizon", "cost")
_CONFIDENCE, _SLACK, _MOST_RUNS = 0.99, 0.1, 500_000_000
_ROUGH_SLACK, _ROUGH_RUNS = 0.5, 4_000_000
_TRIES = 5


class Level(NamedTuple):
    """A design that gives the level, and those that were tried on the same runs."""

    design: Design
    tried: list[Design]
    rates: list[Figure]

    @property
    def designs(self) -> list[Design]:
        """The design comes first. The others only keep the program the same."""
        return [self.design, *self.tried[1:]]

    def figures(self, problems: Sequence[Any], runs: int, seed: int) -> dict[str, Figure]:
        return at_worst(self.designs, problems, runs, seed)[0]


def at_worst(
    designs: Sequence[Design], problems: Sequence[Any], runs: int, seed: int
) -> list[dict[str, Figure]]:
    """Each design's figures, on that of the ``problems`` where it has the most false winners."""
    points = [Point(own.replace(problem=p), PLAIN_MEASURING) for p in problems for own in designs]
    found = figure_rows(summarise(points, runs, seed), runs)
    by_design = (found[place :: len(designs)] for place in range(len(designs)))
    return [max(own, key=lambda figures: figures["false_winner"]) for own in by_design]


def with_equal_arms(problem: Any) -> Problem:
    """``problem``, with the first arm's coefficients for every arm."""
    if not isinstance(problem, Problem) or problem.mean is not None:
        raise InputError(
            "alpha is measured with equal arms, which a trial, a mean function or an environment "
            "of your own cannot be given: state the problem by its beta"
        )
    first = [0] * problem.shape[0]
    curvature = None if problem.curvature is None else problem.curvature[first]
    return problem.replace(beta=problem.beta[first], curvature=curvature, prior=None)


def default_runs(alpha: float, at_five_percent: int = RUNS) -> int:
    """A rare error needs more runs to be measured as well."""
    return round(at_five_percent * max(0.02 / alpha, 1))


def _wide_range(design: Design, path: str) -> np.ndarray:
    start, (low, high) = design.get(path), limits_of(design, path) or (0, np.inf)
    if low >= 0 and high == 1:  # A probability, whose tails matter.
        least = max(special.ndtri(low) + 0.02, -_LARGEST_Z)
        return special.ndtr(np.linspace(least, _LARGEST_Z, _SETTINGS))
    if np.isfinite(high - low):
        return np.linspace(low, high, _SETTINGS)
    if start > 0:
        return np.geomspace(start / 100, start * 100, _SETTINGS)
    raise InputError(f"{path} must start above 0, so that its scale is known")


def find_level(
    design: Design, path: str, alpha: float, runs: int, seed: int, nulls: Sequence[Any]
) -> Level:
    """A pilot on a tenth of the runs narrows the range, and all of them then place the value.

    The level must hold on each of the problems ``nulls``.
    """

    def crossing(values: np.ndarray, count: int) -> tuple[Level, np.ndarray, int]:
        """What was tried, its rates, and the place after which they pass ``alpha``."""
        tried = [design.replace({path: value}) for value in values.tolist()]
        figures = [own["false_winner"] for own in at_worst(tried, nulls, count, seed)]
        rates = np.array(figures)[:, 0]
        if len(places := np.flatnonzero(np.diff(rates > alpha))):
            return Level(design, tried, figures), rates, places[0]
        drops = ", lower policy.drop_below" if options_of(design.policy).drop_below else ""
        raise InputError(
            f"no {path} from {values[0]:.7g} to {values[-1]:.7g} gives a false-winner rate of "
            f"{alpha:g}: they give {rates.min():.3g} to {rates.max():.3g}. Ask for a rate in that "
            f"range{drops}, use more runs, or give the first look more units."
        )

    wide, pilot_runs = _wide_range(design, path), max(runs // 10, 1)
    _, rough, place = crossing(wide, pilot_runs)
    plausible = np.flatnonzero(abs(rough - alpha) < 5 * np.sqrt(alpha / pilot_runs))
    first, last = min([place, *plausible]) - 1, max([place + 1, *plausible]) + 1
    values = np.interp(np.linspace(first, last, _SETTINGS), np.arange(_SETTINGS), wide)
    level, rates, place = crossing(values, runs)
    (low, safe), (high, bold) = sorted(zip(rates[place:][:2], values[place:][:2], strict=True))
    # With few 0/1 outcomes the rate moves in jumps, and a value inside one may lie on either side.
    is_jump = isinstance(nulls[0].noise, BernoulliNoise) and high - low > 0.25 * alpha
    value = safe if is_jump else np.interp(alpha, [low, high], [safe, bold])
    return level._replace(design=design.replace({path: float(value)}))


def level_tuning(
    level: Level, path: str, alpha: float, runs: int, seed: int, rate: Figure | None = None
) -> Tuning:
    """The figures on fresh runs of real units. A ``rate`` replaces the one with equal arms."""
    real = [own.on_units() for own in level.designs]
    stated = at_worst(real, [world := real[0].world], runs, seed ^ 1)[0]
    rate = rate or at_worst(real, [with_equal_arms(world)], runs, seed ^ 1)[0]["false_winner"]
    values = [float(real_numbers(own.get(path)).mean()) for own in level.tried]
    return Tuning(
        level.design,
        stated.get("cost", Figure(np.nan, np.nan)),
        {"false_winner": rate} | {name: stated[name] for name in _SHOWN if name in stated},
        list(zip(values, level.rates, strict=True)),
        large_batch=level.design.large_batch,
        alpha=alpha,
    )


def tune_to_alpha(
    design: Design, path: str, alpha: float, runs: int, seed: int, report: Report
) -> Tuning:
    report(0, 2)
    level = find_level(design, path, alpha, runs, seed, [with_equal_arms(design.world)])
    report(1, 2)
    tuning = level_tuning(level, path, alpha, runs, seed)
    report(2, 2)
    missed = level_warnings(tuning.figures["false_winner"], alpha)
    return dataclasses.replace(tuning, warnings=(*missed, *limit_notices(design)))


def tune_over_region(
    design: Design, path: str, alpha: float, runs: int, seed: int, report: Report, ranges: Ranges
) -> Tuning:
    """Set the level where it is worst so far, certify it, and lower it until the bound is alpha."""
    confidence, aim = 1 - (1 - _CONFIDENCE) / _TRIES, alpha / (1 + _SLACK)
    found = Search(Region(design, ranges), _ROUGH_SLACK, _ROUGH_RUNS, seed, report).certified(0.9)
    for attempt in range(1, _TRIES + 1):
        worst = found.tiles.sort_values(["estimate", "bound"]).iloc[-1]
        # Beside a tie, the centre of a tile has only some of the false winners that the tie has.
        is_centre = found.least_favourable == values_at(ranges, worst.iloc[:-4:3])
        share = worst.false_winner / worst.estimate if is_centre and worst.false_winner else 1
        null = design.replace(found.least_favourable).problem
        level = find_level(design, path, aim * share, runs, seed, [null])
        region, fresh = Region(level.design, ranges), (seed + attempt) % 2**32
        found = Search(region, _SLACK, _MOST_RUNS, fresh, report, goal=alpha).certified(confidence)
        if found.bound <= alpha:
            tuning = level_tuning(level, path, alpha, runs, seed, found.false_winner)
            found = dataclasses.replace(found, confidence=_CONFIDENCE)
            return dataclasses.replace(tuning, certificate=found)
        aim *= 0.98
    raise InputError(
        f"no {path} was found that holds alpha = {alpha:g} over the region. The nearest is "
        f"{level.design.get(path):.6g}, whose bound is {found.bound:.3g}."
    )


def level_warnings(rate: Figure, alpha: float) -> tuple[Notice, ...]:
    is_met = abs(rate.mean - alpha) <= max(5 * rate.se, 0.05 * alpha)
    return () if is_met else (level_missed(rate, alpha),)


@notice()
def level_missed(rate: Figure, alpha: float) -> str:
    return (
        f"the false-winner rate is {rate} on fresh runs, not {alpha:g}. With few 0/1 outcomes it "
        "moves in jumps, and some rates cannot be reached."
    )
