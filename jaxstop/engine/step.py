"""One batch of one run. Simulation, replay, tuning and real logs all go through here."""

import enum
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstop.data.statistics import Fit, Statistics, fit_statistics, summarise
from jaxstop.numerics.layout import TERMS_LIMIT, max_rows, stored, sum_rows
from jaxstop.numerics.linalg import correlate, linear_forms, traces, weighted_grams
from jaxstop.numerics.random import Draws, Stream
from jaxstop.parts.design import Design
from jaxstop.parts.policies import assignment_probabilities, choose_arms
from jaxstop.parts.problems.problem import World
from jaxstop.parts.rules.base import Progress, Verdict


class Status(enum.IntEnum):
    """How a run ended."""

    STOPPED = 0
    """The rule fired."""
    HORIZON = 1
    """The rule had not fired by ``max_batches``. Loosen it, or raise the horizon."""
    SINGULAR = 2
    """An arm ended without a fit. Use more units, a larger clip, or less collinear contexts."""
    NON_FINITE = 3
    """A sampler, policy or rule gave NaN or infinity, or probabilities did not sum to 1."""


class State(NamedTuple):
    """What a run carries from batch to batch. Once it is not ``running``, nothing changes."""

    batches: Array
    statistics: Statistics
    fit: Fit
    rule_memory: Any
    recent_contexts: Array  # (batches kept, d, n)
    recent_present: Array  # (batches kept, n)
    fired: Array
    finite: Array

    @property
    def running(self) -> Array:
        return ~self.fired & self.finite

    @property
    def status(self) -> Array:
        ended = jnp.where(self.fired, Status.STOPPED, Status.HORIZON)
        ended = jnp.where(self.fit.ready.all(-1), ended, Status.SINGULAR)
        return jnp.where(self.finite, ended, Status.NON_FINITE).astype(jnp.int8)


class Batch(NamedTuple):
    """What one batch showed. Batches smaller than the widest are padded with absent units."""

    statistics: Statistics
    columns: Any  # (d, n)
    present: Any  # (n,)
    probabilities: Any = None  # (K, n)
    assigned: Any = None  # (K, n)
    rewards: Any = None  # (n,), unless the batch's noise was drawn at once


def initial_state(design: Design, arms: int, terms: int, width: int) -> State:
    """The state before the first batch. ``width`` is the padded size of a batch."""
    statistics = Statistics.empty(arms, terms)
    zero, never = statistics.counts, jnp.zeros(arms, bool)
    kept = batches_kept(design)
    return State(
        batches=jnp.int32(0),
        statistics=statistics,
        fit=Fit(statistics.score, statistics.gram, statistics.gram, zero, zero, never, never),
        rule_memory=design.stop.initial_memory(),
        recent_contexts=jnp.zeros((max(kept - 1, 0), terms, width)),
        recent_present=jnp.zeros((max(kept - 1, 0), width)),
        fired=jnp.array(False),
        finite=jnp.array(True),
    )


def batches_kept(design: Design) -> int:
    """The most batches that it can take to give the rule the contexts it needs."""
    return math.ceil(design.stop.window() / design.sizes.min())


def oriented(design: Design, fit: Fit) -> Fit:
    """The fit as policies and rules see it, for whom more is always better."""
    return fit._replace(coefficients=-fit.coefficients) if design.lower_is_better else fit


def draws_noise_at_once(world: World, width: int) -> bool:
    """Whether a batch's sufficient statistics are cheaper to draw than its rewards."""
    arms, terms = world.shape
    small = terms <= TERMS_LIMIT and width > arms * terms
    return small and world.gaussian_sigma is not None


def _gaussian_statistics(draws: Draws, columns: Array, assigned: Array, sigma: Array) -> Statistics:
    # Given the Gram matrix, Xᵀe is N(0, σ²G), and the rest of eᵀe is σ²·χ² on count − rank.
    count, gram = weighted_grams(columns, assigned)
    normals = draws.few_normals(Stream.NOISE, len(columns), len(assigned)).T
    score, explained, rank = jax.vmap(correlate)(*jax.lax.stop_gradient((gram, count)), normals)
    squares = explained + draws.chi_square(jax.lax.stop_gradient(count) - rank)
    unbounded = jnp.full_like(count, jnp.inf)
    return Statistics(
        count, gram, sigma[:, None] * score, sigma**2 * squares, -unbounded, unbounded
    )


