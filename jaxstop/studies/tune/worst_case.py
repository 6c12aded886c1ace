"""The dearest problem of a box: followed during the descent, and searched for after it."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxstop.base.checks import InputError
from jaxstop.base.figures import Figure
from jaxstop.core.design import Design
from jaxstop.studies.ranges import Ranges, check_ranges
from jaxstop.studies.tune.evaluation import evaluate_each
from jaxstop.studies.tune.objectives import Objective

_MOST_SIDES = 8
"""Every corner is checked, and the search's points grow too sparse in more dimensions."""
_FIXED, _ROAMING = 25, 8
"""The adversary's places for each side of the box."""
_SOFTNESS = 0.03
"""A problem that is cheaper by this share weighs 1/e as much. Costs are known about so well."""
_PLATEAU = 0.15
"""The share of a profile's range, from its top, within which a cubic fits it."""
_LEAST_RUNS = 16_000
"""With fewer, noise can pass for the top, and the cost at that place understates the worst."""


class Worst(NamedTuple):
    problem: dict[str, float]
    profiles: dict[str, list[tuple[float, Figure]]]
    fixed_batches: int  # the fixed horizon with the least worst cost
    fixed_problem: dict[str, float]  # the worst problem for that horizon


class Adversary:
    """Weighs problems by a soft maximum of their recent costs, and deals the runs among them.

    A place has a coordinate from 0 to 1 for each path, even over that path's ``knots``. Most places
    are fixed and cover the box. The rest roam near the dearest ones.
    """

    def __init__(self, knots: dict[str, np.ndarray], seed: int) -> None:
        self._knots, self._random, sides = knots, np.random.default_rng(seed), len(knots)
        even = np.tile(np.linspace(0, 1, _FIXED * sides)[:, None], sides)
        corners = self._random.permutation(list(itertools.product([0, 1], repeat=sides)))[:_FIXED]
        roaming = self._random.random((_ROAMING * sides, sides))
        self._places = np.vstack([roaming, self._random.permuted(even, axis=0), corners])
        self._sums, self._counts = np.zeros((2, len(self._places)))

    def _problem(self, places: np.ndarray) -> dict[str, Any]:
        """Each path's numbers at ``places`` (…, sides)."""
        return {
            path: _along(self._knots[path], places[..., n]) for n, path in enumerate(self._knots)
        }

    def _weights(self) -> np.ndarray:
        costs = self._sums / np.maximum(self._counts, 1e-9)
        return special.softmax(costs / (_SOFTNESS * np.abs(costs).max() or 1.0))

    def deal(self, runs: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Each run's weight and problem. Half of the runs keep watch on the whole box."""
        weights = self._weights()
        shares = (weights + 1 / len(weights)) / 2
        ladder = (np.arange(runs) + self._random.random()) / runs
        self._dealt = self._random.permutation(np.searchsorted(shares.cumsum()[:-1], ladder))
        return (weights / shares)[self._dealt], self._problem(self._places[self._dealt])

    def learn(self, costs: np.ndarray, step: int) -> None:
        """Take in the costs of the runs last dealt. Memory lengthens as the design settles."""
        memory, size = min(step / (step + 8), 0.95), len(self._places)
        self._sums = memory * self._sums + np.bincount(self._dealt, costs, size)
        self._counts = memory * self._counts + np.bincount(self._dealt, minlength=size)
        if step % 10 == 9:
            weights, count = self._weights(), _ROAMING * len(self._knots)
            moving = np.argsort(weights[:count])[: count // 2]
            near = self._random.choice(size, len(moving), p=weights)
            self._places[moving] = self._random.normal(self._places[near], 0.08).clip(0, 1)
            self._sums[moving], self._counts[moving] = self._sums[near] / 8, self._counts[near] / 8

    def search(self, design: Design, objective: Objective, runs: int, seed: int) -> Worst:
        """From the dearest of its places, move along each side to the top of the cost."""
        tried: list[dict[str, float]] = []
        horizons: list[list[float]] = []

        def costs(problems: list[dict[str, float]], share: int) -> np.ndarray:
            """Their means and standard errors, as (2, problems), from a share of the runs."""
            groups = [[design.replace(problem)] for problem in problems]
            found = evaluate_each(groups, objective, max(runs, _LEAST_RUNS) // share, seed)
            tried.extend(problems)
            horizons.extend([fixed["cost"].mean for fixed in own.horizons] for own in found)
            return np.array([own.settings[0]["cost"] for own in found]).T

        worst, profiles = {}, {}
        if len(self._knots) > 1:
            problems = list(map(self._problem, self._places))
            worst = problems[costs(problems, 32)[0].argmax()]
        for path, knots in self._knots.items():
            values = _along(knots, np.linspace(0, 1, _FIXED)).tolist()
            profile = costs([worst | {path: value} for value in values], 16)
            profiles[path] = list(zip(values, map(Figure, *profile.tolist()), strict=True))
            # The top is flat, so a curve through it places it better than its highest point does.
            low, high = (values[end] for end in _plateau(*profile))
            near, fine = np.linspace(low, high, 9), np.linspace(low, high, 201)
            top = costs([worst | {path: value} for value in near], 4)[0]
            cubic = np.polynomial.Polynomial.fit(near, top, 3)
            worst = worst | {path: float(fine[cubic(fine).argmax()])}
        best = int(np.max(horizons, 0).argmin())
        return Worst(worst, profiles, best + 1, tried[np.array(horizons)[:, best].argmax()])


def _along(knots: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    return np.interp(coordinates, np.linspace(0, 1, len(knots)), knots)


def _plateau(means: np.ndarray, errors: np.ndarray) -> tuple[int, int]:
    """The nearest places on either side of the top that are clearly lower, or else the ends."""
    top = means.argmax()
    lower = np.flatnonzero(means < means[top] - max(_PLATEAU * np.ptp(means), 2 * errors[top]))
    return lower[lower < top].max(initial=0), lower[lower > top].min(initial=len(means) - 1)


def worst_case_knots(design: Design, ranges: Ranges) -> dict[str, np.ndarray]:
    """For each path, values from end to end between which the search is spread evenly."""
    check_ranges("worst_case", ranges, _MOST_SIDES)
    for path in ranges:
        if not str(path).startswith("problem.") or path.startswith("problem.contexts"):
            raise InputError(f"only the problem's numbers vary, and not its contexts: got {path}")
        value = design.get(path)
        is_unset = value is None and path in ("problem.prior", "problem.drift")
        if not (isinstance(value, float) or is_unset):
            hint = f", such as {path}{'.0' * value.ndim}" if isinstance(value, np.ndarray) else ""
            raise InputError(f"the worst case varies single real numbers{hint}, and not {path}")
    return {path: _knots(design, path, *ends) for path, ends in ranges.items()}


def _knots(design: Design, path: str, low: float, high: float) -> np.ndarray:
    """The cost peaks a few standard errors from a tie, which even steps could miss altogether."""
    world, (_, name, *element) = design.world, path.split(".")
    knots = [*np.linspace(low, high, 9), *(np.geomspace(low, high, 9) if low > 0 else [])]
    ties, scale = np.zeros(1), world.spreads().max() or 1.0
    if name == "beta":
        arm, term = map(int, element)
        ties = np.delete(world.reference_beta[:, term], arm)
        scale /= np.sqrt(np.mean(np.asarray(world.typical_contexts())[:, term] ** 2)) or 1.0
    if name in ("beta", "prior"):
        gaps = scale * np.geomspace(design.planned_units**-0.5, 8 * design.sizes[0] ** -0.5, 12)
        knots.extend(np.add.outer(ties, [*-gaps, 0, *gaps]).flat)
    return np.unique(np.clip(knots, low, high))
