"""Many runs by ``vmap``, a laneful at a time. It takes any program, on any device."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import jaxpr_as_fun

from jaxstop.backend.program import Program
from jaxstop.base.component import PyTree

_IDLE_SHARE = 8
"""Lanes are refilled once one in this many is idle. Sooner, copying costs more than it saves."""


def by_xla(program: Program, inputs: list[Array], count: Array, lanes: int) -> PyTree:
    """The results of the first ``count`` rows of ``inputs``."""
    if program.length is not None or lanes >= len(inputs[0]):
        results = _by_lanefuls(program.scanned, program.finish, inputs, count, lanes)
    else:
        start, finish = jaxpr_as_fun(program.start), jaxpr_as_fun(program.finish)
        pool = _by_lanefuls(start, program.start, inputs, count, lanes)
        pool = _advanced(program, inputs, pool, count, lanes)
        results = _by_lanefuls(finish, program.finish, inputs + pool, count, lanes)
    return program.structure.unflatten(results)


def _by_lanefuls(
    function: Callable[..., list[Array]], like: PyTree, rows: list[Array], count: Array, lanes: int
) -> list[Array]:
    """``function``, whose results are ``like`` those of that jaxpr, on the first ``count`` rows."""
    if lanes >= (size := len(rows[0])):
        return list(jax.vmap(function)(*rows))

    def fill(turn: Array, results: list[Array]) -> list[Array]:
        def put(whole: Array, part: Array) -> Array:
            return jax.lax.dynamic_update_slice_in_dim(whole, part, turn * lanes, 0)

        laneful = (jax.lax.dynamic_slice_in_dim(part, turn * lanes, lanes) for part in rows)
        return list(map(put, results, jax.vmap(function)(*laneful)))

    blank = [jnp.zeros((size, *form.shape), form.dtype) for form in like.out_avals]
    return list(jax.lax.fori_loop(jnp.int32(0), (count + lanes - 1) // lanes, fill, blank))


def _advanced(
    program: Program, inputs: list[Array], pool: list[Array], count: Array, lanes: int
) -> list[Array]:
    """The ``pool`` of runs once all have ended. The lane of one that ends goes to the next."""

    def advance(own: list[Array], run: list[Array]) -> list[Array]:
        later = jaxpr_as_fun(program.advance)(*own, *run[1:])
        return [jnp.where(run[0], new, old) for new, old in zip(later, run, strict=True)]

    def stretch(carry: tuple[list[Array], Array, Array]) -> tuple[list[Array], Array, Array]:
        pool, places, started = carry
        own, runs = jax.tree.map(lambda part: part.at[places].get(mode="clip"), (inputs, pool))
        fewest = jnp.where(started < count, lanes - max(lanes // _IDLE_SHARE, 1), 0)
        goes_on, *runs = jax.lax.while_loop(
            lambda runs: runs[0].sum() > fewest,
            lambda runs: jax.vmap(advance)(own, runs),
            [places < count, *runs],
        )
        pool = jax.tree.map(lambda whole, part: whole.at[places].set(part, mode="drop"), pool, runs)
        waiting = started + jnp.cumsum(~goes_on, dtype=jnp.int32)
        return pool, jnp.where(goes_on, places, waiting - 1), waiting[-1]

    start = (pool, jnp.arange(lanes, dtype=jnp.int32), jnp.int32(lanes))
    return jax.lax.while_loop(lambda carry: (carry[1] < count).any(), stretch, start)[0]
