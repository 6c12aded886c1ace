"""Finding the inputs that move a function by jumps, which its derivative would leave out.

The function's operations are followed in order. An input causes a jump if it reaches the result
through a comparison or a rounding. A choice between values that themselves move with that input may
be a kink or a guard against a division by 0, so there the function's values decide.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstop.base.checks import is_traced
from jaxstop.base.component import PyTree
from jaxstop.studies.tune.probing import jump_finder

_ROUNDING = {"floor", "ceil", "round", "sign"}
_TRUSTED_SCOPE = "continuous"
"""Code under ``jax.named_scope`` of this name promises that its result has no jump."""


class _Reach(NamedTuple):
    """The inputs that reach a value, by their place. For a whole number, all are ``jumping``."""

    smooth: frozenset[int] = frozenset()
    jumping: frozenset[int] = frozenset()
    doubtful: frozenset[int] = frozenset()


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
    results = _follow(body, [_source(var, -1) for var in body.invars], sources)
    _, jumping, doubtful = _joined(results)
    if doubtful - jumping:
        jumping |= _seen_to_jump(program, argument, doubtful - jumping)
    return Dependence(-1 in jumping, [held[n] for n in held if n in jumping], list(held.values()))


def _seen_to_jump(program: Any, argument: PyTree, places: frozenset[int]) -> set[int]:
    body, constants = program.jaxpr, dict(enumerate(program.consts))
    held = [place for place, value in constants.items() if is_traced(value)]
    names = [f".{jax.tree_util.keystr(path)}" for path, _ in jax.tree.leaves_with_path(argument)]
    inputs = [("", jax.typeof(constants[place])) for place in held]
    inputs += zip(names, program.in_avals, strict=True)

    compared = [var for step in body.eqns if _compares(step) for var in step.outvars]
    opened = body.replace(outvars=[*body.outvars, *compared])

    def function(*values: Array) -> tuple[PyTree, PyTree]:
        closed_over = constants | dict(zip(held, values, strict=False))
        results = jax.core.eval_jaxpr(opened, list(closed_over.values()), *values[len(held) :])
        return results[: len(body.outvars)], results[len(body.outvars) :]

    jumps, owners = jump_finder(function, inputs), [*held, *[-1] * len(names)]
    return {place for place in places if jumps([owner == place for owner in owners])}


def _is_trusted(operation: Any) -> bool:
    in_scope = _TRUSTED_SCOPE in str(operation.source_info.name_stack)
    return in_scope or operation.primitive.name == "is_finite"


def _compares(operation: Any) -> bool:
    """Whether it, or a program inside it, turns real numbers into whole ones."""
    if _is_trusted(operation):
        return False
    if inner := [own for own in jax.tree.leaves(operation.params) if hasattr(own, "eqns")]:
        return any(_compares(step) for program in inner for step in program.eqns)
    gives_reals = _is_real(operation.outvars[0]) if operation.outvars else True
    rounds = operation.primitive.name in _ROUNDING
    return any(map(_is_real, operation.invars)) and (rounds or not gives_reals)


def _is_real(variable: Any) -> bool:
    return bool(jnp.issubdtype(getattr(variable.aval, "dtype", int), jnp.floating))


def _source(variable: Any, place: int | None) -> _Reach:
    return _Reach(frozenset([place])) if place is not None and _is_real(variable) else _Reach()


def _joined(reaches: Sequence[_Reach]) -> _Reach:
    return _Reach(*(frozenset().union(*part) for part in zip(_Reach(), *reaches, strict=True)))


def _follow(body: Any, inputs: list[_Reach], constants: Sequence[_Reach] = ()) -> list[_Reach]:
    known = dict(zip(body.invars, inputs, strict=True))
    known.update(zip(body.constvars, constants, strict=False))

    def read(variables: Sequence[Any]) -> list[_Reach]:
        return [_Reach() if hasattr(v, "val") else known.get(v, _Reach()) for v in variables]

    for operation in body.eqns:
        known.update(zip(operation.outvars, _after(operation, read(operation.invars)), strict=True))
    return read(body.outvars)


def _after(operation: Any, inputs: list[_Reach]) -> list[_Reach]:
    name, settings, is_trusted = operation.primitive.name, operation.params, _is_trusted(operation)
    if "jaxpr" in settings and not is_trusted:  # A jit, a scan or a checkpoint.
        inner = getattr(settings["jaxpr"], "jaxpr", settings["jaxpr"])
        if (len(inner.invars), len(inner.outvars)) == (len(inputs), len(operation.outvars)):
            results = _follow(inner, inputs)
            # A loop is followed for one turn, and a comparison may be reached only in a later one.
            looped = _Reach(doubtful=_joined(inputs).smooth if name == "scan" else frozenset())
            return [_joined([result, looped]) for result in results]
    if name == "cond" and not is_trusted:
        branches = [_follow(getattr(b, "jaxpr", b), inputs[1:]) for b in settings["branches"]]
        return [_chosen(inputs[0], _joined(results)) for results in zip(*branches, strict=True)]
    pairs = list(zip(inputs, map(_is_real, operation.invars), strict=True))
    real, whole = (_joined([r for r, kind in pairs if kind is wanted]) for wanted in (True, False))
    moved, steps = _chosen(whole, real), real.jumping | whole.jumping
    stepped = _Reach(frozenset(), steps if is_trusted else steps | real.smooth, moved.doubtful)
    return [moved if _is_real(v) and name not in _ROUNDING else stepped for v in operation.outvars]


def _chosen(choice: _Reach, values: _Reach) -> _Reach:
    doubtful = values.doubtful | choice.doubtful | (choice.jumping & values.smooth)
    return _Reach(values.smooth, values.jumping | (choice.jumping - values.smooth), doubtful)
