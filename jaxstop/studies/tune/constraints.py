"""After a descent under a level and a power: meeting both with the hard rule, on real units.

Smoothing biases both rates, so the descent ends only near them. The rule's numbers then move in
two directions: that in which the level changes, and that in which only the power does.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import special

from jaxstop.base.checks import InputError
from jaxstop.base.figures import Figure
from jaxstop.core.design import Design
from jaxstop.core.step.precision import precision
from jaxstop.core.step.sampling import counts_units
from jaxstop.studies.jobs import figures_of
from jaxstop.studies.tune.alpha import SHOWN, AlphaTuning, default_runs, with_equal_arms
from jaxstop.studies.tune.descent import Descent, Rates
from jaxstop.studies.tune.evaluation import evaluate
from jaxstop.studies.tune.measuring import rounded
from jaxstop.studies.tune.objectives import Objective
from jaxstop.studies.tune.parameters import Parameter, with_parameters

_GRID = np.array(list(itertools.product(np.linspace(-1, 1, 5), repeat=2)))
_FINE = np.array(list(itertools.product(np.linspace(-1, 1, 301), repeat=2)))
_REACH = np.array([0.2, 0.4])
"""Along each direction, on the free scale. Within it the rates are close to quadratic."""
_MOST_MOVES = 8
_STRICTER = np.append(0, np.geomspace(0.002, 3, len(_GRID) - 1))
"""As many as the grid has points, so that one program serves both."""
_RUNS, _COUNTED_RUNS, _RUNS_FOR_COST = 200_000, 1_600_000, 20_000


def _powers(places: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(places)), places, places**2, places.prod(1)])


class _Plane(NamedTuple):
    """Designs that differ in their rule's numbers."""

    design: Design
    parameters: list[Parameter]
    origin: list[np.ndarray]
    directions: np.ndarray  # (2, numbers); the first lowers the level

    def at(self, place: np.ndarray) -> Design:
        with precision():
            start, unravel = ravel_pytree(self.origin)
            free = unravel(start + place @ self.directions)
            return with_parameters(self.design, self.parameters, free)


def _plane(design: Design, chosen: Sequence[Parameter], descent: Descent) -> _Plane:
    free = descent.settled()
    of_rule = [place for place, own in enumerate(chosen) if own.path.startswith("stop")]
    level, power = (np.hstack([np.ravel(own[n]) for n in of_rule]) for own in descent.slopes)
    if not level.any():
        raise InputError("no false winner depends on these numbers of the rule: tune its threshold")
    across = power - level * (power @ level) / (level @ level)
    across = across / np.abs(across).max() if across @ across > 1e-6 * power @ power else 0 * across
    return _Plane(
        rounded(with_parameters(design, chosen, free), chosen).on_units(),
        [chosen[place] for place in of_rule],
        [free[place] for place in of_rule],
        np.array([-level / np.abs(level).max(), across]),
    )


def _rates(designs: list[Design], name: str, runs: int, seed: int) -> list[Figure]:
    if name == "false_winner":
        null = with_equal_arms(designs[0].world)
        designs = [design.replace(problem=null) for design in designs]
    return [figures[name] for figures in figures_of(designs, runs, seed)]


def _best_place(
    designs: list[Design], goal: Objective, rates: Rates, runs: int, seed: int
) -> np.ndarray:
    """Where quadratics through the grid's figures best meet the constraints, and cost least."""

    def smoothed(values: Sequence[float] | np.ndarray) -> np.ndarray:
        return np.asarray(_powers(_FINE) @ np.linalg.lstsq(_powers(_GRID), values)[0])

    def as_z(name: str) -> np.ndarray:
        means = np.array(_rates(designs, name, runs, seed))[:, 0]
        return smoothed(special.ndtri(np.clip(means, 0.5 / runs, 1 - 0.5 / runs)))

    costs = evaluate(designs, goal, min(runs, _RUNS_FOR_COST), seed).settings
    cost, usage = (smoothed([own[name].mean for own in costs]) for name in ("cost", "usage"))
    # The level counts most, so that an impossible power is refused with the best at that level.
    shortfalls = [10 * (as_z("false_winner") - special.ndtri(rates.alpha)), usage - 1]
    if rates.power is not None:
        shortfalls.append(special.ndtri(rates.power) - as_z("power"))
    shortfall = np.maximum(shortfalls, 0).sum(0)
    return np.asarray(_FINE[np.lexsort((np.abs(_FINE[:, 1]), cost, shortfall))[0]])


