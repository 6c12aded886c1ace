"""Notices about tuning, and about the large-batch limit."""

from jaxstop.base.checks import listed
from jaxstop.base.figures import Figure
from jaxstop.notices.notice import notice, option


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


@notice()
def limit_disagrees(on_units: Figure, in_limit: Figure) -> str:
    return (
        f"the tuned design costs {on_units} on real units, but {in_limit} in the large-batch limit "
        "where it was tuned. Trust the first, and expect that a better setting exists."
    )


@notice()
def batches_are_free() -> str:
    return (
        "a batch has no cost of its own, so smaller batches are never worse until the horizon "
        f"binds. Give {option('[cost] batch', 'batch_cost')}, or the tuned size means little."
    )


@notice("info")
def whole_numbers_held(paths: list[str]) -> str:
    return f"whole numbers have no gradient, and stayed as they were: {listed(paths)}."


@notice()
def tuned_to_horizon(share: float) -> str:
    return (
        f"{share:.0%} of the tuned design's runs reach the horizon, so the optimum may lie beyond "
        "it: raise max_batches, or start from a looser rule."
    )


@notice()
def flat_objective(path: str) -> str:
    return f"the objective is flat in {path} around the result, so its value means little."


@notice()
def cheaper_nearby(path: str) -> str:
    return f"a nearby value of {path} costs clearly less: take more steps, or start from there."


@notice()
def constraint_exceeded(excess: float) -> str:
    return f"the constraint is exceeded by {excess:.0%}; it may be out of this rule's reach."


@notice()
def level_missed(rate: Figure, alpha: float) -> str:
    return (
        f"the false-winner rate is {rate} on fresh runs, not {alpha:g}. With few 0/1 outcomes it "
        "moves in jumps, and some rates cannot be reached."
    )
