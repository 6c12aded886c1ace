"""The cores and the memory that this process may use."""

import functools
import itertools
import math
import os
import re
from pathlib import Path

from jaxstop.base.checks import InputError

_ROOT = Path("/")


def cores() -> int:
    """The cores that this process may run on, or fewer if its container has a quota.

    Threads beyond a quota only have the whole process paused.
    """
    allowed = getattr(os, "sched_getaffinity", None)
    counts = [len(allowed(0)) if allowed else os.cpu_count() or 1]
    for limit in _limits(_ROOT, "cpu", "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"):
        if len(limit) == 2:  # The time that is allowed in each period, and that period.
            counts.append(math.ceil(limit[0] / limit[1]))
    return min(counts)


def memory_bytes() -> int:
    """What this process may use: the machine's memory, or less in a container or under ulimit."""
    installed = hasattr(os, "sysconf") and os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limits = _limits(_ROOT, "memory", "memory.max", "memory.limit_in_bytes")
    sizes = [installed or 64 * 2**30, *itertools.chain(*limits)]
    # These limits count address space, of which JAX has reserved gigabytes before any work.
    for limit, used in (("address space", "VmSize"), ("data size", "VmData")):
        if most := re.search(rf"Max {limit} +(\d+)", _text(_ROOT / "proc/self/limits")):
            taken = re.search(rf"{used}:\s+(\d+) kB", _text(_ROOT / "proc/self/status"))
            sizes.append(max(int(most[1]) - 1024 * int(taken[1] if taken else 0), 0))
    return min(sizes)


@functools.cache
def _limits(root: Path, controller: str, *files: str) -> list[list[int]]:
    """The numbers in those files, for this process's control group and for each one above it."""
    own = [Path()]
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own += Path(path.lstrip("/"), "file").parents
    mounts = root / "sys/fs/cgroup", root / "sys/fs/cgroup" / controller
    folders = [mount / group for mount in mounts for group in own]
    return [[n for name in files for n in _numbers(folder / name)] for folder in folders]


def _numbers(path: Path) -> list[int]:
    """No limit is written as "max" or -1."""
    return [int(word) for word in _text(path).split() if word.isdecimal() and int(word) > 0]


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def mappings_used() -> float:
    """The share of the memory mappings that Linux allows a process which this one has taken."""
    most = _numbers(_ROOT / "proc/sys/vm/max_map_count")
    return _text(_ROOT / "proc/self/maps").count("\n") / most[0] if most else 0.0


def check_fits(what: str, count: int, bytes_each: float, advice: str = "") -> None:
    """Refuse at once a request that would take more than half of the memory."""
    most = int(memory_bytes() / 2 / bytes_each)
    if count > most:
        raise InputError(
            f"{count:,} {what} need about {count * bytes_each / 2**30:,.1f} GB of memory; "
            f"at most {most:,} fit here. {advice}".strip()
        )
