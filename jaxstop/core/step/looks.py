"""The look after a batch: drop the hopeless arms, ask the rule, and note how the run stands."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.core.allocation import arms_left_open
from jaxstop.core.design import Design
from jaxstop.core.policies import options_of
from jaxstop.core.rules.base import Progress, flat_rules
from jaxstop.core.step.judging import Verdict, judge
from jaxstop.core.step.learning import contexts_wanted, settled
from jaxstop.core.step.state import Recent, State, Status, seen_fit, where
from jaxstop.maths.linalg import all_finite
from jaxstop.maths.statistics import Fit

Looked = tuple[State, Verdict]


def look(design: Design, state: State, before: State, recent: Recent | None) -> Looked:
    """``state`` has learned from the latest batch, and ``before`` had not."""
    if design.model.ridge is not None:  # The design cannot refuse it: a stored one must open.
        for rule in flat_rules(design.stop):
            rule._check_under_ridge()
    contexts, weights = _weighted_contexts(design, recent)
    if options_of(design.policy).drop_below is not None:
        state = _after_dropping(design, state, contexts, weights)
    fits = seen_fit(design, state), seen_fit(design, before)
    progress = progress_after(design, state.batches, *fits, _arms_compared(state))
    binary = None if design.model.batch_levels else state.statistics.is_binary
    progress = progress._replace(contexts=contexts, context_weights=weights, binary=binary)
    memory, verdict = judge(design.stop, state.rule_memory, progress)
    fault = _fault(state, verdict)
    state = state._replace(
        running=~verdict.fires & (fault == 0) & (state.batches < design.max_batches),
        fired=verdict.fires,
        fault=fault,
        rule_memory=memory,
        reason=None if state.reason is None else verdict.reason,
        winner=None if state.winner is None else verdict.winner,
    )
    return state, verdict


def last_look(design: Design, state: State) -> tuple[State, Verdict | None]:
    """The run with all its outcomes in. After a delay, one at the horizon is looked at again."""
    if state.waiting is None:
        return state, None
    whole = settled(design, state)
    # A rule may compare with the fit of one batch earlier.
    looked, verdict = look(design, whole, settled(design, state, design.delay - 1), state.recent)
    return where(is_at_horizon(state), looked, whole), verdict


def is_at_horizon(state: State) -> Array:
    return ~state.running & ~state.fired & (state.fault == 0)


def progress_after(
    design: Design, number: Array, fit: Fit, previous: Fit, is_open: Array | None = None
) -> Progress:
    return Progress(
        batch=number,
        fit=fit if is_open is None else fit.among(is_open),
        previous_fit=previous if is_open is None else previous.among(is_open),
        batch_size=(fit.counts - previous.counts).sum(),
        next_batch_size=design.size_of(number + 1),
        clip=design.policy.clip,
        unit_cost=design.unit_cost,
        planned_units=design.planned_units,
        open_arms=jnp.ones(len(fit.counts), bool) if is_open is None else is_open,
        control=design._control,
    )


def _weighted_contexts(design: Design, recent: Recent | None) -> tuple[Any, Any]:
    """The fewest latest batches that hold the contexts wanted, as rows with their weights."""
    if recent is None:
        return None, None
    columns, present = recent
    rows = jnp.moveaxis(columns, 1, 0).reshape(columns.shape[1], -1).T
    if len(present) > 1:
        later = jax.lax.cumsum(present.sum(1), reverse=True) - present.sum(1)
        present *= (later < contexts_wanted(design))[:, None]
    return rows, present.reshape(-1) / jnp.maximum(present.sum(), 1)


def _arms_compared(state: State) -> Array | None:
    if state.allowed_arms is None:
        return state.open_arms  # type: ignore[no-any-return]
    is_open = jnp.ones_like(state.allowed_arms) if state.open_arms is None else state.open_arms
    rivals = is_open & state.allowed_arms
    return jnp.where(rivals.sum() > 1, rivals, is_open)  # No arm wins by its last rival's retiring.


def _after_dropping(design: Design, state: State, contexts: Array, weights: Array) -> State:
    """Only arms that are still allowed are compared. Those can be dropped, but not a control."""
    rivals = state.open_arms if state.allowed_arms is None else state.open_arms & state.allowed_arms
    fit = seen_fit(design, state)
    left = arms_left_open(design.policy, fit, rivals, state.batches, contexts, weights)
    is_control = (np.arange(len(rivals)) == design._control) & design.needs_control
    return state._replace(open_arms=state.open_arms & (left | ~rivals | is_control))


def _fault(state: State, verdict: Verdict) -> Array:
    # A non-finite context shows on the diagonal, and a non-finite reward in the squares.
    sums = state.statistics
    parts = [sums.squares, sums.counts, state.least_squares.coefficients[:, 0]]
    if state.waiting is not None:
        parts += [state.waiting.statistics.squares[-1], state.waiting.statistics.counts[-1]]
    fault = jnp.where(all_finite(sums.gram, *parts) & ~verdict.failed, 0, Status.NON_FINITE)
    if state.world is not None:
        fault = jnp.where(state.world.culprit > 0, Status.NON_FINITE, fault)
    if state.winner is not None:
        exists = (verdict.winner >= -1) & (verdict.winner < len(sums.counts))
        fault = jnp.where(verdict.fires & ~exists, Status.BAD_ARM, fault)
    return fault.astype(jnp.int8)
