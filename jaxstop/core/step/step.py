"""The core: one run of an experiment, batch by batch. Everything else is a loop over it.

All five functions are pure, and work under ``jit``, ``vmap`` and ``lax.scan``.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Integer

from jaxstop.core.allocation import assignment_probabilities
from jaxstop.core.design import Design
from jaxstop.core.policies import options_of
from jaxstop.core.problems.own_world import OwnWorld
from jaxstop.core.rules.base import deciders_of, names_winner
from jaxstop.core.step import entry
from jaxstop.core.step.judging import Verdict, first_memory
from jaxstop.core.step.learning import learn, near_rewards, nothing_learned, padded, settled
from jaxstop.core.step.looks import last_look, look
from jaxstop.core.step.outcomes import Outcome, batch_regret, learned_regret, outcome_of
from jaxstop.core.step.sampling import Batch, batch_width, draw_batch, given_batch
from jaxstop.core.step.state import State, Status, knowledge_of, situated, where
from jaxstop.maths.random import Draws, key_words
from jaxstop.maths.statistics import Statistics


class Info(NamedTuple):
    """What one batch showed. A row stands for none, one or many units with its context.

    What nobody reads costs nothing under ``jit``. After the end of a run, no unit is assigned.
    """

    contexts: Float[Array, "n d"]
    assigned: Float[Array, "n K"]  # the row's units that got each arm
    rewards: Float[Array, "n K"]  # their summed rewards, as observed
    probabilities: Float[Array, "n K"]
    batch: Array  # its number, from 1
    statistic: Array  # the rule's
    threshold: Array
    regret: Array  # of acting on the fit after this batch
    experiment_regret: Array  # what the run's units have lost so far
    scatter: Float[Array, "n K"]  # the squared deviations of those units from their own mean
    statistics: Statistics  # the batch's sums, of residuals from `origin`
    origin: Float[Array, "K d"]


@entry.public(entry.checked_start, static=("arms", "terms"))
def init(design: Design, key: Array, *, arms: int | None = None, terms: int | None = None) -> State:
    """One run before its first batch. For a loop of your own, give the world's shape.

    >>> import jax, jaxstop as js
    >>> design = js.Design(js.Thompson(), js.Fixed(), batch_size=50, max_batches=2)
    >>> js.init(design, jax.random.key(0), arms=2, terms=3).fit.coefficients.shape
    (2, 3)
    """
    if arms and terms:
        return blank_state(design, key_words(key), jnp.zeros((arms, terms)), design.largest_batch)
    world, design = design.world, entry.without_gradient(design, design)
    beta = entry.without_gradient(design, world.draw_beta(Draws(key_words(key), jnp.int32(0))))
    state = blank_state(design, key_words(key), world.origin(beta), batch_width(design))
    if world.is_continuous:
        state = state._replace(statistics=state.statistics._replace(lowest=None, highest=None))
    if isinstance(world, OwnWorld):
        state = state._replace(world=world.first_situation(state.own_draws))
    return state._replace(beta=beta, experiment_regret=jnp.zeros(()))


@entry.public(entry.checked_simulated)
def step(design: Design, state: State) -> tuple[State, Info]:
    """Simulate one batch of the design's problem. A run that has ended stays as it is.

    Each unit draws a context x, an arm a with the policy's clipped probability, and a reward y.
    The arm's sums G = Σ x xᵀ and Σ x y grow, its fit is made again, and the rule is asked. This
    is the batched contextual bandit of Cui (2025), arXiv:2502.02793.

    >>> import jax, jaxstop as js
    >>> design = js.Design(js.Thompson(), js.Fixed(), 50, 2, js.Problem([[0.0], [2.0]]))
    >>> state, info = js.step(design, js.init(design, jax.random.key(0)))
    >>> int(state.batches), bool(state.running), int(info.assigned.sum())
    (1, True, 50)
    """
    design = situated(entry.without_gradient(design, design), state)
    batch = draw_batch(design, state, functools.partial(propose, design, state))
    later, verdict = absorb(design, state, batch)
    by_arm = batch.assigned, batch.rewards, batch.scatter
    assigned, rewards, scatter = (jnp.where(state.running, part, 0).T for part in by_arm)
    info = Info(
        contexts=batch.columns.T,
        assigned=assigned,
        rewards=rewards,
        probabilities=batch.probabilities.T,
        batch=state.batches + 1,
        statistic=jnp.where(state.running, verdict.statistic, jnp.nan),
        threshold=jnp.where(state.running, verdict.threshold, jnp.nan),
        regret=learned_regret(situated(design, later), settled(design, later)),
        experiment_regret=later.experiment_regret,
        scatter=scatter,
        statistics=where(state.running, batch.statistics, Statistics.empty(*state.origin.shape)),
        origin=state.origin,
    )
    return later, entry.without_gradient(design, info)


@entry.public(entry.checked_contexts)
def propose(design: Design, state: State, contexts: Float[Array, "n d"]) -> Float[Array, "n K"]:
    """Every arm's probability in the next batch, as (n, K), for contexts (n, d).

    >>> import jax, jaxstop as js
    >>> design = js.Design(js.Thompson(), js.Fixed(), batch_size=4, max_batches=2)
    >>> js.propose(design, js.init(design, jax.random.key(0), arms=2, terms=1), [[1.0]]).tolist()
    [[0.5, 0.5]]
    """
    known = knowledge_of(design, state)
    return assignment_probabilities(design.policy, known, contexts, design._control).T


@entry.public(entry.checked_batch)
def update(
    design: Design,
    state: State,
    contexts: Float[Array, "n d"],
    arms: Integer[Array, " n"],
    rewards: Float[Array, " n"],
) -> State:
    """Learn from a batch of your own loop, and ask the rule. ``arms`` count from 0.

    >>> import jax, jaxstop as js
    >>> design = js.Design(js.Thompson(), js.Fixed(), batch_size=4, max_batches=2)
    >>> state = js.init(design, jax.random.key(0), arms=2, terms=1)
    >>> state = js.update(design, state, [[1.0]] * 4, [0, 0, 1, 1], [1.0, 3.0, 4.0, 6.0])
    >>> state.fit.coefficients.round(3).tolist()
    [[2.0], [5.0]]
    """
    centred = near_rewards(state, contexts, rewards) if state.beta is None else state
    batch = given_batch(centred, contexts, propose(design, state, contexts), arms, rewards)
    later, _ = absorb(design, centred, batch)
    fault = jnp.where(jnp.isnan(batch.probabilities).any(), Status.NON_FINITE, 0)
    fault = jnp.where(batch.assigned.sum() == len(arms), fault, Status.BAD_ARM).astype(jnp.int8)
    refused = where(state.running, state._replace(running=jnp.array(False), fault=fault), state)
    return where(state.running & (fault == 0), later, _as_wide(refused, later))


@entry.public(entry.checked_state)
def finish(design: Design, state: State) -> Outcome:
    """How the run ended, once the outcomes that a delay held back have arrived.

    >>> import jax, jaxstop as js
    >>> design = js.Design(js.Thompson(), js.Fixed(), 50, 2, js.Problem([[0.0], [2.0]]))
    >>> state = js.init(design, jax.random.key(0))
    >>> while state.running:
    ...     state, _ = js.step(design, state)
    >>> int(js.finish(design, state).samples)
    100
    """
    if state.beta is not None:
        design = situated(entry.without_gradient(design, design), state)
    return outcome_of(design, last_look(design, state)[0])


def absorb(design: Design, state: State, batch: Batch) -> tuple[State, Verdict]:
    """Learn from a batch and ask the rule, whether it was simulated, given or logged."""
    later, recent = learn(design, state, batch)
    if state.beta is not None:
        lost = batch_regret(design, state, batch)
        later = later._replace(experiment_regret=state.experiment_regret + lost)
    if state.world is not None and isinstance(world := design.world, OwnWorld):
        outcomes = batch.outcomes(later.batches)
        later = later._replace(world=world.situation_after(state.draws, state.world, outcomes))
    later, verdict = look(design, later, state, recent)
    return where(state.running, later, _as_wide(state, later)), verdict


def blank_state(design: Design, key: Array, origin: Float[Array, "K d"], width: int) -> State:
    """The state before any batch, whose sums will be taken around ``origin``."""
    arms, terms = origin.shape
    return State(
        running=jnp.array(True),
        batches=jnp.int32(0),
        origin=origin,
        key=key,
        fired=jnp.array(False),
        fault=jnp.int8(0),
        rule_memory=first_memory(design.stop, arms, terms),
        open_arms=None if options_of(design.policy).drop_below is None else jnp.ones(arms, bool),
        reason=jnp.int32(0) if len(deciders_of(design.stop)) > 1 else None,
        winner=jnp.int32(-1) if names_winner(design.stop) else None,
        **nothing_learned(design, arms, terms, width),
    )


def _as_wide(state: State, later: State) -> State:
    """``state`` with as much room for units as ``later``, which may have met a larger batch."""
    return jax.tree.map(lambda old, new: padded(old, new.shape), state, later)
