"""The cores and the memory that this process may use."""

import functools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

from jaxstop.base.checks import InputError

_ROOT = Path("/")


def cores() -> int:
    """The cores that this process may run on, or fewer if its container has a quota."""
    allowed = getattr(os, "sched_getaffinity", None)
    count = len(allowed(0)) if allowed else os.cpu_count() or 1
    return min([count, *cpu_quotas(_ROOT)])


def memory_bytes() -> int:
    """What this process may use: the machine's memory, or less in a container or under ulimit."""
    installed = 64 * 2**30
    if hasattr(os, "sysconf"):
        installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([installed, *memory_limits(_ROOT), *_room_under_ulimit()])


def _room_under_ulimit() -> Iterator[int]:
    """These limits count address space, of which JAX has reserved gigabytes before any work."""
    limits = _text(_ROOT / "proc/self/limits")
    for limit, used in (("address space", "VmSize"), ("data size", "VmData")):
        if most := re.search(rf"Max {limit} +(\d+)", limits):
            taken = re.search(rf"{used}:\s+(\d+) kB", _text(_ROOT / "proc/self/status"))
            yield max(int(most[1]) - 1024 * int(taken[1] if taken else 0), 0)


@functools.cache
def cpu_quotas(root: Path) -> list[int]:
    """In cores, rounded up. Threads beyond a quota only have the whole process paused."""
    found = []
    for group in _control_groups(root, "cpu"):
        first_version = _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        time_and_period = _numbers(group / "cpu.max") or first_version
        if len(time_and_period) == 2:
            found.append(math.ceil(time_and_period[0] / time_and_period[1]))
    return found


@functools.cache
def memory_limits(root: Path) -> list[int]:
    return [
        limit
        for group in _control_groups(root, "memory")
        for name in ("memory.max", "memory.limit_in_bytes")
        for limit in _numbers(group / name)
    ]


def _control_groups(root: Path, controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of those above it: each may set a limit."""
    own = ["/"]
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own.append(path)
    for mount in (root / "sys/fs/cgroup", root / "sys/fs/cgroup" / controller):
        for path in own:
            group = Path(path.lstrip("/"))
            yield from (mount / level for level in (group, *group.parents))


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
