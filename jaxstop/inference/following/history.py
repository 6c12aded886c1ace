"""A log, batch by batch, through the simulator's own policy, statistics and rule."""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from jaxstop.base.carried import first_state
from jaxstop.base.checks import InputError
from jaxstop.base.component import PyTree, unchecked
from jaxstop.core.design import Design
from jaxstop.core.rules.base import reasons_of
from jaxstop.core.step import own_code
from jaxstop.core.step.learning import contexts_wanted
from jaxstop.core.step.looks import last_look
from jaxstop.core.step.precision import precision
from jaxstop.core.step.sampling import Batch
from jaxstop.core.step.state import State, Status, knowledge_of, where
from jaxstop.core.step.step import absorb, blank_state, propose, update
from jaxstop.inference.following.logged import has_intercept, pad, padded_length, places_of
from jaxstop.inference.following.pacing import paced
from jaxstop.inference.scanning import in_double
from jaxstop.logs.log import Log
from jaxstop.logs.pending import last_pending

LOG_KEY = np.zeros(2, np.uint32)
"""A policy that asks for keys gets the same ones whenever a log is followed."""


class Ending(NamedTuple):
    """What conditioning on a log's stop means: no firing before ``batches``, and this at it."""

    batches: Array | int
    may_fire: Array | bool
    may_go_on: Array | bool


class History(NamedTuple):
    """What the rule saw after each batch of a log. Every array has the batches first.

    With a delay, there are looks after batches whose outcomes are all pending too.
    """

    statistic: np.ndarray
    threshold: np.ndarray
    fired: np.ndarray
    design: Design  # as it was followed: a planned trial's horizon depends on the log's traffic
    batch_names: tuple[str, ...]
    stop_batch: int | None  # the batch at which the design stops, if the log has reached it
    stop_reason: str | None  # the kind of the rule that stopped it, or "horizon"
    winner: str | None  # the arm that the rule named there
    dropped_arms: tuple[str, ...]
    knowledge: Any  # what the policy knew after each look
    state: Any  # after the last batch that has outcomes
    allowed: Bool[np.ndarray, " K"] | None  # the arms that have not been retired, if any has

    @property
    def overrun(self) -> bool:
        """Whether the log goes on after the design would have stopped."""
        return (self.stop_batch or len(self.fired)) < len(self.fired)

    @property
    def ending(self) -> Ending:
        """At the horizon a run stops whatever the rule says. Before it, the verdict counts."""
        at_horizon, fired = len(self.fired) == self.design.max_batches, bool(self.fired[-1])
        return Ending(len(self.fired), fired or at_horizon, not fired or at_horizon)


def absorb_batches(design: Design, origin: Array, inputs: PyTree, count: Array) -> PyTree:
    """The state after ``count`` of the padded batches, what each look saw, and the last look.

    ``inputs`` has the batches, and perhaps the arms that are allowed and their design effects.
    """

    def follow_one(states: tuple[State, State], its_inputs: PyTree) -> PyTree:
        (state, kept), (batch, allowed, effect) = states, its_inputs
        if state.policy_state is not None:
            # The logged ones are the true ones: outcomes may have been late when they were set.
            planned, logged = propose(design, state, batch.columns.T).T, batch.probabilities
            batch = batch._replace(probabilities=jnp.where(logged > 0, logged, planned))
        # A log may go on after its stop.
        state = state._replace(running=jnp.array(True), allowed_arms=allowed, design_effect=effect)
        later, verdict = absorb(design, state, batch)
        seen = (verdict, later.fault, knowledge_of(design, later))
        return (later, where(later.batches <= count, later, kept)), seen

    batch, allowed, effect = jax.tree.map(lambda part: part[0], inputs)
    start = blank_state(design, jnp.asarray(LOG_KEY), origin, batch.columns.shape[1])
    start = start._replace(allowed_arms=allowed, design_effect=effect)
    (_, state), seen = jax.lax.scan(follow_one, (start, start), inputs)
    return state, seen, last_look(design, state)


