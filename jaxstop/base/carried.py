"""The state that a user's part carries from batch to batch, held as plain arrays."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxstop.base.checks import InputError
from jaxstop.base.component import Component, PyTree, is_built_in, is_key, method_of, static


class _KeyWords(Component):
    """A random key as its words, which can be masked, stacked and copied to the host."""

    words: Array
    generator: str = static()


def packed(state: PyTree) -> PyTree:
    """The state as plain arrays."""

    def pack(leaf: Any) -> Any:
        if is_key(leaf):
            return _KeyWords(jax.random.key_data(leaf), str(jax.random.key_impl(leaf)))
        # A bare 0 becomes real, so that its type can stay the same in a scan.
        is_bare = isinstance(leaf, int | float) and not isinstance(leaf, bool)
        return jnp.asarray(leaf, float if is_bare else jnp.asarray(leaf).dtype)

    return jax.tree.map(pack, state)


def unpacked(state: PyTree) -> PyTree:
    """The state as its part wrote it."""

    def unpack(leaf: Any) -> Any:
        is_packed = isinstance(leaf, _KeyWords)
        return jax.random.wrap_key_data(leaf.words, impl=leaf.generator) if is_packed else leaf

    return jax.tree.map(unpack, state, is_leaf=lambda node: isinstance(node, _KeyWords))


def first_state(part: Component, *arguments: Any) -> PyTree:
    """What ``initial_state(*arguments)`` returns, as plain arrays."""
    initial_state = method_of(part, "initial_state")
    state = initial_state(*arguments) if initial_state else None
    if state is None and _is_own(part, "next_state") and not _is_own(part, "initial_state"):
        raise InputError(f"{type(part).__name__} has next_state, so it needs initial_state too")
    return packed(state)


def _is_own(part: Component, name: str) -> bool:
    method = method_of(part, name)
    return method is not None and not is_built_in(method)


def next_state(
    part: Any, state: PyTree, seen: Any, applies: Array | bool = True, key: Array | None = None
) -> PyTree:
    """The part's state after it has ``seen`` a batch, where that ``applies``."""
    if (method := method_of(part, "next_state")) is None:
        return state
    leading = () if key is None else (key,)  # Only an environment's takes a key.
    name, later = type(part).__name__, method(*leading, unpacked(state), seen)

    def shapes(tree: PyTree) -> Any:
        return jax.tree.map(lambda leaf: str(jnp.shape(leaf)), tree)

    if (wanted := shapes(unpacked(state))) != shapes(later):
        raise InputError(
            f"{name}.next_state must return the shapes of initial_state, {wanted}, got "
            f"{shapes(later)}"
        )

    def choose(before: Array, after: Any) -> Array:
        after = jax.random.key_data(after) if is_key(after) else after
        if before.dtype.kind != "f" and jnp.result_type(after).kind == "f":
            raise InputError(
                f"{name}.next_state returns real numbers where initial_state has whole ones: "
                "start those as real numbers too"
            )
        return jnp.where(applies, after, before).astype(before.dtype)

    leaves, structure = jax.tree.flatten(state)
    return jax.tree.unflatten(structure, map(choose, leaves, jax.tree.leaves(later)))
