"""Tuning one number of the rule to a level: with equal arms, or over a whole region of problems."""

import dataclasses

import numpy as np

from jaxstop.base.checks import InputError
from jaxstop.base.figures import Figure
from jaxstop.core.design import Design
from jaxstop.core.step.limit import limit_notices
from jaxstop.show.progress import Report
from jaxstop.studies.certify.certify import Search
from jaxstop.studies.certify.region import Region
from jaxstop.studies.ranges import Ranges
from jaxstop.studies.tune.level import Level, at_worst, find_level, level_warnings, with_equal_arms
from jaxstop.studies.tune.parameters import real_numbers
from jaxstop.studies.tune.tuning import Tuning

_SHOWN = ("power", "samples", "stop_batch", "regret", "experiment_regret", "hit_horizon", "cost")
_CONFIDENCE, _SLACK, _MOST_RUNS = 0.99, 0.1, 500_000_000
_ROUGH_SLACK, _ROUGH_RUNS = 0.5, 4_000_000
_TRIES = 5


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
        share = worst.false_winner / worst.estimate if worst.false_winner else 1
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
