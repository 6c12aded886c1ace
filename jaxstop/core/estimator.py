"""The base of every estimator: the part that turns an experiment's batches into intervals."""

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxstop.base.checks import InputError, check_choice
from jaxstop.base.component import Component, Numeric, PyTree, is_built_in, static, unchecked
from jaxstop.maths.statistics import Fit, Statistics

BUILT_IN: dict[str, type["Estimator"]] = {}
"""The package's own estimators by name. Each enters as its class is defined."""


class Observed(NamedTuple):
    """One batch as an estimator sees it, which is also what the step's ``info`` holds.

    A row stands for none, one or many units. Rewards are as observed, and never negated.
    """

    contexts: Float[Array, "n d"]
    assigned: Float[Array, "n K"]  # the units that got each arm
    rewards: Float[Array, "n K"]  # their summed rewards
    probabilities: Float[Array, "n K"]  # the propensities; NaN where a log has none
    batch: Array
    scatter: Float[Array, "n K"]  # the squared deviations of those units from their own mean
    statistics: Statistics  # the batch's sums, around `origin`
    origin: Float[Array, "K d"]  # the same in every batch


class Intervals(NamedTuple):
    """One entry a contrast. An end that the data do not bound is infinite."""

    estimate: Float[Array, " m"]
    lower: Float[Array, " m"]
    upper: Float[Array, " m"]

    @classmethod
    def around(cls, estimate: Array, reach: Array) -> "Intervals":
        """``estimate`` ± ``reach``, unbounded where either is NaN."""
        ends = cls(estimate, estimate - reach, estimate + reach)
        return ends.unbounded_where(jnp.isnan(estimate + reach))

    def unbounded_where(self, unknown: Array) -> "Intervals":
        lower = jnp.where(unknown, -jnp.inf, self.lower)
        return Intervals(self.estimate, lower, jnp.where(unknown, jnp.inf, self.upper))


class Setup(Component):
    """What is settled before the first batch. It sizes the built-in estimators' states.

    The defaults suit any experiment of up to 256 batches.
    """

    batches: int = static(default=256)
    smallest_batch: int = static(default=1)
    horizon: int | None = static(default=None)
    """The most units that the design allows."""
    pooled_rows: bool = static(default=True)
    """Whether a row may hold several arms, or units with different rewards."""
    binary: bool | None = static(default=None)
    """Whether all rewards are 0 or 1; None if only the data can tell."""
    matches_log: bool = static(default=True)
    """Whether a random choice of units must be the one that their log would make. Units arrive in
    a random order, so taking the first has the same distribution, and is several times faster."""
    contrasts: Any = static(default=None)
    """As (m, K, d), known when tracing. None stands for the differences from the first arm."""
    typical_contexts: Float[Numeric, "rows d"] | None = None
    shuffle: Any = None
    """Distinct whole numbers in a random order, at least one for each row of a log."""
    design: Any = None


