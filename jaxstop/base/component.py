"""The base of every part of a design: an immutable pytree whose numbers are leaves."""

import contextlib
import dataclasses
import functools
import inspect
import itertools
import numbers
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, Literal, Self, TypeAlias, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxstop.base.checks import PLAIN, InputError, check_numbers, is_traced
from jaxstop.base.paths import setting_at, setting_paths, with_settings

_WHOLE = (int, "int", int | None, "int | None")
Tree = TypeVar("Tree")
PyTree: TypeAlias = Any
"""Arrays in containers of any kind, whose structure only their maker knows."""
Numeric: TypeAlias = jax.Array | np.ndarray
"""JAX's array inside compiled code, and NumPy's on the host."""


def static(*, default: Any = dataclasses.MISSING, kw_only: bool = False) -> Any:
    """Declare a field that is structure and not a leaf, so that it can set a shape or a branch.

    Changing such a field compiles again, and it has no gradient.

    >>> import jax, jaxstop as js
    >>> class Windowed(js.Rule):
    ...     looks: int = js.static(default=3)
    >>> jax.jit(lambda rule: jax.numpy.zeros(rule.looks))(Windowed()).shape
    (3,)
    """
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
        for name in inspect.get_annotations(cls):
            if name not in vars(cls) and inspect.isfunction(getattr(cls, name, None)):
                setattr(cls, name, dataclasses.field())  # Or that method would be its default.
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        cls.__setattr__ = _refuse_assignment  # type: ignore[assignment]
        jax.tree_util.register_pytree_with_keys(cls, _flatten_with_keys, cls._rebuild, _flatten)

    def __post_init__(self) -> None:
        static_names = self._static_names()
        for field in _fields(self.__class__):  # type: ignore[arg-type]
            if not field.init or (value := getattr(self, field.name)) is None:
                continue
            if field.name not in static_names:
                object.__setattr__(self, field.name, _as_leaf(field, value))
            elif is_traced(value):
                raise InputError(
                    f"{field.name} sets the structure of a program, so it has no gradient and "
                    f"cannot be traced: {field.metadata.get('way_out', 'sweep over it')}"
                )
            elif isinstance(value, np.bool_):
                object.__setattr__(self, field.name, bool(value))
            elif isinstance(value, list):
                object.__setattr__(self, field.name, tuple(value))  # Structure must be hashable.
        if validate := method_of(self, "validate"):
            validate()

    def _static_names(self) -> frozenset[str]:
        return _declared_static(self.__class__)  # type: ignore[arg-type]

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
        """The setting at a dotted path, such as ``"stop.k"`` or ``"problem.beta.1.0"``."""
        return setting_at(self, path)

    def paths(self) -> list[str]:
        """The dotted path of every setting."""
        return setting_paths(self)

    def replace(self, changes: Mapping[str, Any] | None = None, /, **fields: Any) -> Self:
        """A validated copy with other settings: ``design.replace({"stop.k": 0.01})``."""
        replaced: Self = with_settings(self, {**(changes or {}), **fields})
        return replaced


def _refuse_assignment(part: Component, name: str, value: object) -> None:
    raise dataclasses.FrozenInstanceError(
        f"cannot assign to field {name!r}, since {type(part).__name__} is immutable. Declare a "
        f"setting in the class, as in `{name}: float`, with no __init__, and change it with "
        "replace(). Carry what changes in a run through initial_state and next_state."
    )


def method_of(part: object, name: str) -> Callable[..., Any] | None:
    """A documented method of ``part``, unless the part has a setting of that name instead."""
    method = getattr(part, name, None)
    return method if inspect.ismethod(method) else None


def has_own_code(tree: object) -> bool:
    """Whether ``tree`` holds a user's function, or a part of a user's class."""
    if isinstance(tree, tuple | list | dict):
        items = tree.values() if isinstance(tree, dict) else tree
        return any(has_own_code(item) for item in items if type(item) not in PLAIN)
    if not isinstance(tree, Component):
        return callable(tree) and not is_built_in(tree)
    return not is_built_in(type(tree)) or has_own_code(vars(tree))


def is_built_in(named: object) -> bool:
    return str(getattr(named, "__module__", "")).startswith("jaxstop.")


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
    changed = object.__new__(type(original))
    vars(changed).update(vars(original), **fields)
    return changed


_fields = functools.cache(dataclasses.fields)  # A sweep flattens thousands of components.


def fields_of(component: object) -> tuple[dataclasses.Field[Any], ...]:
    """The fields that a component, or one of that class, is built from."""
    kind: Any = component if isinstance(component, type) else type(component)
    return tuple(field for field in _fields(kind) if field.init)


@functools.cache
def _declared_static(kind: type) -> frozenset[str]:
    return frozenset(field.name for field in _fields(kind) if field.metadata.get("static"))


def _flatten(component: Component) -> tuple[list[Any], Any]:
    children, fixed, static_names = {}, [], component._static_names()
    for field in _fields(component.__class__):  # type: ignore[arg-type]
        name, value = field.name, getattr(component, field.name)
        is_function = callable(value) and jax.tree_util.all_leaves([value])
        if name in static_names or is_function or isinstance(value, str):
            fixed.append((name, value))
        else:
            children[name] = value
    return list(children.values()), (tuple(children), tuple(fixed))


def _flatten_with_keys(component: Component) -> tuple[list[tuple[Any, Any]], Any]:
    children, structure = _flatten(component)
    return list(zip(map(jax.tree_util.GetAttrKey, structure[0]), children, strict=True)), structure


def _as_leaf(field: dataclasses.Field[Any], value: Any) -> Any:
    """Give numbers one type, so that ``k=1`` and ``k=0.5`` share a compiled program."""
    if isinstance(value, Component):
        return value
    whole = field.type in _WHOLE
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


def is_key(leaf: object) -> bool:
    dtype = None if type(leaf) in PLAIN else getattr(leaf, "dtype", None)
    return dtype is not None and bool(jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key))


def as_numpy(leaf: Any) -> np.ndarray:
    """A leaf's numbers. Those of a random key are its words."""
    return np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)


def as_arrays(tree: Tree) -> Tree:
    """Every leaf as an array in JAX's current precision, so that equal shapes compile once."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.core.Tracer) or is_key(leaf):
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

    def guard(leaf: Any) -> Any:
        is_real = is_traced(leaf) and jax.dtypes.issubdtype(leaf.dtype, np.floating)
        return identity(leaf) if is_real else leaf

    guarded: Tree = jax.tree.map(guard, tree)
    return guarded
