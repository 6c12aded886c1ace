"""A design: everything that is settled before an experiment starts."""

import math
from collections.abc import Sequence
from dataclasses import field
from typing import Any, Self

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxstop.base.checks import InputError, check_number, check_numbers, check_whole, is_traced
from jaxstop.base.component import Component, PyTree, derived, static, unchecked
from jaxstop.core.allocation import takes_key
from jaxstop.core.model import Model
from jaxstop.core.policies import Policy, UniformPolicy, options_of
from jaxstop.core.problems.environment import Environment
from jaxstop.core.problems.own_world import world_of
from jaxstop.core.problems.world import World
from jaxstop.core.rules.base import Rule, flat_rules
from jaxstop.core.rules.predetermined import BoundRule
from jaxstop.core.rules.trials import Futility, Superiority, TrialRule
from jaxstop.core.schedules import check_schedule, value_at
from jaxstop.logs.log import MAX_ARMS

MAX_BATCHES = 1_000_000
MAX_BATCH_SIZE = 10_000_000
_SIZE_WAY_OUT = "give the problem large_batch=True, under which it is a real number"


class Design(Component):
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
    batch_size: Any = field(metadata={"static": True, "way_out": _SIZE_WAY_OUT})
    max_batches: int = static()
    problem: Environment | None = None
    unit_cost: float | None = None
    lower_is_better: bool = static(default=False)
    delay: int = static(default=0, kw_only=True)
    model: Model = field(default=Model(), kw_only=True)
    batch_cost: float | None = field(default=None, kw_only=True)
    _control: int = static(default=0, kw_only=True)
    _may_count: bool = static(default=True, kw_only=True)
    _world_state: PyTree = derived()

    def _static_names(self) -> frozenset[str]:
        names = super()._static_names()
        return names - {"batch_size"} if self.large_batch else names

    def validate(self) -> None:
        for name, kind, noun in (
            ("policy", Policy, "Policy"),
            ("stop", Rule, "Rule"),
            ("problem", Environment | None, "Problem, Trial or Environment"),
            ("model", Model, "Model"),
        ):
            if not isinstance(getattr(self, name), kind):
                raise InputError(f"{name} must be a jaxstop {noun}, got {getattr(self, name)!r}")
        check_whole("max_batches", self.max_batches, at_most=MAX_BATCHES)
        object.__setattr__(self, "max_batches", int(self.max_batches))
        as_sizes = _as_real_sizes if self.large_batch else _as_sizes
        object.__setattr__(self, "batch_size", as_sizes(self.batch_size, self.max_batches))
        check_whole("delay", self.delay, at_least=0, at_most=self.max_batches)
        object.__setattr__(self, "delay", int(self.delay))
        if self.unit_cost is not None:
            check_number("unit_cost", self.unit_cost, at_least=0)
        if self.batch_cost is not None:
            check_number("batch_cost", self.batch_cost, at_least=0)
        if not isinstance(self.lower_is_better, bool):
            raise InputError(f"lower_is_better must be true or false, got {self.lower_is_better!r}")
        self.validate_for(None if self.problem is None else self.world.shape[0])
        if self.problem is not None:
            self.world.validate_for(self.max_batches)
            if self.world.arm_names:
                vars(self).update(policy=self.for_arms(self.world.arm_names).policy)
            self.model.validate_for(self.world.shape[1])
            if self._options_on_the_intercept() and not self.world.has_intercept:
                raise self.lacks_intercept()
        if any(isinstance(rule, BoundRule) for rule in flat_rules(self.stop)):
            self._check_bound_falls()
        if self.large_batch:
            self._check_limit()

    def _check_limit(self) -> None:
        """In the limit, a row of contexts stands for many units."""
        if takes_key(self.policy) and not self.policy.by_context:
            raise InputError(
                f"{type(self.policy).__name__} takes a key, and under large_batch a draw for one "
                "row would serve many units. If it draws once for the whole batch, give it "
                "by_context = True; otherwise leave large_batch out."
            )
        for rule in flat_rules(self.stop):
            if rule.contexts_needed and not rule.by_context:
                raise InputError(
                    f"under large_batch, {type(rule).__name__} must weigh its contexts by "
                    "context_weights, and say so with by_context = True"
                )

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
        check_whole(
            "the control's place", self._control, at_least=0, at_most=(arms or MAX_ARMS) - 1
        )
        self.stop._check_for(arms, self.unit_cost)
        for rule in flat_rules(self.stop):
            for name in rule._by_look:
                check_schedule(name, getattr(rule, name), self.max_batches)
        self.model.validate_for(None, arms)

    def validate_for_terms(self, terms: int, has_intercept: bool) -> None:
        """Check the settings that depend on a log's terms."""
        self.model.validate_for(terms)
        if self._options_on_the_intercept() and not has_intercept:
            raise self.lacks_intercept()

    def _options_on_the_intercept(self) -> list[str]:
        used = {
            "batch_levels": self.model.batch_levels,
            "control_share": options_of(self.policy).control_share is not None,
            "drop_below": options_of(self.policy).drop_below is not None,
        }
        rules = [type(r).__name__ for r in flat_rules(self.stop) if isinstance(r, TrialRule)]
        return [name for name, is_used in used.items() if is_used] + rules

    def lacks_intercept(self) -> InputError:
        option = next(iter(self._options_on_the_intercept()), "closing an arm")
        return InputError(f"{option} needs an intercept: give the contexts a first column of ones")

    @property
    def needs_control(self) -> bool:
        """Whether one arm is the control: the first, unless :meth:`with_control` says otherwise."""
        compares = any(
            isinstance(rule, Futility | Superiority) and rule.margin is not None
            for rule in flat_rules(self.stop)
        )
        return compares or options_of(self.policy).control_share is not None

    @property
    def by_context(self) -> bool:
        """Whether policy and rule would do the same if units of one context were counted as one."""
        rules = [] if self.stop is None else flat_rules(self.stop)
        return (
            self._may_count
            and self.policy.by_context
            and all(rule.by_context or not rule.contexts_needed for rule in rules)
        )

    def for_arms(self, names: Sequence[str]) -> Self:
        """The design with shares that were given by name in the order of these arms."""
        if not isinstance(self.policy, UniformPolicy):
            return self
        return unchecked(self, policy=self.policy.for_arms(names))

    def with_control(self, place: int) -> Self:
        """The design for a log, whose arms are in sorted order, with the control at ``place``."""
        return self.replace(_control=int(place)) if self.needs_control else self

    def _check_bound_falls(self) -> None:
        clip = self.policy.clip
        if is_traced((clip, self.batch_size)):
            return
        with jax.ensure_compile_time_eval():
            clips = np.asarray(
                jax.vmap(lambda t: value_at(clip, t))(np.arange(self.max_batches) + 1)
            )
        if not (clips > 0).all():
            raise InputError("a pre-determined rule needs a clip above 0, or its bound is infinite")
        information = self.sizes.cumsum() * clips.astype(float) ** 2
        never_falls = self.max_batches > 1 and (information[1:] <= information[0] * 1.00001).all()
        if never_falls:
            raise InputError(
                "the clip falls like 1/√t or faster, so the pre-determined bound never falls: "
                "use a slower decay, a floor, or an online rule"
            )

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
        if isinstance(self.batch_size, tuple):
            return float(sum(self.batch_size))
        if np.ndim(self.batch_size):
            return self.batch_size.sum()
        return self.max_batches * (1.0 * self.batch_size)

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


