"""A log, batch by batch, through the simulator's own policy, statistics and rule."""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from jaxstop.backend.chunks import compiled
from jaxstop.base.carried import first_state
from jaxstop.base.checks import InputError
from jaxstop.base.component import PyTree, as_arrays, unchecked
from jaxstop.core.design import Design
from jaxstop.core.rules.base import reasons_of
from jaxstop.core.step import own_code
from jaxstop.core.step.judging import Verdict
from jaxstop.core.step.learning import contexts_wanted
from jaxstop.core.step.looks import last_look
from jaxstop.core.step.precision import precision
from jaxstop.core.step.sampling import Batch
from jaxstop.core.step.state import State, Status, knowledge_of, where
from jaxstop.core.step.step import absorb, blank_state, propose, update
from jaxstop.inference.following.logged import has_intercept, pad, padded_length, places_of
from jaxstop.inference.following.pacing import paced
from jaxstop.logs.log import Log
from jaxstop.logs.pending import last_pending
from jaxstop.maths.statistics import Fit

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
    fits: Fit
    design: Design  # as it was followed: a planned trial's horizon depends on the log's traffic
    batch_names: tuple[str, ...] = ()
    reasons: tuple[str, ...] = ()  # the kind of rule that fired first, at looks where one did
    winners: tuple[str | None, ...] = ()  # the arm that it named
    dropped_arms: tuple[str, ...] = ()
    knowledge: Any = None  # what the policy knew after each look
    state: Any = None  # after the last batch that has outcomes
    allowed: Bool[np.ndarray, " K"] | None = None  # the arms that have not been retired, if any has

    @property
    def horizon(self) -> int:
        return self.design.max_batches

    @property
    def stop_batch(self) -> int | None:
        """The batch at which the design stops, if the log has reached it."""
        fired = np.flatnonzero(self.fired[: self.horizon])
        if len(fired):
            return int(fired[0]) + 1
        return self.horizon if len(self.fired) >= self.horizon else None

    @property
    def stop_reason(self) -> str | None:
        """The kind of the rule that stopped the experiment, or ``"horizon"``."""
        if self.stop_batch is None:
            return None
        return self.reasons[self.stop_batch - 1] if self.fired[self.stop_batch - 1] else "horizon"

    @property
    def winner(self) -> str | None:
        """The arm that the rule named at the stop."""
        return self.winners[self.stop_batch - 1] if self.stop_batch else None

    @property
    def overrun(self) -> bool:
        """Whether the log goes on after the design would have stopped."""
        return (self.stop_batch or len(self.fired)) < len(self.fired)

    @property
    def ending(self) -> Ending:
        """At the horizon a run stops whatever the rule says. Before it, the verdict counts."""
        at_horizon, fired = len(self.fired) == self.horizon, bool(self.fired[-1])
        return Ending(len(self.fired), fired or at_horizon, not fired or at_horizon)


def absorb_batches(
    design: Design,
    origin: Array,
    batches: Batch,
    allowed: Array | None,
    design_effects: Array | None,
    count: Array,
) -> tuple[State, PyTree, tuple[State, Verdict | None]]:
    """The state after ``count`` of the padded batches, what each look saw, and the last look."""

    def follow_one(
        states: tuple[State, State], inputs: tuple[Batch, Array | None, Array | None]
    ) -> tuple[tuple[State, State], PyTree]:
        (state, kept), (batch, is_allowed, design_effect) = states, inputs
        if state.policy_state is not None:
            # The logged ones are the true ones: outcomes may have been late when they were set.
            planned, logged = propose(design, state, batch.columns.T).T, batch.probabilities
            batch = batch._replace(probabilities=jnp.where(logged > 0, logged, planned))
        # A log may go on after its stop.
        state = state._replace(
            running=jnp.array(True), allowed_arms=is_allowed, design_effect=design_effect
        )
        later, verdict = absorb(design, state, batch)
        seen = (verdict, later.least_squares, later.fault, knowledge_of(design, later))
        return (later, where(later.batches <= count, later, kept)), seen

    start = blank_state(design, jnp.asarray(LOG_KEY), origin, batches.columns.shape[2])
    first_allowed, first_effect = jax.tree.map(lambda part: part[0], (allowed, design_effects))
    start = start._replace(allowed_arms=first_allowed, design_effect=first_effect)
    (_, state), seen = jax.lax.scan(follow_one, (start, start), (batches, allowed, design_effects))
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
    assigned = places.by_arm(log, length, np.ones(len(log.arms)))
    propensities = np.zeros_like(assigned)
    if log.probabilities is not None:
        usable = np.where(log.probabilities <= 1, log.probabilities, 0)
        propensities[log.batches, :, places.of_row] = usable
    return Batch(
        sums, columns, present, propensities, assigned, places.by_arm(log, length, log.rewards)
    )


def _allowed(design: Design, log: Log, retired: Collection[int], length: int) -> np.ndarray | None:
    """Which arms count at each look: a closed one until its last row. None if that is all."""
    if not (closed := np.isin(np.arange(log.shape[0]), list(retired))).any():
        return None
    if not has_intercept(log):
        raise design.lacks_intercept()
    last = np.zeros(log.shape[0], int)
    np.maximum.at(last, log.arms, log.batches + 1)
    return np.asarray(~closed | (np.arange(length)[:, None] < last))


def _design_effects(design: Design, log: Log, length: int) -> np.ndarray | None:
    """Those of the outcomes that have arrived at each look."""
    if log.design_effects is None:
        return None
    return log.design_effects[
        np.clip(np.arange(length) - design.delay, 0, len(log.batch_names) - 1)
    ]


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
    batches, allowed = _as_batches(design, log, length), _allowed(design, log, retired, length)
    effects = _design_effects(design, log, length)
    followed = for_logs(design)
    with precision():
        inputs = as_arrays(
            (followed, log.coefficients, batches, allowed, effects, len(log.batch_names))
        )
        state, seen, (ended, at_end) = jax.device_get(compiled(absorb_batches)(*inputs))
    verdicts, fits, faults, knowledge = jax.tree.map(lambda part: np.array(part[:count]), seen)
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
    return History(
        verdicts.statistic,
        verdicts.threshold,
        verdicts.fires,
        fits,
        design,
        names,
        *_endings(design, log, verdicts),
        dropped_arms=() if is_open is None else tuple(np.array(log.arm_names)[~is_open].tolist()),
        knowledge=knowledge,
        state=state,
        allowed=None if allowed is None else ~np.isin(np.arange(log.shape[0]), list(retired)),
    )


def _endings(
    design: Design, log: Log, verdicts: Verdict
) -> tuple[tuple[str, ...], tuple[str | None, ...]]:
    kinds, zeros = reasons_of(design.stop), np.zeros(len(verdicts.fires), int)
    reasons = zeros if verdicts.reason is None else verdicts.reason
    winners = (
        zeros - 1 if verdicts.winner is None else np.where(verdicts.fires, verdicts.winner, -1)
    )
    names = (*log.arm_names, None)
    return tuple(kinds[place] for place in reasons), tuple(names[place] for place in winners)
