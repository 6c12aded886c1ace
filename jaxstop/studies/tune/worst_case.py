"""The dearest problem of a box: followed during the descent, and searched for after it."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxstop.base.figures import Figure, Moments
from jaxstop.core.design import Design
from jaxstop.studies.tune.box import Box
from jaxstop.studies.tune.evaluation import costs_of
from jaxstop.studies.tune.objectives import Objective

_FIXED, _ROAMING = 25, 8
"""The adversary's places for each side of the box."""
_SOFTNESS = 0.03
"""A problem that is cheaper by this share weighs 1/e as much. Costs are known about so well."""
_PLATEAU = 0.15
"""The share of a profile's range, from its top, within which a cubic fits it."""
_LEAST_RUNS = 16_000
"""With fewer, noise can pass for the top, and the cost at that place understates the worst."""


class Adversary:
    """Weighs problems by a soft maximum of their recent costs, and deals the runs among them.

    Most of its places are fixed and cover the box. The rest roam near the dearest ones.
    """

    def __init__(self, box: Box, seed: int) -> None:
        self.box, self._random, sides = box, np.random.default_rng(seed), len(box.knots)
        even = np.tile(np.linspace(0, 1, _FIXED * sides)[:, None], sides)
        corners = self._random.permutation(box.corners())[:_FIXED]
        roaming = self._random.random((_ROAMING * sides, sides))
        self.places = np.vstack([roaming, self._random.permuted(even, axis=0), corners])
        self._sums, self._counts = np.zeros((2, len(self.places)))
        self._dealt = np.zeros(0, int)

    def _weights(self) -> np.ndarray:
        costs = self._sums / np.maximum(self._counts, 1e-9)
        return np.asarray(special.softmax(costs / (_SOFTNESS * np.abs(costs).max() or 1.0)))

    def deal(self, runs: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Each run's weight and problem. Half of the runs keep watch on the whole box."""
        weights = self._weights()
        shares = (weights + 1 / len(weights)) / 2
        ladder = (np.arange(runs) + self._random.random()) / runs
        self._dealt = self._random.permutation(np.searchsorted(shares.cumsum()[:-1], ladder))
        return (weights / shares)[self._dealt], self.box.values(self.places[self._dealt])

    def learn(self, costs: np.ndarray, step: int) -> None:
        """Take in the costs of the runs last dealt. Memory lengthens as the design settles."""
        memory, size = min(step / (step + 8), 0.95), len(self.places)
        self._sums = memory * self._sums + np.bincount(self._dealt, costs, size)
        self._counts = memory * self._counts + np.bincount(self._dealt, minlength=size)
        if step % 10 == 9:
            weights, count = self._weights(), _ROAMING * len(self.box.knots)
            moving = np.argsort(weights[:count])[: count // 2]
            near = self._random.choice(size, len(moving), p=weights)
            self.places[moving] = self._random.normal(self.places[near], 0.08).clip(0, 1)
            self._sums[moving], self._counts[moving] = self._sums[near] / 8, self._counts[near] / 8


class Worst(NamedTuple):
    problem: dict[str, float]
    profiles: dict[str, list[tuple[float, Figure]]]
    fixed_batches: int  # the fixed horizon with the least worst cost
    fixed_problem: dict[str, float]  # the worst problem for that horizon


def search(
    design: Design, adversary: Adversary, objective: Objective, runs: int, seed: int
) -> Worst:
    """From the dearest of the adversary's places, move along each side to the top of the cost."""
    box, tried = adversary.box, []
    horizons: list[np.ndarray] = []

    def costs(problems: list[dict[str, float]], share: int) -> Moments:
        designs = [design.replace(problem) for problem in problems]
        moments = costs_of(designs, objective, max(runs, _LEAST_RUNS) // share, seed)
        tried.extend(problems)
        horizons.extend(moments.mean[:, 1:])
        return Moments(*(part[:, 0] for part in moments))

    worst, profiles = {}, {}
    if len(box.knots) > 1:
        problems = [box.values(place) for place in adversary.places]
        worst = problems[costs(problems, 32).mean.argmax()]
    for path, knots in box.knots.items():
        values = np.interp(np.linspace(0, len(knots) - 1, _FIXED), np.arange(len(knots)), knots)
        profile = costs([worst | {path: value} for value in values], 16)
        figures = map(Figure, profile.mean.tolist(), profile.se.tolist())
        profiles[path] = list(zip(values.tolist(), figures, strict=True))
        # The top is flat, so a curve through it places it better than its highest point does.
        low, high = values[_plateau(profile)]
        near, fine = np.linspace(low, high, 9), np.linspace(low, high, 201)
        top = costs([worst | {path: value} for value in near], 4).mean
        worst = worst | {path: fine[np.polynomial.Polynomial.fit(near, top, 3)(fine).argmax()]}
    best = int(np.max(horizons, 0).argmin())
    for_fixed = tried[np.array(horizons)[:, best].argmax()]
    return Worst(
        {path: float(value) for path, value in worst.items()}, profiles, best + 1, for_fixed
    )


def _plateau(profile: Moments) -> list[int]:
    """The nearest places on either side of the top that are clearly lower, or else the ends."""
    top, last = int(profile.mean.argmax()), len(profile.mean) - 1
    drop = max(_PLATEAU * np.ptp(profile.mean), 2 * profile.se[top])
    lower = np.flatnonzero(profile.mean < profile.mean[top] - drop)
    return [int(lower[lower < top].max(initial=0)), int(lower[lower > top].min(initial=last))]
