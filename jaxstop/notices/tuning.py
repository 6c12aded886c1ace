"""Notices about tuning, and about the large-batch limit."""

from jaxstop.notices.notice import notice


@notice()
def few_units_for_limit(units: float, needed: float) -> str:
    return (
        f"an arm expects only {units:.3g} units before the data first steer the experiment, and "
        f"the large-batch limit needs about {needed:.0f}. Its figures may be well off: use larger "
        "batches, or leave large_batch out."
    )


@notice()
def few_events_for_limit(events: float, needed: float) -> str:
    return (
        f"an arm expects only {events:.2g} events (of the rarer outcome) before the data first "
        f"steer the experiment, and the large-batch limit needs about {needed:.0f}. Its figures "
        "may be well off: use larger batches, or leave large_batch out."
    )
