"""The base of every part of a design: an immutable pytree whose numbers are leaves."""

import copy
import dataclasses
import functools
import numbers
from collections.abc import Mapping
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxstop.base.checks import check_numbers, is_traced, unknown

Tree = TypeVar("Tree")


def static(*, default: Any = dataclasses.MISSING, kw_only: bool = False) -> Any:
    """Declare a field that sets a shape or a branch, so that changing it recompiles."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static))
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
        for name in path.split("."):
            parts = _parts(value)
            if name not in parts:
                raise unknown("setting", path, self.paths())
            value = parts[name]
        return value

    def paths(self) -> list[str]:
        """The dotted path of every setting."""
        return _paths(self)

    def replace(self, changes: Mapping[str, Any] | None = None, /, **fields: Any) -> Self:
        """A validated copy with other settings: ``design.replace({"stop.k": 0.01})``."""
        every = {**(changes or {}), **fields}
        for path in every:
            self.get(path)
        replaced: Self = _replace(self, every)
        return replaced


def unchecked(original: Tree, **fields: Any) -> Tree:
    """A copy with other fields and no validation, for use inside compiled code."""
    changed = copy.copy(original)
    vars(changed).update(fields)
    return changed


def fields_of(component: Any) -> tuple[dataclasses.Field[Any], ...]:
    return _fields(component if isinstance(component, type) else type(component))


_fields = functools.cache(dataclasses.fields)  # A sweep flattens thousands of components.


def _flatten(component: Component) -> tuple[list[tuple[Any, Any]], Any]:
    children, fixed = {}, []
    for field in fields_of(component):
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
    if is_sequence and is_traced(value):
        return jax.numpy.asarray(value)
    if (is_sequence and len(value) > 0) or isinstance(value, np.ndarray):
        check_numbers(field.name, value)
        array = np.array(value, dtype=None if whole else np.float64)
        array.flags.writeable = False
        return array
    return value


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
