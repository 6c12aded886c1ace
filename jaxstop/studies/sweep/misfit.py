"""Each point's ``linear_regret``."""

from collections.abc import Sequence

import numpy as np

from jaxstop.base.figures import Figure
from jaxstop.parts.design import Design
from jaxstop.parts.problems.problem import Problem
from jaxstop.studies.linear_regret import linear_regret
from jaxstop.studies.sweep.measures import joined, stream
from jaxstop.studies.sweep.plan import plan_families

_FIRST_RUNS = 128
"""No more runs' stops than these enter the figure."""


def linear_regrets(designs: Sequence[Design], runs: int, seed: int) -> list[Figure]:
    """As in ``simulate``: from each point's first runs, and not from its chunks."""
    searched = [
        place
        for place, design in enumerate(designs)
        if isinstance(design.world, Problem) and not design.world.best_is_linear
    ]
    found = dict[int, Figure]()
    for family in plan_families([designs[place] for place in searched]):
        first = joined(list(stream(family, range(min(runs, _FIRST_RUNS)), seed)))
        stops = first.stop_batch.reshape(len(family.points), -1, family.points.shape[1])
        for row, row_stops in zip(family.points, stops, strict=True):
            places = [searched[place] for place in row]
            found |= zip(places, _at_stops(designs[places[0]], row_stops.T, seed), strict=True)
    no_stops = np.zeros(0)
    return [found.get(n) or linear_regret(own, seed, no_stops) for n, own in enumerate(designs)]


def _at_stops(design: Design, stops_by_setting: np.ndarray, seed: int) -> list[Figure]:
    """The search is slow, and the stop matters only where the gaps between arms move in time."""
    if not design.world.gaps_move:
        return [linear_regret(design, seed, stops_by_setting[0])] * len(stops_by_setting)
    return [linear_regret(design, seed, stops) for stops in stops_by_setting]
