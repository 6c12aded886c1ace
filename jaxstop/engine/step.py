"""One batch of one run. Simulation, replay, tuning and real logs all go through here."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxstop.base.component import updated_state
from jaxstop.data.statistics import Fit, Statistics, fit_statistics
from jaxstop.engine.sampling import Batch, draw_batch
from jaxstop.engine.state import (
    Arrival,
    State,
    batches_kept,
    contexts_wanted,
    knowledge_of,
    oriented,
)
from jaxstop.numerics.layout import stored, sum_rows
from jaxstop.numerics.linalg import traces
from jaxstop.numerics.random import Draws
from jaxstop.parts.allocation import arms_left_open
from jaxstop.parts.design import Design
from jaxstop.parts.policies import Outcomes, options_of
from jaxstop.parts.rules.base import Detail, Progress, Verdict


def step(
    design: Design,
    beta: Array,
    state: State,
    draws: Draws,
    present: Array,
    detail: Detail = Detail.FIRES,
) -> tuple[State, Batch, Verdict]:
    """Simulate one batch. A mask freezes a run that has stopped."""
    batch = draw_batch(design, beta, knowledge_of(design, state), draws, present)
    advanced, verdict = absorb(design, design.world.origin(beta), state, batch, draws.batch, detail)
    return where(state.running, advanced, state), batch, verdict


def where(condition: Array, chosen: State, other: State) -> State:
    state: State = jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)
    # The fit holds the same sums, which need not be chosen twice.
    sums = state.statistics
    return state._replace(fit=state.fit._replace(gram=sums.gram, counts=sums.counts))


def absorb(
    design: Design,
    origin: Array,
    state: State,
    batch: Batch,
    number: Array,
    detail: Detail = Detail.GAP,
    allowed: Array | None = None,
) -> tuple[State, Verdict]:
    """Learn from what arrives after batch ``number`` and ask the rule, stopped or not.

    ``allowed`` leaves out arms that were closed from outside the design.
    """
    arrival, waiting = _arrival(design, state, batch, number)
    later = _learn(design, origin, state, arrival.statistics)._replace(
        batches=number, waiting=waiting
    )
    if arrival.outcomes is not None:
        old, arrived = state.policy_state, arrival.outcomes.batch > 0
        new = design.policy.next_state(old, arrival.outcomes)
        later = later._replace(policy_state=updated_state(design.policy, arrived, old, new))
    contexts, present = state.recent_contexts, state.recent_present
    if batches_kept(design):
        contexts = jnp.concatenate([contexts, batch.columns[None]])
        present = jnp.concatenate([present, batch.present[None]])
        kept = len(state.recent_present)
        later = later._replace(
            recent_contexts=contexts[len(contexts) - kept :],
            recent_present=present[len(present) - kept :],
        )
        if design.delay:
            contexts, present = contexts[1:], present[1:]
    return _look(design, later, state, (contexts, present), detail, allowed)


def _arrival(
    design: Design, state: State, batch: Batch, number: Array
) -> tuple[Arrival, Arrival | None]:
    """The batch whose outcomes come in now, and those that are still waited for."""
    outcomes = None
    if state.policy_state is not None:
        rewards = design.sign * batch.reward_sums.T
        outcomes = Outcomes(
            batch.columns.T, batch.assigned.T, rewards, batch.probabilities.T, number
        )
    newest = Arrival(batch.statistics, outcomes)
    if state.waiting is None:
        return newest, None
    oldest = jax.tree.map(lambda queue: queue[0], state.waiting)
    rest = jax.tree.map(
        lambda old, new: jnp.concatenate([old[1:], new[None]]), state.waiting, newest
    )
    return oldest, rest


def _learn(design: Design, origin: Array, state: State, batch: Statistics) -> State:
    added = design.model.levelled(batch, state.fit, origin)
    statistics = stored(state.statistics.pooled_with(added))
    fit = fit_statistics(statistics, origin, design.model.batch_levels)
    return state._replace(statistics=statistics, fit=fit, shrunk=design.model.shrunk(fit))


def _weighted_contexts(design: Design, contexts: Array, present: Array) -> tuple[Any, Any]:
    """The fewest latest batches that hold the contexts wanted, as rows with their weights."""
    if not len(present):
        return None, None
    rows = jnp.moveaxis(contexts, 1, 0).reshape(contexts.shape[1], -1).T
    later = jax.lax.cumsum(present.sum(1), reverse=True) - present.sum(1)
    used = present * (later < contexts_wanted(design))[:, None] if len(present) > 1 else present
    return rows, used.reshape(-1) / jnp.maximum(used.sum(), 1)


def _look(
    design: Design,
    state: State,
    before: State,
    recent: tuple[Array, Array],
    detail: Detail,
    allowed: Array | None = None,
) -> tuple[State, Verdict]:
    """Drop hopeless arms, then ask the rule."""
    rows, weights = _weighted_contexts(design, *recent)
    if options_of(design.policy).drop_below is not None:
        state = _after_dropping(design, state, rows, weights, allowed)
    is_open = state.open_arms
    if allowed is not None:
        is_open = jnp.ones_like(allowed) if is_open is None else is_open
        # An arm does not win because its last rival was retired.
        is_open = jnp.where((is_open & allowed).sum() > 1, is_open & allowed, is_open)
    fits = [own.fit if own.shrunk is None else own.shrunk for own in (state, before)]
    progress = progress_after(design, state.batches, fits[0], fits[1], is_open)
    progress = progress._replace(contexts=rows, context_weights=weights)
    memory, verdict = design.stop.judge(state.rule_memory, progress, detail)
    verdict = verdict._replace(margin=stored(verdict.margin))
    ended = {
        name: getattr(verdict, name)
        for name in ("reason", "winner")
        if getattr(state, name) is not None
    }
    finite = _is_finite(state) & ~jnp.isnan(verdict.margin)
    return state._replace(
        rule_memory=memory, fired=verdict.margin >= 0, finite=finite, **ended
    ), verdict


def _after_dropping(
    design: Design, state: State, rows: Array, weights: Array, allowed: Array | None
) -> State:
    """Only arms that are still allowed are compared, and only those can be dropped."""
    rivals = state.open_arms if allowed is None else state.open_arms & allowed
    known = knowledge_of(design, state)._replace(open_arms=rivals)
    control = design._control if design.needs_control else None
    left = arms_left_open(design.policy, known, rows, weights, state.batches, control)
    return state._replace(open_arms=state.open_arms & (left | ~rivals))


def _is_finite(state: State) -> Array:
    # A non-finite context shows on the diagonal, and a non-finite reward in the squares.
    sums = state.statistics
    total = sums.squares + sums.counts + traces(sums.gram) + state.fit.coefficients[:, 0]
    if state.waiting is not None:
        total += state.waiting.statistics.squares[-1] + state.waiting.statistics.counts[-1]
    return jnp.isfinite(sum_rows(total))


def progress_after(
    design: Design, number: Array, fit: Fit, previous: Fit, is_open: Array | None = None
) -> Progress:
    fit, previous = oriented(design, fit), oriented(design, previous)
    return Progress(
        batch=number,
        fit=fit if is_open is None else fit.among(is_open),
        previous_fit=previous if is_open is None else previous.among(is_open),
        batch_size=(fit.counts - previous.counts).sum(),
        next_batch_size=design.size_of(number + 1),
        clip=design.policy.clip,
        unit_cost=design.unit_cost,
        contexts=None,
        context_weights=None,
        planned_units=float(design.sizes.sum()),
        open_arms=is_open,
        control=design._control,
    )


def _learn_all(design: Design, origin: Array, state: State, batches: Statistics) -> State:
    if not design.model.batch_levels:
        return _learn(design, origin, state, batches.summed())
    return jax.lax.scan(lambda own, one: (_learn(design, origin, own, one), None), state, batches)[
        0
    ]


def settled(design: Design, origin: Array, state: State) -> State:
    """The state once the outcomes that are still on their way have arrived."""
    if state.waiting is None:
        return state
    return _learn_all(design, origin, state, state.waiting.statistics)


def finish(
    design: Design,
    origin: Array,
    state: State,
    detail: Detail = Detail.FIRES,
    allowed: Array | None = None,
) -> tuple[State, Verdict | None]:
    """End a run with all its outcomes. One still running at the horizon gets a last look."""
    if state.waiting is None:
        return state, None
    before, waiting = state, state.waiting.statistics
    if design.delay > 1:  # A rule may compare with the fit of one batch earlier.
        before = _learn_all(design, origin, state, jax.tree.map(lambda part: part[:-1], waiting))
    whole = _learn(design, origin, before, jax.tree.map(lambda part: part[-1], waiting))
    recent = (state.recent_contexts, state.recent_present)
    looked, verdict = _look(design, whole, before, recent, detail, allowed)
    return where(state.running, looked, whole), verdict
