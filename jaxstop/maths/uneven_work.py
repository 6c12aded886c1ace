"""Work that is large, and far larger in some runs than in others."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxstop.base.component import PyTree

_RUNS_AT_ONCE = 256
"""On an accelerator: with each one's own chains or reruns, enough to fill it."""


@jax.custom_batching.custom_vmap
def in_any_run(holds: Array) -> Array:
    """Under ``vmap``, one answer for all runs, so that a branch on it really skips work."""
    return holds


@in_any_run.def_vmap
def _in_any_run_rule(size: int, batched: list[bool], holds: Array) -> tuple[Array, bool]:
    return in_any_run(holds.any(0) if batched[0] else holds), False


def few_runs_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """Bound the memory of a ``vmap``. A CPU takes one run at a time, so none waits for another."""
    mapped = jax.custom_batching.custom_vmap(function)

    @mapped.def_vmap
    def _rule(size: int, batched: PyTree, *arguments: PyTree) -> tuple[PyTree, PyTree]:
        leaves, structure = jax.tree.flatten(arguments)
        by_run = {
            at: leaves[at] for at, has_runs in enumerate(jax.tree.leaves(batched)) if has_runs
        }

        @jax.jit(inline=True)  # So that finding its shapes and running it share one trace.
        def of_run(run: dict[int, Array]) -> PyTree:
            return function(
                *jax.tree.unflatten(structure, [run.get(*pair) for pair in enumerate(leaves)])
            )

        if jax.default_backend() == "cpu":
            results = _one_by_one(of_run, by_run)
        else:
            results = jax.lax.map(of_run, by_run, batch_size=min(size, _RUNS_AT_ONCE))
        return results, jax.tree.map(lambda _: True, results)

    return mapped


def _one_by_one(of_run: Any, by_run: dict[int, Array]) -> Any:
    """A run that repeats the one before it, as the padding of a chunk does, is not done again."""

    def differs(part: Array) -> Array:
        if jax.dtypes.issubdtype(part.dtype, jax.dtypes.prng_key):
            part = jax.random.key_data(part)
        before, after = part[:-1], part[1:]
        changed = (before != after) & ((before == before) | (after == after))
        return changed.any(tuple(range(1, part.ndim)))

    def next_result(last: PyTree, run: tuple[Array, dict[int, Array]]) -> tuple[PyTree, PyTree]:
        result = jax.lax.cond(run[0], of_run, lambda _: last, run[1])
        return result, result

    is_new = jnp.append(True, jnp.stack([differs(part) for part in by_run.values()]).any(0))
    shapes = of_run.eval_shape({at: part[0] for at, part in by_run.items()})
    return jax.lax.scan(next_result, jax.tree.map(jnp.zeros_like, shapes), (is_new, by_run))[1]
