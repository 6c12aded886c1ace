"""Loops and entry points that also work under ``shard_map`` and on explicit meshes.

There a value's type says whether it differs between devices, and a loop's carry must keep its
type. So a carry that starts as a constant is first tied to what the loop's body reads.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec

from jaxstop.base.component import PyTree, Tree, is_key


def tied(tree: Tree, sources: Callable[[], PyTree]) -> Tree:
    """``tree``, typed as if it depended on all of ``sources()``. The compiler removes the tie."""
    if jax.sharding.get_abstract_mesh().empty:
        return tree
    always = jnp.array(True)
    for leaf in jax.tree.leaves(jax.lax.stop_gradient(sources())):
        always |= jnp.any(jax.random.key_data(leaf) if is_key(leaf) else leaf)
    same: Tree = jax.tree.map(lambda leaf: jnp.where(always, leaf, leaf), tree)
    return same


def scan(body: Callable[..., Any], start: PyTree, steps: PyTree, length: int | None = None) -> Any:
    """As ``lax.scan``."""
    start = tied(start, lambda: body(start, jax.tree.map(lambda part: part[0], steps)))
    return jax.lax.scan(lambda *own: _kept_tied(body(*own), own[0]), start, steps, length)


def _kept_tied(results: tuple[PyTree, PyTree], carry: PyTree) -> tuple[PyTree, PyTree]:
    return tied(results[0], lambda: carry), results[1]


def fori_loop(first: Any, after: Any, body: Callable[..., Any], start: PyTree) -> Any:
    """As ``lax.fori_loop``."""
    start = tied(start, lambda: (body(jnp.asarray(first), start), after))
    return jax.lax.fori_loop(first, after, lambda at, own: tied(body(at, own), lambda: own), start)


def while_loop(goes_on: Callable[..., Any], body: Callable[..., Any], start: PyTree) -> Any:
    """As ``lax.while_loop``."""
    start = tied(start, lambda: (body(start), goes_on(start)))
    return jax.lax.while_loop(goes_on, lambda own: tied(body(own), lambda: own), start)


def on_its_mesh(function: Callable[[PyTree], Any], arguments: PyTree, keys: Any = None) -> Any:
    """``function(arguments)``, whose inner shardings the compiler chooses.

    Its results are sharded along their first axes as ``keys`` is, if that holds several keys.
    """
    types = (jax.typeof(leaf) for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array))
    mesh = next((own.sharding.mesh for own in types if own.sharding.mesh.explicit_axes), None)

    def call(own: PyTree) -> Any:
        return tied(function(own), lambda: own)

    if mesh is None:
        return call(arguments)
    spec = () if keys is None else jax.typeof(keys).sharding.spec[: keys.ndim - (not is_key(keys))]
    with jax.sharding.use_abstract_mesh(mesh):
        sharding = NamedSharding(mesh, PartitionSpec(*spec))
        return jax.sharding.auto_axes(call, out_sharding=sharding)(arguments)
