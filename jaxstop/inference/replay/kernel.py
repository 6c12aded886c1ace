"""The compiled part of replay: a group of reruns, conditioned on lasting as long as the log."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Integer

from jaxstop.backend.many import run_many
from jaxstop.backend.program import Stages
from jaxstop.base.component import PyTree, unchecked
from jaxstop.core.design import Design
from jaxstop.core.step.looks import last_look
from jaxstop.core.step.state import State
from jaxstop.core.step.step import Info, blank_state, step
from jaxstop.inference.following.history import Ending
from jaxstop.inference.replay.scenarios import Scenario
from jaxstop.logs.fixed_effects import Periods, Sums
from jaxstop.maths.random import Draws, Stream
from jaxstop.maths.statistics import Statistics, fit_statistics

SCENARIOS = 16
"""0/1 reruns take their likelihood under this many scenarios, so that one program serves all."""
_LEAST_CHANCE = 1e-7


class _Run(NamedTuple):
    """What a run hands on to its copies."""

    state: State
    totals: Statistics  # of all outcomes as they are, whatever the design's model and delay
    log_likelihoods: Array


class Trace(NamedTuple):
    """What each slot of a group drew in each batch, as (batches, runs, ...)."""

    parents: Array  # the slot that the run held in the batch before
    contexts: Float[Array, "K d"]  # Σ x
    residuals: Float[Array, " K"]  # Σ e


class Ended(NamedTuple):
    """A group after its last batch."""

    kept: Bool[Array, " runs"]  # whether each ended as the log did
    founders: Integer[Array, " runs"]  # the starting run that each descends from
    totals: Statistics
    contexts: Float[Array, "batches runs K d"]  # Σ x
    residuals: Float[Array, "batches runs K"]  # Σ e
    log_likelihoods: Array
    log_weight: Array  # the log of the estimated chance of reaching the last batch
    non_finite: Array

    def sums(self, periods: Periods) -> Sums:
        return Sums.of_batches(self.totals, self.contexts, self.residuals, periods)


def _trace_back(trace: Trace, batches: Array) -> tuple[Array, Trace]:
    """Each run's founder, and the trace of the slots that it held."""

    def back(done: Array, state: tuple[Array, Trace]) -> tuple[Array, Trace]:
        (slots, trace), batch = state, batches - 1 - done
        held = jax.tree.map(lambda part: part[batch][slots], trace)
        return held.parents, jax.tree.map(lambda part, row: part.at[batch].set(row), trace, held)

    slots = jnp.arange(trace.parents.shape[1], dtype=jnp.int32)
    traced: tuple[Array, Trace] = jax.lax.fori_loop(jnp.int32(0), batches, back, (slots, trace))
    return traced


def _parents(alive: Array, draws: Draws) -> Array:
    """Going round the survivors from a random start gives each nearly as many copies."""
    size, survivors = len(alive), jnp.maximum(alive.sum(dtype=jnp.int32), 1)
    slots = jnp.zeros(size, jnp.int32).at[jnp.where(alive, jnp.cumsum(alive) - 1, size)]
    ranked = slots.set(jnp.arange(size, dtype=jnp.int32), mode="drop")
    start = draws.indices(Stream.RESAMPLING, 1, survivors)
    return ranked[(jnp.arange(size) + start) % survivors]


def _bernoulli_ratios(batch: Info, scenario: Scenario, others: Scenario, number: Array) -> Array:
    """The log likelihood ratio of each of ``others`` to ``own``, for one batch of 0/1 rewards."""

    def rates(world: Scenario) -> tuple[Array, Array]:
        means = jnp.einsum("kd,dn->kn", world.beta, batch.contexts.T, precision="highest")
        means += world.levels[number - 1]
        return jnp.clip(means, _LEAST_CHANCE, 1), jnp.clip(1 - means, _LEAST_CHANCE, 1)

    counts = batch.rewards.T, (batch.assigned - batch.rewards).T
    by_outcome = zip(counts, jax.vmap(rates)(others), rates(scenario), strict=True)
    successes, failures = (
        jnp.einsum("kn,jkn->j", count, jnp.log(moved / base[None]), precision="highest")
        for count, moved, base in by_outcome
    )
    return successes + failures


