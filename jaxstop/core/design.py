"""A design: everything that is settled before an experiment starts."""

import math
from collections.abc import Sequence
from dataclasses import field
from typing import Any, Self

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxstop.base.checks import InputError, check_whole, is_traced
from jaxstop.base.component import PyTree, derived, static, unchecked
from jaxstop.core.allocation import takes_key
from jaxstop.core.model import Model
from jaxstop.core.policies import Policy, options_of
from jaxstop.core.problems.environment import Environment
from jaxstop.core.problems.own_world import world_of
from jaxstop.core.problems.world import World
from jaxstop.core.rules.base import Rule, flat_rules
from jaxstop.core.schedules import value_at
from jaxstop.core.settings import FLAG, Part, number, whole
from jaxstop.logs.log import MAX_ARMS

MAX_BATCHES = 1_000_000
MAX_BATCH_SIZE = 10_000_000
_STRUCTURE = {"static": True, "way_out": "give the problem large_batch=True, which makes it real"}
_SIZES = number("batches", at_least=1, at_most=MAX_BATCH_SIZE) | _STRUCTURE
_KINDS = {"policy": Policy, "stop": Rule, "problem": Environment, "model": Model}


class Design(Part):
    """A policy and a stopping rule, the sizes they run at, and the problem to simulate them on.

    Args:
        problem: a :class:`Problem`, a :class:`Trial` or an :class:`Environment` of your own.
            Analysing a log needs none.
        batch_size: units in a batch; one number, or one for each batch. Under the problem's
            ``large_batch`` they are real numbers, with gradients.
        max_batches: the horizon. A run that reaches it stops there and is flagged.
        unit_cost: the cost c of one observation, in units of regret.
        lower_is_better: the best arm is the one with the smallest mean reward.
        delay: a batch's outcomes arrive this many batches late.
        batch_cost: the cost of a batch, on top of its units'.
        model: the :class:`Model` that policy and rule see.

    >>> import jaxstop as js
    >>> design = js.Design(js.Thompson(), js.Threshold(0.02), batch_size=100, max_batches=30)
    >>> design.replace({"stop.k": 0.01}).stop.k
    0.01
    """

    policy: Policy
    stop: Rule
    batch_size: Any = field(metadata=_SIZES)
    max_batches: int = field(metadata=whole(static=True, at_most=MAX_BATCHES))
    problem: Environment | None = None
    unit_cost: float | None = field(default=None, metadata=number(at_least=0))
    lower_is_better: bool = field(default=False, metadata=FLAG)
    delay: int = static(default=0, kw_only=True)
    model: Model = field(default=Model(), kw_only=True)
    batch_cost: float | None = field(default=None, kw_only=True, metadata=number(at_least=0))
    _control: int = static(default=0, kw_only=True)
    _may_count: bool = static(default=True, kw_only=True)
    _world_state: PyTree = derived()

    def _static_names(self) -> frozenset[str]:
        names = super()._static_names()
        return names - {"batch_size"} if self.large_batch else names

    def validate(self) -> None:
        for name, kind in _KINDS.items():
            part = getattr(self, name)
            if not isinstance(part, kind) and (name != "problem" or part is not None):
                raise InputError(f"{name} must be a jaxstop {kind.__name__}, got {part!r}")
        check_whole("delay", self.delay, at_least=0, at_most=self.max_batches)
        self._check_settings(batches=self.max_batches)
        sizes = _as_sizes(self.batch_size, are_real=self.large_batch)
        whole_numbers = {"max_batches": int(self.max_batches), "delay": int(self.delay)}
        vars(self).update(whole_numbers, batch_size=sizes)
        self.validate_for(None if self.problem is None else self.world.shape[0])
        if self.problem is not None:
            self.world.validate_for(self.max_batches)
            # A user's contexts are drawn only if the answer matters.
            suits = not self._options_on_the_intercept() or self.world.has_intercept
            self.validate_for_terms(self.world.shape[1], suits)
            if self.world.arm_names:
                vars(self).update(policy=self.policy._for_arms(self.world.arm_names))
        for rule in flat_rules(self.stop):
            rule._check_in(self)
        if self.large_batch:
            self._check_limit()

    def _check_limit(self) -> None:
        """In the limit, a row of contexts stands for many units."""
        needs = "a batch under large_batch, and say so with by_context = True"
        if takes_key(self.policy) and not self.policy.by_context:
            raise InputError(f"{type(self.policy).__name__} takes a key, so must draw once {needs}")
        for rule in flat_rules(self.stop):
            if rule.contexts_needed and not rule.by_context:
                raise InputError(f"{type(rule).__name__} must weigh the contexts of {needs}")

    @property
    def large_batch(self) -> bool:
        """Whether batches are drawn from their normal limit."""
        return isinstance(self.problem, World) and self.problem.large_batch is True

    def on_units(self) -> Self:
        """This design with real units in place of the limit, in batches of a whole size."""
        if not self.large_batch:
            return self
        sizes = np.maximum(np.rint(self.batch_size), 1).astype(int).tolist()
        return self.replace({"problem.large_batch": False}, batch_size=sizes)

    def validate_for(self, arms: int | None) -> None:
        """Check the settings that depend on the number of arms."""
        self.policy._check_for(arms, self.max_batches)
        check_whole("the control's place", self._control, 0, (arms or MAX_ARMS) - 1)
        for rule in flat_rules(self.stop):
            rule._check_settings(arms=arms, batches=self.max_batches)
        self.model.validate_for(None, arms)

    def validate_for_terms(self, terms: int, has_intercept: bool) -> None:
        """Check the settings that depend on a log's terms."""
        self.model.validate_for(terms)
        if self._options_on_the_intercept() and not has_intercept:
            raise self.lacks_intercept()

    def _options_on_the_intercept(self) -> list[str]:
        options = options_of(self.policy)._replace(warm_up=None)._asdict()
        used = [name for name, value in options.items() if value is not None]
        rules = [type(rule).__name__ for rule in flat_rules(self.stop) if rule._needs_intercept]
        return ["batch_levels"] * self.model.batch_levels + used + rules

    def lacks_intercept(self) -> InputError:
        option = next(iter(self._options_on_the_intercept()), "closing an arm")
        return InputError(f"{option} needs an intercept: give the contexts a first column of ones")

    @property
    def needs_control(self) -> bool:
        """Whether one arm is the control: the first, unless :meth:`with_control` says otherwise."""
        compares = any(rule._has_control() for rule in flat_rules(self.stop))
        return compares or options_of(self.policy).control_share is not None

    @property
    def by_context(self) -> bool:
        """Whether policy and rule would do the same if units of one context were counted as one."""
        rules = [] if self.stop is None else flat_rules(self.stop)
        weighs_rows = all(rule.by_context or not rule.contexts_needed for rule in rules)
        return self._may_count and self.policy.by_context and weighs_rows

    def for_arms(self, names: Sequence[str]) -> Self:
        """The design with shares that were given by name in the order of these arms."""
        return unchecked(self, policy=self.policy._for_arms(names))

    def with_control(self, place: int) -> Self:
        """The design for a log, whose arms are in sorted order, with the control at ``place``."""
        return self.replace(_control=int(place)) if self.needs_control else self

    @property
    def sizes(self) -> np.ndarray:
        """The size of every batch."""
        sizes = np.broadcast_to(self.batch_size, self.max_batches)
        return sizes if (sizes % 1).any() else sizes.astype(int)

    @property
    def largest_batch(self) -> int:
        return math.ceil(np.max(self.batch_size))

    @property
    def planned_units(self) -> Array | float:
        """The units of all batches. Unlike :attr:`sizes`, it allows a horizon that is traced."""
        if isinstance(sizes := self.batch_size, tuple):
            return float(sum(sizes))
        return sizes.sum() if np.ndim(sizes) else self.max_batches * (1.0 * sizes)

    @property
    def sign(self) -> int:
        """What rewards are multiplied by to make more of them better."""
        return -1 if self.lower_is_better else 1

    def size_of(self, batch: ArrayLike) -> Array:
        """The planned size of batch number ``batch``."""
        return value_at(self.batch_size, batch)

    @property
    def is_priced(self) -> bool:
        return self.unit_cost is not None or self.batch_cost is not None

    def sampling_cost(self, samples: ArrayLike, batches: ArrayLike) -> Any:
        """What so many units in so many batches cost."""
        priced = ((self.unit_cost, samples), (self.batch_cost, batches))
        return sum(price * count for price, count in priced if price is not None)

    def units_by(self, batch: Array) -> Array:
        """The units of the batches up to number ``batch``."""
        if np.ndim(self.batch_size):
            sizes = self.batch_size if self.large_batch else np.array(self.batch_size)
            return value_at(sizes.cumsum(), batch)
        return batch.astype(float) * self.batch_size

    @property
    def world(self) -> World:
        if self.problem is None:
            raise InputError("the design has no problem, and simulating needs one")
        return world_of(self.problem, self._world_state)


def check_design(design: object) -> Design:
    if not isinstance(design, Design):
        got = type(design).__name__ if isinstance(design, tuple) else repr(design)
        raise InputError(f"design must be a jaxstop Design, got {got}; load_design reads a file")
    return design


def _as_sizes(batch_size: Any, are_real: bool) -> Any:
    """Real sizes are a leaf. Whole ones are structure: one ``int``, or a tuple if they differ."""
    if is_traced(batch_size):
        return batch_size.astype(float)
    if type(batch_size) is int and not are_real:  # A sweep makes thousands of designs.
        return batch_size
    sizes = np.asarray(batch_size, float)
    if are_real:
        return sizes if sizes.ndim else float(sizes)
    if len(broken := sizes[sizes % 1 > 0]):
        raise InputError(f"batch_size must be a whole number, got {broken[0]:g}")
    return tuple(sizes.astype(int).tolist()) if np.ptp(sizes) else int(sizes.max())