def _as_sizes(batch_size: Any, batches: int) -> int | tuple[int, ...]:
    if isinstance(batch_size, np.ndarray):
        batch_size = batch_size.tolist()
    if not isinstance(batch_size, list | tuple) and np.ndim(batch_size) == 0:
        return _whole_size(batch_size)
    sizes = tuple(_whole_size(size) for size in batch_size)
    _check_length(sizes, batches)
    return sizes[0] if len(set(sizes)) == 1 else sizes


def _whole_size(size: Any) -> int:
    # A design that leaves the limit brings its sizes along as real numbers.
    size = int(size) if isinstance(size, float) and size.is_integer() else size
    check_whole("batch_size", size, at_most=MAX_BATCH_SIZE)
    return int(size)


def _as_real_sizes(batch_size: Any, batches: int) -> Any:
    check_numbers("batch_size", batch_size, at_least=1, at_most=MAX_BATCH_SIZE)
    if np.ndim(batch_size) > 1:
        raise InputError(f"batch_size must be a number or a list, got shape {np.shape(batch_size)}")
    if np.ndim(batch_size):
        _check_length(batch_size, batches)
    if is_traced(batch_size):
        return batch_size.astype(float)
    return np.asarray(batch_size, float) if np.ndim(batch_size) else float(batch_size)


def _check_length(sizes: Any, batches: int) -> None:
    if len(sizes) != batches:
        raise InputError(f"batch_size lists {len(sizes)} sizes, but max_batches is {batches}")
