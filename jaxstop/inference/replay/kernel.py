"""The compiled part of replay: a group of reruns, conditioned on lasting as long as the log."""

from typing import Any, NamedTuple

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


class Target(NamedTuple):
    """What reruns must share with the log."""

    ending: Ending
    winner: Any  # the arm that the rule named, or −1
    constant: Float[Array, " d"]  # the coefficients that give 1 at every context


class _Run(NamedTuple):
    """What a run hands on to its copies."""

    state: State
    totals: Statistics  # of all outcomes as they are, whatever the design's model and delay
    log_likelihoods: Array


class Trace(NamedTuple):
    """What each slot of a group drew in each batch."""

    parents: Integer[Array, "batches runs"]  # the slot that the run held in the batch before
    contexts: Float[Array, "batches runs K d"]  # Σ x
    residuals: Float[Array, "batches runs K"]  # Σ e


class Ended(NamedTuple):
    """A group after its last batch."""

    kept: Bool[Array, " runs"]  # whether each ended as the log did
    founders: Integer[Array, " runs"]  # the starting run that each descends from
    totals: Statistics
    trace: Trace  # of each run and its ancestors
    log_likelihoods: Array
    log_weight: Array  # the log of the estimated chance of reaching the last batch
    non_finite: Array

    def sums(self, periods: Periods) -> Sums:
        return Sums.of_batches(self.totals, self.trace.contexts, self.trace.residuals, periods)


def _back(slots: Array, batch: Trace) -> tuple[Array, Trace]:
    """The slots that the runs held before a ``batch``, and what they drew in it."""
    held = Trace(*(part[slots] for part in batch))
    return held.parents, held


def _parents(alive: Array, draws: Draws) -> Array:
    """Going round the survivors from a random start gives each nearly as many copies."""
    size, survivors = len(alive), jnp.maximum(alive.sum(dtype=jnp.int32), 1)
    ranked = jnp.flatnonzero(alive, size=size).astype(jnp.int32)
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
    design: Design, target: Target, scenario: Scenario, others: Scenario | None, keys: Array
) -> Ended:
    """Run one experiment for each key. A run that stops too early becomes a survivor's copy.

    Copies draw with their own keys from there on. Carrying the share that survived as a
    weight keeps averages exact, however rare the observed stop is. The scenarios have a level for
    each batch, and ``others`` are those under which 0/1 rewards' likelihood is wanted.
    """
    size, (arms, terms), (ending, winner, constant) = len(keys), scenario.beta.shape, target
    present = design.world.contexts.present  # type: ignore[attr-defined]
    if design.world.drift is not None:  # type: ignore[attr-defined]
        design = unchecked(design, problem=unchecked(design.world, drift=scenario.levels))

    def rerun(number: Array, run: _Run, key: Array) -> tuple[_Run, tuple[Array, Array]]:
        # All reruns are in one batch and one world, which the compiler can only know from this.
        state = run.state._replace(running=jnp.array(True), batches=number - 1, key=key)
        state, batch = step(design, state._replace(beta=scenario.beta, origin=scenario.beta))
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
        runs, drawn = run_many(Stages.of(lambda own: rerun(number, *own)), (runs, keys)).rows
        trace = jax.tree.map(lambda a, b: a.at[number - 1].set(b), trace, Trace(parents, *drawn))
        log_weight += jnp.log(alive.sum() / size)
        return number + 1, runs, trace, log_weight, non_finite | runs.state.fault.any()

    state = blank_state(design, keys[0], scenario.beta, present.shape[1])
    state = state._replace(beta=scenario.beta, experiment_regret=jnp.zeros(()))
    first = _Run(state, Statistics.empty(arms, terms), jnp.zeros(SCENARIOS * (others is not None)))
    runs = jax.tree.map(lambda part: jnp.broadcast_to(part, (size, *jnp.shape(part))), first)
    slots, zeros = jnp.arange(size, dtype=jnp.int32), jnp.zeros((len(present), size, arms, terms))
    blank = Trace(jnp.tile(slots, (len(present), 1)), zeros, zeros[..., 0])
    number, runs, trace, log_weight, non_finite = jax.lax.while_loop(
        lambda carry: (carry[0] <= ending.batches) & carry[1].state.running.any(),
        advance,
        (jnp.int32(1), runs, blank, jnp.zeros(()), jnp.array(False)),
    )
    ends_alike = jnp.where(runs.state.fired, ending.may_fire, ending.may_go_on)
    if runs.state.winner is not None:
        # At the horizon a run ends whatever its last look shows, but that may name the winner.
        ended = jax.vmap(lambda state: last_look(design, state)[0])(runs.state)
        ends_alike &= (winner < 0) | (ended.fired & (ended.winner == winner))
    fit = jax.vmap(fit_statistics, (0, None))(runs.totals, scenario.beta)
    can_be_analysed = (runs.state.fault == 0) & fit.ready.all(1) & fit.varied.any(1)
    kept = (number > ending.batches) & ends_alike & can_be_analysed
    founders, trace = jax.lax.scan(_back, slots, trace, reverse=True)
    return Ended(kept, founders, runs.totals, trace, runs.log_likelihoods, log_weight, non_finite)
