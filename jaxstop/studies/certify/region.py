"""A box of a problem's coefficients, and what can differ within one tile of it."""

import itertools
import re
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxstop.backend.chunks import compiled
from jaxstop.base.checks import InputError
from jaxstop.base.component import as_arrays, is_built_in
from jaxstop.core.design import Design
from jaxstop.core.problems.contexts import ResampledContexts, UniformContexts
from jaxstop.core.problems.noise import GaussianNoise
from jaxstop.core.rules.base import flat_rules
from jaxstop.core.step.outcomes import judged_means, right_winners
from jaxstop.core.step.precision import precision
from jaxstop.maths.tilt import bernoulli_tilt, gaussian_tilt, tilt_bound
from jaxstop.studies.ranges import Ranges, check_ranges, corners, paths_of
from jaxstop.studies.rare.mixture import checked_likelihood

_MOST_SIDES = 4
"""The tiles that a bound needs multiply with each side."""
_TILES_AT_ONCE = 64
_STEEPEST_BEND = 0.0963
"""The largest second derivative of the logistic function."""


class Region:
    """A place in it has a coordinate for each side, in the units of the coefficients."""

    def __init__(self, design: Design, ranges: Ranges) -> None:
        self.design, self.problem = design, checked_likelihood(design, "certify")
        check_ranges("region", ranges, _MOST_SIDES)
        self.ranges, (self.low, self.high) = ranges, np.array(list(ranges.values()), float).T
        self._directions = np.array([sum(map(self._direction, paths_of(own))) for own in ranges])
        if self._directions.sum(0).max() > 1:
            raise InputError("a coefficient is in two of the region's ranges: name it once")
        for rule in flat_rules(design.stop):
            if not is_built_in(type(rule).right_winners):
                raise InputError(
                    f"certify cannot tell where in a tile {type(rule).__name__}.right_winners "
                    "changes: leave that method out, so that only the best arm is right"
                )
        # As (sides, K), the most that a unit step along a side can move an arm's xᵀβ.
        self._reach = np.abs(self._extent(self._directions)).max(0)
        if np.isinf(self._reach).any():
            raise InputError("a slope's range needs contexts with known bounds: uniform or a table")
        corners(design, ranges)
        middle = (self.low + self.high)[None] / 2
        if np.isinf(self.divergences(middle, 0 * middle)).any():
            raise InputError(
                "certify needs 0/1 rewards whose chance stays above 0 and below 1 everywhere: move "
                'it off those ends, use bounded contexts and smaller slopes, or link = "logit"'
            )

    def _direction(self, path: object) -> np.ndarray:
        if not (found := re.fullmatch(r"problem\.beta\.(\d+)\.(\d+)", str(path))):
            raise InputError(f"a region varies single coefficients of problem.beta, not {path}")
        self.design.get(found[0])
        arms, terms = self.problem.shape
        return np.outer(np.eye(arms)[int(found[1])], np.eye(terms)[int(found[2])])

    def at(self, place: np.ndarray) -> Design:
        return self.design.replace({"problem.beta": self._betas(place)})

    def _betas(self, places: np.ndarray) -> np.ndarray:
        fixed = self.problem.beta * (1 - self._directions.sum(0))
        return fixed + np.tensordot(places, self._directions, 1)

    def _extent(self, rows: np.ndarray) -> np.ndarray:
        """The least and the largest xᵀ·row over all contexts, for ``rows`` (…, d)."""
        contexts, first = self.problem.contexts, int(self.problem.has_intercept)
        if isinstance(contexts, ResampledContexts):
            table = np.asarray(contexts.table if contexts.distinct is None else contexts.distinct)
            products = map(table.dot, rows.reshape(-1, len(table.T)))
            ends = np.array([(own.min(), own.max()) for own in products])
            return ends.T.reshape(2, *rows.shape[:-1])
        reach = np.abs(rows[..., first:]).sum(-1)
        if not isinstance(contexts, UniformContexts):
            reach = np.where(reach > 0, np.inf, 0)
        return first * rows[..., 0] + np.array([-reach, reach])

    def _predictors(self, centres: np.ndarray) -> Float[np.ndarray, "2 tiles K"]:
        """Ends between which each arm's mean, or its log odds, lies in every batch and context."""
        problem, levels = self.problem, self.problem.levels(self.design.max_batches)
        ends = self._extent(self._betas(centres))
        ends += np.array([levels.min(), levels.max()])[:, None, None]
        if problem.curvature is not None:
            terms, first = problem.shape[1], int(problem.has_intercept)
            largest = np.abs(self._extent(np.eye(terms)[first])).max() ** 2
            squares = np.array([[0], [largest]]) - problem.contexts.mean_square(terms, first)
            ends += np.sort(np.where(problem.curvature, squares, 0) * problem.curvature, 0)[:, None]
        return ends

    def _tilts(self, centres: np.ndarray, halves: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """A function from q (tiles,) to each tile's N·ψ, at its worst arm, context and corner."""
        shifts, units = halves @ self._reach, self.design.sizes.sum()
        if isinstance(self.problem.noise, GaussianNoise):
            worst = (shifts / self.problem.sigma).max(1)
            return lambda power: units * gaussian_tilt(power, worst)
        ends = self._predictors(centres)
        if self.problem.link == "identity":
            # ψ is a Rényi divergence, which is largest at an end of each rate's range.
            moved = np.array([ends - shifts, ends + shifts])
            return lambda power: units * bernoulli_tilt(power[:, None], ends, moved).max((0, 1, 3))

        def under_logit(power: np.ndarray) -> np.ndarray:
            # ψ is at most that of a normal with the largest variance on the way to η + q·v.
            nearest = np.maximum(np.maximum(ends[0], -ends[1]) - power[:, None] * shifts, 0)
            spreads = np.exp(-nearest / 2) / (1 + np.exp(-nearest))
            return np.asarray(units * gaussian_tilt(power, (shifts * spreads).max(1)))

        return under_logit

    def bounds(self, chances: np.ndarray, centres: np.ndarray, halves: np.ndarray) -> np.ndarray:
        """The most that an event with these ``chances`` at the centres has within the tiles."""
        return tilt_bound(chances, self._tilts(centres, halves))

    def divergences(self, centres: np.ndarray, halves: np.ndarray) -> np.ndarray:
        """About half the squared standard errors by which a tile's corner is off its centre."""
        return self._tilts(centres, halves)(np.full(len(centres), 2.0))

    def widest_sides(self, halves: np.ndarray) -> np.ndarray:
        scale = self.problem.sigma if isinstance(self.problem.noise, GaussianNoise) else 1
        return np.asarray((halves * (self._reach / scale).max(1)).argmax(1))

    def _corners(self, centres: np.ndarray, halves: np.ndarray) -> np.ndarray:
        """Tiles overlap a little, since rounding could leave a tie in the gap between two."""
        signs = np.array(list(itertools.product([-1, 1], repeat=len(self.low))))
        reach = halves + (halves > 0) * 1e-13 * np.maximum(-self.low, self.high)
        return np.asarray(np.clip(centres[:, None] + reach[:, None] * signs, self.low, self.high))

    def worst_place(self, centre: np.ndarray, half: np.ndarray) -> np.ndarray:
        """A round place or a corner with all of one tile's false winners, or else its centre."""
        ends = self._corners(centre, half)[0]
        rounded = np.clip([centre[0].round(digits) + 0 for digits in range(12)], ends[0], ends[-1])
        places = np.vstack([centre, rounded, ends])
        has_all = self.false_winners(places, 0 * places) >= self.false_winners(centre, half)
        return np.asarray(places[has_all.all((1, 2)).argmax()])

    def false_winners(self, centres: np.ndarray, halves: np.ndarray) -> np.ndarray:
        """As (tiles, deciders, K), whether naming an arm is wrong anywhere in a tile.

        The means at which it is right form a convex set, so the corners decide. Under a logit link
        the means bend between them, by at most an eighth of their second derivative.
        """
        bend = _STEEPEST_BEND * (self.problem.link == "logit")
        margins = bend * (halves @ self._reach).max(1) ** 2
        betas, parts = self._betas(self._corners(centres, halves)), []
        for start in range(0, len(centres), _TILES_AT_ONCE):
            places = np.minimum(start + np.arange(_TILES_AT_ONCE), len(centres) - 1)
            with precision():
                inputs = as_arrays((self.design, betas[places], margins[places]))
                parts.append(np.asarray(compiled(_right_everywhere)(*inputs)))
        return ~np.concatenate(parts)[: len(centres)]


def _right_everywhere(design: Design, betas: Array, margins: Array) -> Array:
    batches = jnp.arange(design.max_batches if design.world.gaps_move else 1) + 1

    def right(beta: Array, batch: Array, margin: Array) -> Array:
        means = judged_means(design, beta, batch)
        lowered = means[None] - margin * jnp.eye(len(means))
        return jnp.diagonal(jax.vmap(lambda own: right_winners(design.stop, own))(lowered), 0, 0, 2)

    def in_tile(tile: tuple[Array, Array]) -> Array:
        in_batches = jax.vmap(right, (None, 0, None))
        return jax.vmap(in_batches, (0, None, None))(tile[0], batches, tile[1]).all((0, 1))

    return jax.lax.map(in_tile, (betas, margins))
