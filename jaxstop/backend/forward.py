"""Gradients in a few numbers through the kernel, by forward mode: a run carries its slopes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import jaxpr_as_fun

from jaxstop.backend.many import on_kernel
from jaxstop.backend.program import Program, Stages
from jaxstop.base.component import PyTree

Slopes = dict[int, Array]
"""By a value's place, with a row for each number. What does not move has none."""


def _pushed(jaxpr: Any, values: list[Any], slopes: Slopes) -> tuple[list[Array], Slopes]:
    """The results and their slopes. Zeros stay symbolic, which the refusals of a gradient need."""
    moving: set[int] = set()

    @jax.custom_jvp
    def watched(*results: Array) -> tuple[Array, ...]:
        return results

    @functools.partial(watched.defjvp, symbolic_zeros=True)
    def _watch(results: PyTree, tangents: PyTree) -> PyTree:
        moving.update(at for at, own in enumerate(tangents) if not isinstance(own, SymbolicZero))
        return results, tangents

    def function(moved: Slopes) -> PyTree:
        return watched(*jaxpr_as_fun(jaxpr)(*(moved.get(*pair) for pair in enumerate(values))))

    def along(direction: Slopes) -> tuple[list[Array], Slopes]:
        results, tangents = jax.jvp(function, ({at: values[at] for at in slopes},), (direction,))
        return list(results), {at: tangents[at] for at in moving}

    return jax.vmap(along, out_axes=(None, 0))(slopes)


def _with_slopes(program: Program, numbers: Array) -> Stages:
    """``program`` takes the ``numbers`` first, and then a run's inputs."""
    given, count = len(program.start.in_avals), len(program.start.out_avals)
    seeds = {0: jnp.eye(len(numbers), dtype=numbers.dtype)}

    def after_inputs(slopes: Slopes, skipped: int = 0) -> Slopes:
        return {given + skipped + at: slope for at, slope in slopes.items()}

    def filled(values: list[Array], slopes: Slopes) -> tuple[list[Array], Slopes]:
        zeros = {
            at: jnp.zeros((len(numbers), *values[at].shape), values[at].dtype) for at in moving
        }
        return values, zeros | slopes

    def start(inputs: list[Array]) -> tuple[list[Array], Slopes]:
        return filled(*_pushed(program.start, [numbers, *inputs], seeds))

    def advance(inputs: list[Array], carried: PyTree) -> tuple[Array, PyTree, PyTree]:
        values = [numbers, *inputs, *carried[0]]
        (goes_on, *results), slopes = _pushed(
            program.advance, values, seeds | after_inputs(carried[1])
        )
        later = filled(results[:count], {at - 1: own for at, own in slopes.items() if at <= count})
        entry = results[count:], {at - 1 - count: own for at, own in slopes.items() if at > count}
        return goes_on, later, entry

    def finish(inputs: list[Array], carried: PyTree, entries: PyTree) -> PyTree:
        stacked = {at: slope.swapaxes(0, 1) for at, slope in entries[1].items()}
        slopes = seeds | after_inputs(carried[1]) | after_inputs(stacked, count)
        return _pushed(program.finish, [numbers, *inputs, *carried[0], *entries[0]], slopes)

    def reached(inputs: list[Array]) -> Slopes:
        first = start(inputs)
        return first[1] | advance(inputs, first)[1][1]  # type: ignore[no-any-return]

    # Each batch may pass a slope on to more of what is carried, until that has settled.
    moving: set[int] = set()
    forms = [jax.ShapeDtypeStruct(form.shape, form.dtype) for form in program.start.in_avals[1:]]
    while (found := set(jax.eval_shape(lambda own: reached(own), forms))) != moving:
        moving |= found
    return Stages(start, advance, finish, program.length)


@jax.custom_jvp
def _attached(numbers: Array, values: Array, slopes: Array) -> Array:
    return values


@_attached.defjvp
def _attached_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    return primals[1], jnp.tensordot(tangents[0], primals[2], (0, 1), precision="highest")


def differentiable_runs(
    stages_at: Callable[[Array], Stages], numbers: Array, by_run: PyTree
) -> PyTree:
    """A result for each row of ``by_run``, with its gradient in the vector ``numbers``.

    It is None if the back end is XLA, where reverse mode is the faster way.
    """

    def stage(name: str) -> Callable[..., PyTree]:
        return lambda inputs, *rest: getattr(stages_at(inputs[0]), name)(inputs[1], *rest)

    fixed, one = jax.lax.stop_gradient(numbers), jax.tree.map(lambda part: part[0], by_run)
    stages = Stages(stage("start"), stage("advance"), stage("finish"), stages_at(fixed).length)
    program, inputs = Program.traced(stages, (fixed, one)), jax.tree.leaves(by_run)
    forward = Program.traced(_with_slopes(program, fixed), jax.tree.leaves(one))
    if (found := on_kernel(forward, inputs, jnp.int32(len(inputs[0])))) is None:
        return None
    values, slopes = found
    return program.structure.unflatten(
        _attached(numbers, own, slopes[at]) if at in slopes else own
        for at, own in enumerate(values)
    )
