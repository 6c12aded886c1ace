"""A log through an estimator's own code: a scan over its batches, in double precision."""

import itertools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from jaxstop.backend.chunks import compiled
from jaxstop.base.carried import first_state, next_state, unpacked
from jaxstop.base.component import PyTree, as_arrays
from jaxstop.core.estimator import Estimator, Intervals, Observed, Setup, checked_intervals
from jaxstop.core.step import own_code
from jaxstop.core.step.precision import precision
from jaxstop.inference.following.logged import padded_length
from jaxstop.logs.log import Log
from jaxstop.maths.linalg import einsum
from jaxstop.maths.statistics import Fit, Statistics

_ROWS_A_CALL = 2**13
_FREE_PADDING = 2**20
"""So many padded rows take less time than compiling for one more width does."""

Advance = Callable[[PyTree, PyTree, Observed], tuple[PyTree, PyTree]]
"""From constants, a state and a batch: the next state, and a pytree of what to keep."""


def in_double(function: Callable[..., Any], *arguments: PyTree) -> PyTree:
    """``function`` compiled in float64, with NumPy arrays for results."""
    with precision():
        return jax.device_get(compiled(function)(*as_arrays(arguments)))


def _watched(kernel: Callable[..., Any], fixed: Hashable, *arguments: PyTree) -> PyTree:
    """The compiled kernel's result. A user's code is traced again, as its globals may change."""
    own_code.watch(kernel, fixed, arguments=arguments)
    return compiled(kernel, fixed)(*arguments)


def fit_of(log: Log) -> Fit:
    sums, ready = log.totals, np.ones(len(log.arm_names), bool)
    varied = (sums.squares > 0) | log.pooling_arms
    parts = (log.coefficients, sums.gram, log.inverse_grams, sums.counts, sums.squares)
    return Fit._make([*parts, ready, varied])


class _Block(NamedTuple):
    """Consecutive batches, padded to one width. Every array is (batches, width, ...)."""

    contexts: Any
    arms: Any
    counts: Any
    rewards: Any
    propensities: Any


