"""Dotted paths into parts, lists, dicts and arrays, such as ``problem.beta.1.0``."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstop.base.checks import InputError, check_numbers, is_traced, unknown


@functools.cache
def _setting_names(kind: type) -> tuple[str, ...]:
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return tuple(field.name for field in fields if field.init)


def _settings(value: Any) -> dict[str, Any]:
    """A part's settings by name, or the members of a tuple of parts."""
    if names := _setting_names(value.__class__):
        return {name: getattr(value, name) for name in names}
    if isinstance(value, tuple) and value and dataclasses.is_dataclass(value[0]):
        return {str(place): part for place, part in enumerate(value)}
    return {}


def _is_array(value: object) -> bool:
    return isinstance(value, np.ndarray | jax.Array) and value.ndim > 0


def _child(value: Any, name: str) -> Any:
    if name in _setting_names(value.__class__):
        return getattr(value, name)
    if isinstance(value, Mapping):
        return value[name]
    if isinstance(value, list | tuple) or _is_array(value):
        if not name.isdecimal() or int(name) >= len(value):
            raise IndexError(f"its places there are 0 to {len(value) - 1}")
        item = value[int(name)]
        return item.item() if isinstance(item, np.generic) else item
    if name.isdecimal() and not dataclasses.is_dataclass(value):
        raise IndexError(f"there is only {value!r} there, and no list")
    raise KeyError(name)


def setting_paths(value: object) -> list[str]:
    paths = []
    for name, part in _settings(value).items():
        if not name.startswith("_"):
            paths += [f"{name}.{below}" for below in setting_paths(part)] or [name]
    return paths


def setting_at(root: Any, path: str) -> Any:
    value = root
    for name in path.split("."):
        try:
            value = _child(value, name)
        except KeyError:
            raise _no_such_setting(root, path, value, name) from None
        except IndexError as error:
            raise InputError(f"{path} names no element: {error}") from None
    return value


def _no_such_setting(root: Any, path: str, part: Any, name: str) -> InputError:
    known = setting_paths(root)
    if "[" in path:
        dotted = path.replace("[", ".").replace("]", "").replace(",", ".").replace(" ", "")
        return InputError(f"unknown setting {path!r}: an element is written {dotted}")
    if isinstance(default := getattr(type(part), name, None), int | float):
        return InputError(
            f"{path} is not a setting: annotate it in {type(part).__name__}, as in "
            f"`{name}: float = {default}`"
        )
    same_name = [other for other in known if other.split(".")[-1] == path.split(".")[-1]]
    if same_name:
        return InputError(f"unknown setting {path!r}. Did you mean {same_name[0]!r}?")
    return unknown("setting", path, known)


def with_settings(root: object, changes: Mapping[str, Any]) -> Any:
    """A copy of ``root`` with other values at the paths. Each changed part validates itself."""
    for path in changes:
        setting_at(root, path)
    return _changed(root, changes)


def _changed(value: Any, changes: Mapping[str, Any]) -> Any:
    if _is_array(value):
        return _with_elements(value, changes)
    # All changes to one part are made together, since they may only be valid together.
    children: dict[str, Any] = {}
    deeper: dict[str, dict[str, Any]] = {}
    for path, new in changes.items():
        name, _, below = path.partition(".")
        if below:
            deeper.setdefault(name, {})[below] = new
        else:
            children[name] = new
    for name, inside in deeper.items():
        children[name] = _changed(
            children[name] if name in children else _child(value, name), inside
        )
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
