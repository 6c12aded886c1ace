"""A box of problems: a range for each of some of a problem's numbers."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxstop.base.checks import InputError, check_numbers
from jaxstop.core.design import Design

Ranges = Mapping[Any, tuple[float, float]]
"""From a path, or in a region a tuple of paths that move together, to its low and high end."""


def check_ranges(name: str, ranges: Ranges, most: int) -> None:
    if not isinstance(ranges, Mapping) or not 0 < len(ranges) <= most:
        raise InputError(
            f"{name} must give a range for each of 1 to {most} of the problem's numbers, as "
            f'{{"problem.beta.1.0": (0, 0.3)}} does, got {ranges!r}'
        )
    for path, ends in ranges.items():
        check_numbers(f"the range of {path}", ends)
        if np.shape(ends) != (2,):
            raise InputError(f"the range of {path} must be a low and a high end, got {ends!r}")
        if ends[0] >= ends[1]:
            fault = "empty" if ends[0] == ends[1] else "reversed"
            raise InputError(f"the range of {path} is {fault}: {ends[0]} must be below {ends[1]}")


def paths_of(side: Any) -> tuple[Any, ...]:
    return side if isinstance(side, tuple) and side else (side,)


def values_at(ranges: Ranges, place: Any) -> dict[str, float]:
    """Each path's number, where ``place`` has one for each of the ``ranges``."""
    pairs = zip(ranges, map(float, place), strict=True)
    return {path: value for side, value in pairs for path in paths_of(side)}


def corners(design: Design, ranges: Ranges) -> list[Design]:
    """The design at each corner. Without ranges, that is the design itself."""
    try:
        places = itertools.product(*ranges.values())
        return [design.replace(values_at(ranges, place)) for place in places]
    except InputError as error:
        raise InputError(f"a corner of the ranges is no valid problem: {error}") from None
