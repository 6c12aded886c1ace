"""What a run carries from batch to batch."""

import enum
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxstop.base.component import PyTree, unchecked
from jaxstop.core.allocation import Knowledge
from jaxstop.core.design import Design
from jaxstop.core.policies import Outcomes
from jaxstop.core.problems.own_world import Situation
from jaxstop.maths.random import Draws
from jaxstop.maths.statistics import Fit, Statistics

Tree = TypeVar("Tree")


class Status(enum.IntEnum):
    """How a run ended.

    >>> import jaxstop as js
    >>> js.Status(1).name
    'HORIZON'
    """

    STOPPED = 0
    """The rule fired."""
    HORIZON = 1
    """The rule had not fired by ``max_batches``. Loosen it, or raise the horizon."""
    SINGULAR = 2
    """An arm ended without a fit. Use more units, a larger clip, or less collinear contexts."""
    NON_FINITE = 3
    """A sampler, policy or rule gave NaN or infinity, or probabilities did not sum to 1."""
    BAD_ARM = 4
    """An environment gave, or a rule named, an arm that does not exist."""
    RUNNING = 5
    """``finish`` was called before the run had ended."""


class Arrival(NamedTuple):
    """What is learned from one batch once its outcomes are in."""

    statistics: Statistics
    outcomes: Outcomes | None  # Only for a policy with state.


class Recent(NamedTuple):
    """The contexts of the latest batches, oldest first."""

    columns: Float[Array, "batches d n"]
    present: Float[Array, "batches n"]  # the units at each place


class State(NamedTuple):
    """One run between two batches. What a design does not use is None, and costs nothing.

    ``running``, ``batches``, ``fit``, ``least_squares`` and ``winner`` are public.
    """

    running: Array
    batches: Array
    least_squares: Fit  # each arm's own, of the outcomes that have arrived
    statistics: Statistics  # their sums
    origin: Float[Array, "K d"]  # the coefficients from which those sums take residuals
    key: Array  # the two words of the run's key
    fired: Array
    fault: Array  # 0, or the status that says what went wrong
    rule_memory: PyTree = None
    policy_state: PyTree = None
    beta: Float[Any, "K d"] = None  # the truth, in a simulation
    experiment_regret: Any = None
    model_fit: Fit | None = None  # the fit by the design's model, if that is not least squares
    level: Array | None = None  # of the latest batch, under batch_levels
    design_effect: Float[Array, " K"] | None = None  # by which repeated people inflate variances
    open_arms: Bool[Any, " K"] = None  # those that have not been dropped
    allowed_arms: Bool[Array, " K"] | None = None  # those that have not been retired from a log
    waiting: Arrival | None = None  # the latest `delay` batches, oldest first
    recent: Recent | None = None
    reason: Any = None  # the place of the rule that fired, where there are several
    winner: Any = None  # the arm that it named, or −1
    world: Situation | None = None  # in an environment that a user wrote

    @property
    def fit(self) -> Fit:
        """The fit by the design's model, which policy and rule go by. By default, least squares."""
        return self.least_squares if self.model_fit is None else self.model_fit

    @property
    def draws(self) -> Draws:
        """The random numbers of the next batch."""
        return Draws(self.key, self.batches + 1)

    @property
    def own_draws(self) -> Draws:
        """The random numbers that are drawn once a run."""
        return Draws(self.key, jnp.int32(0))


def where(condition: Array, chosen: Tree, other: Tree) -> Tree:
    """Each leaf of ``chosen`` if the condition holds, and otherwise that of ``other``."""
    picked = jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, other)
    if not isinstance(picked, State):
        return picked
    # The fit holds the same sums, which need not be chosen twice.
    sums = picked.statistics
    fit = picked.least_squares._replace(gram=sums.gram, counts=sums.counts)
    return picked._replace(least_squares=fit)  # type: ignore[return-value]


def situated(design: Design, state: State) -> Design:
    """``design``, with its world as it stands in this run."""
    return design if state.world is None else unchecked(design, _world_state=state.world.state)


def seen_fit(design: Design, state: State) -> Fit:
    """The fit as policies and rules see it: by the design's model, and with more being better."""
    fit = state.fit if state.design_effect is None else state.fit.inflated(state.design_effect)
    return oriented(design, fit)


def oriented(design: Design, fit: Fit) -> Fit:
    return fit._replace(coefficients=-fit.coefficients) if design.lower_is_better else fit


def knowledge_of(design: Design, state: State) -> Knowledge:
    return Knowledge(state.draws, seen_fit(design, state), state.policy_state, state.open_arms)
