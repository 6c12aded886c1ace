"""An estimator inside the scan: what ``run``, ``calibrate`` and ``sweep`` keep for inference."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxstop.backend.recording import Ended, Tally
from jaxstop.base.carried import first_state, next_state, unpacked
from jaxstop.base.checks import InputError, check_number, check_numbers
from jaxstop.base.component import Numeric, PyTree, is_built_in, static, unchecked
from jaxstop.core.design import Design
from jaxstop.core.estimator import (
    Estimator,
    Observed,
    Setup,
    as_estimator,
    checked_intervals,
    differences,
    name_of,
)
from jaxstop.core.problems.noise import BernoulliNoise
from jaxstop.core.problems.own_world import OwnWorld, linear_summary
from jaxstop.core.problems.world import World
from jaxstop.core.step.limit import refuse_in_limit
from jaxstop.core.step.sampling import counts_units
from jaxstop.core.step.state import State
from jaxstop.core.step.step import Info, init, step
from jaxstop.maths import meshes
from jaxstop.maths.statistics import Fit, Statistics, fit_statistics

_LEAST_CONTEXTS = 256
"""On which a batch's true means are summarised, in a world with state."""


class Estimates(NamedTuple):
    """One run's intervals, an entry a contrast. All but the truth are NaN if an arm has no fit."""

    estimate: Numeric
    lower: Numeric
    upper: Numeric
    truth: Numeric

    @property
    def invalid(self) -> Any:
        """NaN or crossed ends. An interval that is the whole line needs no estimate."""
        whole_line = (self.lower == -np.inf) & (self.upper == np.inf)
        return ~(self.lower <= self.upper) | ((self.estimate != self.estimate) & ~whole_line)

    @property
    def covers(self) -> Any:
        return (self.lower <= self.truth) & (self.truth <= self.upper) & ~self.invalid

    @property
    def width(self) -> Any:
        return self.upper - self.lower


class Memory(NamedTuple):
    totals: Statistics  # of all rewards as observed, whatever the design's model and delay
    state: PyTree  # the estimator's
    weights: Float[Array, "batches m"] | None  # each batch's part in the truth, where that moves
    moments: PyTree = None  # in a world with state: the weight so far, and the truth's moments


def is_binary_world(world: World) -> bool | None:
    """Whether all rewards are 0 or 1; None if only the data can tell."""
    if world.is_continuous:
        return False
    return True if isinstance(getattr(world, "noise", None), BernoulliNoise) else None


def true_beta(world: World, state: State) -> Array:
    """The run's β. One that all runs share is known to, so what follows from it is found once."""
    is_shared = getattr(world, "prior", None) is None
    return jnp.asarray(world.reference_beta, float) if is_shared else state.beta


def for_estimators(design: Design, estimators: Sequence[Estimator]) -> Design:
    """``design``, drawn unit by unit unless all ``estimators`` can take a row of many units."""
    can_pool = all(own.by_context or is_built_in(own.next_state) for own in estimators)
    return design if can_pool else unchecked(design, _may_count=False)


def observed(info: Info) -> Observed:
    return Observed(*(getattr(info, name) for name in Observed._fields))


def _from_first_batches(design: Design, estimator: Estimator, key: Array) -> PyTree:
    """The state of an estimator that reads only a run's first batches, or else None.

    Drawing those again is cheaper than doing its work, masked, in every batch.
    """
    start = first_state(estimator, *design.world.shape)
    if start is None:
        return None

    def read(both: tuple[State, PyTree]) -> tuple[State, PyTree]:
        state, info = step(design, both[0])
        return state, next_state(estimator, both[1], observed(info))

    def goes_on(both: tuple[State, PyTree]) -> Array:
        return both[0].running & jnp.asarray(estimator._is_reading(both[1]))

    return meshes.while_loop(goes_on, read, (init(design, key), start))[1]


