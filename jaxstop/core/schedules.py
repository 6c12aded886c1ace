"""Settings that change with the batch number."""

from collections.abc import Callable
from dataclasses import field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxstop.base.checks import check_length, check_numbers
from jaxstop.core.settings import Metadata, Part, number, range_of


class Decay(Part):
    """``max(floor, start · t^−power)`` in batch t.

    >>> import jaxstop as js
    >>> js.Thompson(clip=js.Decay(0.2, floor=0.05)).clip.power
    0.5
    """

    start: float = field(metadata=number(at_least=0))
    power: float = field(default=0.5, metadata=number(at_least=0))
    floor: float = field(default=0.0, metadata=number(at_least=0))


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


def by_batch(may_be_formula: bool = True, **limits: float) -> Metadata:
    """The metadata of a setting that is a :data:`Schedule`, or only a number or a list."""

    def check(name: str, schedule: Any, counts: dict[str, int | None]) -> None:
        batches = counts.get("batches") or 1
        if may_be_formula and isinstance(schedule, Decay):
            check_numbers(name, [schedule.start, schedule.floor], **limits)
        elif may_be_formula and callable(schedule):
            probes = np.unique(np.geomspace(1, batches, 256).round()).astype(np.int32)
            check_numbers(name, [schedule(t) for t in probes], **limits)
        else:
            check_numbers(name, schedule, **limits)
            check_length(name, schedule, "batches", batches, spare=True)

    return {"check": check, "range": range_of(limits)}
