"""The cores and the memory that this process may use."""

import os

from jaxstop.base.checks import InputError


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
