"""Notices about what a log lets its reader conclude, whichever method gives the intervals."""

from jaxstop.notices.notice import notice


@notice()
def ran_past_the_stop(description: str) -> str:
    return f"{description}."


@notice()
def rewards_drift(finding: str) -> str:
    return (
        f"{finding}. The effects allow for that. Wald's intervals, each arm's own fit and, without "
        "batch_levels, a design's policy and rule credit it to the arms."
    )
