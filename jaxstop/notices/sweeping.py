"""Notices about a sweep's folder, its intervals, and the hosts and devices that it runs on."""

from jaxstop.notices.notice import notice


@notice()
def chunk_damaged(path: str) -> str:
    return f"{path} was damaged, and has been redone."


@notice()
def earlier_runs_kept() -> str:
    return (
        "some runs are from jaxstop 0.1.0. They count in full, but had other random numbers, and "
        "the columns that it lacked rest on the newer runs alone. A new folder would give every "
        "point the same runs."
    )


@notice()
def earlier_runs_redone(kept_in: str) -> str:
    return (
        "the runs that an earlier release of jaxstop left here were redone, because they may not "
        "match today's: 0/1 rewards, your own code, varied contexts and levels in small batches "
        f"are treated differently. Its chunks are kept, and its other files are in {kept_in}."
    )


@notice()
def listening_everywhere(name: str, variable: str) -> str:
    return (
        f"{name} is not an address of this host, so it listens on every interface. Set "
        f"{variable} to choose one."
    )


@notice()
def invalid_intervals_in_sweep(estimator: str, count: int, runs: int) -> str:
    return (
        f"{estimator} gave NaN or crossed ends, or had no fit, in {count:,} of {runs:,} runs. "
        "They count as not covering, and are left out of its width and bias."
    )


@notice("critical")
def device_disagrees(device: str) -> str:
    return (
        f"the results on {device} differ from the CPU's by more than rounding. Do not use its "
        "numbers: set JAX_PLATFORMS=cpu, or try another version of JAX."
    )
