"""Finding the inputs that move a function by jumps, which its derivative would leave out.

The function's operations are followed in order. An input causes a jump if it reaches the result
through a comparison or a rounding that is not known to be continuous.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstop.backend.program import scan_counts
from jaxstop.base.checks import is_traced
from jaxstop.base.component import PyTree

_ROUNDING = {"floor", "ceil", "round", "sign", "rem"}
_TRUSTED_SCOPE = "continuous"
"""Code under ``jax.named_scope`` of this name promises that its result has no jump."""
_CONTINUOUS_IN_JAX = {"elu", "celu", "selu", "leaky_relu", "hard_tanh", "sparse_plus", "logsumexp"}
_CONTINUOUS_IN_JAX |= {"ndtr", "_ndtr", "ndtri", "_ndtri", "_interp", "hypot"}
"""JAX's functions that compare inside, but whose pieces meet."""


class _Reach(NamedTuple):
    """The inputs that reach a value, by their place. For a whole number, all are ``jumping``."""

    smooth: frozenset[int] = frozenset()
    jumping: frozenset[int] = frozenset()


class Dependence(NamedTuple):
    jumps_with_argument: bool
    jumping: list[Array]  # the traced values that the function closes over and jumps with
    closed_over: list[Array]  # all that it closes over


def dependence_of(function: Callable[[PyTree], PyTree], argument: PyTree = None) -> Dependence:
    """How ``function(argument)`` depends on real numbers. ``argument`` counts as one input."""
    program = jax.make_jaxpr(function)(argument)
    body, constants = program.jaxpr, program.consts
    held = {place: value for place, value in enumerate(constants) if is_traced(value)}
    sources = [_source(var, n if n in held else None) for n, var in enumerate(body.constvars)]
    jumping = _joined(_follow(body, [_source(var, -1) for var in body.invars], sources)).jumping
    return Dependence(-1 in jumping, [held[n] for n in held if n in jumping], list(held.values()))


def _is_trusted(operation: Any) -> bool:
    """Whether the whole numbers that it makes of real ones cause no jump."""
    name, source = operation.primitive.name, operation.source_info
    tests_for_nan = name == "ne" and operation.invars[0] is operation.invars[1]
    if name in ("is_finite", "lu") or tests_for_nan or _TRUSTED_SCOPE in str(source.name_stack):
        return True
    return any(
        frame.function_name in _CONTINUOUS_IN_JAX
        and "/jax/_src/" in frame.file_name.replace("\\", "/")
        for frame in (source.traceback.frames if source.traceback else ())
    )


def _is_real(variable: Any) -> bool:
    return bool(jnp.issubdtype(getattr(variable.aval, "dtype", int), jnp.floating))


def _source(variable: Any, place: int | None) -> _Reach:
    return _Reach(frozenset([place])) if place is not None and _is_real(variable) else _Reach()


def _joined(reaches: Sequence[_Reach]) -> _Reach:
    return _Reach(*(frozenset().union(*part) for part in zip(_Reach(), *reaches, strict=True)))


def _follow(program: Any, inputs: list[_Reach], constants: Sequence[_Reach] = ()) -> list[_Reach]:
    body = getattr(program, "jaxpr", program)
    known = dict(zip(body.invars, inputs, strict=True))
    known.update(zip(body.constvars, constants, strict=False))

    def read(variables: Sequence[Any]) -> list[_Reach]:
        return [_Reach() if hasattr(v, "val") else known.get(v, _Reach()) for v in variables]

    for operation in body.eqns:
        known.update(zip(operation.outvars, _after(operation, read(operation.invars)), strict=True))
    return read(body.outvars)


def _looped(body: Any, inputs: list[_Reach], first: int, count: int) -> list[_Reach]:
    """A loop's results, once further passes add nothing to the ``count`` values that it carries."""
    results, carried = _follow(body, inputs), inputs[first : first + count]
    later = [_joined(pair) for pair in zip(carried, results, strict=False)]
    if later == carried:
        return [*carried, *results[count:]]
    return _looped(body, [*inputs[:first], *later, *inputs[first + count :]], first, count)


def _inner(name: str, settings: dict[str, Any], inputs: list[_Reach]) -> list[_Reach] | None:
    """The results of an operation that holds programs, unless it has its own derivative."""
    if name == "scan":
        return _looped(settings["jaxpr"], inputs, *scan_counts(settings))
    if name == "while":
        tested, fixed = settings["cond_nconsts"], settings["body_nconsts"]
        results = _looped(
            settings["body_jaxpr"], inputs[tested:], fixed, len(inputs) - tested - fixed
        )
        passes = _follow(settings["cond_jaxpr"], [*inputs[:tested], *results])
        return [_joined([result, *passes]) for result in results]
    if name == "cond":
        branches = [_follow(branch, inputs[1:]) for branch in settings["branches"]]
        return [_joined([inputs[0], *results]) for results in zip(*branches, strict=True)]
    return _follow(settings["jaxpr"], inputs) if name in ("jit", "remat2") else None


def _after(operation: Any, inputs: list[_Reach]) -> list[_Reach]:
    name, is_trusted = operation.primitive.name, _is_trusted(operation)
    if not is_trusted and (results := _inner(name, operation.params, inputs)) is not None:
        return results
    smooth, jumping = _joined(inputs)
    if is_trusted:
        return [_Reach(smooth if _is_real(v) else frozenset(), jumping) for v in operation.outvars]
    moved, stepped = _Reach(smooth, jumping), _Reach(jumping=jumping | smooth)
    return [moved if _is_real(v) and name not in _ROUNDING else stepped for v in operation.outvars]
