"""One batch's data: as an environment gave them, or drawn from the design's problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxstop.core.design import Design
from jaxstop.core.problems.world import World
from jaxstop.core.step.limit import limit_counts
from jaxstop.core.step.state import State
from jaxstop.maths.assignment import at_assigned, choose_arms
from jaxstop.maths.counts import multinomial
from jaxstop.maths.linalg import (
    TERMS_LIMIT,
    correlate,
    linear_forms,
    noise_behind,
    weighted_grams,
)
from jaxstop.maths.random import Stream
from jaxstop.maths.statistics import Statistics, summarise

UNITS_A_COUNT = 8
"""Drawing the count of one arm at one context costs about as much as this many units."""

Propose = Callable[[Array], Array]
"""From contexts (n, d) to every arm's probability (n, K)."""


class Batch(NamedTuple):
    """What one batch showed. A place holds one unit, the units of one context, or padding."""

    statistics: Statistics
    columns: Float[Any, "d n"]  # the contexts
    present: Float[Any, " n"]  # the units at each place
    probabilities: Float[Any, "K n"] = None
    assigned: Float[Any, "K n"] = None  # the units that got each arm
    rewards: Float[Any, "K n"] = None  # their summed rewards
    scatter: Float[Any, "K n"] = None  # their squared deviations from their own mean


def counts_units(design: Design) -> bool:
    """Whether a batch is drawn as counts by context and arm, at a cost that ignores its size."""
    world = design.world
    if world.segments is None or world.is_counted:
        return world.is_counted
    cells = world.segments * world.shape[0]
    return design.by_context and design.largest_batch >= UNITS_A_COUNT * cells


def batch_width(design: Design) -> int:
    """The places in a padded batch."""
    if design.large_batch:
        return len(design.world.nodes()[1])
    return int(design.world.segments or 0) if counts_units(design) else design.largest_batch


def _planned_units(design: Design, number: Array) -> Array:
    """1 for each place that batch ``number`` fills and 0 for padding; or, for counts, its size."""
    if counts_units(design):
        return design.size_of(number)[None]
    if isinstance(design.batch_size, int):
        return jnp.ones(design.batch_size)
    return (jnp.arange(design.largest_batch) < design.size_of(number)).astype(float)


def draws_noise_at_once(world: World, width: int) -> bool:
    """Whether a batch's sufficient statistics are cheaper to draw than its rewards."""
    arms, terms = world.shape
    small = terms <= TERMS_LIMIT and width > arms * terms
    return small and world.gaussian_sigma is not None


def draw_batch(design: Design, state: State, propose: Propose) -> Batch:
    """Draw the next batch's units, assign them, and observe their rewards."""
    world, draws = design.world, state.draws
    if design.large_batch:
        columns, shares = (jnp.asarray(part, float) for part in world.nodes())
        probabilities, expected = propose(columns.T).T, design.size_of(draws.batch) * shares
        assigned = limit_counts(draws, probabilities * expected[None])
        rewards, scatter, statistics = world.respond_in_sums(draws, columns, assigned, state.beta)
        at_nodes = assigned.sum(0)
        return Batch(statistics, columns, at_nodes, probabilities, assigned, rewards, scatter)

    present = world.logged_units(draws.batch)
    if present is None:
        present = _planned_units(design, draws.batch)

    if counts_units(design):
        columns, present = world.draw_segments(draws, present)
        probabilities = propose(columns.T).T
        assigned = multinomial(draws, Stream.ARMS, present, jax.lax.stop_gradient(probabilities))
        rewards, scatter, statistics = world.respond_in_sums(draws, columns, assigned, state.beta)
        return Batch(statistics, columns, present, probabilities, assigned, rewards, scatter)

    units = world.draw_units(draws, len(present))
    probabilities, uniforms = propose(units.columns.T).T, draws.uniform(Stream.ARMS, len(present))
    assigned = choose_arms(jax.lax.stop_gradient(probabilities), uniforms, present)
    if state.policy_state is None and draws_noise_at_once(world, len(present)):
        rewards, statistics = _gaussian_sums(world, state, units.columns, assigned)
    else:
        rewards, residuals = world.respond(draws, units, assigned, state.beta)
        may_repeat = None if world.is_continuous else rewards
        statistics = summarise(units.columns, assigned, residuals, may_repeat)
        rewards = assigned * rewards[None]
    no_scatter = jnp.zeros_like(rewards)
    return Batch(statistics, units.columns, present, probabilities, assigned, rewards, no_scatter)


def _gaussian_sums(
    world: World, state: State, columns: Array, assigned: Array
) -> tuple[Array, Statistics]:
    """The sums, and then rewards that have them. The compiler drops those if nobody reads them.

    Given the Gram matrix, Xᵀe is N(0, σ²G), and the rest of eᵀe is σ²·χ² on count − rank.
    """
    draws, sigma = state.draws, jnp.asarray(world.gaussian_sigma)
    counts, gram = weighted_grams(columns, assigned)
    normals = draws.normal(Stream.NOISE, len(columns), len(assigned)).T
    score, explained, rank = jax.vmap(correlate)(*jax.lax.stop_gradient((gram, counts)), normals)
    rest, unbounded = draws.chi_square(jax.lax.stop_gradient(counts) - rank), counts + jnp.inf
    squares = sigma**2 * (explained + rest)
    sums = Statistics(counts, gram, sigma[:, None] * score, squares, -unbounded, unbounded)

    fresh = assigned * draws.normal(Stream.SPREADING, columns.shape[1])[None]
    noise = jax.vmap(noise_behind)(assigned[:, None] * columns[None], normals, rest, fresh)
    rewards = assigned * linear_forms(state.beta, columns) + sigma[:, None] * noise
    if (level := world.level(draws.batch)) is None:
        return rewards, sums
    return rewards + level * assigned, sums.shifted(level)


def given_batch(
    state: State, contexts: Array, probabilities: Array, arms: Array, rewards: Array
) -> Batch:
    """The batch of an environment's units."""
    columns, assigned = (
        contexts.T,
        (arms[None] == jnp.arange(len(state.origin))[:, None]).astype(float),
    )
    residuals = rewards - at_assigned(linear_forms(state.origin, columns), assigned)
    statistics = summarise(columns, assigned, residuals, rewards)
    present, by_arm = jnp.ones(len(arms)), assigned * rewards[None]
    return Batch(statistics, columns, present, probabilities.T, assigned, by_arm)