def replay_group(
    design: Design,
    ending: Ending,
    winner: Array,
    constant: Array,
    scenario: Scenario,
    others: Scenario | None,
    keys: Array,
) -> Ended:
    """Run one experiment for each key. A run that stops too early becomes a survivor's copy.

    Copies draw with their own keys from there on. Carrying the share that survived as a
    weight keeps averages exact, however rare the observed stop is. The scenarios have a level for
    each batch, and ``others`` are those under which 0/1 rewards' likelihood is wanted. Unless
    ``winner`` is −1, only the runs that name that arm are kept.
    """
    size, (arms, terms) = len(keys), scenario.beta.shape
    present = design.world.contexts.present  # type: ignore[attr-defined]
    if design.world.drift is not None:  # type: ignore[attr-defined]
        design = unchecked(design, problem=unchecked(design.world, drift=scenario.levels))

    def rerun(run: _Run, key: Array, number: Array) -> tuple[_Run, tuple[Array, Array]]:
        # All reruns are in one batch and one world, which the compiler can only know from this.
        shared: dict[str, PyTree] = {
            "running": True,
            "batches": number - 1,
            "beta": scenario.beta,
            "origin": scenario.beta,
        }
        state, batch = step(design, run.state._replace(key=key, **shared))
        sums, log_likelihoods = batch.statistics, run.log_likelihoods
        if others is not None:
            log_likelihoods += _bernoulli_ratios(batch, scenario, others, number)
        drawn = (sums.gram * constant[None, None]).sum(2), (sums.score * constant[None]).sum(1)
        return _Run(state, run.totals.pooled_with(sums), log_likelihoods), drawn

    def advance(carry: PyTree) -> PyTree:
        number, runs, trace, log_weight, non_finite = carry
        alive = runs.state.running
        parents = _parents(alive, Draws(keys[0], number))
        runs = jax.tree.map(lambda part: part[parents], runs)
        runs, drawn = run_many(
            Stages.of(lambda own: rerun(own[0], own[1], number)), (runs, keys)
        ).rows
        trace = jax.tree.map(lambda a, b: a.at[number - 1].set(b), trace, Trace(parents, *drawn))
        log_weight += jnp.log(alive.sum() / size)
        return number + 1, runs, trace, log_weight, non_finite | runs.state.fault.any()

    state = blank_state(design, keys[0], scenario.beta, present.shape[1])
    state = state._replace(beta=scenario.beta, experiment_regret=jnp.zeros(()))
    first = _Run(
        state, Statistics.empty(arms, terms), jnp.zeros(0 if others is None else SCENARIOS)
    )
    runs = jax.tree.map(lambda part: jnp.broadcast_to(part, (size, *jnp.shape(part))), first)
    slots = (len(present), size)
    blank = Trace(
        jnp.zeros(slots, jnp.int32), jnp.zeros((*slots, arms, terms)), jnp.zeros((*slots, arms))
    )
    number, runs, trace, log_weight, non_finite = jax.lax.while_loop(
        lambda carry: (carry[0] <= ending.batches) & carry[1].state.running.any(),
        advance,
        (jnp.int32(1), runs, blank, jnp.zeros(()), False),
    )
    ends_alike = jnp.where(runs.state.fired, ending.may_fire, ending.may_go_on)
    if runs.state.winner is not None:
        # At the horizon a run ends whatever its last look shows, but that may name the winner.
        ended = jax.vmap(lambda state: last_look(design, state)[0])(runs.state)
        ends_alike &= (winner < 0) | (ended.fired & (ended.winner == winner))
    fit = jax.vmap(fit_statistics, (0, None))(runs.totals, scenario.beta)
    can_be_analysed = (runs.state.fault == 0) & fit.ready.all(1) & fit.varied.any(1)
    kept = (number > ending.batches) & ends_alike & can_be_analysed
    founders, (_, *by_batch) = _trace_back(trace, number - 1)
    ending_parts = (runs.log_likelihoods, log_weight, non_finite)
    return Ended._make([kept, founders, runs.totals, *by_batch, *ending_parts])
