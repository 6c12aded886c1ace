"""After a descent under a level and a power: meeting both with the hard rule, on real units.

Smoothing biases both rates, so the descent ends only near them. The rule's numbers then move in
two directions: that in which the level changes, and that in which only the power does.
"""

import dataclasses
import itertools
from typing import Any

import numpy as np
from scipy import special

from jaxstop.base.checks import InputError
from jaxstop.core.design import Design
from jaxstop.core.step.sampling import counts_units
from jaxstop.studies.tune.descent import Descent, Task
from jaxstop.studies.tune.evaluation import evaluate
from jaxstop.studies.tune.level import Level, at_worst, default_runs, level_tuning, with_equal_arms
from jaxstop.studies.tune.tuning import Tuning

_GRID = np.array(list(itertools.product(np.linspace(-1, 1, 5), repeat=2)))
_FINE = np.array(list(itertools.product(np.linspace(-1, 1, 301), repeat=2)))
_REACH = np.array([[0.2], [0.4]])
"""Along each direction, on the free scale. Within it the rates are close to quadratic."""
_MOST_MOVES = 8
_STRICTER = np.append(0, np.geomspace(0.01, 15, len(_GRID) - 1))
"""In reaches. They are as many as the grid has points, so that one program serves both."""
_RUNS, _COUNTED_RUNS, _RUNS_FOR_COST = 200_000, 1_600_000, 20_000


def _smoothed(values: Any) -> np.ndarray:
    """The quadratic through ``values`` on the grid, at the fine places."""
    grid, fine = (np.c_[np.ones(len(at)), at, at**2, at.prod(1)] for at in (_GRID, _FINE))
    return fine @ np.linalg.lstsq(grid, values)[0]


def _directions(task: Task, descent: Descent) -> np.ndarray:
    """As (2, numbers), each as long as its reach. The first lowers the level."""
    of_rule = [own.is_of_rule for own in task.parameters for _ in own.places]
    level, power = np.multiply(descent.slopes, of_rule)
    if not level.any():
        raise InputError("no false winner depends on these numbers of the rule: tune its threshold")
    across = power - level * (power @ level) / (level @ level)
    across = across / np.abs(across).max() if across @ across > 1e-6 * power @ power else 0 * across
    return _REACH * [-level / np.abs(level).max(), across]


def _best_place(task: Task, designs: list[Design], runs: int) -> np.ndarray:
    """Where quadratics through the grid's figures best meet the constraints, and cost least."""

    def z_above(name: str, problem: Any, bar: float | None) -> np.ndarray:
        rates = [own[name].mean for own in at_worst(designs, [problem], runs, task.seed)]
        scores = special.ndtri(np.clip(rates, 0.5 / runs, 1 - 0.5 / runs))
        return _smoothed(scores) - special.ndtri(bar)

    costs = evaluate(designs, task.objective, min(runs, _RUNS_FOR_COST), task.seed).settings
    cost, usage = (_smoothed([own[name].mean for own in costs]) for name in ("cost", "usage"))
    # The level counts most, so that an impossible power is refused with the best at that level.
    world = designs[0].world
    shortfalls = [10 * z_above("false_winner", with_equal_arms(world), task.alpha), usage - 1]
    if task.power:
        shortfalls.append(-z_above("power", world, task.power))
    return _FINE[np.lexsort((np.abs(_FINE[:, 1]), cost, np.maximum(shortfalls, 0).sum(0)))[0]]


def constrained(task: Task, descent: Descent, alpha: float, runs: int | None) -> Tuning:
    free, directions = descent.free, _directions(task, descent)
    real = task.design.on_units()
    runs = runs or default_runs(alpha, _COUNTED_RUNS if counts_units(real) else _RUNS)

    def around(moves: np.ndarray) -> list[Design]:
        return [task.at(free + move).on_units() for move in moves]

    for reaches, count in ((directions, max(runs // 8, 1)), (directions / 2, runs)):
        for _ in range(_MOST_MOVES):
            place = _best_place(task, around(_GRID @ reaches), count)
            free = free + place @ reaches
            if (np.abs(place[directions.any(1)]) <= 0.9).all():
                break
    # With few 0/1 outcomes the level moves in jumps, which no quadratic follows.
    stricter, null = around(np.outer(_STRICTER, directions[0])), with_equal_arms(real.world)
    rates = [own["false_winner"] for own in at_worst(stricter, [null], runs, task.seed)]
    if (least := min(rates).mean) > alpha:
        raise InputError(f"alpha = {alpha:g} cannot be met. The nearest that can is {least:.3g}.")
    first = next(place for place, rate in enumerate(rates) if rate.mean <= alpha)
    level = Level(stricter[first], stricter, rates)
    path = next(own.path for own in task.parameters if own.is_of_rule)
    tuning = level_tuning(level, path, alpha, runs, task.seed)
    fewer = min(runs, 5 * _RUNS_FOR_COST)
    own = evaluate(level.designs, task.objective, fewer, task.seed ^ 1).settings[0]
    power, cost, usage = tuning.figures["power"], own["cost"], own["usage"]
    # The runs that placed the design had their own error, and so have these.
    if task.power and power.mean < task.power - 4 * power.se:
        raise InputError(
            f"a power of {task.power:g} cannot be met at alpha = {alpha:g}. The nearest that can "
            f"is {np.floor(1000 * power.mean) / 1000:g}: ask for that, or allow more units."
        )
    if usage.mean > 1.01 + 4 * usage.se:
        raise InputError(
            f"the budget or target is out of reach at this alpha, by {usage.mean - 1:.1%}"
        )
    how: dict[str, Any] = {"descent": descent.trails, "large_batch": task.design.large_batch}
    return dataclasses.replace(tuning, cost=cost, figures=tuning.figures | {"cost": cost}, **how)
