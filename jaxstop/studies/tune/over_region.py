"""Setting one number of the rule so that its level holds over a whole region of problems."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxstop.base.checks import InputError
from jaxstop.core.design import Design
from jaxstop.show.progress import Report
from jaxstop.studies.certify.certify import certified
from jaxstop.studies.certify.region import Ranges, Region
from jaxstop.studies.tune.alpha import AlphaTuning, checked_level, find_level, level_tuning

_CONFIDENCE, _SLACK, _MOST_RUNS = 0.99, 0.1, 500_000_000
_TRIES = 5
_ROUGH_SLACK, _ROUGH_RUNS = 0.5, 4_000_000


def tune_over_region(
    design: Design,
    parameters: str | Sequence[str],
    alpha: float,
    ranges: Ranges,
    runs: int | None,
    seed: int,
    report: Report,
) -> AlphaTuning:
    """Set the level where it is worst so far, certify it, and lower it until the bound is alpha."""
    path, runs = checked_level(design, parameters, alpha, runs)
    confidence, aim = 1 - (1 - _CONFIDENCE) / _TRIES, alpha / (1 + _SLACK)
    found = certified(Region(design, ranges), 0.9, _ROUGH_SLACK, _ROUGH_RUNS, seed, None, report)
    for attempt in range(1, _TRIES + 1):
        worst = found.tiles.sort_values(["estimate", "bound"]).iloc[-1]
        # Beside a tie, the centre of a tile has only some of the false winners that the tie has.
        share = worst.false_winner / worst.estimate if worst.false_winner else 1
        null = design.replace(found.least_favourable).problem
        level = find_level(design, path, aim * share, runs, seed, [null])
        region, fresh = Region(level.design, ranges), (seed + attempt) % 2**32
        found = certified(region, confidence, _SLACK, _MOST_RUNS, fresh, None, report, alpha)
        if found.bound <= alpha:
            tuning = level_tuning(level, found._worst, alpha, runs, seed)
            return dataclasses.replace(tuning, certificate=found.as_asked(_CONFIDENCE, np.inf))
        aim *= 0.98
    raise InputError(
        f"no {path} was found that holds alpha = {alpha:g} over the region. The nearest is "
        f"{level.design.get(path):.6g}, whose bound is {found.bound:.3g}."
    )
