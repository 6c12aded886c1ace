"""What tuning minimises."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstop import bounds
from jaxstop.base.checks import InputError, check_number
from jaxstop.base.component import Component, static
from jaxstop.core.design import Design
from jaxstop.core.rules.base import flat_rules
from jaxstop.core.rules.predetermined import BoundRule
from jaxstop.core.schedules import value_at
from jaxstop.core.step.shared_runs import Record
from jaxstop.studies.constants import bound_constants


class IfStopped(NamedTuple):
    """What stopping after each batch would give. The arrays broadcast to (runs, batches).

    >>> import jaxstop as js
    >>> objective = lambda at: at.regret + 0.001 * at.batch
    >>> objective(js.IfStopped(batch=2, samples=200, regret=0.5, experiment_regret=9, variance=1))
    0.502
    """

    batch: Array
    samples: Array
    regret: Array
    experiment_regret: Array
    variance: Array  # The largest ‖S‖ of any arm, or 0 while an arm has no fit.


def batch_numbers(design: Design) -> Array:
    return jnp.arange(1, design.max_batches + 1, dtype=jnp.int32)


def if_stopped(design: Design, record: Record) -> IfStopped:
    numbers = batch_numbers(design)
    counted = (numbers.astype(float), design.units_by(numbers))
    batch, samples = (jnp.broadcast_to(part, record.regret.shape) for part in counted)
    return IfStopped(batch, samples, record.regret, record.experiment_regret, record.variance)


class Objective(Component):
    is_constrained: ClassVar[bool] = False

    def cost(self, design: Design, at: IfStopped) -> Array:
        """The cost of stopping each run after each batch."""
        raise NotImplementedError

    def usage(self, at: IfStopped) -> Array:
        """What must be at most 1 on average. Without a constraint it is 0."""
        return 0 * at.batch

    def completed(self, design: Design) -> "Objective":
        """This objective, with what it leaves open estimated for ``design``."""
        return self


class Cost(Objective):
    """Simulated regret + the cost of units and batches + ``experiment_weight``·the units' regret.

    >>> import jaxstop as js
    >>> js.Cost(experiment_weight=0.01)
    Cost(experiment_weight=0.01)
    """

    experiment_weight: float = 0.0

    def validate(self) -> None:
        check_number("experiment_weight", self.experiment_weight, at_least=0)

    def cost(self, design: Design, at: IfStopped) -> Array:
        if not design.is_priced:
            raise InputError("this objective needs a price: give unit_cost ([cost] unit in a file)")
        regret = self.final_regret(design, at) + self.experiment_weight * at.experiment_regret
        return regret + design.sampling_cost(at.samples, at.batch)

    def final_regret(self, design: Design, at: IfStopped) -> Array:
        return at.regret


class BoundCost(Cost):
    """The cReg of Cui (2025): a bound U on regret takes the place of simulated regret.

    U is Corollary 2's under a pre-determined rule, and otherwise Theorem 2's at the observed ‖S‖.

    Args:
        constants: L, M and λ for Theorem 2. ``tune`` estimates them unless they are given.
        summed: add up U over the batches so far, as the paper's worked example does.

    >>> import jaxstop as js
    >>> js.BoundCost(delta=0.05).summed
    False
    """

    delta: float = 0.1
    constants: Any = None
    summed: bool = static(default=False)

    def validate(self) -> None:
        super().validate()
        check_number("delta", self.delta, above=0, below=1)

    def completed(self, design: Design) -> Objective:
        if self.constants is not None or _bound_rule(design):
            return self
        constants = bound_constants(design.world, lower_is_better=design.lower_is_better)
        return self.replace(constants=list(constants))

    def final_regret(self, design: Design, at: IfStopped) -> Array:
        if rule := _bound_rule(design):
            clips = jax.vmap(lambda t: value_at(design.policy.clip, t))(batch_numbers(design))
            bound = bounds.batched_regret_bound(
                rule.k_prime, at.samples, clips[None], rule.margin_exponent
            )
        elif self.constants is None:
            raise InputError("BoundCost needs its constants here: pass bound_constants(problem)")
        else:
            bound = bounds.variance_regret_bound(
                at.variance, design.world.shape[1], self.delta, *self.constants
            )
            # Without a fit there is no bound, and the regret of choosing at random stands in.
            bound = jnp.where(at.variance > 0, bound, at.regret)
        return jnp.cumsum(bound, 1) if self.summed else bound


def _bound_rule(design: Design) -> BoundRule | None:
    return next((rule for rule in flat_rules(design.stop) if isinstance(rule, BoundRule)), None)


class SampleBudget(Objective):
    """The lowest regret with at most ``samples`` units on average.

    >>> import jaxstop as js
    >>> js.SampleBudget(900)
    SampleBudget(samples=900.0)
    """

    samples: float
    is_constrained: ClassVar[bool] = True

    def validate(self) -> None:
        check_number("samples", self.samples, above=0)

    def cost(self, design: Design, at: IfStopped) -> Array:
        return at.regret

    def usage(self, at: IfStopped) -> Array:
        return at.samples / self.samples


class RegretTarget(Objective):
    """The fewest units on average that bring mean regret down to ``regret``.

    >>> import jaxstop as js
    >>> js.RegretTarget(0.01)
    RegretTarget(regret=0.01)
    """

    regret: float
    is_constrained: ClassVar[bool] = True

    def validate(self) -> None:
        check_number("regret", self.regret, above=0)

    def cost(self, design: Design, at: IfStopped) -> Array:
        return at.samples

    def usage(self, at: IfStopped) -> Array:
        return at.regret / self.regret


class OwnObjective(Objective):
    function: Callable[[IfStopped], Array]

    def cost(self, design: Design, at: IfStopped) -> Array:
        costs = jnp.asarray(self.function(at), float)
        if costs.shape != at.regret.shape:
            raise InputError(f"an objective gives a cost by run and batch, got shape {costs.shape}")
        return costs


def as_objective(objective: Any) -> Objective:
    if objective is None or isinstance(objective, Objective):
        return objective or Cost()
    if isinstance(objective, type) or not callable(objective):
        raise InputError(f"objective must be one such as Cost(), or a function, got {objective!r}")
    return OwnObjective(objective)
