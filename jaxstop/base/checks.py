"""Errors for bad input, raised before anything compiles."""

import difflib
import math
import numbers
import operator
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

PLAIN = frozenset({float, int, bool, str, type(None), np.ndarray})
"""Types that hold nothing else. A sweep builds thousands of designs, so checks skip these early."""


class InputError(ValueError):
    """The input cannot be used. The message names the value and the cause."""


def is_traced(value: object) -> bool:
    """Whether ``value`` holds a number that is unknown until compiled code runs."""
    if type(value) in PLAIN:
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def check_numbers(
    name: str,
    value: object,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> None:
    """Require finite numbers within the given limits. Traced values pass unchecked."""
    if is_traced(value):
        return
    if type(value) is float:
        least = most = value
    else:
        try:
            array = np.asarray(value)
        except ValueError:
            raise InputError(f"{name} has rows of different lengths") from None
        if array.dtype.kind not in "iuf":
            raise InputError(f"{name} must be numeric, got {value!r}")
        if not array.size:
            return
        least, most = array.min(), array.max()
    for end in (least, most):
        if not math.isfinite(end):
            raise InputError(f"{name} must be finite, got {end:g}")
    for words, limit, compare, end in (
        ("above", above, operator.gt, least),
        ("at least", at_least, operator.ge, least),
        ("below", below, operator.lt, most),
        ("at most", at_most, operator.le, most),
    ):
        if limit is not None and not compare(end, limit):
            raise InputError(f"{name} must be {words} {limit:g}, got {end:g}")


def check_number(name: str, value: Any, **limits: float) -> None:
    """Like :func:`check_numbers`, for exactly one number."""
    check_numbers(name, value, **limits)
    if np.ndim(value):
        raise InputError(f"{name} must be one number, got shape {np.shape(value)}")


def check_length(name: str, value: Any, each: str, count: int | None, spare: bool = False) -> None:
    """Require one number, or a list with one for ``each`` of ``count``, or more if ``spare``."""
    shape = () if type(value) is float else (jnp if is_traced(value) else np).asarray(value).shape
    if shape and (not each or len(shape) > 1 or not shape[0]):
        raise InputError(f"{name} must be one number{each and ' or a list'}, got shape {shape}")
    if shape and count and (shape[0] < count if spare else shape[0] != count):
        raise InputError(f"{name} has {shape[0]} values for {count} {each}: give one, or one each")


def check_per_arm(name: str, value: Any, arms: int | None) -> None:
    check_length(name, value, "arms", arms)


def check_whole(name: str, value: object, at_least: int = 1, at_most: int = 2**31 - 1) -> None:
    if (type(value) is int and at_least <= value <= at_most) or is_traced(value):
        return
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number, got {value!r}")
    if int(value) < at_least:
        raise InputError(f"{name} must be at least {at_least:,}, got {value}")
    if int(value) > at_most:
        raise InputError(f"{name} must be at most {at_most:,}, got {value}")


def check_seed(seed: object) -> None:
    check_whole("seed", seed, at_least=0, at_most=2**32 - 1)


def unknown(what: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that is not among ``known``, with the nearest known one."""
    options = [str(option) for option in known]
    nearest = difflib.get_close_matches(str(name), options, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"unknown {what} {name!r}.{hint} Known: {listed(options, 20) or 'none'}")


def check_choice(what: str, name: object, known: Iterable[str]) -> None:
    options = list(known)
    if not isinstance(name, str) or name not in options:
        raise unknown(what, name, options)


def listed(items: Iterable[object], most: int = 5) -> str:
    """The first few items, for a message."""
    every = list(items)
    rest = f" and {len(every) - most:,} more" if len(every) > most else ""
    return ", ".join(repr(i) if isinstance(i, str) else str(i) for i in every[:most]) + rest
