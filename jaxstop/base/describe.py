"""A design as plain data, to store beside results and to tell one sweep from another."""

import dataclasses
import functools
import inspect
import json
import sys
import sysconfig
from collections.abc import Iterable
from typing import Any

from jaxstop.base.component import Component, as_numpy, fields_of, is_built_in
from jaxstop.base.storage import checksum


class Describer:
    """Remembers what it has described, since grid points share most of their parts.

    Without ``defaults``, a built-in part's fields at their default are left out. So a field that
    a later version adds changes no fingerprint.
    """

    def __init__(self, defaults: bool = True) -> None:
        self._defaults = defaults
        self._seen: dict[int, tuple[Any, Any]] = {}

    def __call__(self, value: Any) -> Any:
        if value is None or isinstance(value, str | int | float):
            return value
        if id(value) not in self._seen:
            # Holding the value keeps its address from being used again.
            self._seen[id(value)] = value, "itself"
            self._seen[id(value)] = value, self._describe(value)
        return self._seen[id(value)][1]

    def _describe(self, value: Any) -> Any:
        if isinstance(value, Component):
            names = [field.name for field in fields_of(value) if self._shows(value, field)]
            return {"kind": self(type(value))} | {n: self(getattr(value, n)) for n in names}
        if isinstance(value, list | tuple):
            return [self(item) for item in value]
        if isinstance(value, dict):
            return {str(key): self(item) for key, item in value.items()}
        if callable(value) or (array := as_numpy(value)).dtype.kind not in "biuf":
            return self._code(value)
        if array.size > 1000:
            return f"{array.shape} array {checksum(array.tobytes())[:20]}"
        return array.tolist()

    def _shows(self, part: Component, field: dataclasses.Field[Any]) -> bool:
        if (is_own := not is_built_in(type(part))) or field.name == "source":
            return is_own  # A trial's source only says where its table lay.
        if self._defaults or field.default is dataclasses.MISSING:
            return True
        return bool(self(getattr(part, field.name)) != self(field.default))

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
            constants = [own for own in code.co_consts if not inspect.iscode(own)] if code else []
            source = str((code and code.co_code, constants))
        held = [item for item in _held(value) if not _is_library_code(item)]
        return f"{named.__qualname__} {self.fingerprint([source, *held])}"

    def fingerprint(self, values: Iterable[Any]) -> str:
        return checksum(json.dumps([self(value) for value in values]).encode())[:20]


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
