"""Notices about a planned trial."""

from jaxstop.notices.notice import notice


@notice()
def plan_has_one_look(smaller_batch: int | None) -> str:
    advice = (
        f" Batches of about {smaller_batch:,} would give it six looks." if smaller_batch else ""
    )
    return f"the whole trial fits in one batch, so it cannot stop early.{advice}"


@notice()
def pilot_is_small(rewards: int, skewness: float) -> str:
    return (
        f"the pilot's {rewards:,} rewards are too few for their skewness of {skewness:.3g}, so the "
        "plan's size and level are rough. Use a larger pilot, or cap the rewards in both the pilot "
        "and the analysis."
    )