class Estimator(Component):
    """Subclass this and write :meth:`interval`; add a state if the last fit is not enough.

    The result works in :func:`run`, :func:`calibrate`, :func:`sweep` and :func:`infer`.

    >>> import jax.numpy as jnp
    >>> import jaxstop as js
    >>> class WithinOne(js.Estimator):
    ...     def interval(self, fit, state, contrasts, level):
    ...         estimate = jnp.einsum("mkd,kd->m", contrasts, fit.coefficients)
    ...         return estimate, estimate - 1, estimate + 1
    >>> log = js.Log.from_arrays([[1]] * 4, [0, 0, 1, 1], [1, 2, 4, 5], [1, 1, 1, 1])
    >>> round(js.infer(log, WithinOne()).contrasts[0].upper, 6)
    4.0
    """

    by_context: ClassVar[bool] = False
    """Whether :meth:`next_state` allows for rows of many units, so that units can be counted."""

    # What jaxstop's own estimators say of themselves. Those have `answer` too, which adds tests and
    # notices to the intervals of a log. Nothing of this is read from a user's estimator.
    assumes: ClassVar[str] = "whatever its own code does"
    needs_design: ClassVar[bool] = False
    honours_units: ClassVar[bool] = True
    """Whether it allows for one person's having several rows."""
    undermined_by: ClassVar[tuple[str, ...]] = ()
    """The checks of a log whose failure it warns of."""

    _setup: ClassVar[Setup] = Setup()
    _needs_horizon: ClassVar[bool] = False
    """Whether it reads the setup's sizes, so that another horizon is another program."""
    _samples: ClassVar[bool] = False
    """Whether its interval runs a sampler, which is too large a program for a kernel."""
    _has_own_target: ClassVar[bool] = False
    """Whether it estimates no contrast, and so follows the run and finds the truth by itself."""

    def __init_subclass__(cls) -> None:
        if "next_state" in vars(cls) and "by_context" not in vars(cls):
            cls.by_context = False  # A parent's promise does not cover new code.
        super().__init_subclass__()
        if cls.__module__.startswith("jaxstop.") and isinstance(vars(cls).get("name"), str):
            BUILT_IN[vars(cls)["name"]] = cls

    def initial_state(self, arms: int, terms: int) -> PyTree:
        """Any pytree of arrays to carry from batch to batch, or None."""
        return None

    def next_state(self, state: PyTree, outcomes: Observed) -> PyTree:
        """The state after one more batch."""
        return state

    def interval(
        self, fit: Fit, state: PyTree, contrasts: Float[Array, "m K d"], level: float
    ) -> tuple[Float[Array, " m"], Float[Array, " m"], Float[Array, " m"]]:
        """The estimate, lower end and upper end, each (m,), of ``contrasts`` (m, K, d).

        ``fit`` is plain least squares on all rewards as observed, whatever the design's model.
        """
        raise InputError(f"{type(self).__name__} must define interval()")

    @property
    def needs_units(self) -> bool:
        """Whether :meth:`next_state` reads single rows, and not only a batch's ``statistics``."""
        return type(self).next_state is not Estimator.next_state

    def _prepared(self, setup: Setup) -> Self:
        """For use within one trace: the setup is no field, so it does not survive flattening."""
        return unchecked(self, _setup=setup)

    def _details(self, fit: Fit, state: PyTree, contrasts: Array) -> PyTree:
        """What a built-in estimator's p-values follow from."""
        return None

    def _is_reading(self, state: PyTree) -> Array | None:
        """For a state that only the first batches change: whether more can. Otherwise None."""
        return None

    def _weight_so_far(self, state: PyTree, contrasts: Array) -> Array | None:
        """The weight (m,) that the batches have had in all; None if every unit counts alike."""
        return None


def differences(arms: int, terms: int) -> np.ndarray:
    """The default contrasts (m, K, d): each arm's coefficients less the first arm's."""
    return np.kron(np.eye(arms)[1:] - np.eye(arms)[:1], np.eye(terms)).reshape(-1, arms, terms)


def name_of(estimator: Estimator) -> str:
    """Its ``name`` if it has one, or else its class's in lower case."""
    name = getattr(estimator, "name", None)
    return name if isinstance(name, str) else type(estimator).__name__.lower()


def named(estimator: "str | Estimator", what: str = "method") -> Estimator:
    """An estimator, or the built-in one of that name."""
    if isinstance(estimator, Estimator):
        return estimator
    if isinstance(estimator, type) and issubclass(estimator, Estimator):
        raise InputError(f"infer takes an estimator, not its class: write {estimator.__name__}()")
    if isinstance(estimator, list | tuple):
        raise InputError("only sweep takes a list of estimators: give one at a time here")
    check_choice(what, estimator, sorted(BUILT_IN))
    return BUILT_IN[estimator]()


def as_estimator(estimator: "str | Estimator") -> Estimator:
    """As :func:`named`, for use inside a run."""
    if not isinstance(estimator, Estimator) and getattr(estimator, "name", estimator) == "default":
        estimator = "replay"
    if isinstance(chosen := named(estimator, "estimator"), BUILT_IN["replay"]):
        raise InputError("replay, and so the default, reruns each log: use calibrate, or infer")
    return chosen


def traits_of(estimator: Estimator) -> type[Estimator]:
    """The class whose claims hold for ``estimator``. A user's interval voids a parent's."""
    return type(estimator) if is_built_in(estimator.interval) else Estimator


def checked_intervals(
    estimator: Estimator, fit: Fit, state: PyTree, contrasts: Array, level: float
) -> Intervals:
    """The estimator's intervals, once they are seen to have the right form."""
    returned = estimator.interval(fit, state, contrasts, level)
    parts = returned if isinstance(returned, tuple | list) else [returned]
    shapes, wanted = [jnp.shape(part) for part in parts], contrasts.shape[:1]
    if shapes != [wanted] * 3:
        ends = f"the estimate, the lower end and the upper end, each of shape {wanted}"
        raise InputError(f"{type(estimator).__name__}.interval must return {ends}, got {shapes}")
    return Intervals(*(jnp.asarray(part, float) for part in parts))
