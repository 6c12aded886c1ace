"""A design as plain data, to store beside results and to tell one sweep from another."""

import hashlib
import inspect
import json
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxstop.component import Component, fields_of


class Describer:
    """Remembers what it has described, since grid points share most of their parts."""

    def __init__(self) -> None:
        self._seen: dict[int, tuple[Any, Any]] = {}

    def __call__(self, value: Any) -> Any:
        if value is None or isinstance(value, str | bool | int | float):
            return value
        if id(value) not in self._seen:
            # Holding the value keeps its address from being used again.
            self._seen[id(value)] = value, self._describe(value)
        return self._seen[id(value)][1]

    def _describe(self, value: Any) -> Any:
        if isinstance(value, Component):
            return {"kind": self(type(value))} | {
                f.name: self(getattr(value, f.name)) for f in fields_of(value) if f.name != "source"
            }
        if isinstance(value, list | tuple):
            return [self(item) for item in value]
        if isinstance(value, dict):
            return {str(key): self(item) for key, item in value.items()}
        if callable(value):
            return self._code(value)
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            return type(value).__qualname__
        return (
            array.tolist()
            if array.size <= 1000
            else f"{array.shape} array {_digest(array.tobytes())}"
        )

    def _code(self, value: Any) -> str:
        """Users' own code goes by its text and the numbers it closes over, as far as known."""
        name = getattr(value, "__qualname__", type(value).__qualname__)
        if getattr(value, "__module__", "").startswith("jaxstop."):
            return name
        try:
            source = inspect.getsource(value)
        except (OSError, TypeError):
            source = ""
        held = (
            [*getattr(value, "args", ()), getattr(value, "keywords", None)]
            if hasattr(value, "func")
            else []
        )
        if inspect.isfunction(value):
            found = inspect.getclosurevars(value)
            held = [value.__defaults__, *found.nonlocals.values(), *found.globals.values()]
        numbers = [self(item) for item in held if not callable(item)]
        return f"{name} {_digest(json.dumps([source, numbers]).encode())}"

    def fingerprint(self, values: Iterable[Any]) -> str:
        return _digest(json.dumps([self(value) for value in values]).encode())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:20]
