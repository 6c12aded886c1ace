"""Running many runs side by side, with no lane left to wait for the slowest run."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxstop.engine.recording import Run

_IDLE_SHARE = 8
"""Lanes are refilled once one in this many is idle. Sooner, copying costs more than it saves."""


def _taken(tree: Any, places: Array) -> Any:
    return jax.tree.map(lambda part: part.at[places].get(mode="clip"), tree)


def run_to_end(
    advance: Callable[[Any, Run], Run], inputs: Any, pool: Run, count: Array, lanes: int
) -> Run:
    """Advance the first ``count`` runs of ``pool`` until each has ended, ``lanes`` at a time.

    Between stretches of batches, the lane of a run that has ended goes to the next that waits.
    ``advance`` takes one run, after its row of ``inputs``.
    """

    def stretch(carry: tuple[Run, Array, Array]) -> tuple[Run, Array, Array]:
        pool, places, started = carry
        own_inputs, runs = _taken((inputs, pool), places)
        runs = runs._replace(state=runs.state._replace(running=places < count))
        least = jnp.where(started < count, lanes - max(lanes // _IDLE_SHARE, 1), 0)
        later = jax.lax.while_loop(
            lambda runs: runs.state.running.sum() > least,
            lambda runs: jax.vmap(advance)(own_inputs, runs),
            runs,
        )

        def put_back(whole: Array, before: Array, after: Array) -> Array:
            if after is before:
                return whole
            return whole.at[places].set(after, mode="drop", unique_indices=True)

        idle = ~later.state.running
        waiting = started + jnp.cumsum(idle, dtype=jnp.int32)
        pool = jax.tree.map(put_back, pool, runs, later)
        return pool, jnp.where(idle, waiting - 1, places), waiting[-1]

    start = (pool, jnp.arange(lanes, dtype=jnp.int32), jnp.int32(lanes))
    ended: Run = jax.lax.while_loop(lambda carry: (carry[1] < count).any(), stretch, start)[0]
    return ended


def map_first(function: Callable[..., Any], rows: Any, count: Array, lanes: int) -> Any:
    """``vmap(function)(*rows)``, but only for as many lanefuls as hold the first ``count`` rows."""
    length = len(jax.tree.leaves(rows)[0])

    @jax.jit(inline=True)  # So that finding its shapes and running it share one trace.
    def laneful(start: Array) -> Any:
        part = jax.tree.map(lambda whole: jax.lax.dynamic_slice_in_dim(whole, start, lanes), rows)
        return jax.vmap(function)(*part)

    def fill(index: Array, results: Any) -> Any:
        def put(whole: Array, part: Array) -> Array:
            return jax.lax.dynamic_update_slice_in_dim(whole, part, index * lanes, 0)

        return jax.tree.map(put, results, laneful(index * lanes))

    shapes = laneful.eval_shape(jnp.int32(0))
    blank = jax.tree.map(lambda part: jnp.zeros((length, *part.shape[1:]), part.dtype), shapes)
    return jax.lax.fori_loop(jnp.int32(0), (count + lanes - 1) // lanes, fill, blank)
