"""Spreading runs over cores and devices, one chunk at a time."""

import collections
import contextlib
import contextvars
import functools
import gc
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxstop.backend import choice
from jaxstop.backend.many import platform
from jaxstop.base.checks import InputError
from jaxstop.base.component import PyTree, has_own_code
from jaxstop.base.machine import check_fits, cores, mappings_used
from jaxstop.core.design import Design
from jaxstop.core.step import own_code
from jaxstop.core.step.outcomes import REGRET_CONTEXTS
from jaxstop.core.step.precision import needs_double
from jaxstop.core.step.sampling import batch_width

Item = TypeVar("Item")
Result = TypeVar("Result")

_UNITS_TO_FILL_A_DEVICE = 2**22
_THREADS_TO_FILL_A_DEVICE = 2**16
_MOST_CPU_LANES = 128
"""More are no faster, and more of them wait for a chunk's last runs."""
_FLOATS_IN_CACHE = 2**20
_BYTES_KEPT = 2**26
"""By the runs of one core's chunk, so that memory does not grow with the cores by much."""
_MOST_MAPPINGS = 0.8
_SKIPPED_PASSES = (
    # Each core has its own chunk. XLA's splitting of a loop between cores would only add waiting.
    "cpu-parallel-task-assigner",
    # It makes one function of a loop over small matrices, which is slow to compile.
    "small-while-loop-hoisting",
)
_CPU_OPTIONS = {
    "xla_disable_hlo_passes": ",".join(_SKIPPED_PASSES),
    # The default optimisation compiles for longer and runs no faster.
    "xla_backend_optimization_level": 2,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_prefer_vector_width": 512,
    # The matrix library costs more to call than products of this size take.
    "xla_cpu_experimental_ynn_fusion_type": "",
}


@functools.cache
def _known_options() -> dict[str, object]:
    """The options that this XLA has. They only affect speed, and XLA renames them at times."""

    def accepted(options: dict[str, object]) -> bool:
        try:
            jax.jit(lambda: (), compiler_options=options).lower().compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if accepted(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if accepted({name: value})}


@functools.cache
def _program(
    on_host: bool, backend: str, kernel: Callable[..., Any], *fixed: Any
) -> Callable[..., Any]:
    """A trace reads the choice of ``backend``, so each choice has programs of its own."""
    options = _known_options() if on_host else None

    @functools.wraps(kernel)
    def program(*arguments: Any) -> Any:
        _make_room()
        # The kernel must be made for the device that holds the inputs, whatever the default is.
        device = contextlib.nullcontext() if on_host else jax.default_device(None)
        with device, own_code.own_settings():
            return kernel(*fixed, *arguments)

    del program.__wrapped__  # Or JAX would take the signature to be the kernel's.
    built_in = jax.jit(program, compiler_options=options)
    with_own_code = own_code.executable(program, options=options)
    return lambda *inputs: (with_own_code if has_own_code(inputs) else built_in)(*inputs)


def _make_room() -> None:
    """Each CPU program takes hundreds of memory mappings, and XLA aborts when none is left.

    So before that, jaxstop lets go of its own programs. A user's are not touched.
    """
    if mappings_used() > _MOST_MAPPINGS:
        _program.cache_clear()
        own_code.forget()
        gc.collect()


def compiled(kernel: Callable[..., Any], *fixed: Any) -> Callable[..., Any]:
    """``kernel`` under ``jit`` on the default device, with its first arguments fixed."""

    def call(*inputs: Any) -> Any:
        backend = choice.current().asked
        if _platform() == "tpu" and jax.config.values["jax_enable_x64"]:
            with jax.default_device("cpu"):  # A TPU has no double precision.
                return _program(True, backend, kernel, *fixed)(*inputs)
        return _program(platform() == "cpu", backend, kernel, *fixed)(*inputs)

    return call


def _platform() -> str:
    return str(jax.local_devices()[0].platform)


def on_cpu() -> bool:
    return _platform() == "cpu"


def default_workers() -> int:
    """An accelerator gets three: one chunk is queued while another runs and a third is fetched."""
    return cores() if on_cpu() else 3


def floats_a_batch(design: Design) -> float:
    """About how many numbers one run works on in a batch."""
    arms, terms = design.world.shape
    return (
        batch_width(design) * (terms * (arms + min(terms, 8) / 2) + 12 * arms) + 4 * arms * terms**2
    )


