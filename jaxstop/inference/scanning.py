"""A log through an estimator's own code: a scan over its batches, in double precision."""

import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.backend.chunks import compiled
from jaxstop.base.carried import first_state, next_state, unpacked
from jaxstop.base.component import PyTree, as_arrays
from jaxstop.core.estimator import Estimator, Intervals, Observed, Setup, checked_intervals
from jaxstop.core.step import own_code
from jaxstop.core.step.precision import precision
from jaxstop.inference.following.logged import padded_length
from jaxstop.logs.log import Log
from jaxstop.maths.statistics import Fit, summarise

_ROWS_A_CALL = 2**13
_FREE_PADDING = 2**20
"""So many padded rows take less time than compiling for one more width does."""

Advance = Callable[[PyTree, PyTree, Observed], tuple[PyTree, PyTree]]
"""From constants, a state and a batch: the next state, and arrays to keep by row and by batch."""


def in_double(function: Callable[..., Any], *arguments: PyTree) -> PyTree:
    """``function`` compiled in float64, with NumPy arrays for results."""
    with precision():
        return jax.device_get(compiled(function)(*as_arrays(arguments)))


def _watched(kernel: Callable[..., Any], fixed: Hashable, *arguments: PyTree) -> PyTree:
    """The compiled kernel's result. A user's code is traced again, as its globals may change."""
    with precision():
        own_code.watch(kernel, fixed, arguments=arguments)
        return compiled(kernel, fixed)(*as_arrays(arguments))


def fit_of(log: Log) -> Fit:
    sums, ready = log.totals, np.ones(len(log.arm_names), bool)
    varied = (sums.squares > 0) | log.pooling_arms
    parts = (log.coefficients, sums.gram, log.inverse_grams, sums.counts, sums.squares)
    return Fit._make([*parts, ready, varied])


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


def _observed(table: Array, origin: Array, number: Array) -> Observed:
    """From a batch's contexts, arms, counts, rewards and any propensities, as (columns, width)."""
    (arms, terms), propensities = origin.shape, table[origin.shape[1] + 3 :].T
    columns, (arm, counts, rewards) = table[:terms], table[terms : terms + 3]
    assigned = jnp.where(arm[:, None] == jnp.arange(arms, dtype=float)[None], counts[:, None], 0)
    residuals = rewards - (columns * origin.T[:, arm.astype(int)]).sum(0)
    by_arm = jax.lax.map(lambda own: summarise(columns, own[None], residuals, rewards), assigned.T)
    stated, nothing = propensities if propensities.size else assigned * jnp.nan, 0 * assigned
    sums = assigned * rewards[:, None], stated, number, nothing
    return Observed(columns.T, assigned, *sums, jax.tree.map(lambda x: x[:, 0], by_arm), origin)


def _scan_block(
    advance: Advance, constants: PyTree, state: PyTree, origin: Array, table: Array, span: Array
) -> Any:
    @jax.jit(inline=True)  # So that finding its shapes and running it share one trace.
    def at(place: Array, state: PyTree) -> tuple[PyTree, PyTree]:
        return advance(constants, state, _observed(table[:, place], origin, span[0] + place + 1))

    def step(place: Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        state, entry = at(place, carry[0])
        return state, jax.tree.map(lambda kept, new: kept.at[place].set(new), carry[1], entry)

    shapes = at.eval_shape(jnp.int32(0), state)[1]
    blank = jax.tree.map(lambda one: jnp.zeros((table.shape[1], *one.shape), one.dtype), shapes)
    return jax.lax.fori_loop(jnp.int32(0), span[1] - span[0], step, (state, blank))


def scan_log(
    advance: Advance,
    start: tuple[PyTree, PyTree, np.ndarray],
    log: Log,
    propensities: np.ndarray | None,
    by_row: Sequence[np.ndarray] = (),
    by_batch: Sequence[np.ndarray] = (),
) -> PyTree:
    """The state after the batches of ``log``, which are padded and taken a block at a time.

    Args:
        start: the constants, the first state, and the origin of the batches' sums.
        by_row: filled with what ``advance`` keeps. These have the rows last.
        by_batch: likewise, with the batches first.
    """
    (constants, state, origin), lengths, watched = start, log.batch_lengths, set()
    edges, stated = np.append(0, lengths.cumsum()), () if propensities is None else propensities.T
    columns = [*log.contexts.T, log.arms, log.weights, log.rewards, *stated]
    with precision():
        constants = jax.device_put(as_arrays(constants))
    for first, after, (room, width) in _stretches(lengths):
        rows, table = slice(edges[first], edges[after]), np.zeros((len(columns), room * width))
        at: Any = slice(lengths[first])  # For one long batch, a slice is much the quicker.
        if after - first > 1:
            at = np.flatnonzero(np.arange(width) < lengths[first:after, None])
        # Padding has no units. Its propensities are 1, so that dividing by them is safe.
        table[log.shape[1] + 3 :] = 1
        for padded, column in zip(table, columns, strict=True):
            padded[at] = column[rows]
        block = origin, table.reshape(-1, room, width), np.array([first, after], np.int32)
        with precision():
            if width not in watched:
                own_code.watch(_scan_block, advance, arguments=(constants, state, *block))
                watched.add(width)
            state, kept = compiled(_scan_block, advance)(constants, state, *block)
        for whole, part in zip(by_row, jax.device_get(kept[0]), strict=True):
            whole[..., rows] = np.moveaxis(part, 0, -2).reshape(*whole.shape[:-1], -1)[..., at]
        for whole, part in zip(by_batch, jax.device_get(kept[1]), strict=True):
            whole[first:after] = part[: after - first]
    return state


def _start(shape: tuple[int, int], estimator: Estimator, setup: Setup) -> PyTree:
    return first_state(estimator._prepared(setup), *shape)


def _next_state(constants: tuple[Estimator, Setup], state: PyTree, outcomes: Observed) -> Any:
    return next_state(constants[0]._prepared(constants[1]), state, outcomes), ((), ())


def final_state(
    estimator: Estimator, setup: Setup, log: Log, propensities: np.ndarray | None = None
) -> PyTree:
    """The estimator's state after the last batch of ``log``."""
    state = _watched(_start, log.shape, estimator, setup)
    start = (estimator, setup), state, log.coefficients
    return None if state is None else scan_log(_next_state, start, log, propensities)


def _conclusions(
    level: float, estimator: Estimator, setup: Setup, fit: Fit, state: PyTree, contrasts: Array
) -> tuple[Intervals, PyTree]:
    """The level stays a plain number, so that a user's estimator can hand it to SciPy."""
    estimator = estimator._prepared(setup)
    intervals = checked_intervals(estimator, fit, unpacked(state), contrasts, level)
    return intervals, estimator._details(fit, state, contrasts)


def estimate_log(
    estimator: Estimator, setup: Setup, question: Any, propensities: np.ndarray | None = None
) -> Any:
    """The estimator's intervals for a question, and the details from which its tests follow."""
    state = final_state(estimator, setup, question.log, propensities)
    inputs = estimator, setup, fit_of(question.log), state, question.weights
    return jax.device_get(_watched(_conclusions, question.level, *inputs))
