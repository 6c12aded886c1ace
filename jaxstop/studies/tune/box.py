"""A box of problems: a range for each of some of a problem's numbers."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from jaxstop.base.checks import InputError, check_numbers
from jaxstop.core.design import Design
from jaxstop.core.step.precision import needs_double
from jaxstop.studies.tune.parameters import check_apart

MOST_SIDES = 8
"""Every corner is checked, and the search's points grow too sparse in more dimensions."""


class Box(NamedTuple):
    """A place in it has a coordinate from 0 to 1 for each path, even over that path's knots."""

    knots: dict[str, np.ndarray]

    def values(self, places: np.ndarray) -> dict[str, Any]:
        """Each path's numbers at ``places`` (…, sides)."""
        return {
            path: np.interp(places[..., side], np.linspace(0, 1, len(knots)), knots)
            for side, (path, knots) in enumerate(self.knots.items())
        }

    def designs(self, design: Design, places: np.ndarray) -> list[Design]:
        return [design.replace(self.values(place)) for place in places]

    def corners(self) -> np.ndarray:
        return np.array(list(itertools.product([0.0, 1.0], repeat=len(self.knots))))

    def needs_double(self, design: Design) -> bool:
        return any(map(needs_double, self.designs(design, self.corners())))


def checked_box(
    design: Design, ranges: Mapping[str, tuple[float, float]], tuned: Sequence[str]
) -> Box:
    is_table = isinstance(ranges, Mapping) and all(isinstance(path, str) for path in ranges)
    if not is_table or not 0 < len(ranges) <= MOST_SIDES:
        raise InputError(
            f"worst_case must give a range for each of 1 to {MOST_SIDES} of the problem's numbers, "
            f'as {{"problem.beta.1.0": (0, 0.3)}} does, got {ranges!r}'
        )
    check_apart(tuned, list(ranges), "cannot be both tuned and varied for the worst case")
    box = Box({path: _knots(design, path, *_ends(design, path, ranges[path])) for path in ranges})
    try:
        box.designs(design, box.corners())
    except InputError as error:
        raise InputError(f"a corner of the worst case's box is no valid problem: {error}") from None
    return box


def _ends(design: Design, path: str, ends: tuple[float, float]) -> tuple[float, float]:
    value = design.get(path)
    if not path.startswith("problem."):
        raise InputError(f"the worst case varies only the problem's numbers, not {path}")
    if not (isinstance(value, float) or (value is None and path in _OPTIONAL)):
        hint = f", such as {path}{'.0' * value.ndim}" if isinstance(value, np.ndarray) else ""
        raise InputError(f"{path} is not one real number: the worst case varies single ones{hint}")
    if path.startswith("problem.contexts"):
        raise InputError(f"the worst case cannot vary the contexts, as {path} would")
    return checked_range(path, ends)


def checked_range(path: str, ends: tuple[float, float]) -> tuple[float, float]:
    check_numbers(f"the range of {path}", ends)
    if np.shape(ends) != (2,):
        raise InputError(f"the range of {path} must be a low and a high end, got {ends!r}")
    low, high = map(float, ends)
    if low >= high:
        fault = "empty" if low == high else "reversed"
        raise InputError(f"the range of {path} is {fault}: {low:g} must be below {high:g}")
    return low, high


_OPTIONAL = ("problem.prior", "problem.drift")


def _knots(design: Design, path: str, low: float, high: float) -> np.ndarray:
    """The cost peaks a few standard errors from a tie, which even steps could miss altogether."""
    world, (_, name, *element) = design.world, path.split(".")
    knots: list[npt.ArrayLike] = [
        np.linspace(low, high, 9),
        np.geomspace(low, high, 9) if low > 0 else [],
    ]
    ties, scale = np.zeros(1), world.spreads().max() or 1.0
    if name == "beta":
        arm, term = map(int, element)
        ties = np.delete(world.reference_beta[:, term], arm)
        scale /= np.sqrt(np.mean(np.asarray(world.typical_contexts())[:, term] ** 2)) or 1.0
    if name in ("beta", "prior"):
        gaps = scale * np.geomspace(design.planned_units**-0.5, 8 * design.sizes[0] ** -0.5, 12)
        knots.append(np.add.outer(ties, np.concatenate([-gaps, [0], gaps])).ravel())
    return np.unique(np.clip(np.concatenate(knots), low, high))