def constrained(
    design: Design,
    chosen: Sequence[Parameter],
    goal: Objective,
    descent: Descent,
    rates: Rates,
    runs: int | None,
    seed: int,
) -> AlphaTuning:
    """``design`` is the one that the descent ran on, which may be in the limit."""
    plane, place = _plane(design, chosen, descent), np.zeros(2)
    reach = _REACH * plane.directions.any(1)
    runs = runs or default_runs(rates.alpha, _COUNTED_RUNS if counts_units(plane.design) else _RUNS)

    def move(reach: np.ndarray, runs: int) -> np.ndarray:
        designs = [plane.at(place + reach * step) for step in _GRID]
        return np.asarray(reach * _best_place(designs, goal, rates, runs, seed))

    for _ in range(_MOST_MOVES):
        place += (step := move(reach, max(runs // 8, 1)))
        if (np.abs(step) <= 0.9 * reach).all():
            break
    place += move(reach / 2, runs)
    # With few 0/1 outcomes the level moves in jumps, which no quadratic follows.
    stricter = [plane.at(place + np.array([step, 0])) for step in _STRICTER]
    levels = _rates(stricter, "false_winner", runs, seed)
    allowed = np.flatnonzero(np.array(levels)[:, 0] <= rates.alpha)
    if not len(allowed):
        raise InputError(
            f"alpha = {rates.alpha:g} cannot be met by these numbers. The nearest that can is "
            f"{min(levels).mean:.3g}."
        )
    tuned = stricter[allowed[0]]
    # The other settings only keep the program the same.
    fresh = [tuned, *stricter[1:]]
    stated = figures_of(fresh, runs, seed ^ 1)[0]
    costs = evaluate(fresh, goal, min(runs, 5 * _RUNS_FOR_COST), seed ^ 1).settings[0]
    _check_met(rates, stated["power"], costs["usage"])
    figures = {"false_winner": _rates(fresh, "false_winner", runs, seed ^ 1)[0]}
    figures |= {name: stated[name] for name in SHOWN if name in stated} | {"cost": costs["cost"]}
    first = plane.parameters[0].path
    return AlphaTuning(
        design=tuned,
        parameters={own.path: tuned.get(own.path) for own in chosen},
        cost=costs["cost"],
        figures=figures,
        best_fixed_batches=None,
        best_fixed_cost=None,
        descent=descent.trails(chosen),
        curve=[(_mean(own.get(first)), rate) for own, rate in zip(stricter, levels, strict=True)],
        _warnings=(),
        large_batch=design.large_batch,
        alpha=rates.alpha,
    )


def _mean(value: object) -> float:
    with precision():
        return float(np.mean(ravel_pytree(value)[0]))


def _check_met(rates: Rates, power: Figure, usage: Figure) -> None:
    """The runs that placed the design had their own error, and so have these."""
    if rates.power is not None and power.mean < rates.power - 6 * power.se:
        raise InputError(
            f"a power of {rates.power:g} cannot be met at alpha = {rates.alpha:g}. The nearest "
            f"that can is {np.floor(1000 * power.mean) / 1000:g}: ask for that, or allow more "
            "units."
        )
    if usage.mean > 1.01 + 4 * usage.se:
        raise InputError(
            f"the objective's budget or target cannot be met at alpha = {rates.alpha:g}. The "
            f"nearest that can is {usage.mean - 1:.1%} above it."
        )
