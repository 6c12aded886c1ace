"""Spreading runs over cores and devices, one chunk at a time."""

import collections
import functools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxstop.base.checks import InputError
from jaxstop.base.component import as_arrays
from jaxstop.base.machine import check_fits, cores
from jaxstop.engine.precision import precision
from jaxstop.engine.runs import REGRET_CONTEXTS
from jaxstop.engine.sampling import batch_width
from jaxstop.numerics.platform import target
from jaxstop.numerics.random import Family, run_keys
from jaxstop.parts.design import Design

Item = TypeVar("Item")
Result = TypeVar("Result")

_UNITS_TO_FILL_A_DEVICE = 2**22
_SKIPPED_PASSES = (
    # Each core has its own chunk. XLA's splitting of a loop between cores would only add waiting.
    "cpu-parallel-task-assigner",
    # It makes one function of a loop over small matrices, which is slow to compile.
    "small-while-loop-hoisting",
    # In JAX 0.9 it drops the barriers of ``layout.stored`` before they have had their effect.
    "cse_barrier_expander",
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
def _known_options() -> dict[str, Any]:
    """The options that this XLA has. They only affect speed, and XLA renames them at times."""

    def accepted(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda: (), compiler_options=options).lower().compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if accepted(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if accepted({name: value})}


@functools.cache
def compiled(kernel: Callable[..., Any], *fixed: Any) -> Callable[..., Any]:
    """``kernel`` under ``jit``, with its first arguments fixed."""
    platform = "cpu" if on_cpu() else "gpu"

    @functools.wraps(kernel)
    def program(*arguments: Any) -> Any:
        with target(target.value or platform):
            return kernel(*fixed, *arguments)

    del program.__wrapped__  # Or JAX would take the signature to be the kernel's.
    return jax.jit(program, compiler_options=_known_options() if on_cpu() else None)


def forget_programs() -> None:
    compiled.cache_clear()
    sharded.cache_clear()


def on_cpu() -> bool:
    return jax.local_devices()[0].platform == "cpu"


def chunk_size(design: Design, keeps_batches: bool = False) -> int:
    """Runs in a chunk: few enough for a core's cache on a CPU, enough to fill an accelerator.

    ``keeps_batches`` says that every batch's units stay in memory, as they do for a gradient.
    """
    arms, terms = design.world.shape
    width = batch_width(design)
    floats_a_unit = terms * (arms + min(terms, 8) / 2) + 12 * arms
    check_fits("units in a batch", width, 8 * floats_a_unit * cores(), "Use smaller batches.")
    floats = width * floats_a_unit + 4 * arms * terms**2
    if on_cpu():
        return _power_of_two(2**19 / floats, 256)
    # Each batch may leave a record or a gradient's residuals, and three chunks are under way.
    kept = design.max_batches * (floats if keeps_batches else 16)
    bytes_a_run = 4 * (floats + kept + REGRET_CONTEXTS * (terms + arms))
    room = device_memory() / 8 / bytes_a_run
    if room < 1:
        raise InputError(
            f"one run needs more than the device's {device_memory() / 2**30:.1f} GB; batches of "
            f"at most {int(width * room):,} units fit"
        )
    return _power_of_two(min(room, _UNITS_TO_FILL_A_DEVICE / width), 2**17)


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

    Compiled code releases the interpreter lock, so threads need no extra JAX devices. An
    accelerator gets three: one chunk is queued while another runs and a third is fetched.
    """
    workers = workers or (cores() if on_cpu() else 3)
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
            waiting.append(pool.submit(work, item))
            if len(waiting) > 4 * workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


@functools.cache
def _mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), ("runs",))


def on_every_device(tree: Any) -> Any:
    """Copy what all chunks share to the devices once."""
    if jax.local_device_count() == 1:
        return jax.device_put(tree)
    return jax.device_put(tree, NamedSharding(_mesh(), PartitionSpec()))


@functools.cache
def sharded(kernel: Callable[..., Any], *fixed: Any) -> Callable[[Any, Any], Any]:
    """Compile ``kernel(*fixed, shared, by_run)``; each local device takes a slice of ``by_run``."""

    if jax.local_device_count() == 1:
        return compiled(kernel, *fixed)
    whole, sliced = PartitionSpec(), PartitionSpec("runs")
    chunk = functools.partial(kernel, *fixed)
    return compiled(
        jax.shard_map(
            chunk, mesh=_mesh(), in_specs=(whole, sliced), out_specs=sliced, check_vma=False
        )
    )


def map_runs(
    kernel: Callable[[Any, Any], Any],
    shared: Any,
    numbers: np.ndarray | range,
    *,
    seed: int,
    size: int,
    double: bool,
    workers: int | None = None,
    family: int = Family.SIMULATION,
    lanes: Callable[[np.ndarray], tuple[np.ndarray, Any]] | None = None,
) -> Iterator[Any]:
    """Each chunk's results from ``kernel(shared, (keys, wanted))``, as NumPy arrays.

    Every chunk has ``size`` runs on each device, so that one compiled program serves any number.
    ``lanes`` turns ``numbers`` into run numbers and further inputs, which follow ``wanted``.
    """
    size *= jax.local_device_count()
    with precision(double):
        shared = on_every_device(as_arrays(shared))

    def work(start: int) -> Any:
        real = np.asarray(numbers[start : start + size])
        runs, *further = lanes(np.resize(real, size)) if lanes else (np.resize(real, size),)
        with precision(double):
            wanted = np.arange(size) < len(real)
            done = kernel(shared, (run_keys(seed, runs, family), wanted, *as_arrays(further)))
        # All copies to the host start before any is waited for.
        return jax.tree.map(lambda part: part[: len(real)], jax.device_get(done))

    return in_threads(work, range(0, len(numbers), size), workers)
