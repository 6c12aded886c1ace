"""Dotted paths into parts, lists, dicts and arrays, such as ``problem.beta.1.0``."""

import dataclasses
import functools
import re
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstop.base.checks import InputError, check_numbers, is_traced, unknown

_ARRAYS = (np.ndarray, jax.Array)


@functools.cache
def _setting_names(kind: type) -> tuple[str, ...]:
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return tuple(field.name for field in fields if field.init)


def _settings(part: Any) -> dict[str, Any]:
    return {name: getattr(part, name) for name in _setting_names(part.__class__)}


def setting_paths(value: object) -> list[str]:
    is_joined = isinstance(value, tuple) and all(map(dataclasses.is_dataclass, value))
    members = dict(enumerate(value)) if is_joined else _settings(value)  # type: ignore[arg-type]
    return [
        path
        for name, member in members.items()
        if not str(name).startswith("_")
        for path in [f"{name}.{below}" for below in setting_paths(member)] or [str(name)]
    ]


def setting_at(root: Any, path: str) -> Any:
    value = root
    for name in path.split("."):
        if name in _setting_names(value.__class__):
            value = getattr(value, name)
        elif isinstance(value, Mapping) and name in value:
            value = value[name]
        elif isinstance(value, list | tuple) or (isinstance(value, _ARRAYS) and value.ndim):
            if not name.isdecimal() or int(name) >= len(value):
                raise InputError(f"{path} names no element: its places are 0 to {len(value) - 1}")
            value = value[int(name)]
            value = value.item() if isinstance(value, np.generic) else value
        else:
            raise _no_such_setting(root, path, value, name)
    return value


def _no_such_setting(root: Any, path: str, part: Any, name: str) -> InputError:
    known = setting_paths(root)
    same_name = [other for other in known if other.split(".")[-1] == path.split(".")[-1]]
    if "[" in path:
        hint = "An element is written " + ".".join(re.findall(r"\w+", path))
    elif name.isdecimal() and not dataclasses.is_dataclass(part):
        hint = f"There is only {part!r} there, and no list"
    elif isinstance(getattr(type(part), name, None), int | float):
        hint = f"To make it one, annotate it in {type(part).__name__}, as in `{name}: float`"
    elif same_name:
        hint = f"Did you mean {same_name[0]!r}?"
    else:
        return unknown("setting", path, known)
    return InputError(f"unknown setting {path!r}. {hint}")


def with_settings(root: object, changes: Mapping[str, Any]) -> Any:
    """A copy of ``root`` with other values at the paths. Each changed part validates itself."""
    for path in changes:
        setting_at(root, path)
    return _changed(root, changes)


def _changed(value: Any, changes: Mapping[str, Any]) -> Any:
    if isinstance(value, _ARRAYS):
        return _with_elements(value, changes)
    # All changes to one part are made together, since they may only be valid together.
    children = {path: new for path, new in changes.items() if "." not in path}
    deeper: dict[str, dict[str, Any]] = {}
    for path in (path for path in changes if "." in path):
        name, below = path.split(".", 1)
        deeper.setdefault(name, {})[below] = changes[path]
    for name, inside in deeper.items():
        children[name] = _changed(children.get(name, setting_at(value, name)), inside)
    if dataclasses.is_dataclass(value):
        return type(value)(**_settings(value) | children)  # type: ignore[misc]
    if isinstance(value, Mapping):
        return {**value, **children}
    items = [children.get(str(place), item) for place, item in enumerate(value)]
    return value._make(items) if hasattr(value, "_make") else type(value)(items)


def _with_elements(array: Any, elements: Mapping[str, Any]) -> Any:
    # A row comes before its own elements, which then overwrite it.
    for path in sorted(elements, key=lambda path: path.count(".")):
        index, element = tuple(map(int, path.split("."))), elements[path]
        check_numbers(f"element {path}", element)
        if np.shape(element) != (shape := array.shape[len(index) :]):
            raise InputError(f"element {path} must have shape {shape}, got {np.shape(element)}")
        if is_traced(array) or is_traced(element):
            array = jnp.asarray(array, float).at[index].set(jnp.asarray(element))
        else:
            array = np.array(array, np.result_type(array, np.asarray(element)))
            array[index] = element
    return array
