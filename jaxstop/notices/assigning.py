"""Notices for whoever gives new units their arms, during an experiment or after it."""

from collections.abc import Sequence

from jaxstop.base.checks import listed
from jaxstop.notices.notice import notice, option
from jaxstop.notices.phrases import setting

# The units.


@notice()
def seed_would_repeat_arms() -> str:
    return (
        f"these units have no identifier, so {option('another call', 'another Experiment')} with "
        "this seed would give the very same arms to other units like them. Add an identifier "
        "column, or give no seed."
    )


@notice()
def rows_assigned_whole(count: str) -> str:
    return (
        f"each row got one arm, whatever its {count!r}. Intervals assume that units get their arms "
        "one by one: give a row a unit, or split each row by its probabilities."
    )


# The batch.


@notice()
def already_stopped(batch: str, fired: bool) -> str:
    return (
        f"{'the rule has already fired' if fired else 'the horizon was reached'} at batch "
        f"{batch!r}, so the decision is to stop. If you go on, replay no longer applies."
    )


@notice()
def all_batches_assigned(batches: int) -> str:
    return f"all {batches} batches of the design have been assigned already."


@notice("info")
def batch_size_unlike_design(planned: int, units: int) -> str:
    return f"the design plans {planned:,} units in this batch, and there are {units:,}."


@notice()
def batch_label_empty() -> str:
    return "the batch column is left empty: fill it in, or give --batch-label."


@notice()
def batch_label_taken(label: str) -> str:
    return f"the log has a batch {label!r} already, which these units will join."


# The arms.


@notice("info")
def arms_dropped(arms: Sequence[str]) -> str:
    return f"arm {listed(arms)} has been dropped or retired, and gets no more units."


@notice("info")
def arms_without_a_fit(arms: Sequence[str], delay: int) -> str:
    late = f" With a delay of {delay}, the latest outcomes are not used yet." * bool(delay)
    return f"arm {listed(arms)} has no fit yet, so assignment is uniform.{late}"


# Outcomes that arrive.


# The file that is written.


@notice()
def units_taken_for_the_same() -> str:
    return (
        "these units have no identifier, and were taken for the ones in the file. If they are "
        "others, add an identifier column, or give another --out."
    )


@notice()
def propensities_have_changed() -> str:
    return (
        "the design or the log now gives other probabilities than those in the file. If its arms "
        "have not been used, another --seed assigns afresh."
    )


@notice()
def assignments_kept(path: str, copy: str) -> str:
    return f"{path} held assignments that are not in the log yet. They are kept in {copy}."


@notice()
def earlier_arms_kept(path: str, copy: str) -> str:
    return f"{path} held other units or arms. They are kept in {copy}."


# A learned policy.


@notice()
def policy_may_change() -> str:
    return "the experiment behind this policy had not ended, so it may yet change."


@notice()
def policy_is_a_guess(arm: str) -> str:
    return f"the arms could not be compared, so {arm!r} is only a guess."


@notice()
def contexts_would_be_refused(cause: str) -> str:
    return f"all units get one arm, but a personalised policy would refuse: {cause}"


@notice()
def context_out_of_range(
    column: str, lowest: float, highest: float, value: float, rows: str
) -> str:
    return (
        f"context {column!r} was {lowest:.4g} to {highest:.4g} in the log, but has {value:g} "
        f"({rows}). The policy's straight line is a guess there. Is that a code for a missing "
        "value?"
    )


@notice()
def unseen_levels_defaulted(rows: str, arm: str) -> str:
    return (
        f"the policy has not seen a level in {rows}. With {setting('unseen', 'default')}, such "
        f"units get {arm!r}, which is best overall."
    )


@notice()
def people_moved(people: int) -> str:
    return (
        f"{people:,} people had an arm that is now closed, and got another. They will be in two "
        "arms in the log."
    )


@notice("info")
def lead_is_unclear(arm: str) -> str:
    return f"{arm!r} looked best, but was not clearly ahead of the other arms."
