"""What a run carries from batch to batch."""

import enum
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstop.base.component import first_state
from jaxstop.data.statistics import Fit, Statistics
from jaxstop.parts.allocation import Knowledge
from jaxstop.parts.design import Design
from jaxstop.parts.policies import Outcomes, options_of
from jaxstop.parts.rules.base import reasons_of
from jaxstop.parts.rules.trials import names_winner

_CONTEXTS_FOR_DROPPING = 100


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


class Arrival(NamedTuple):
    """What is learned from one batch once its outcomes are in."""

    statistics: Statistics
    outcomes: Outcomes | None  # Only for a policy with state.


class State(NamedTuple):
    """Once it is not ``running``, nothing changes. What a design does not use is None."""

    batches: Array
    statistics: Statistics  # of the outcomes that have arrived
    fit: Fit
    rule_memory: Any
    recent_contexts: Array  # (batches kept, d, n)
    recent_present: Array  # (batches kept, n)
    fired: Array
    finite: Array
    shrunk: Fit | None = None
    policy_state: Any = None
    open_arms: Any = None
    waiting: Arrival | None = None  # the latest `delay` batches, oldest first
    reason: Any = None
    winner: Any = None

    @property
    def running(self) -> Array:
        return ~self.fired & self.finite

    @property
    def status(self) -> Array:
        ended = jnp.where(self.fired, Status.STOPPED, Status.HORIZON)
        ended = jnp.where(self.fit.ready.all(-1), ended, Status.SINGULAR)
        return jnp.where(self.finite, ended, Status.NON_FINITE).astype(jnp.int8)


def initial_state(design: Design, arms: int, terms: int, width: int) -> State:
    """The state before the first batch. ``width`` is the padded size of a batch."""
    statistics = Statistics.empty(arms, terms)
    zero, never = statistics.counts, jnp.zeros(arms, bool)
    fit = Fit(statistics.score, statistics.gram, statistics.gram, zero, zero, never, never)
    # The newest batch is at hand in each look, but for the last look after a delay.
    kept = batches_kept(design) if design.delay else max(batches_kept(design) - 1, 0)
    policy_state = first_state(design.policy, arms, terms)
    waiting = None
    if design.delay:
        by_arm = jnp.zeros((width, arms))
        nothing = Outcomes(jnp.zeros((width, terms)), by_arm, by_arm, by_arm + 1, jnp.int32(0))
        empty = Arrival(statistics, None if policy_state is None else nothing)
        waiting = jax.tree.map(lambda part: jnp.repeat(part[None], design.delay, 0), empty)
    return State(
        batches=jnp.int32(0),
        statistics=statistics,
        fit=fit,
        rule_memory=design.stop._start(arms, terms),
        recent_contexts=jnp.zeros((kept, terms, width)),
        recent_present=jnp.zeros((kept, width)),
        fired=jnp.array(False),
        finite=jnp.array(True),
        shrunk=None if design.model.shrink is None else fit,
        policy_state=policy_state,
        open_arms=None if options_of(design.policy).drop_below is None else ~never,
        waiting=waiting,
        reason=jnp.int32(0) if len(reasons_of(design.stop)) > 1 else None,
        winner=jnp.int32(-1) if names_winner(design.stop) else None,
    )


def contexts_wanted(design: Design) -> int:
    """How many recent contexts the rule, or the dropping of arms, looks at."""
    return max(
        design.stop.window(),
        _CONTEXTS_FOR_DROPPING * (options_of(design.policy).drop_below is not None),
    )


def batches_kept(design: Design) -> int:
    """The most batches that it can take to hold those contexts."""
    return math.ceil(contexts_wanted(design) / design.sizes.min())


def seen_fit(design: Design, state: State) -> Fit:
    """The fit as policies and rules see it: by the design's model, and with more being better."""
    return oriented(design, state.fit if state.shrunk is None else state.shrunk)


def oriented(design: Design, fit: Fit) -> Fit:
    return fit._replace(coefficients=-fit.coefficients) if design.lower_is_better else fit


def knowledge_of(design: Design, state: State) -> Knowledge:
    return Knowledge(seen_fit(design, state), state.policy_state, state.open_arms)
