"""Many runs of one program on one device: by the kernel where that is faster, and else by XLA."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstop.backend import choice
from jaxstop.backend.kernel import cpu, gpu
from jaxstop.backend.kernel.graph import UnsupportedError
from jaxstop.backend.kernel.lanes import written
from jaxstop.backend.program import Program, Stages
from jaxstop.backend.xla import by_xla
from jaxstop.base.checks import InputError
from jaxstop.base.component import PyTree, is_key, static
from jaxstop.base.machine import cores, memory_bytes


class _Limits(NamedTuple):
    nodes: int
    scratch: int  # bytes for each lane
    rewritten: float = math.inf
    effort: float = math.inf


_WORTHWHILE = _Limits(nodes=60_000, scratch=2**18, rewritten=2**12, effort=60)
"""Beyond these a kernel is slow to compile, leaves the cache, or spends its time on copying or
on finding values again."""
_POSSIBLE = _Limits(nodes=500_000, scratch=2**26)
_FEWEST_THREADS = 2**10
"""``vmap`` launches a kernel once for each group of runs, where XLA fills a GPU with all groups."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Results:
    """A row for each run, and the back end that made them."""

    rows: PyTree
    backend: str = static()


def platform() -> str:
    """Where JAX runs a program now."""
    device = jax.config.values["jax_default_device"] or jax.local_devices()[0]
    return str(getattr(device, "platform", device))


def device_kind() -> str:
    return str(jax.local_devices()[0].device_kind)


def by_kernel(
    program: Program, inputs: Sequence[tuple[Any, bool]], size: int, count: Array, threads: int
) -> list[Array]:
    """Each of ``inputs`` says whether it has a row for each of ``size`` runs."""
    is_forced, on_cpu = choice.current().asked == "kernel", platform() == "cpu"
    if not on_cpu and not gpu.can_launch():
        raise UnsupportedError(f"a device of kind {device_kind()} under JAX {jax.__version__}")
    if not (on_cpu or is_forced) and program.length == 1 and size < _FEWEST_THREADS:
        raise UnsupportedError("one pass of so few runs at a better speed than XLA")
    target = cpu.TARGET if on_cpu else gpu.TARGET
    room = memory_bytes() // (8 * cores() * target.lanes) if on_cpu else gpu.MOST_BYTES
    limits = _POSSIBLE if is_forced else _WORTHWHILE
    try:
        source = written(program, inputs, target, limits.nodes)
    except (TypeError, KeyError, AttributeError, ValueError, NameError) as error:
        # A newer JAX may give an operation settings that the rules here do not know.
        raise UnsupportedError(f"an operation in this form ({error!r})") from error
    if source.scratch > min(limits.scratch, room) * target.lanes:
        raise UnsupportedError(f"shapes that take {source.scratch // target.lanes:,} bytes a run")
    if source.rewritten > limits.rewritten or source.effort > limits.effort:
        raise UnsupportedError("this program at a better speed than XLA")
    forms = program.finish.out_avals
    results = [
        jax.ShapeDtypeStruct((size, *form.shape, *[2] * is_key(form)), dtype)
        for form, (_, dtype) in zip(forms, source.outputs, strict=True)
    ]
    if on_cpu:
        rows = cpu.launch(source, count, results, min(threads, -(-size // (4 * target.lanes))))
    else:
        rows = gpu.launch(source, count, results)
    return [
        jax.random.wrap_key_data(own, impl="threefry2x32") if is_key(form) else own
        for own, form in zip(rows, forms, strict=True)
    ]


def may_take_kernel() -> bool:
    return choice.current().asked != "xla"


def on_kernel(program: Program, inputs: list[Array], count: Array) -> PyTree:
    """The results of the first ``count`` rows, or None if XLA is to run them."""
    try:
        rows = by_kernel(program, [(part, True) for part in inputs], len(inputs[0]), count, 1)
    except UnsupportedError as error:
        if choice.current().asked != "kernel":
            return None
        raise InputError(
            f"the kernel does not support {error}, which this work needs. "
            'The backend "auto" takes XLA for it.'
        ) from None
    return program.structure.unflatten(rows)


def run_many(
    stages: Stages, by_run: PyTree, count: Array | None = None, lanes: int | None = None
) -> Results:
    """Run ``stages`` for each row of ``by_run``, under ``jit`` and on one core or accelerator.

    Args:
        count: only so many first rows are wanted. The others' results mean nothing.
        lanes: the runs that XLA takes together; by default all.
    """
    inputs = jax.tree.leaves(by_run)
    size = len(inputs[0])
    count = jnp.minimum(jnp.int32(size), size if count is None else count)
    if stages.finishes_apart:
        unfinished = stages._replace(finish=lambda *all_of_it: all_of_it, finishes_apart=False)
        ended, wanted = run_many(unfinished, by_run, count, lanes), jnp.arange(size) < count
        places = jnp.where(wanted, jnp.arange(size), count - 1)
        rows = jax.tree.map(lambda part: part[places], ended.rows)
        program = _traced(Stages.of(lambda own: stages.finish(*own)), rows)
        return Results(by_xla(program, jax.tree.leaves(rows), count, lanes or size), ended.backend)
    program = _traced(stages, by_run)
    if may_take_kernel() and (rows := on_kernel(program, inputs, count)) is not None:
        return Results(rows, "kernel")
    return Results(by_xla(program, inputs, count, lanes or size), "xla")


def _traced(stages: Stages, by_run: PyTree) -> Program:
    one = jax.tree.map(lambda part: jax.ShapeDtypeStruct(part.shape[1:], part.dtype), by_run)
    return Program.traced(stages, one)