def truth_moves(world: World) -> bool:
    """Whether the best linear summary may depend on the batch's number."""
    return any(getattr(world, name, None) is not None for name in ("drift", "mean"))


class Estimating(Tally):
    """A run's :class:`Estimates`.

    Where the world drifts or curves, the truth is its best linear summary over the run's batches,
    weighted as the estimator weighs them.

    Args:
        estimator: an estimator, or the name of a built-in one.
        contrasts: (m, K, d). By default, each arm's coefficients less the first arm's.
        matches_log: see :class:`Setup`. Summaries over many runs do not need it.
    """

    estimator: Any
    contrasts: Any = static(default=None)
    level: float = static(default=0.95)
    matches_log: bool = static(default=True)

    def validate(self) -> None:
        object.__setattr__(self, "estimator", as_estimator(self.estimator))
        check_number("level", self.level, above=0, below=1)
        if self.contrasts is not None:
            check_numbers("contrasts", self.contrasts)
            array = np.asarray(self.contrasts, float)
            if array.ndim != 3 or not len(array) or not array.any((1, 2)).all():
                raise InputError(f"contrasts must be (m, K, d), none all 0, got {self.contrasts!r}")
            nested = tuple(tuple(map(tuple, contrast)) for contrast in array.tolist())
            object.__setattr__(self, "contrasts", nested)

    def weights(self, design: Design) -> np.ndarray:
        """The contrasts, as (m, K, d)."""
        shape = design.world.shape
        if self.contrasts is None:
            return differences(*shape)
        if np.shape(self.contrasts)[1:] != shape:
            raise InputError(f"each contrast must be {shape}, got {np.shape(self.contrasts)[1:]}")
        return np.array(self.contrasts)

    @property
    def needs_horizon(self) -> bool:
        return bool(self.estimator._needs_horizon)

    @property
    def finishes_apart(self) -> bool:
        return bool(self.estimator._samples)

    def prepared(self, design: Design, typical_contexts: Numeric | None = None) -> Any:
        # Built without the constructor, which would check every row of a large table.
        setup = unchecked(
            Setup(),
            pooled_rows=counts_units(design),
            binary=is_binary_world(design.world),
            contrasts=self.weights(design),
            typical_contexts=typical_contexts,
            matches_log=self.matches_log,
            design=design,
        )
        if self.needs_horizon:
            setup = unchecked(setup, batches=design.max_batches)
        if self.needs_horizon and not design.large_batch:  # There the sizes may be traced.
            sizes = design.sizes
            setup = unchecked(setup, smallest_batch=int(sizes.min()), horizon=int(sizes.sum()))
        return self.estimator._prepared(setup)

    def start(self, design: Design, state: State) -> Memory:
        if self.estimator.needs_units:
            refuse_in_limit(design, name_of(self.estimator))
        world, totals = design.world, Statistics.empty(*design.world.shape)
        if world.is_continuous:
            totals = totals._replace(lowest=None, highest=None)
        if self.estimator._has_own_target:
            return Memory(totals, self.prepared(design)._start(design, state), None)
        typical = world.typical_contexts() if self.estimator.needs_units else None
        estimator, contrasts = self.prepared(design, typical), self.weights(design)
        carried = first_state(estimator, *world.shape)
        moments = None
        if world.has_state:
            (count, arms, terms), zeros = contrasts.shape, jnp.zeros
            moments = zeros(count), zeros((count, terms, terms)), zeros((count, arms, terms))
        if estimator._is_reading(carried) is not None:
            return Memory(totals, None, None, moments)
        if (
            not truth_moves(world)
            or estimator._weight_so_far(carried, jnp.asarray(contrasts)) is None
        ):
            return Memory(totals, carried, None, moments)
        return Memory(totals, carried, jnp.zeros((design.max_batches, len(contrasts))))

    def after(self, design: Design, memory: Memory, state: State, info: Info) -> Memory:
        estimator, later = self.prepared(design), memory.state
        if estimator._has_own_target:
            later = estimator._after(design, later, state, info, self.level)
        elif later is not None:
            later = next_state(estimator, memory.state, observed(info))
        weights = memory.weights
        if weights is not None:
            so_far = estimator._weight_so_far(later, jnp.asarray(self.weights(design)))
            weights = weights.at[info.batch - 1].set(so_far)
        moments = memory.moments and self._with_truth(design, memory.moments, later, state)
        return Memory(memory.totals.pooled_with(info.statistics), later, weights, moments)

    def _with_truth(self, design: Design, moments: PyTree, carried: PyTree, state: State) -> PyTree:
        """A state's past cannot be found again at the end, so its truth is summed on the way."""
        world, (before, grams, crosses) = design.world, moments
        assert isinstance(world, OwnWorld)
        units, contrasts = design.units_by(state.batches), jnp.asarray(self.weights(design))
        weighted = self.prepared(design)._weight_so_far(carried, contrasts)
        # The units decide only if the estimator gives no batch any weight.
        so_far = units + 0 * before if weighted is None else weighted + 1e-6 * units
        count = max(_LEAST_CONTEXTS, 4 * design.largest_batch)
        gram, cross = world.moments(world.regret_contexts(state.draws, count).T)
        weight = (so_far - before)[:, None, None]
        return so_far, grams + weight * gram[None], crosses + weight * cross[None]

    def fit(self, memory: Memory, state: State) -> Fit:
        """Plain least squares on all the run's rewards."""
        return fit_statistics(memory.totals, state.origin)

    def truth(self, design: Design, state: State, memory: Memory) -> Array:
        """Each contrast of the best linear summary."""
        world, contrasts, so_far = design.world, jnp.asarray(self.weights(design)), memory.weights
        if memory.moments is not None:
            return (contrasts * jax.vmap(linear_summary)(*memory.moments[1:])).sum((1, 2))

        def at(batch: Array) -> Array:
            return (contrasts * world.projection(true_beta(world, state), batch)[None]).sum((1, 2))

        if not truth_moves(world):
            return at(jnp.int32(1))

        def add(batch: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            weight = jnp.asarray(design.size_of(batch), float)
            if so_far is not None:
                added = so_far[batch - 1] - jnp.where(batch > 1, so_far[batch - 2], 0)
                weight = jnp.where(so_far[state.batches - 1] > 0, added, weight)
            weight = jnp.where(batch <= state.batches, weight, 0)
            return sums[0] + weight * at(batch), sums[1] + weight

        zero, after = jnp.zeros(len(contrasts)), jnp.int32(design.max_batches + 1)
        total, weight = meshes.fori_loop(jnp.int32(1), after, add, (zero, zero))
        return jnp.asarray(total / weight)

    def estimates(self, design: Design, memory: Memory, state: State) -> Estimates:
        fit, contrasts = self.fit(memory, state), jnp.asarray(self.weights(design))
        estimator, carried = self.prepared(design), unpacked(memory.state)
        if estimator._has_own_target:
            *ends, truth = estimator._estimates(design, carried, state, self.level)
        else:
            if carried is None:
                carried = _from_first_batches(design, estimator, state.key)
            ends = list(checked_intervals(estimator, fit, carried, contrasts, self.level))
            truth = self.truth(design, state, memory)
        fitted = fit.ready.all() & (state.fault == 0)
        estimate, lower, upper = (jnp.where(fitted, part, jnp.nan) for part in ends)
        return Estimates(estimate, lower, upper, truth)


def estimates_of(ended: Ended) -> dict[str, Estimates]:
    """The intervals of each estimator that the run has tallied, by its name."""
    return {
        name: tally.estimates(ended.design, ended.sums[name], ended.state)
        for name, tally in ended.save.tallies.items()
        if isinstance(tally, Estimating)
    }
