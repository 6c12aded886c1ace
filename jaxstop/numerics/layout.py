"""Ways to steer XLA towards vectorised loops. None of them changes a value."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

UNROLL_LIMIT = 8
"""Axes up to this length are written out, since XLA's loops over short axes are scalar."""

TERMS_LIMIT = 16
"""Up to this many terms, linear algebra is written out too. More take too long to compile."""

einsum = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)
"""GPUs would otherwise multiply float32 with a 10-bit mantissa."""

_RECENT_XLA = jax.__version_info__ >= (0, 12)


def stored(tree: Any) -> Any:
    """``tree``, kept in memory on a CPU. XLA would compile and run its recipe for each reader."""
    return jax.lax.platform_dependent(
        tree, cpu=jax.lax.optimization_barrier, default=lambda same: same
    )


def runs_last(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """Make ``vmap`` hand ``kernel`` its mapped axis last, where it fills the vector registers.

    ``kernel`` must accept any number of trailing axes on every argument.
    """
    mapped = jax.custom_batching.custom_vmap(kernel)

    @mapped.def_vmap
    def _rule(size: int, batched: list[bool], *arguments: Array) -> tuple[Any, Any]:
        moved = [
            jnp.moveaxis(a, 0, -1) if has_axis else jnp.broadcast_to(a[..., None], (*a.shape, size))
            for a, has_axis in zip(arguments, batched, strict=True)
        ]
        results = jax.tree.map(lambda result: jnp.moveaxis(result, -1, 0), mapped(*moved))
        return results, jax.tree.map(lambda _: True, results)

    return mapped


def computed_once(function: Callable[..., Any], witness: Array, *arguments: Any) -> Any:
    """``stored(function(*arguments))``, for results that are costly to compute again.

    Under a user's own ``jit``, JAX 0.9 drops optimisation barriers before it fuses, but it cannot
    fuse across a branch. ``witness`` is a non-negative number that the compiler cannot know and
    that no ``vmap`` maps over.
    """
    if _RECENT_XLA:
        return stored(function(*arguments))

    def behind_branch(*inputs: Any) -> Any:
        shapes = jax.eval_shape(function, *inputs)
        return jax.lax.cond(
            witness >= 0, function, lambda *_: jax.tree.map(jnp.zeros_like, shapes), *inputs
        )

    return jax.lax.platform_dependent(*arguments, cpu=behind_branch, default=function)


def as_columns(rows: Array, witness: Array) -> Array:
    """``rows.T``, moved in memory. XLA would only relabel it, and every reader would stride."""
    flat: Array = computed_once(lambda table: table.T.reshape(-1), witness, rows)
    return flat.reshape(rows.shape[::-1])


def is_row(index: Array, like: Array) -> Array:
    """A mask of row ``index`` that broadcasts against ``like``."""
    return (jnp.arange(len(like)) == index).reshape(-1, *[1] * (like.ndim - 1))


def pick_row(array: Array, index: Array) -> Array:
    """``array[index]``. A slice compiles sooner, but keeps JAX 0.9 from vectorising the loop."""
    if _RECENT_XLA:
        return jax.lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)
    return sum_rows(jnp.where(is_row(index, array), array, 0))


def total(values: Array) -> Array:
    """The sum over the last axis, as a dot product: XLA vectorises that, and not a plain sum."""
    return einsum("...n,n->...", values, jnp.ones(values.shape[-1], values.dtype))


def sum_rows(array: Array) -> Array:
    """The sum over the first axis."""
    if len(array) > UNROLL_LIMIT:
        return array.sum(0)
    return functools.reduce(operator.add, list(array))


def max_rows(array: Array) -> Array:
    """The maximum over the first axis."""
    if len(array) > UNROLL_LIMIT:
        return array.max(0)
    return functools.reduce(jnp.maximum, list(array))


def at_largest(scores: Array, values: Array) -> Array:
    """Each column's value in the row with the largest score, the first of them on a tie."""
    if len(scores) > UNROLL_LIMIT:
        return jnp.take_along_axis(values, scores.argmax(0)[None], 0)[0]
    top, value = scores[0], values[0]
    for score, other in zip(scores[1:], values[1:], strict=True):
        top, value = jnp.maximum(top, score), jnp.where(score > top, other, value)
    return value
