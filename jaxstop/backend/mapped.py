"""One run as a JAX operation, which ``vmap`` turns into a kernel over all its runs.

The kernel is made only when JAX compiles for this process's one device. So such a program can
still be exported, spread over devices or differentiated: all of those go through XLA.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxstop.backend.kernel.graph import UnsupportedError
from jaxstop.backend.many import by_kernel, platform
from jaxstop.backend.program import Program, Stages
from jaxstop.base.checks import is_traced
from jaxstop.base.component import PyTree
from jaxstop.base.machine import cores

_runs = Primitive("jaxstop_runs")
"""Its settings are the program, the number of runs or None, and which inputs have a row a run."""
_runs.multiple_results = True


def run_one(stages: Stages, inputs: PyTree) -> PyTree:
    """The result of ``stages`` for one run's ``inputs``."""
    program, leaves = Program.traced(stages, inputs), jax.tree.leaves(inputs)
    is_pure = not any(jaxpr.effects or is_traced(jaxpr.consts) for jaxpr in program.jaxprs)
    is_alone = jax.device_count() == 1 and jax.sharding.get_abstract_mesh().empty
    if is_pure and is_alone:
        results = _runs.bind(*leaves, program=program, size=None, by_run=(False,) * len(leaves))
    else:
        results = program.scanned(*leaves)
    return program.structure.unflatten(results)


def _by_xla(*inputs: Array, program: Program, size: int | None, by_run: tuple[bool, ...]) -> Any:
    if size is None:
        return program.scanned(*inputs)
    return jax.vmap(program.scanned, tuple(0 if is_own else None for is_own in by_run))(*inputs)


def _by_either(*inputs: Array, program: Program, size: int, by_run: tuple[bool, ...]) -> Any:
    try:
        pairs = list(zip(inputs, by_run, strict=True))
        return by_kernel(program, pairs, size, jnp.int32(size), cores())
    except UnsupportedError:
        return _by_xla(*inputs, program=program, size=size, by_run=by_run)


def _lowered(context: Any, *inputs: Any, **settings: Any) -> Any:
    module = context.module_context
    here = ["cpu" if platform() == "cpu" else "cuda"]
    is_here = [*module.platforms] == here and not module.lowering_parameters.for_export
    function = _by_either if is_here and settings["size"] else _by_xla
    return mlir.lower_fun(function, multiple_results=True)(context, *inputs, **settings)


def _shapes(*_: Any, program: Program, size: int | None, by_run: tuple[bool, ...]) -> list[Any]:
    rows = () if size is None else (size,)
    return [
        jax.core.ShapedArray((*rows, *own.shape), own.dtype) for own in program.finish.out_avals
    ]


def _batched(
    inputs: Sequence[Array],
    axes: Sequence[int | None],
    program: Program,
    size: int | None,
    by_run: tuple[bool, ...],
) -> tuple[list[Array], list[int]]:
    """A ``vmap`` around another only adds more runs."""
    outer = next(own.shape[at] for own, at in zip(inputs, axes, strict=True) if at is not None)
    rows = (outer,) if size is None else (outer, size)

    def joined(value: Array, axis: int | None, is_own: bool) -> Array:
        if axis is None and not is_own:
            return value
        value = value[None] if axis is None else jnp.moveaxis(value, axis, 0)
        if size is None:
            return value
        value = value if is_own else value[:, None]
        return jnp.broadcast_to(value, rows + value.shape[2:]).reshape(
            outer * size, *value.shape[2:]
        )

    results = _runs.bind(
        *map(joined, inputs, axes, by_run),
        program=program,
        size=outer * (1 if size is None else size),
        by_run=tuple(is_own or axis is not None for is_own, axis in zip(by_run, axes, strict=True)),
    )
    return [own.reshape(rows + own.shape[1:]) for own in results], [0] * len(results)


def _differentiated(inputs: Sequence[Array], tangents: Sequence[Any], **settings: Any) -> Any:
    moving = {at: own for at, own in enumerate(tangents) if not isinstance(own, ad.Zero)}

    def results(moved: dict[int, Array]) -> Any:
        return _by_xla(*(moved.get(at, own) for at, own in enumerate(inputs)), **settings)

    return jax.jvp(results, ({at: inputs[at] for at in moving},), (moving,))


_runs.def_impl(_by_xla)
_runs.def_abstract_eval(_shapes)
mlir.register_lowering(_runs, _lowered)
batching.primitive_batchers[_runs] = _batched
ad.primitive_jvps[_runs] = _differentiated
