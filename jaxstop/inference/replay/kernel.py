"""The compiled part of replay: a group of reruns, conditioned on lasting as long as the log."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstop.base.component import unchecked
from jaxstop.data.statistics import Statistics, fit_statistics
from jaxstop.engine.history import Ending
from jaxstop.engine.state import State
from jaxstop.engine.step import Info, blank_state, step
from jaxstop.inference.replay.scenarios import Scenario
from jaxstop.numerics.random import Draws, Stream
from jaxstop.parts.design import Design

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

    parents: Any  # the slot that the run held in the batch before
    contexts: Any  # (K, d): Σ x
    residuals: Any  # (K,): Σ e


class Ended(NamedTuple):
    """A group after its last batch."""

    kept: Any  # (runs,): whether each ended as the log did
    totals: Statistics
    log_likelihoods: Any
    trace: Trace
    log_weight: Any
    non_finite: Any


def _parents(alive: Array, draws: Draws) -> Array:
    """Going round the survivors from a random start gives each nearly as many copies."""
    size, survivors = len(alive), jnp.maximum(alive.sum(dtype=jnp.int32), 1)
    slots = jnp.zeros(size, jnp.int32).at[jnp.where(alive, jnp.cumsum(alive) - 1, size)]
    ranked = slots.set(jnp.arange(size, dtype=jnp.int32), mode="drop")
    start = draws.indices(Stream.RESAMPLING, 1, survivors)
    return ranked[(jnp.arange(size) + start) % survivors]


def _bernoulli_ratios(batch: Info, own: Scenario, others: Scenario, number: Array) -> Array:
    """The log likelihood ratio of each of ``others`` to ``own``, for one batch of 0/1 rewards."""

    def chances(scenario: Scenario) -> tuple[Array, Array]:
        means = jnp.einsum("kd,dn->kn", scenario.beta, batch.contexts.T, precision="highest")
        means += scenario.levels[number - 1]
        return jnp.clip(means, _LEAST_CHANCE, 1), jnp.clip(1 - means, _LEAST_CHANCE, 1)

    counts = batch.rewards.T, (batch.assigned - batch.rewards).T
    by_outcome = zip(counts, jax.vmap(chances)(others), chances(own), strict=True)
    successes, failures = (
        jnp.einsum("kn,jkn->j", count, jnp.log(moved / base[None]), precision="highest")
        for count, moved, base in by_outcome
    )
    return successes + failures


def replay_group(
    design: Design,
    present: Array,
    ending: Ending,
    constant: Array,
    own: Scenario,
    others: Scenario | None,
    keys: Array,
) -> Ended:
    """Run one experiment for each key. A run that stops too early becomes a survivor's copy.

    Copies draw with their own keys from there on. Carrying the share that survived as a
    weight keeps averages exact, however rare the observed stop is. The scenarios have a level for
    each batch, and ``others`` are those under which 0/1 rewards' likelihood is wanted.
    """
    size, (arms, terms) = len(keys), own.beta.shape
    if design.world.drift is not None:  # type: ignore[attr-defined]
        design = unchecked(design, problem=unchecked(design.world, drift=own.levels))

    def rerun(run: _Run, key: Array, number: Array) -> tuple[_Run, tuple[Array, Array]]:
        # All reruns are in one batch and one world, which the compiler can only know from this.
        shared = {"running": True, "batches": number - 1, "beta": own.beta, "origin": own.beta}
        state, batch = step(design, run.state._replace(key=key, **shared))
        sums, log_likelihoods = batch.statistics, run.log_likelihoods
        if others is not None:
            log_likelihoods += _bernoulli_ratios(batch, own, others, number)
        drawn = (sums.gram * constant[None, None]).sum(2), (sums.score * constant[None]).sum(1)
        return _Run(state, run.totals.pooled_with(sums), log_likelihoods), drawn

    def advance(carry: Any) -> Any:
        number, runs, trace, log_weight, non_finite = carry
        alive = runs.state.running
        parents = _parents(alive, Draws(keys[0], number))
        runs = jax.tree.map(lambda part: part[parents], runs)
        runs, drawn = jax.vmap(rerun, (0, 0, None))(runs, keys, number)
        trace = jax.tree.map(lambda a, b: a.at[number - 1].set(b), trace, Trace(parents, *drawn))
        log_weight += jnp.log(alive.sum() / size)
        return number + 1, runs, trace, log_weight, non_finite | runs.state.fault.any()

    state = blank_state(design, keys[0], own.beta, present.shape[1])
    state = state._replace(beta=own.beta, experiment_regret=jnp.zeros(()))
    first = _Run(state, Statistics.empty(arms, terms), jnp.zeros(SCENARIOS))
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
    # The last look after a delay is left out: at the horizon, a run ends whatever it shows.
    ends_alike = jnp.where(runs.state.fired, ending.may_fire, ending.may_go_on)
    fit = jax.vmap(fit_statistics, (0, None))(runs.totals, own.beta)
    can_be_analysed = (runs.state.fault == 0) & fit.ready.all(1) & fit.varied.any(1)
    kept = (number > ending.batches) & ends_alike & can_be_analysed
    return Ended(kept, runs.totals, runs.log_likelihoods, trace, log_weight, non_finite)
