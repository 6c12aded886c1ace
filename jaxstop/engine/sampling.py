"""Drawing one batch: unit by unit, or more cheaply where that is exact in distribution."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstop.data.statistics import Statistics, summarise
from jaxstop.numerics.counts import multinomial
from jaxstop.numerics.layout import TERMS_LIMIT, each_row, stored
from jaxstop.numerics.linalg import correlate, weighted_grams
from jaxstop.numerics.random import Draws, Stream
from jaxstop.parts.allocation import Knowledge, assignment_probabilities, choose_arms
from jaxstop.parts.design import Design
from jaxstop.parts.problems.world import World

UNITS_A_COUNT = 8
"""Drawing the count of one arm at one context costs about as much as this many units."""


class Batch(NamedTuple):
    """What one batch showed. A place holds one unit, the units of one context, or padding."""

    statistics: Statistics
    columns: Any  # (d, n)
    present: Any  # (n,): the units at each place
    probabilities: Any = None  # (K, n)
    assigned: Any = None  # (K, n): the units that got each arm
    rewards: Any = None  # (n,) for units, summed as (K, n) for counts, None if only sums were drawn

    @property
    def reward_sums(self) -> Any:
        """The summed rewards of each arm at each place, as (K, n)."""
        if self.rewards.ndim == self.assigned.ndim:
            return self.rewards
        return self.assigned * self.rewards[..., None, :]


def counts_units(design: Design) -> bool:
    """Whether a batch is drawn as counts by context and arm, at a cost that ignores its size."""
    world = design.world
    if world.segments is None or world.is_counted:
        return world.is_counted
    cells = world.segments * world.shape[0]
    return design.by_context and bool(design.sizes.max() >= UNITS_A_COUNT * cells)


def batch_width(design: Design) -> int:
    """The places in a padded batch."""
    return int(design.world.segments or 0) if counts_units(design) else int(design.sizes.max())


def planned_units(design: Design, number: Array) -> Array:
    """1 for each place that batch ``number`` fills and 0 for padding; or, for counts, its size."""
    if counts_units(design):
        return design.size_of(number)[None]
    width = batch_width(design)
    if isinstance(design.batch_size, int):
        return jnp.ones(width)
    return (jnp.arange(width) < design.size_of(number)).astype(float)


def draws_noise_at_once(world: World, width: int) -> bool:
    """Whether a batch's sufficient statistics are cheaper to draw than its rewards."""
    arms, terms = world.shape
    small = terms <= TERMS_LIMIT and width > arms * terms
    return small and world.gaussian_sigma is not None


def _gaussian_statistics(draws: Draws, columns: Array, assigned: Array, world: World) -> Statistics:
    # Given the Gram matrix, Xᵀe is N(0, σ²G), and the rest of eᵀe is σ²·χ² on count − rank.
    sigma, level = jnp.asarray(world.gaussian_sigma), world.level(draws.batch)
    count, gram = weighted_grams(columns, assigned)
    normals = draws.few_normals(Stream.NOISE, len(columns), len(assigned)).T
    score, explained, rank = jax.vmap(correlate)(*jax.lax.stop_gradient((gram, count)), normals)
    squares = explained + draws.chi_square(jax.lax.stop_gradient(count) - rank)
    unbounded = jnp.full_like(count, jnp.inf)
    sums = Statistics(
        count, gram, sigma[:, None] * score, sigma**2 * squares, -unbounded, unbounded
    )
    return sums if level is None else sums.shifted(level)


def draw_batch(
    design: Design, beta: Array, known: Knowledge, draws: Draws, present: Array
) -> Batch:
    """Draw a batch's units, assign them by the policy, and observe their rewards."""
    world, width = design.world, len(present)

    def chances_at(columns: Array) -> Array:
        return assignment_probabilities(
            design.policy, columns.T, known, draws.batch, design._control
        )

    if counts_units(design):
        columns, present = world.draw_segments(draws, present)
        chances = chances_at(columns)
        assigned = multinomial(draws, Stream.ARMS, present, jax.lax.stop_gradient(chances))
        sums, statistics = world.respond_in_sums(draws, columns, assigned, beta)
        return Batch(statistics, columns, present, chances, assigned, sums)

    units = world.draw_units(draws, width)
    chances, uniforms = chances_at(units.columns), draws.uniform(Stream.ARMS, width)
    chosen = choose_arms(jax.lax.stop_gradient(chances), uniforms)
    assigned = stored(each_row(lambda row: row * present, chosen))
    if known.policy_state is None and draws_noise_at_once(world, width):
        rewards, statistics = None, _gaussian_statistics(draws, units.columns, assigned, world)
    else:
        rewards, residuals = world.respond(draws, units, assigned, beta)
        may_repeat = None if world.is_continuous else rewards
        statistics = summarise(units.columns, assigned, residuals, may_repeat)
    return Batch(statistics, units.columns, present, chances, assigned, rewards)