def lane_count(design: Design, kept: float = 0, runs: int = 2**31) -> int:
    """Runs that advance together: few enough for a core's cache, or enough to fill an accelerator.

    ``kept`` is the bytes that each holds besides its batch, and ``runs`` how many there are in all.
    """
    (arms, terms), width, floats = design.world.shape, batch_width(design), floats_a_batch(design)
    size = 8 if needs_double(design) else 4
    if on_cpu():
        check_fits("units in a batch", width, 8 * floats / width * cores(), "Use smaller batches.")
        check_fits("batches of one run", design.max_batches, 2 * (kept + 1) / design.max_batches)
        return _power_of_two(
            min(_FLOATS_IN_CACHE / floats, _BYTES_KEPT / (kept + 1)), _MOST_CPU_LANES
        )
    if size == 8 and _platform() == "tpu":
        raise InputError(
            "this design needs double precision, which a TPU lacks: centre and scale it, or set "
            "JAX_PLATFORMS=cpu"
        )
    room = device_memory() / 8 / (size * (floats + REGRET_CONTEXTS * (terms + arms)) + kept)
    if room < 1:
        raise InputError(
            f"one run needs more than the device's {device_memory() / 2**30:.1f} GB; batches of "
            f"at most {int(width * room):,} units fit"
        )
    return _power_of_two(min(room, _UNITS_TO_FILL_A_DEVICE / width, _room_for(runs)), 2**17)


def capacity(lanes: int, carried: int, runs: int) -> int:
    """The most runs in one device's chunk. Among many, the wait for the last few counts little."""
    if on_cpu():
        return lanes * _power_of_two(_BYTES_KEPT / 4 / carried / lanes, 128)
    most = min(device_memory() / 32 / carried, _room_for(runs))
    return lanes * _power_of_two(most / lanes, max(16, _THREADS_TO_FILL_A_DEVICE // lanes))


def _room_for(runs: int) -> int:
    """One device's share of ``runs``, rounded up so that few sizes are ever compiled."""
    return int(8 ** np.ceil(np.log2(max(runs / jax.local_device_count(), 8)) / 3))


def _power_of_two(limit: float, most: int) -> int:
    return int(min(most, 2 ** max(0, int(np.log2(limit)))))


def device_memory() -> int:
    """The bytes that JAX may use on the smallest local accelerator."""
    stats = [device.memory_stats() or {} for device in jax.local_devices()]
    return min(own.get("bytes_limit", 4 * 2**30) for own in stats)


def in_threads(
    work: Callable[[Item], Result],
    items: Iterable[Item],
    workers: int | None = None,
    is_compiled: bool = False,
) -> Iterator[Result]:
    """``map`` on all cores, in order, with few results held at a time.

    Compiled code releases the interpreter lock, so threads need no extra JAX devices.
    """
    workers = workers or default_workers()
    remaining = iter(items)
    if workers == 1:
        yield from map(work, remaining)
    for first in () if is_compiled else remaining:
        # Alone, so that the other threads do not all compile the same program.
        yield work(first)
        break
    pool = ThreadPoolExecutor(workers)
    waiting: collections.deque[Future[Result]] = collections.deque()
    try:
        for item in remaining:
            waiting.append(pool.submit(contextvars.copy_context().run, work, item))
            if len(waiting) > 4 * workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


@functools.cache
def _mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), ("runs",))


def on_every_device(tree: PyTree) -> PyTree:
    """Copy what all chunks share to the devices once."""
    if jax.local_device_count() == 1:
        return jax.device_put(tree, jax.local_devices()[0])
    return jax.device_put(tree, NamedSharding(_mesh(), PartitionSpec()))


def sharded(kernel: Callable[..., Any], *fixed: Any) -> Callable[[Any, Any], Any]:
    """Compile ``kernel(*fixed, shared, by_run)``; each local device takes a slice of ``by_run``."""
    parts = (kernel, *fixed) if jax.local_device_count() == 1 else (_on_each_device, kernel, fixed)
    return _program(on_cpu(), choice.current().asked, *parts)


def _on_each_device(
    kernel: Callable[..., Any], fixed: tuple[Any, ...], shared: PyTree, by_run: PyTree
) -> PyTree:
    whole, sliced = PartitionSpec(), PartitionSpec("runs")
    # Made afresh for each trace, or JAX would keep the first meaning of a user's own code.
    return jax.shard_map(
        functools.partial(kernel, *fixed),
        mesh=_mesh(),
        in_specs=(whole, sliced),
        out_specs=sliced,
        check_vma=False,
    )(shared, by_run)
