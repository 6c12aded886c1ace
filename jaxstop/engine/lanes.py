"""Running many runs side by side, with no lane left to wait for the slowest run."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import bitcast_convert_type
from jaxtyping import Integer

from jaxstop.base.component import Component, PyTree, static
from jaxstop.engine.recording import Run

_IDLE_SHARE = 8
"""Lanes are refilled once one in this many is idle. Sooner, copying costs more than it saves."""


class Pool(Component):
    """A pytree for each run, as one table of 32-bit words, which is quick to compile and copy."""

    table: Integer[Array, "runs words"]
    structure: Any = static()
    forms: tuple[tuple[np.dtype, tuple[int, ...]], ...] = static()  # each leaf's dtype and shape

    @classmethod
    def of(cls, runs: PyTree) -> "Pool":
        leaves, structure = jax.tree.flatten(runs)
        wide = (leaf.astype(_at_least_a_word(leaf.dtype)) for leaf in leaves)
        words = [bitcast_convert_type(leaf, jnp.uint32).reshape(len(leaf), -1) for leaf in wide]
        forms = tuple((leaf.dtype, leaf.shape[1:]) for leaf in leaves)
        return cls(jnp.concatenate(words, 1), structure, forms)

    def runs(self) -> PyTree:
        leaves, start = [], 0
        for dtype, shape in self.forms:
            wide = _at_least_a_word(dtype)
            shape += (2,) * (wide.itemsize == 8)
            words = self.table[:, start : start + math.prod(shape)].reshape(len(self.table), *shape)
            leaves.append(bitcast_convert_type(words, wide).astype(dtype))
            start += math.prod(shape)
        return jax.tree.unflatten(self.structure, leaves)

    def put(self, places: Array, runs: PyTree) -> "Pool":
        table = self.table.at[places].set(Pool.of(runs).table, mode="drop", unique_indices=True)
        return Pool(table, self.structure, self.forms)


def _at_least_a_word(dtype: np.dtype) -> np.dtype:
    if dtype.itemsize >= 4:
        return dtype
    return np.dtype(np.float32 if jnp.issubdtype(dtype, jnp.floating) else np.int32)


def run_to_end(advance: Callable[[PyTree, Run], Run], pool: Pool, count: Array, lanes: int) -> Pool:
    """Advance the first ``count`` runs of ``pool`` until each has ended, ``lanes`` at a time.

    Between stretches of batches, the lane of a run that has ended goes to the next that waits.
    The pool holds each run behind its inputs, and ``advance`` takes one such pair.
    """

    def stretch(carry: tuple[Pool, Array, Array]) -> tuple[Pool, Array, Array]:
        pool, places, started = carry
        inputs, runs = jax.tree.map(lambda table: table.at[places].get(mode="clip"), pool).runs()
        least = jnp.where(started < count, lanes - max(lanes // _IDLE_SHARE, 1), 0)
        runs = jax.lax.while_loop(
            lambda runs: runs.state.running.sum() > least,
            lambda runs: jax.vmap(advance)(inputs, runs),
            runs._replace(state=runs.state._replace(running=places < count)),
        )
        idle = ~runs.state.running
        waiting = started + jnp.cumsum(idle, dtype=jnp.int32)
        return pool.put(places, (inputs, runs)), jnp.where(idle, waiting - 1, places), waiting[-1]

    start = (pool, jnp.arange(lanes, dtype=jnp.int32), jnp.int32(lanes))
    ended: Pool = jax.lax.while_loop(lambda carry: (carry[1] < count).any(), stretch, start)[0]
    return ended


def by_lanefuls(
    function: Callable[[PyTree], PyTree], rows: PyTree, count: Array, lanes: int
) -> PyTree:
    """``function`` on ``lanes`` of the ``rows`` at a time, until the first ``count`` are done."""
    length = len(jax.tree.leaves(rows)[0])

    @jax.jit(inline=True)  # So that finding its shapes and running it share one trace.
    def laneful(start: Array) -> PyTree:
        return function(
            jax.tree.map(lambda part: jax.lax.dynamic_slice_in_dim(part, start, lanes), rows)
        )

    def fill(index: Array, results: PyTree) -> PyTree:
        def put(whole: Array, part: Array) -> Array:
            return jax.lax.dynamic_update_slice_in_dim(whole, part, index * lanes, 0)

        return jax.tree.map(put, results, laneful(index * lanes))

    shapes = laneful.eval_shape(jnp.int32(0))
    blank = jax.tree.map(lambda part: jnp.zeros((length, *part.shape[1:]), part.dtype), shapes)
    return jax.lax.fori_loop(jnp.int32(0), (count + lanes - 1) // lanes, fill, blank)