def _as_batches(design: Design, log: Log, length: int) -> Batch:
    """A log's contexts and single outcomes go along only if the design uses them."""
    count = len(log.batch_names)
    sums = pad(log.batch_statistics, length)
    sums.lowest[count:], sums.highest[count:] = np.inf, -np.inf
    with precision():
        has_state = first_state(design.policy, *log.shape) is not None
    if not (has_state or contexts_wanted(design)):
        return Batch(sums, np.zeros((length, log.shape[1], 0)), np.zeros((length, 0)))
    places = places_of(design, log)
    columns, present = places.contexts(log, length)
    # The log holds no contexts for pending batches, so the latest ones stand in.
    columns[count:], present[count:] = columns[count - 1], present[count - 1]
    if not has_state:
        return Batch(sums, columns, present)
    assigned, rewards = (places.by_arm(log, length, values) for values in (1.0, log.rewards))
    propensities = np.zeros_like(assigned)
    if (logged := log.probabilities) is not None:
        propensities[log.batches, :, places.of_row] = np.where(logged <= 1, logged, 0)
    return Batch(sums, columns, present, propensities, assigned, rewards)


def for_logs(design: Design) -> Design:
    """Only what compiled code needs for a log, so that designs that differ elsewhere share it."""
    return unchecked(design.on_units(), problem=None)


def _one_update(design: Design, origin: Array) -> State:
    units = design.largest_batch
    state = blank_state(design, jnp.asarray(LOG_KEY), origin, units)
    return update(design, state, jnp.ones((units, origin.shape[1])), *jnp.zeros((2, units)))


def watch_for_logs(design: Design, arms: int, terms: int) -> None:
    """Notice a change in a user's policy or rule, for every program that works on such a log."""
    with precision():
        own_code.watch(_one_update, arguments=(for_logs(design), np.zeros((arms, terms))))


def follow(design: Design, log: Log, retired: Collection[int] = ()) -> History:
    """Ask the design's rule after every batch of ``log``, in double precision.

    ``retired`` holds the places of arms that get no more units.
    """
    design = design.on_units()
    design.validate_for(len(log.arm_names))
    design.validate_for_terms(log.shape[1], has_intercept(log))
    watch_for_logs(design, *log.shape)
    design, pending = paced(design.for_arms(log.arm_names), log), list(last_pending(log))
    names = (*log.batch_names, *pending[: design.delay])
    count, length = len(names), padded_length(len(names))
    is_allowed, allowed, effects = ~np.isin(np.arange(log.shape[0]), list(retired)), None, None
    if retired and not has_intercept(log):
        raise design.lacks_intercept()
    if retired:  # A closed arm counts until its last row.
        last = np.zeros(log.shape[0], int)
        np.maximum.at(last, log.arms, log.batches + 1)
        allowed = is_allowed | (np.arange(length)[:, None] < last)
    if log.design_effects is not None:  # Those of the outcomes that have arrived at each look.
        effects = log.design_effects.take(np.arange(length) - design.delay, 0, mode="clip")
    inputs = (_as_batches(design, log, length), allowed, effects), len(log.batch_names)
    followed = in_double(absorb_batches, for_logs(design), log.coefficients, *inputs)
    state, seen, (ended, at_end) = followed
    verdicts, faults, knowledge = jax.tree.map(lambda part: np.array(part[:count]), seen)
    if faults.any():
        name, fault = names[np.argmax(faults > 0)], faults[faults > 0][0]
        cause = "gave NaN, or a sum overflowed,"
        if fault == Status.BAD_ARM:
            cause = f"named an arm that is not among the log's {log.shape[0]}"
        raise InputError(f"the rule {cause} at batch {name!r}")
    is_open = None if knowledge.open_arms is None else knowledge.open_arms[-1]
    if at_end is not None and count == design.max_batches and not pending and not state.fired:
        is_open = ended.open_arms
        for column, value in zip(*map(jax.tree.leaves, (verdicts, at_end)), strict=True):
            column[-1] = value
    dropped = () if is_open is None else tuple(np.array(log.arm_names)[~is_open].tolist())
    stop: tuple[int | None, str | None, str | None] = None, None, None
    if verdicts.fires[: design.max_batches].any():
        place = int(verdicts.fires.argmax())
        reason = reasons_of(design.stop)[0 if verdicts.reason is None else verdicts.reason[place]]
        winner = -1 if verdicts.winner is None else verdicts.winner[place]
        stop = place + 1, reason, (*log.arm_names, None)[winner]
    elif count >= design.max_batches:
        stop = design.max_batches, "horizon", None
    looks = verdicts.statistic, verdicts.threshold, verdicts.fires, design, names
    return History(*looks, *stop, dropped, knowledge, state, is_allowed if retired else None)
