"""Notices about a sweep's folder, its intervals, and the hosts and devices that it runs on."""

from jaxstop.notices.notice import notice


@notice()
def chunk_damaged(path: str) -> str:
    return f"{path} was damaged, and has been redone."


@notice()
def earlier_runs_redone(kept_in: str) -> str:
    return (
        "the runs that an earlier release of jaxstop left here were redone, because they had other "
        f"random numbers than today's. Its chunks are kept, and its other files are in {kept_in}."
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
