"""What can be told of a program before it is lowered."""

import math
from collections.abc import Iterator
from typing import Any

from jax.extend.core import JaxprEqn

from jaxstop.backend.kernel.graph import SHORT
from jaxstop.backend.program import Program

_LONGEST_ASSEMBLED = 400


def _equations(jaxpr: Any, times: int = 1) -> Iterator[tuple[JaxprEqn, int]]:
    """Each equation, in inner programs too, and how many times a kernel writes it out."""
    for equation in jaxpr.eqns:
        length = equation.params["length"] if equation.primitive.name == "scan" else 1
        for setting in equation.params.values():
            for inner in setting if isinstance(setting, tuple) else (setting,):
                if hasattr(inner, "eqns"):
                    yield from _equations(inner, times * (length if length <= SHORT else 1))
        yield equation, times


def survey(program: Program) -> tuple[set[int], int]:
    """The lengths of axes that are joined from small pieces, and the elements that XLA works on.

    In a loop over such an axis, each pass would have to find every piece and choose one.
    """
    assembled, elements = set[int](), 0
    for jaxpr in program.jaxprs:
        for equation, times in _equations(jaxpr):
            variables = (*equation.invars, *equation.outvars)
            shapes = [getattr(variable.aval, "shape", ()) for variable in variables]
            elements += times * max(map(math.prod, shapes), default=0)
            if equation.primitive.name == "concatenate" and len(equation.invars) > 2:
                axis = equation.params["dimension"]
                *pieces, whole = (shape[axis] for shape in shapes)
                if whole <= _LONGEST_ASSEMBLED and min(pieces) <= SHORT:
                    assembled.add(whole)
    return assembled, elements