def _widths(lengths: np.ndarray) -> np.ndarray:
    """Each batch's padded width. There are few, and logs share them, since each is compiled."""
    longest = int(lengths.max())
    step = padded_length(longest, 1) // 8 if longest > _FREE_PADDING // 8 else None
    widest = padded_length(longest, 1) if step is None else -(-longest // step) * step
    least = next((w for w in (1024, 128, 16) if w * len(lengths) <= _FREE_PADDING), 1)
    if widest * len(lengths) <= max(4 * lengths.sum(), _FREE_PADDING):
        return np.full(len(lengths), max(widest, least))
    ladder = 16 * 8 ** np.arange(10)
    return np.minimum(ladder[np.searchsorted(ladder, lengths)], widest)


def _stretches(lengths: np.ndarray) -> Iterator[tuple[int, int, tuple[int, int]]]:
    """The first batch of each block, the batch after its last, and its padded shape."""
    widths = _widths(lengths)
    changes = [0, *(np.flatnonzero(np.diff(widths)) + 1).tolist(), len(widths)]
    for start, stop in itertools.pairwise(changes):
        width = int(widths[start])
        room = max(_ROWS_A_CALL // width, 1)
        for first in range(start, stop, room):
            yield first, min(first + room, stop), (room, width)


def _observed(block: _Block, origin: Array, number: Array) -> Observed:
    contexts, arms = block.contexts, len(origin)
    assigned = (block.arms[:, None] == jnp.arange(arms)[None]) * block.counts[:, None]
    residuals = block.rewards - (contexts * origin[block.arms]).sum(1)

    def of_arm(counts: Array) -> Statistics:
        weighted = contexts * counts[:, None]
        return Statistics(
            counts.sum(),
            einsum("ni,nj->ij", weighted, contexts),
            einsum("ni,n->i", weighted, residuals),
            (counts * residuals**2).sum(),
            jnp.where(counts > 0, block.rewards, jnp.inf).min(),
            jnp.where(counts > 0, block.rewards, -jnp.inf).max(),
        )

    unknown = jnp.full_like(assigned, jnp.nan)
    return Observed(
        contexts,
        assigned,
        assigned * block.rewards[:, None],
        unknown if block.propensities is None else block.propensities,
        number,
        jnp.zeros_like(assigned),
        jax.lax.map(of_arm, assigned.T),
        origin,
    )


def _scan_block(
    advance: Advance, constants: PyTree, state: PyTree, origin: Array, block: _Block, span: Array
) -> tuple[PyTree, PyTree]:
    @jax.jit(inline=True)  # So that finding its shapes and running it share one trace.
    def at(place: Array, state: PyTree) -> tuple[PyTree, PyTree]:
        batch = jax.tree.map(lambda part: part[place], block)
        return advance(constants, state, _observed(batch, origin, span[0] + place + 1))

    def step(place: Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        state, entry = at(place, carry[0])
        return state, jax.tree.map(lambda kept, new: kept.at[place].set(new), carry[1], entry)

    shapes = at.eval_shape(jnp.int32(0), state)[1]
    blank = jax.tree.map(lambda one: jnp.zeros((len(block.arms), *one.shape), one.dtype), shapes)
    scanned: tuple[PyTree, PyTree] = jax.lax.fori_loop(
        jnp.int32(0), span[1] - span[0], step, (state, blank)
    )
    return scanned


class Scanned(NamedTuple):
    """One block of a log: what was kept of its padded batches, and the state after them."""

    batches: slice
    rows: slice
    present: Bool[np.ndarray, "padded_batches width"]  # the places that hold those rows
    kept: PyTree
    state: PyTree


def scan_log(
    advance: Advance,
    constants: PyTree,
    state: PyTree,
    log: Log,
    origin: np.ndarray,
    propensities: np.ndarray | None = None,
) -> Iterator[Scanned]:
    """Carry ``state`` through the batches of ``log``, a block at a time."""
    lengths = log.batch_lengths
    edges = np.append(0, lengths.cumsum())
    columns = _Block(log.contexts, log.arms, log.weights, log.rewards, propensities)
    with precision():
        constants = jax.device_put(as_arrays(constants))
    watched = set()
    for first, after, shape in _stretches(lengths):
        rows, present = slice(edges[first], edges[after]), np.zeros(shape, bool)
        present[: after - first] = np.arange(shape[1]) < lengths[first:after, None]

        def padded(column: np.ndarray, rows: slice = rows, at: np.ndarray = present) -> np.ndarray:
            # Padding has no units. Its propensities are 1, so that dividing by them is safe.
            kind, fill = np.int32 if column is log.arms else float, column is propensities
            whole = np.full((*at.shape, *column.shape[1:]), fill, kind)
            whole[at] = column[rows]
            return whole

        with precision():
            block, span = jax.tree.map(padded, columns), np.array([first, after], np.int32)
            inputs = (constants, state, origin, block, span)
            if shape not in watched:
                own_code.watch(_scan_block, advance, arguments=inputs)
                watched.add(shape)
            state, kept = compiled(_scan_block, advance)(*inputs)
        yield Scanned(slice(first, after), rows, present, jax.device_get(kept), state)


def _start(shape: tuple[int, int], estimator: Estimator, setup: Setup) -> PyTree:
    return first_state(estimator._prepared(setup), *shape)


def _next_state(
    constants: tuple[Estimator, Setup], state: PyTree, outcomes: Observed
) -> tuple[PyTree, None]:
    estimator = constants[0]._prepared(constants[1])
    return next_state(estimator, state, outcomes), None


def final_state(
    estimator: Estimator, setup: Setup, log: Log, propensities: np.ndarray | None = None
) -> PyTree:
    """The estimator's state after the last batch of ``log``."""
    with precision():
        state = _watched(_start, log.shape, *as_arrays((estimator, setup)))
    if state is not None:
        constants, origin = (estimator, setup), log.coefficients
        for block in scan_log(_next_state, constants, state, log, origin, propensities):
            state = block.state
    return state


def _conclusions(
    level: float, estimator: Estimator, setup: Setup, fit: Fit, state: PyTree, contrasts: Array
) -> tuple[Intervals, PyTree]:
    """The level stays a plain number, so that a user's estimator can hand it to SciPy."""
    estimator = estimator._prepared(setup)
    intervals = checked_intervals(estimator, fit, unpacked(state), contrasts, level)
    return intervals, estimator._details(fit, state, contrasts)


def estimate_log(
    estimator: Estimator,
    log: Log,
    contrasts: np.ndarray,
    level: float,
    setup: Setup | None = None,
    propensities: np.ndarray | None = None,
) -> tuple[Intervals, PyTree]:
    """The estimator's intervals for ``log``, and the details from which its tests follow."""
    setup = setup or Setup(pooled_rows=False)
    state = final_state(estimator, setup, log, propensities)
    with precision():
        inputs = as_arrays((estimator, setup, fit_of(log), state, contrasts))
        concluded = _watched(_conclusions, level, *inputs)
    intervals, details = jax.device_get(concluded)
    return intervals, details
