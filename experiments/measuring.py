"""Measuring a piece of work by itself."""

import contextlib
import io
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np

from experiments.throughput import seconds
from jaxstop.app.cli import app


def alternating(works, repeats=3, clock=time.perf_counter):
    """Each work's median time once compiled, and what its first call took beyond that."""
    times = np.array([[seconds(work, clock) for work in works] for _ in range(repeats + 1)])
    typical = np.median(times[1:], 0)
    return typical, np.maximum(times[0] - typical, 0)


def peak_gb():
    if device := jax.local_devices()[0].memory_stats():
        return device["peak_bytes_in_use"] / 1e9
    if sys.platform == "linux":  # There, ru_maxrss is inherited from the parent.
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024e-9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_new_process(function, *arguments):
    """So that nothing is compiled yet, and the peak of memory is this work's own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def command(*arguments):
    with contextlib.redirect_stdout(io.StringIO()):
        app.app([*map(str, arguments), "--json"], standalone_mode=False)
