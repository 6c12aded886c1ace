"""The base of every part of a design: an immutable pytree whose numbers are leaves."""

import contextlib
import copy
import dataclasses
import functools
import itertools
import numbers
from collections.abc import Collection, Iterator, Mapping
from typing import Any, Literal, Self, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxstop.base.checks import InputError, check_numbers, is_traced, unknown

Tree = TypeVar("Tree")


def static(*, default: Any = dataclasses.MISSING, kw_only: bool = False) -> Any:
    """Declare a field that sets a shape or a branch, so that changing it recompiles."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


def derived(*, static: bool = False, init: Literal[False] = False) -> Any:
    """Declare a field that ``validate`` works out. It is part of the pytree, but no setting."""
    return dataclasses.field(default=None, init=init, repr=False, metadata={"static": static})


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static, derived))
class Component:
    """Subclasses become frozen dataclasses and pytrees, without a decorator.

    Strings, functions and fields declared with :func:`static` belong to the structure. All else is
    a leaf that ``jit``, ``vmap`` and ``grad`` reach.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        jax.tree_util.register_pytree_with_keys(cls, _flatten, cls._rebuild)

    def __post_init__(self) -> None:
        for field in fields_of(self):
            if not field.metadata.get("static"):
                object.__setattr__(self, field.name, _as_leaf(field, getattr(self, field.name)))
        self.validate()

    def validate(self) -> None:
        """Raise :class:`InputError` for a bad setting. Runs on construction only."""

    @classmethod
    def _rebuild(cls, structure: Any, children: Any) -> Self:
        # JAX rebuilds pytrees around tracers and placeholders, which must not be validated.
        names, fixed = structure
        rebuilt = object.__new__(cls)
        rebuilt.__dict__.update(zip(names, children, strict=True), **dict(fixed))
        return rebuilt

    def get(self, path: str) -> Any:
        """The setting at a dotted path, such as ``"stop.k"`` or ``"stop.rules.0.k"``."""
        value: Any = self
        for name in self.current_path(path).split("."):
            parts = _parts(value)
            if name not in parts:
                raise unknown("setting", path, self.paths())
            value = parts[name]
        return value

    def current_path(self, path: str) -> str:
        """``path`` as it is spelled today. A part that has been rearranged overrides this."""
        name, _, below = path.partition(".")
        part = vars(self).get(name)
        if below and isinstance(part, Component):
            return f"{name}.{part.current_path(below)}"
        return path

    def paths(self) -> list[str]:
        """The dotted path of every setting."""
        return [path for path in _paths(self) if not path.startswith("_")]

    def replace(self, changes: Mapping[str, Any] | None = None, /, **fields: Any) -> Self:
        """A validated copy with other settings: ``design.replace({"stop.k": 0.01})``."""
        every = {**(changes or {}), **fields}
        for path in every:
            self.get(path)
        replaced: Self = _replace(self, {self.current_path(p): own for p, own in every.items()})
        return replaced


@contextlib.contextmanager
def fields_hidden(kind: type, names: Collection[str], first_in: type) -> Iterator[None]:
    """While ``kind`` becomes a dataclass, its parents lack these fields of ``first_in``.

    A field that is declared again would otherwise take its parent's place among the arguments.
    """
    inherited = dict(vars(first_in)["__dataclass_fields__"])
    tables = [vars(parent).get("__dataclass_fields__", {}) for parent in kind.__mro__[1:]]
    saved = [dict(table) for table in tables]
    for table, name in itertools.product(tables, names):
        if table.get(name) is inherited[name]:
            del table[name]
    try:
        yield
    finally:
        for table, whole in zip(tables, saved, strict=True):
            table.clear()
            table.update(whole)


def unchecked(original: Tree, **fields: Any) -> Tree:
    """A copy with other fields and no validation, for use inside compiled code."""
    changed = copy.copy(original)
    vars(changed).update(fields)
    return changed


def fields_of(component: Any) -> tuple[dataclasses.Field[Any], ...]:
    """The fields that a component is built from."""
    return _settings(component if isinstance(component, type) else type(component))


_fields = functools.cache(dataclasses.fields)  # A sweep flattens thousands of components.


@functools.cache
def _settings(kind: type) -> tuple[dataclasses.Field[Any], ...]:
    return tuple(field for field in _fields(kind) if field.init)


def _flatten(component: Component) -> tuple[list[tuple[Any, Any]], Any]:
    children, fixed = {}, []
    for field in _fields(component.__class__):  # type: ignore[arg-type]
        value = getattr(component, field.name)
        is_function = callable(value) and jax.tree_util.all_leaves([value])
        if field.metadata.get("static") or isinstance(value, str) or is_function:
            fixed.append((field.name, value))
        else:
            children[field.name] = value
    keyed = [(jax.tree_util.GetAttrKey(name), value) for name, value in children.items()]
    return keyed, (tuple(children), tuple(fixed))