def draw_batch(design: Design, beta: Array, fit: Fit, draws: Draws, present: Array) -> Batch:
    """Draw a batch's units, assign them by the policy, and observe their rewards."""
    world, width = design.world, len(present)
    units = world.draw_units(draws, width)
    chances = assignment_probabilities(
        design.policy, units.columns.T, oriented(design, fit), draws.batch
    )
    uniforms = draws.uniform(Stream.ARMS, width)
    assigned = stored(choose_arms(jax.lax.stop_gradient(chances), uniforms) * present[None])
    sigma, rewards = world.gaussian_sigma, None
    if sigma is not None and draws_noise_at_once(world, width):
        statistics = _gaussian_statistics(draws, units.columns, assigned, sigma)
    else:
        rewards, residuals = world.respond(draws, units, assigned, beta)
        statistics = summarise(units.columns, assigned, residuals, rewards)
    return Batch(statistics, units.columns, present, chances, assigned, rewards)


def progress_after(
    design: Design,
    number: Array,
    fit: Fit,
    previous: Fit,
    contexts: Any = None,
    weights: Any = None,
) -> Progress:
    return Progress(
        batch=number,
        fit=oriented(design, fit),
        previous_fit=oriented(design, previous),
        batch_size=(fit.counts - previous.counts).sum(),
        next_batch_size=design.size_of(number + 1),
        clip=design.policy.clip,
        unit_cost=design.unit_cost,
        contexts=contexts,
        context_weights=weights,
    )


def absorb(
    design: Design, anchor: Array, state: State, batch: Batch, number: Array
) -> tuple[State, Verdict]:
    """Add batch ``number`` to the fit and ask the rule, whether or not the run has stopped."""
    statistics = stored(state.statistics.pooled_with(batch.statistics))
    fit = fit_statistics(statistics, anchor)
    contexts, present, rows, weights = state.recent_contexts, state.recent_present, None, None
    if batches_kept(design):
        contexts = jnp.concatenate([contexts, batch.columns[None]])
        present = jnp.concatenate([present, batch.present[None]])
        rows = jnp.moveaxis(contexts, 1, 0).reshape(anchor.shape[1], -1).T
        later = jax.lax.cumsum(present.sum(1), reverse=True) - present.sum(1)
        used = present * (later < design.stop.window())[:, None] if len(present) > 1 else present
        weights = used.reshape(-1) / jnp.maximum(used.sum(), 1)
    progress = progress_after(design, number, fit, state.fit, rows, weights)
    memory, verdict = design.stop.judge(state.rule_memory, progress)
    verdict = verdict._replace(margin=stored(verdict.margin))
    # A non-finite context shows on the diagonal, and a non-finite reward in the squares.
    total = statistics.squares + statistics.counts + traces(statistics.gram)
    finite = jnp.isfinite(sum_rows(total + fit.coefficients[:, 0])) & ~jnp.isnan(verdict.margin)
    fired = verdict.margin >= 0
    return State(number, statistics, fit, memory, contexts[1:], present[1:], fired, finite), verdict


def step(
    design: Design, beta: Array, state: State, draws: Draws, present: Array
) -> tuple[State, Batch, Verdict]:
    """Simulate one batch. A mask freezes a run that has stopped."""
    batch = draw_batch(design, beta, state.fit, draws, present)
    advanced, verdict = absorb(design, beta, state, batch, draws.batch)
    running = state.running
    return jax.tree.map(lambda a, b: jnp.where(running, a, b), advanced, state), batch, verdict


def planned_units(design: Design, number: Array) -> Array:
    """1 for each place that batch ``number`` fills, and 0 for padding."""
    width = int(design.sizes.max())
    if isinstance(design.batch_size, int):
        return jnp.ones(width)
    return (jnp.arange(width) < design.size_of(number)).astype(float)


def arm_losses(design: Design, beta: Array, columns: Array) -> Array:
    """What each arm loses against the best at each context, as (K, n)."""
    # Differences first, so that a large common mean does not cost precision.
    values = linear_forms(design.sign * (beta - beta[:1]), columns)
    return max_rows(values)[None] - values
