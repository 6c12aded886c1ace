"""A design as plain data, to store beside results and to tell one sweep from another."""

import dataclasses
import functools
import hashlib
import inspect
import json
import sys
import sysconfig
from collections.abc import Iterable
from typing import Any

from jaxstop.base.component import Component, as_numpy, fields_of, is_built_in

_SCALARS = (str, bool, int, float)


class Describer:
    """Remembers what it has described, since grid points share most of their parts.

    Without ``defaults``, fields at their default are left out. So a field that a later version
    adds changes no fingerprint.
    """

    def __init__(self, defaults: bool = True) -> None:
        self._defaults = defaults
        self._seen: dict[int, tuple[Any, Any]] = {}

    def __call__(self, value: Any) -> Any:
        if value is None or isinstance(value, _SCALARS):
            return value
        if id(value) not in self._seen:
            # Holding the value keeps its address from being used again.
            self._seen[id(value)] = value, "itself"
            self._seen[id(value)] = value, self._describe(value)
        return self._seen[id(value)][1]

    def _describe(self, value: Any) -> Any:
        if isinstance(value, Component):
            return {"kind": self(type(value))} | {
                field.name: self(getattr(value, field.name))
                for field in fields_of(value)
                if field.name != "source" and (self._defaults or not self.is_default(value, field))
            }
        if isinstance(value, list | tuple):
            return [self(item) for item in value]
        if isinstance(value, dict):
            return {str(key): self(item) for key, item in value.items()}
        if callable(value):
            return self._code(value)
        array = as_numpy(value)
        if array.dtype.kind not in "biuf":
            return self._code(value)
        return (
            array.tolist()
            if array.size <= 1000
            else f"{array.shape} array {_digest(array.tobytes())}"
        )

    def is_default(self, component: Component, field: dataclasses.Field[Any]) -> bool:
        kind: type = type(component)
        default = _built_in_defaults(kind).get(field.name, dataclasses.MISSING)
        value = getattr(component, field.name)
        return value is default or (
            default is not dataclasses.MISSING and self(value) == self(default)
        )

    def _code(self, value: Any) -> str:
        """Users' own code goes by its text and by all that it holds or refers to."""
        value = inspect.unwrap(value)
        named = value if hasattr(value, "__qualname__") else type(value)
        if inspect.ismodule(value) or is_built_in(named):
            return str(named.__qualname__)
        try:
            source = inspect.getsource(named)
        except (OSError, TypeError):  # Typed at a prompt.
            code = getattr(named, "__code__", None)
            source = str(
                code and (code.co_code, [c for c in code.co_consts if not inspect.iscode(c)])
            )
        held = [self(item) for item in _held(value) if not _is_library_code(item)]
        return f"{named.__qualname__} {_digest(json.dumps([source, held]).encode())}"

    def fingerprint(self, values: Iterable[Any]) -> str:
        return _digest(json.dumps([self(value) for value in values]).encode())


@functools.cache
def _built_in_defaults(kind: type) -> dict[str, Any]:
    """Not those of a user's own fields: one may be edited, and the sweep must then be another."""
    built_in = next(parent for parent in kind.__mro__ if is_built_in(parent))
    inherited = () if built_in is Component else fields_of(built_in)
    return {
        field.name: field.default
        if (made := field.default_factory) is dataclasses.MISSING
        else made()
        for field in fields_of(kind)
        if field in inherited
    }


def _held(value: Any) -> list[Any]:
    if isinstance(value, functools.partial):
        return [value.func, repr(value.func).split(" at ")[0], value.args, value.keywords]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if inspect.isfunction(value):
        found = inspect.getclosurevars(value)
        names = {**found.nonlocals, **found.globals}
        return [value.__defaults__, value.__kwdefaults__, *(names[key] for key in sorted(names))]
    if isinstance(value, type):
        # Policy adds `by_context` to its subclasses; one that a user sets is in the class's text.
        shown = [name for name in vars(value) if name[0] != "_" or name == "__call__"]
        return [vars(value)[name] for name in shown if name != "by_context"]
    return [type(value), *getattr(value, "__dict__", {}).values()]


def _is_library_code(value: object) -> bool:
    """Following an installed library's functions would never end."""
    if not callable(value) or isinstance(value, functools.partial):
        return False
    module = sys.modules.get(getattr(value, "__module__", None) or "builtins")
    file = getattr(module, "__file__", None) or ""
    return file.startswith((sysconfig.get_path("purelib"), sysconfig.get_path("stdlib")))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:20]
