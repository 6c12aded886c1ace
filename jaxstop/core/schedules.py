"""Settings that change with the batch number."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxstop.base.checks import InputError, check_number, check_numbers, is_traced, shape_of
from jaxstop.base.component import Component


class Decay(Component):
    """``max(floor, start · t^−power)`` in batch t.

    >>> import jaxstop as js
    >>> js.Thompson(clip=js.Decay(0.2, floor=0.05)).clip.power
    0.5
    """

    start: float
    power: float = 0.5
    floor: float = 0.0

    def validate(self) -> None:
        for name in ("start", "power", "floor"):
            check_number(name, getattr(self, name), at_least=0)


Schedule = ArrayLike | list[float] | Decay | Callable[[Array], ArrayLike]
"""One number, one number for each batch, a :class:`Decay`, or a function of the batch number."""


def value_at(schedule: Schedule, batch: ArrayLike) -> Array:
    """A schedule's value in ``batch``, which counts from 1. A list keeps its last value."""
    t = jnp.asarray(batch)
    if isinstance(schedule, Decay):
        return jnp.maximum(schedule.floor, schedule.start * t.astype(float) ** -schedule.power)
    if callable(schedule):
        return jnp.asarray(schedule(t), float)
    values = jnp.asarray(schedule, float)
    return values if values.ndim == 0 else values[jnp.minimum(t, len(values)) - 1]


def check_by_look(name: str, values: ArrayLike | list[float], **limits: float) -> None:
    """A threshold is one number, or a list with one for each look."""
    check_numbers(name, values, **limits)
    if len(shape := shape_of(values)) > 1 or shape == (0,):
        raise InputError(f"{name} must be a number or a list, got shape {shape}")


def check_schedule(name: str, schedule: Schedule, batches: int = 1, **limits: float) -> None:
    """Check a schedule's values; those of a function are known only for the given batches."""
    if is_traced(schedule):
        return
    if isinstance(schedule, Decay):
        check_numbers(name, [schedule.start, max(schedule.floor, schedule.start)], **limits)
    elif callable(schedule):
        probes = np.unique(np.geomspace(1, batches, 256).round()).astype(np.int32)
        check_numbers(name, [schedule(t) for t in probes], **limits)
    else:
        check_by_look(name, schedule, **limits)
        if (shape := shape_of(schedule)) and shape[0] < batches:
            raise InputError(f"{name} has {shape[0]} values for {batches} batches")
