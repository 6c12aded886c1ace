"""Taking a batch into the state: the wait for its outcomes, the fit, and the recent contexts."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.base.carried import first_state, next_state
from jaxstop.base.component import PyTree
from jaxstop.core.design import Design
from jaxstop.core.policies import Outcomes, options_of
from jaxstop.core.rules.base import flat_rules
from jaxstop.core.step.sampling import Batch
from jaxstop.core.step.state import Arrival, Recent, State
from jaxstop.maths import meshes
from jaxstop.maths.statistics import Fit, Statistics, fit_statistics

_CONTEXTS_FOR_DROPPING = 100
"""An arm that is hopeless at this many contexts can be best at only a few in a hundred."""


def contexts_wanted(design: Design) -> int:
    """How many recent contexts the rule, or the dropping of arms, looks at."""
    dropping = _CONTEXTS_FOR_DROPPING * (options_of(design.policy).drop_below is not None)
    return max(dropping, *(rule.contexts_needed for rule in flat_rules(design.stop)))


def nothing_learned(design: Design, arms: int, terms: int, width: int) -> dict[str, Any]:
    """The fields of the state that :func:`learn` fills, for batches with ``width`` places."""
    statistics = Statistics.empty(arms, terms)
    zero, never = statistics.counts, jnp.zeros(arms, bool)
    fit = Fit(statistics.score, statistics.gram, statistics.gram, zero, zero, never, never)
    policy_state, waiting, recent = first_state(design.policy, arms, terms), None, None
    if design.delay:
        by_arm = jnp.zeros((width, arms))
        nothing = Outcomes(jnp.zeros((width, terms)), by_arm, by_arm, by_arm + 1, jnp.int32(0))
        empty = Arrival(statistics, None if policy_state is None else nothing)
        waiting = jax.tree.map(lambda part: jnp.repeat(part[None], design.delay, 0), empty)
    wanted = contexts_wanted(design)  # In the limit, every batch has the same nodes.
    held = min(wanted, 1) if design.large_batch else math.ceil(wanted / np.min(design.batch_size))
    # The newest batch is at hand in each look, but for the last look after a delay.
    if (kept := held - (not design.delay)) > 0:
        recent = Recent(jnp.zeros((kept, terms, width)), jnp.zeros((kept, width)))
    return {
        "statistics": statistics,
        "least_squares": fit,
        "model_fit": design.model.fit_by_model(fit, statistics, statistics.score),
        "level": jnp.zeros(()) if design.model.batch_levels else None,
        "policy_state": policy_state,
        "waiting": waiting,
        "recent": recent,
    }


def learn(design: Design, state: State, batch: Batch) -> tuple[State, Recent | None]:
    """The state once ``batch`` has been assigned, and the contexts that a look then has."""
    number = state.batches + 1
    outcomes = None if state.policy_state is None else batch.outcomes(number, design.sign)
    arrival, waiting = Arrival(batch.statistics, outcomes), None
    if state.waiting is not None:
        queue = _appended(state.waiting, arrival)
        arrival, waiting = _part_of(queue, 0), _part_of(queue, slice(1, None))
    later = _refitted(design, state, arrival.statistics)._replace(batches=number, waiting=waiting)
    if arrival.outcomes is not None:
        arrived = arrival.outcomes.batch > 0
        carried = next_state(design.policy, state.policy_state, arrival.outcomes, arrived)
        later = later._replace(policy_state=carried)
    newest = Recent(batch.columns, batch.present)
    if state.recent is None:
        return later, _part_of(newest, None) if contexts_wanted(design) else None
    recent = _appended(state.recent, newest)
    later = later._replace(recent=_part_of(recent, slice(1, None)))
    return later, later.recent if design.delay else recent


def _part_of(stacked: PyTree, index: int | slice | None) -> PyTree:
    return jax.tree.map(lambda part: part[index], stacked)


def _appended(queue: PyTree, newest: PyTree) -> PyTree:
    def append(old: Array, new: Array) -> Array:
        shape = tuple(np.maximum(old.shape[1:], new.shape))
        return jnp.concatenate([padded(old, (len(old), *shape)), padded(new, shape)[None]])

    return jax.tree.map(append, queue, newest)


def padded(array: Array, shape: tuple[int, ...]) -> Array:
    """An environment's batches may differ in size, and places without units are zeros."""
    if jnp.shape(array) == shape:
        return array
    return jnp.pad(array, [(0, size - own) for size, own in zip(shape, array.shape, strict=True)])


def _refitted(design: Design, state: State, batch: Statistics) -> State:
    model, level = design.model, state.level
    if level is not None:
        so_far = state.fit if model.replaces_least_squares else state.least_squares
        level = model.level_of(batch, so_far, state.origin, level)
        batch = batch.shifted(-level)
    statistics = state.statistics.pooled_with(batch)
    fit = fit_statistics(statistics, state.origin, model.batch_levels)
    by_model = model.fit_by_model(fit, statistics, state.origin)
    return state._replace(statistics=statistics, least_squares=fit, model_fit=by_model, level=level)


def settled(design: Design, state: State, batches: int | None = None) -> State:
    """The state once the outcomes that are on their way have arrived: all, or the first few."""
    if state.waiting is None or batches == 0:
        return state
    waiting = _part_of(state.waiting.statistics, slice(batches))
    if not design.model.batch_levels:
        return _refitted(design, state, waiting.summed())
    return meshes.scan(lambda done, one: (_refitted(design, done, one), None), state, waiting)[0]


def recentred(state: State, origin: Array) -> State:
    """The same state, with its sums taken around another ``origin``."""
    shift, waiting = origin - state.origin, state.waiting
    if waiting is not None:
        moved = jax.vmap(Statistics.moved, (0, None))(waiting.statistics, shift)
        waiting = waiting._replace(statistics=moved)
    return state._replace(origin=origin, statistics=state.statistics.moved(shift), waiting=waiting)


def near_rewards(state: State, contexts: Array, rewards: Array) -> State:
    """The state around an origin that is close to these rewards, so that sums lose no digits."""
    first_guess = jnp.where((contexts[:, 0] == 1).all(), rewards.mean(), 0)
    guess = jnp.where(state.batches == 0, state.origin.at[:, 0].set(first_guess), state.origin)
    fit = state.least_squares
    return recentred(state, jnp.where(fit.ready[:, None], fit.coefficients, guess))
