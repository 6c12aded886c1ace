"""Finding the inputs that move a function by jumps, which its derivative would leave out.

The function's operations are followed in order. An input causes a jump if it reaches the result
through a comparison or a rounding that is not known to be continuous.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxstop.backend.program import scan_counts
from jaxstop.base.checks import is_traced

_ROUNDING = {"floor", "ceil", "round", "sign", "rem"}
_TRUSTED_SCOPE = "continuous"
"""Code under ``jax.named_scope`` of this name promises that its result has no jump."""
_CONTINUOUS_IN_JAX = {"elu", "celu", "selu", "leaky_relu", "hard_tanh", "sparse_plus", "logsumexp"}
_CONTINUOUS_IN_JAX |= {"ndtr", "_ndtr", "ndtri", "_ndtri", "_interp", "hypot"}
"""JAX's functions that compare inside, but whose pieces meet."""

Reach = set[tuple[int, bool]]
"""The inputs that reach a value: the place of each, and whether it comes through a jump."""


def jumping_values(function: Callable[[], Any]) -> list[jax.Array]:
    """The traced real numbers that ``function`` closes over, and that move it by jumps."""
    program = jax.make_jaxpr(function)()
    constants = enumerate(program.jaxpr.constvars)
    sources = [{(place, False)} if _is_real(variable) else set() for place, variable in constants]
    reach = set().union(*_follow(program, [], sources))
    return [own for n, own in enumerate(program.consts) if (n, True) in reach and is_traced(own)]


def _is_trusted(operation: Any) -> bool:
    """Whether the whole numbers that it makes of real ones cause no jump."""
    name, source = operation.primitive.name, operation.source_info
    tests_for_nan = name == "ne" and operation.invars[0] is operation.invars[1]
    if name in ("is_finite", "lu") or tests_for_nan or _TRUSTED_SCOPE in str(source.name_stack):
        return True
    frames = source.traceback.frames if source.traceback else ()
    files = (frame.file_name for frame in frames if frame.function_name in _CONTINUOUS_IN_JAX)
    return any("/jax/_src/" in file.replace("\\", "/") for file in files)


def _is_real(variable: Any) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", int), jnp.floating)


def _follow(program: Any, inputs: list[Reach], constants: Sequence[Reach] = ()) -> list[Reach]:
    body = getattr(program, "jaxpr", program)
    known = dict(zip(body.invars, inputs, strict=True))
    known.update(zip(body.constvars, constants, strict=False))

    def read(variables: Sequence[Any]) -> list[Reach]:
        return [set() if hasattr(own, "val") else known.get(own, set()) for own in variables]

    for operation in body.eqns:
        known.update(zip(operation.outvars, _after(operation, read(operation.invars)), strict=True))
    return read(body.outvars)


def _looped(body: Any, inputs: list[Reach], first: int, count: int) -> list[Reach]:
    """A loop's results, once further passes add nothing to the ``count`` values that it carries."""
    results, carried = _follow(body, inputs), inputs[first : first + count]
    later = list(map(set.union, carried, results))
    if later == carried:
        return [*carried, *results[count:]]
    return _looped(body, [*inputs[:first], *later, *inputs[first + count :]], first, count)


def _after(operation: Any, inputs: list[Reach]) -> list[Reach]:
    """What reaches each of an operation's results. One with its own derivative is not entered."""
    name, settings, reach = operation.primitive.name, operation.params, set().union(*inputs)
    if _is_trusted(operation):
        jumped: Reach = {(place, True) for place, jumps in reach if jumps}
        return [reach if _is_real(own) else jumped for own in operation.outvars]
    if name in ("jit", "remat2"):
        return _follow(settings["jaxpr"], inputs)
    if name == "scan":
        return _looped(settings["jaxpr"], inputs, *scan_counts(settings))
    if name == "while":
        tested, fixed = settings["cond_nconsts"], settings["body_nconsts"]
        results = _looped(settings["body_jaxpr"], inputs[tested:], fixed, len(operation.outvars))
        (passes,) = _follow(settings["cond_jaxpr"], [*inputs[:tested], *results])
        return [result | passes for result in results]
    if name == "cond":
        branches = [_follow(branch, inputs[1:]) for branch in settings["branches"]]
        return list(map(inputs[0].union, *branches))
    jumped = {(place, True) for place, _ in reach}
    smooth = jumped if name in _ROUNDING else reach
    return [smooth if _is_real(own) else jumped for own in operation.outvars]
