"""Spreading runs over cores and devices, one chunk at a time."""

import collections
import functools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxstop.checks import InputError
from jaxstop.model.design import Design

Item = TypeVar("Item")
Result = TypeVar("Result")
Report = Callable[[int, int], None]
"""Told how much of the work is done, and how much there is."""

# Each core has its own chunk. XLA's splitting of a loop between cores would only add waiting.
compile_kernel = functools.partial(
    jax.jit, compiler_options={"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
)


def on_cpu() -> bool:
    return jax.local_devices()[0].platform == "cpu"


def cores() -> int:
    allowed = getattr(os, "sched_getaffinity", None)
    return len(allowed(0)) if allowed else os.cpu_count() or 1


def memory_bytes() -> int:
    """The memory that this process may use: the machine's, or its container's limit."""
    limits = [64 * 2**30]
    if hasattr(os, "sysconf"):
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            with open(path) as file:
                limits.append(int(file.read()))
        except (OSError, ValueError):
            continue
    return min(limits)


def check_fits(what: str, count: int, bytes_each: float, advice: str = "") -> None:
    """Refuse at once a request that would take more than half of the memory."""
    most = int(memory_bytes() / 2 / bytes_each)
    if count > most:
        raise InputError(
            f"{count:,} {what} need about {count * bytes_each / 2**30:,.1f} GB of memory; "
            f"at most {most:,} fit here. {advice}".strip()
        )


def chunk_size(design: Design) -> int:
    """Runs in a chunk: few enough for a core's cache on a CPU, enough to fill an accelerator."""
    arms, terms = design.world.shape
    width = int(design.sizes.max())
    floats_a_unit = terms * (arms + min(terms, 8) / 2) + 12 * arms
    check_fits("units in a batch", width, 8 * floats_a_unit * cores(), "Use smaller batches.")
    floats = width * floats_a_unit + 4 * arms * terms**2
    budget, most = (2**19, 256) if on_cpu() else (2**27, 2**16)
    return int(min(most, 2 ** max(0, int(np.log2(budget / floats)))))


def in_threads(
    work: Callable[[Item], Result], items: Iterable[Item], workers: int | None = None
) -> Iterator[Result]:
    """``map`` on all cores, in order, with few results held at a time.

    Compiled code releases the interpreter lock, so threads need no extra JAX devices.
    """
    workers = workers or (cores() if on_cpu() else 2)
    remaining = iter(items)
    for first in remaining:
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

    def chunk(shared: Any, by_run: Any) -> Any:
        return kernel(*fixed, shared, by_run)

    if jax.local_device_count() > 1:
        whole, sliced = PartitionSpec(), PartitionSpec("runs")
        return compile_kernel(
            jax.shard_map(chunk, mesh=_mesh(), in_specs=(whole, sliced), out_specs=sliced, check_vma=False)
        )
    return compile_kernel(chunk)


def numbered_slices(count: int, size: int) -> Iterator[tuple[np.ndarray, int]]:
    """0 … count − 1 in slices of ``size`` on each device, with how many are real. −1 pads."""
    size *= jax.local_device_count()
    for start in range(0, count, size):
        numbers = np.arange(start, start + size)
        yield np.where(numbers < count, numbers, -1), min(size, count - start)
