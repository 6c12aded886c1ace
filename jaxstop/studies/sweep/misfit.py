"""Each point's ``linear_regret``."""

from collections.abc import Sequence

import numpy as np

from jaxstop.base.figures import Figure
from jaxstop.core.design import Design
from jaxstop.core.problems.problem import Problem
from jaxstop.studies.families import Point, plan_families
from jaxstop.studies.linear_regret import linear_regret
from jaxstop.studies.measures import plain_measuring
from jaxstop.studies.simulate import simulate

_FIRST_RUNS = 128
"""No more runs' stops than these enter the figure."""


def linear_regrets(designs: Sequence[Design], runs: int, seed: int) -> list[Figure]:
    """As in ``simulate``: from each point's first runs, and not from its chunks."""
    searched = [
        place
        for place, design in enumerate(designs)
        if isinstance(design.world, Problem) and not design.world.best_is_linear
    ]
    figures = dict[int, Figure]()
    for family in plan_families([Point(designs[n], plain_measuring()) for n in searched]):
        for row in family.points:
            figure = None
            for place in (searched[point] for point in row):
                # The search is slow, and the stop matters only where the gaps move in time.
                if figure is None or designs[place].world.gaps_move:
                    figure = simulate(
                        designs[place], min(runs, _FIRST_RUNS), seed=seed
                    ).linear_regret
                figures[place] = figure
    no_stops = np.zeros(0)
    return [figures.get(n) or linear_regret(own, seed, no_stops) for n, own in enumerate(designs)]
