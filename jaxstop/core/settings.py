"""The values that a part's settings may take, declared once beside each field.

A field's ``metadata`` holds its check. That runs when the part is made, and again once the design
or a log tells how many arms, terms and batches there are.
"""

import dataclasses
import functools
from collections.abc import Collection
from typing import Any, ClassVar

import numpy as np

from jaxstop.base.checks import (
    InputError,
    check_choice,
    check_length,
    check_numbers,
    check_whole,
)
from jaxstop.base.component import Component

Metadata = dict[str, Any]


class Part(Component):
    """A component whose fields are checked as their metadata say."""

    _own_names: ClassVar[frozenset[str]] = frozenset()
    """The inherited settings whose names a subclass has given another meaning."""

    def __post_init__(self) -> None:
        self._check_settings()
        super().__post_init__()

    def _check_settings(self, **counts: int | None) -> None:
        """``counts`` holds the numbers of ``arms``, ``terms`` and ``batches`` that are known."""
        for field in _checked_fields(type(self)):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            # A sweep makes thousands of designs, and no count has a bearing on a plain value.
            is_settled = counts and type(value) in (float, int, bool, str)
            if not is_settled and (value is not None or field.default is not None):
                field.metadata["check"](field.name, value, counts)

    def _ranges(self) -> dict[str, tuple[float, float]]:
        """Those of the settings that are limited on both sides."""
        fields = _checked_fields(type(self))  # type: ignore[arg-type]
        return {own.name: own.metadata["range"] for own in fields if own.metadata.get("range")}


@functools.cache
def _checked_fields(kind: type[Part]) -> list[dataclasses.Field[Any]]:
    """A field keeps its check where a subclass declares it again, as for another default."""
    checked = {
        field.name: field
        for parent in reversed(kind.__mro__)
        for field in vars(parent).get("__dataclass_fields__", {}).values()
        if "check" in field.metadata and field.name not in kind._own_names
    }
    return list(checked.values())


def number(each: str = "", words: Collection[str] = (), **limits: float) -> Metadata:
    """One number within ``limits``, a list with one for ``each`` of a count, or one of ``words``.

    The limits are ``above``, ``at_least``, ``below`` and ``at_most``.
    """

    def check(name: str, value: Any, counts: dict[str, int | None]) -> None:
        if words and isinstance(value, str):
            return check_choice(name, value, words)
        check_numbers(name, value, **limits)
        check_length(name, value, each, counts.get(each))

    return {"check": check, "range": range_of(limits)}


def array(**limits: float) -> Metadata:
    """Numbers within ``limits``, whose shape the part checks by itself."""
    return {"check": lambda name, value, _: check_numbers(name, value, **limits)}


def whole(static: bool = False, **limits: int) -> Metadata:
    """A whole number, by default of at least 1."""
    return {"static": static, "check": lambda name, value, _: check_whole(name, value, **limits)}


def choice(*options: str) -> Metadata:
    """One of a few words."""
    return {"static": True, "check": lambda name, value, _: check_choice(name, value, options)}


def _check_flag(name: str, value: object, _: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, got {value!r}")


FLAG = {"static": True, "check": _check_flag}
"""True or false."""


def range_of(limits: dict[str, float]) -> tuple[float, float] | None:
    """The two ends, if there are two."""
    return (min(limits.values()), max(limits.values())) if len(limits) == 2 else None
