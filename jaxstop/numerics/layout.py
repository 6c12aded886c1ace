"""Ways to arrange arrays and work so that they vectorise. None of them changes a value."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxstop.base.component import PyTree
from jaxstop.numerics.platform import by_platform, target

UNROLL_LIMIT = 8
"""Axes up to this length are written out, since a loop over a short axis is not vectorised."""

TERMS_LIMIT = 16
"""Up to this many terms, linear algebra is written out too. More take too long to compile."""

FEW_UNITS = 16
"""This many units do not fill a CPU's vector registers, so their loops go across the runs."""

einsum = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)
"""GPUs would otherwise multiply float32 with a 10-bit mantissa."""

_RECENT_JAX = jax.__version_info__ >= (0, 12)


def stored(tree: PyTree) -> PyTree:
    """``tree``, kept in memory on a CPU, where each reader would otherwise compute it again."""
    return by_platform(tree, cpu=jax.lax.optimization_barrier, gpu=lambda same: same)


@jax.custom_batching.custom_vmap
def in_any_run(holds: Array) -> Array:
    """Under ``vmap``, one answer for all runs, so that a branch on it really skips work."""
    return holds


@in_any_run.def_vmap
def _in_any_run_rule(size: int, batched: list[bool], holds: Array) -> tuple[Array, bool]:
    return in_any_run(holds.any(0) if batched[0] else holds), False


def computed_once(function: Callable[..., Any], witness: Array, *arguments: PyTree) -> PyTree:
    """``stored(function(*arguments))``, for results that are costly to compute again.

    Under a user's own ``jit``, JAX 0.9 ignores :func:`stored`, but it never moves work out of a
    branch. ``witness`` makes one: a number of at least 0 that is unknown at compile time.
    """
    if _RECENT_JAX or target.value is not None:
        return stored(function(*arguments))

    def behind_branch(*inputs: PyTree) -> PyTree:
        shapes = jax.eval_shape(function, *inputs)
        return jax.lax.cond(
            in_any_run(witness >= 0),
            function,
            lambda *_: jax.tree.map(jnp.zeros_like, shapes),
            *inputs,
        )

    return by_platform(*arguments, cpu=behind_branch, gpu=function)


def runs_last(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """Make ``vmap`` hand ``kernel`` its mapped axis last, where it fills the vector registers.

    ``kernel`` must accept any number of trailing axes on every argument. It then sees all runs at
    once, so it can also skip work that none of them needs.
    """

    @functools.cache
    def for_target(platform: str | None) -> Callable[..., Any]:
        def on_target(*arguments: Array) -> PyTree:
            with target(platform):  # JAX may trace it again long after the first call.
                return kernel(*arguments)

        mapped = jax.custom_batching.custom_vmap(on_target)

        @mapped.def_vmap
        def _rule(size: int, batched: list[bool], *arguments: Array) -> tuple[PyTree, PyTree]:
            moved = [
                jnp.moveaxis(a, 0, -1) if has else jnp.broadcast_to(a[..., None], (*a.shape, size))
                for a, has in zip(arguments, batched, strict=True)
            ]
            results = jax.tree.map(lambda result: jnp.moveaxis(result, -1, 0), mapped(*moved))
            return results, jax.tree.map(lambda _: True, results)

        return mapped

    return lambda *arguments: for_target(target.value)(*arguments)


def runs_side_by_side(kernel: Callable[..., Array]) -> Callable[..., Array]:
    """Make ``vmap`` join the runs' columns, so that ``kernel`` has one long loop and no remainders.

    ``kernel`` takes arrays (rows, columns), returns one, and treats each column by itself.
    """
    mapped = jax.custom_batching.custom_vmap(kernel)

    @mapped.def_vmap
    def _rule(size: int, batched: list[bool], *arguments: Array) -> tuple[Array, bool]:
        joined = [
            jnp.tile(a, (1, size)) if not has else a.swapaxes(0, 1).reshape(a.shape[1], -1)
            for a, has in zip(arguments, batched, strict=True)
        ]
        result = mapped(*joined)
        return result.reshape(len(result), size, -1).swapaxes(0, 1), True

    return mapped


def as_columns(rows: Array, witness: Array) -> Array:
    """``rows.T``, moved in memory. If it were only relabelled, every reader would stride."""
    flat: Array = computed_once(lambda table: table.T.reshape(-1), witness, rows)
    return flat.reshape(rows.shape[::-1])


def copied_for_each_run(shared: Array, of_run: Array) -> Array:
    """``shared``, tied to a finite number ``of_run``, so that ``vmap`` gives each run a copy.

    On a CPU, one small matrix product for all runs goes to a library, which takes longer to wake
    than each run's own matrix-vector product takes.
    """
    copied: Array = by_platform(
        shared,
        jax.lax.stop_gradient(of_run),
        cpu=lambda array, number: array + 0 * number,
        gpu=lambda array, _: array,
    )
    return copied


def is_row(index: Array, like: Array) -> Array:
    """A mask of row ``index`` that broadcasts against ``like``."""
    return (jnp.arange(len(like)) == index).reshape(-1, *[1] * (like.ndim - 1))


def pick_row(array: Array, index: Array) -> Array:
    """``array[index]``. A slice compiles sooner, but keeps JAX 0.9 from vectorising the loop."""
    if _RECENT_JAX:
        return jax.lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)
    return sum_rows(jnp.where(is_row(index, array), array, 0))


def total(values: Array) -> Array:
    """The sum over the last axis. A CPU vectorises it only as a dot product."""

    def as_product(own: Array) -> Array:
        return einsum("...n,n->...", own, jnp.ones(own.shape[-1], own.dtype))

    found: Array = by_platform(values, cpu=as_product, gpu=lambda own: own.sum(-1))
    return found


def each_row(function: Callable[..., Any], *arrays: Array) -> Array:
    """``function`` on each row of ``arrays``, stacked.

    A GPU gets the rows apart. Code that goes on row by row then never has to store the stack.
    """

    def apart(*whole: Array) -> Array:
        return jnp.stack([function(*rows) for rows in zip(*whole, strict=True)])

    if len(arrays[0]) > UNROLL_LIMIT:
        return jax.vmap(function)(*arrays)
    found: Array = by_platform(*arrays, cpu=jax.vmap(function), gpu=apart)
    return found


def sum_rows(array: Array) -> Array:
    """The sum over the first axis."""
    if len(array) > UNROLL_LIMIT:
        return array.sum(0)
    return functools.reduce(operator.add, list(array))


def every(holds: Array) -> Array:
    """``holds.all()`` for a vector. A GPU would launch a kernel for even the shortest reduction."""
    return (
        holds.all() if len(holds) > UNROLL_LIMIT else functools.reduce(operator.and_, list(holds))
    )


def least(values: Array) -> Array:
    """``values.min()`` for a vector, likewise."""
    return (
        values.min() if len(values) > UNROLL_LIMIT else functools.reduce(jnp.minimum, list(values))
    )


def max_rows(array: Array) -> Array:
    """The maximum over the first axis."""
    if len(array) > UNROLL_LIMIT:
        return array.max(0)
    return functools.reduce(jnp.maximum, list(array))