def _as_leaf(field: dataclasses.Field[Any], value: Any) -> Any:
    """Give numbers one type, so that ``k=1`` and ``k=0.5`` share a compiled program."""
    whole = field.type in (int, "int", int | None, "int | None")
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        check_numbers(field.name, value)
        return int(value) if whole and isinstance(value, numbers.Integral) else float(value)
    is_sequence = isinstance(value, list | tuple) and all(
        isinstance(item, numbers.Real | str | list | tuple | np.ndarray | jax.Array)
        for item in value
    )
    if is_sequence and (hasattr(value, "_fields") or _holds_unlike_arrays(value)):
        return value  # A pytree, such as a network's layers.
    if is_sequence and is_traced(value):
        return jax.numpy.asarray(value)
    if (is_sequence and len(value) > 0) or isinstance(value, np.ndarray):
        check_numbers(field.name, value)
        array = np.array(value, dtype=None if whole else np.float64)
        array.flags.writeable = False
        return array
    return value


def _holds_unlike_arrays(items: Any) -> bool:
    arrays = [leaf for leaf in jax.tree.leaves(items) if isinstance(leaf, np.ndarray | jax.Array)]
    return any(array.ndim for array in arrays) and len({array.shape for array in arrays}) > 1


def _parts(value: Any) -> dict[str, Any]:
    if isinstance(value, Component):
        return {field.name: getattr(value, field.name) for field in fields_of(value)}
    if isinstance(value, tuple) and value and isinstance(value[0], Component):
        return {str(index): item for index, item in enumerate(value)}
    return {}


def _paths(value: Any) -> list[str]:
    found = []
    for name, part in _parts(value).items():
        found += [f"{name}.{below}" for below in _paths(part)] or [name]
    return found


def _replace(value: Any, changes: Mapping[str, Any]) -> Any:
    # All changes to one component are made together: they may only be valid together.
    parts = _parts(value)
    for name in parts:
        prefix = name + "."
        below = {p.removeprefix(prefix): v for p, v in changes.items() if p.startswith(prefix)}
        parts[name] = changes.get(name, parts[name])
        if below:
            parts[name] = _replace(parts[name], below)
    return tuple(parts.values()) if isinstance(value, tuple) else type(value)(**parts)


def as_arrays(tree: Tree) -> Tree:
    """Every leaf as an array in JAX's current precision, so that equal shapes compile once."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.core.Tracer):
            return leaf
        array = np.asarray(leaf)
        kind = {"f": np.float64, "i": np.int32}.get(array.dtype.kind, array.dtype)
        return array.astype(jax.dtypes.canonicalize_dtype(kind))

    converted: Tree = jax.tree.map(convert, tree)
    return converted


def refuse_gradient(tree: Tree, message: str) -> Tree:
    """``tree``, but differentiating with respect to any of its numbers is an error."""
    identity = jax.custom_jvp(lambda leaf: leaf)

    def refuse(primals: Any, tangents: Any) -> Any:
        if not isinstance(tangents[0], jax.custom_derivatives.SymbolicZero):
            raise InputError(message)
        return primals[0], tangents[0]

    identity.defjvp(refuse, symbolic_zeros=True)
    guarded: Tree = jax.tree.map(lambda leaf: identity(leaf) if is_traced(leaf) else leaf, tree)
    return guarded


def _as_state(state: Any) -> Any:
    """A part's own state as arrays whose types stay the same in a scan. A bare 0 becomes real."""

    def convert(leaf: Any) -> Any:
        is_bare = isinstance(leaf, int | float) and not isinstance(leaf, bool)
        return jax.numpy.asarray(leaf, float if is_bare else jax.numpy.asarray(leaf).dtype)

    return jax.tree.map(convert, state)


def first_state(part: Any, arms: int, terms: int) -> Any:
    """A part has none if its ``initial_state`` is a setting of that name, and no method."""
    return _as_state(part.initial_state(arms, terms)) if callable(part.initial_state) else None


def updated_state(part: Component, applies: Any, old: Any, new: Any) -> Any:
    """``new`` where it ``applies``, once it is seen to have the form of ``old``."""

    def form(state: Any) -> Any:
        return jax.tree.map(lambda leaf: str(jax.numpy.shape(leaf)), state)

    if form(old) != form(new):
        raise InputError(
            f"{type(part).__name__}.next_state must return the shapes of initial_state, "
            f"{form(old)}, got {form(new)}"
        )

    def choose(before: Any, after: Any) -> Any:
        if before.dtype.kind != "f" and jax.numpy.result_type(after).kind == "f":
            raise InputError(
                f"{type(part).__name__}.next_state returns real numbers where initial_state has "
                "whole ones: start those as real numbers too"
            )
        return jax.numpy.where(applies, after, before).astype(before.dtype)

    return jax.tree.map(choose, old, new)
