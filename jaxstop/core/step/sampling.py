"""One batch's data: as an environment gave them, or drawn from the design's problem."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxstop.core.design import Design
from jaxstop.core.policies import Outcomes
from jaxstop.core.problems.contexts import LoggedContexts
from jaxstop.core.problems.noise import GaussianNoise
from jaxstop.core.problems.problem import Problem
from jaxstop.core.problems.world import World
from jaxstop.core.step.limit import limit_counts
from jaxstop.core.step.state import State
from jaxstop.maths import linalg
from jaxstop.maths.assignment import at_assigned, choose_arms
from jaxstop.maths.counts import multinomial
from jaxstop.maths.linalg import correlate, einsum, linear_forms, noise_behind, weighted_grams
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

    def outcomes(self, number: Array, sign: int = 1) -> Outcomes:
        """The batch as users' parts see it."""
        rewards = sign * self.rewards.T
        return Outcomes(self.columns.T, self.assigned.T, rewards, self.probabilities.T, number)


def counts_units(design: Design) -> bool:
    """Whether a batch is drawn as counts by context and arm, at a cost that ignores its size."""
    if not isinstance(problem := design.problem, Problem):
        return False
    if isinstance(problem.contexts, LoggedContexts):
        return problem.contexts.counted
    if not (problem.segments and problem.noise.can_be_summed and design.by_context):
        return False
    return design.largest_batch >= UNITS_A_COUNT * len(problem.segments[1]) * problem.shape[0]


def batch_width(design: Design) -> int:
    """The places in a padded batch."""
    problem: Any = design.problem
    if design.large_batch:
        return len(problem.nodes()[1])
    if not counts_units(design):
        return design.largest_batch
    return len(problem.segments[1]) if problem.segments else problem.contexts.present.shape[1]


def draws_noise_at_once(world: World, width: int) -> TypeGuard[Problem]:
    """Whether a batch's noise can be drawn from its Gram matrices, and that is cheaper."""
    if not isinstance(world, Problem) or type(world.noise) is not GaussianNoise:
        return False
    (arms, terms), can_shift = world.shape, world.drift is None or world.has_intercept
    is_cheaper = terms <= linalg.TERMS_LIMIT and width > arms * terms
    return world.best_is_linear and can_shift and is_cheaper


def draw_batch(design: Design, state: State, propose: Propose) -> Batch:
    """Draw the next batch's units, assign them, and observe their rewards."""
    world, draws = design.world, state.draws
    if isinstance(world, Problem) and (world.large_batch or counts_units(design)):
        return _drawn_in_sums(world, state, propose, design.size_of(draws.batch))
    if isinstance(world.contexts, LoggedContexts):
        _, present = world.contexts.batch(draws)
    elif isinstance(design.batch_size, int):
        present = jnp.ones(design.batch_size)
    else:
        present = (jnp.arange(design.largest_batch) < design.size_of(draws.batch)).astype(float)
    units = world.draw_units(draws, len(present))
    probabilities, uniforms = propose(units.columns.T).T, draws.uniform(Stream.ARMS, len(present))
    assigned = choose_arms(world.steered(draws, probabilities), uniforms, present)
    if state.policy_state is None and draws_noise_at_once(world, len(present)):
        rewards, statistics = _gaussian_sums(world, state, units.columns, assigned)
    else:
        rewards, residuals = world.respond(draws, units, assigned, state.beta)
        may_repeat = None if world.is_continuous else rewards
        statistics = summarise(units.columns, assigned, residuals, may_repeat)
        rewards = assigned * rewards[None]
    no_scatter = jnp.zeros_like(rewards)
    return Batch(statistics, units.columns, present, probabilities, assigned, rewards, no_scatter)


def _drawn_in_sums(problem: Problem, state: State, propose: Propose, size: Array) -> Batch:
    """A batch of counts by context and arm: whole ones, or the real ones of the limit."""
    draws, is_limit, noise = state.draws, problem.large_batch, problem.noise
    if isinstance(source := problem.contexts, LoggedContexts):
        columns, present = source.batch(draws)
    else:
        columns, shares = (jnp.asarray(part, float) for part in problem.nodes())
        present = size * shares
        if not is_limit:
            present = multinomial(draws, Stream.CONTEXTS, size[None], shares[:, None])[:, 0]
    probabilities = propose(columns.T).T
    if is_limit:
        assigned = limit_counts(draws, probabilities * present[None])
        present, draw, add = assigned.sum(0), noise.limit_sums, jnp.add
    else:
        assigned = multinomial(draws, Stream.ARMS, present, problem.steered(draws, probabilities))
        draw, add = noise.sample_sums, noise.rewards
    departures = problem.departures(state.beta, columns, draws.batch)
    means = linear_forms(problem.origin(state.beta), columns) + departures
    sums = draw(draws, means, problem.sigmas, assigned)
    residuals = sums.noise + assigned * departures
    squares = sums.squares + (departures * (sums.noise + residuals)).sum(1)
    grams, score = weighted_grams(columns, assigned), einsum("km,dm->kd", residuals, columns)
    statistics = Statistics(*grams, score, squares, sums.lowest, sums.highest)
    rewards = add(assigned * means, sums.noise)
    return Batch(statistics, columns, present, probabilities, assigned, rewards, sums.scatter)


def _gaussian_sums(
    problem: Problem, state: State, columns: Array, assigned: Array
) -> tuple[Array, Statistics]:
    """The sums, and then rewards that have them. The compiler drops those if nobody reads them.

    Given the Gram matrix, Xᵀe is N(0, σ²G), and the rest of eᵀe is σ²·χ² on count − rank.
    """
    draws, sigma = state.draws, problem.sigmas
    counts, gram = weighted_grams(columns, assigned)
    normals = draws.normal(Stream.NOISE, len(columns), len(assigned)).T
    score, explained, rank = jax.vmap(correlate)(*jax.lax.stop_gradient((gram, counts)), normals)
    rest, unbounded = draws.chi_square(jax.lax.stop_gradient(counts) - rank), counts + jnp.inf
    squares = sigma**2 * (explained + rest)
    sums = Statistics(counts, gram, sigma[:, None] * score, squares, -unbounded, unbounded)

    fresh = assigned * draws.normal(Stream.SPREADING, columns.shape[1])[None]
    noise = jax.vmap(noise_behind)(assigned[:, None] * columns[None], normals, rest, fresh)
    rewards = assigned * linear_forms(state.beta, columns) + sigma[:, None] * noise
    if (level := problem.level(draws.batch)) is None:
        return rewards, sums
    return rewards + level * assigned, sums.shifted(level)


def given_batch(
    state: State, contexts: Array, probabilities: Array, arms: Array, rewards: Array
) -> Batch:
    """The batch of an environment's units."""
    columns, places = contexts.T, jnp.arange(len(state.origin))
    assigned = (arms[None] == places[:, None]).astype(float)
    residuals = rewards - at_assigned(linear_forms(state.origin, columns), assigned)
    statistics = summarise(columns, assigned, residuals, rewards)
    present, by_arm = jnp.ones(len(arms)), assigned * rewards[None]
    return Batch(statistics, columns, present, probabilities.T, assigned, by_arm)
