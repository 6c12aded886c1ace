"""The executors that the command can reach: a Dask cluster's, and an MPI job's."""

import contextlib
import importlib
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax

from jaxstop.base.checks import InputError


def _imported(module: str, flag: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except (ImportError, RuntimeError) as error:
        raise InputError(f"{flag} needs `pip install 'jaxstop[{extra}]'`: {error}") from None


@contextlib.contextmanager
def dask_executor(address: str | None) -> Iterator[Executor | None]:
    """The workers of the scheduler at ``address``, if any. This process only hands out the jobs."""
    if not address:
        yield None
        return
    jax.config.update("jax_default_device", "cpu")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    with _imported("distributed", "--scheduler", "dask").Client(address) as client:
        yield client.get_executor()


class _AllRanks(ThreadPoolExecutor):
    """MPI's executor leaves rank 0 idle, so this one gives it a job whenever it has none."""

    def __init__(self, others: Executor, ranks: int) -> None:
        super().__init__(ranks)
        self._others, self._busy = others, threading.Lock()

    def submit(self, work: Callable[..., Any], /, *arguments: Any, **_: Any) -> Future[Any]:
        return super().submit(self._on_a_free_rank, work, *arguments)

    def _on_a_free_rank(self, work: Callable[..., Any], *arguments: Any) -> Any:
        if not self._busy.acquire(blocking=False):
            return self._others.submit(work, *arguments).result()
        try:
            return work(*arguments)
        finally:
            self._busy.release()


def own_gpus(visible: list[str], rank: int, ranks: int) -> list[str]:
    """This rank's share of the GPUs that it sees, among the ``ranks`` of its machine."""
    return visible[rank % len(visible) :: ranks] if visible else []


@contextlib.contextmanager
def mpi_executor() -> Iterator[Executor | None]:
    """All ranks of this job. The others serve rank 0 here, and get None once it has finished."""
    mpi = _imported("mpi4py.MPI", "--distributed", "mpi")
    world, machine = mpi.COMM_WORLD, mpi.COMM_WORLD.Split_type(mpi.COMM_TYPE_SHARED)
    if world.size < int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)):
        raise InputError("SLURM's tasks cannot see each other through MPI: use srun --mpi=pmix")
    present = ",".join(map(str, range(len(list(Path("/dev").glob("nvidia[0-9]*"))))))
    if visible := os.environ.get("CUDA_VISIBLE_DEVICES", present):
        own = own_gpus(visible.split(","), machine.rank, machine.size)
        os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(own)
    with _imported("mpi4py.futures", "--distributed", "mpi").MPICommExecutor(world) as others:
        if others is None:
            yield None
            return
        with _AllRanks(others, world.size) as executor:
            yield executor
