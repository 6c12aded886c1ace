"""Notices about a table, and about how it was read as a log.

``rows`` is always a phrase that names rows of the user's file, such as "rows 3, 7".
"""

from collections.abc import Sequence

from jaxstop.base.checks import listed
from jaxstop.notices.notice import Notice, notice
from jaxstop.notices.phrases import name_batches, setting


@notice()
def log_note(text: str) -> str:
    """What a program has put among a log's notes as plain text."""
    return text


def as_notice(text: str) -> Notice:
    return text if isinstance(text, Notice) else log_note(text)


# The file.


@notice("info")
def read_as_cp1252(file: str) -> str:
    return (
        f"{file} was read as Western European text (cp1252). If its labels look garbled, give its "
        f"encoding ({setting('encoding')})."
    )


@notice("info")
def rows_skipped(rows: str, holding: str) -> str:
    return f"skipped {rows}, holding {holding}."


# Its values.


@notice("info")
def rewards_are_codes(column: str, meanings: Sequence[str]) -> str:
    return f"the rewards are the codes behind the labels of {column!r}: {listed(meanings, 7)}."


# What is missing or pending.


@notice()
def rows_dropped(count: int) -> str:
    return f"{count:,} rows with a missing value were dropped."


@notice()
def uneven_losses(most: str, most_share: float, least: str, least_share: float) -> str:
    return (
        f"the arms lose different shares of their rows to missing values: {most_share:.1%} of "
        f"{most!r}, but {least_share:.1%} of {least!r}. Comparing what is left may mislead. If an "
        f"empty reward means a value, give it ({setting('missing_as')})."
    )


@notice("info")
def batches_pending(outcomes: int, batches: Sequence[str], has_early: bool) -> str:
    otherwise = (
        f" If a blank means a value, give {setting('missing_as')}. If it is lost, give "
        f"{setting('drop_missing', True)}."
    )
    return (
        f"{outcomes:,} outcomes of {name_batches(batches)} are pending, so "
        f"{'it does' if len(batches) == 1 else 'they do'} not count yet.{otherwise * has_early}"
    )


# Contexts.


@notice()
def context_left_out(column: str, answer: str, units: float, arms: Sequence[str]) -> str:
    return (
        f"the context {column!r} is left out: it is {answer} in {units:,.0f} of the rows, and "
        f"never in arm {listed(arms)}."
    )


@notice()
def thin_levels(
    column: str,
    merged: Sequence[str],
    merged_units: float,
    lacking_arms: Sequence[str],
    into: str,
    late: Sequence[str],
    last_batch: str,
    single: Sequence[str],
) -> str:
    def levels(names: Sequence[str], one: str, many: str) -> str:
        subject = f"the level{'s' * (len(names) > 1)} {listed(names)} of {column!r}"
        return f"{subject} {many if len(names) > 1 else one}"

    facts = []
    if merged:
        facts.append(
            f"{levels(merged, 'is', 'are')} in {merged_units:,.0f} of the rows and none of arm "
            f"{listed(lacking_arms)}, so it is merged into {into!r}"
            if len(merged) == 1
            else f"{levels(merged, 'is', 'are')} in {merged_units:,.0f} of the rows, and each is "
            f"missing from some arm, so they are merged into {into!r}"
        )
    if late:
        seen = levels(late, "was never seen before", "first appear late, the last in")
        unfitted = "; no arm has a full fit until then" * (not set(late) <= set(merged))
        facts.insert(0, f"{seen} batch {last_batch!r}{unfitted}")
    if single:
        facts.append(
            f"{levels(single, 'has', 'have')} a single row in one arm, so "
            f"{'its' if len(single) == 1 else 'their'} terms cannot be trusted"
        )
    first, *others = facts
    return ". ".join([first, *(fact[0].upper() + fact[1:] for fact in others)]) + "."


@notice("info")
def contexts_filled(column: str, blanks: int, mean: float | None, flagged: bool) -> str:
    filling = "are a level of their own" if mean is None else f"take the value {mean:.4g}"
    return f"the {blanks:,} blanks of {column!r} {filling}{', and a term marks them' * flagged}."


# What a row stands for.


@notice("info")
def rewards_capped(cap: float, count: int, is_percentile: bool) -> str:
    moves = " A percentile moves as the log grows: give that number to hold it." * is_percentile
    return (
        f"rewards above {cap:.6g} count as {cap:.6g}, which changes {count:,} of them. The effects "
        f"are on the capped rewards.{moves}"
    )


@notice("info")
def rewards_are_sums(reward: str, count: str) -> str:
    return (
        f"{reward!r} was read as a sum over each row's {count!r}, so the effects are on the ratio "
        "of the two."
    )


@notice()
def last_totals_carry_the_estimate() -> str:
    return (
        "the running totals suggest that earlier units' outcomes change later, so each batch is "
        "one look at all units so far, and the effects are those of the last."
    )


@notice("critical")
def totals_mix_ramp_and_time() -> str:
    return (
        "the arms' shares and the rewards both move over time. Running totals cannot tell drift "
        "from late outcomes, under which the arm with the newer units looks different, so no arm "
        "is recommended. Export each unit's outcome under the batch that assigned it, and give "
        f"{setting('cumulative', False)}."
    )


@notice()
def rows_taken_for_people(design_effect: float) -> str:
    return (
        f"the rows vary {design_effect:.3g} times as much as totals of independent units would, so "
        "each row was taken for one person, which widens the intervals. If people have several "
        f"rows, name their column ({setting('unit')})."
    )


@notice()
def effect_varies_by_batch(factor: float) -> str:
    return (
        f"the difference between the arms varies {factor:.2g} times as much from batch to batch as "
        "chance allows. Either the effect changes, or one person makes up many of the units, and "
        f"the intervals are too narrow: then export a row a person, and give {setting('unit')}."
    )


@notice()
def people_in_several_arms(column: str, people: int, share: float) -> str:
    return (
        f"{100 * share:.3g}% of the people in {column!r} ({people:,}) were in several arms. If one "
        "arm's effect carries over to a person's other rows, the effects are diluted."
    )


# Options that the log seems to need.


@notice()
def context_forgotten(columns: Sequence[str], has_propensities: bool) -> str:
    biased = "the effects may be biased, and " * (not has_propensities)
    return (
        f"within batches, the arms go with {listed(columns)}, which was not read. If the policy "
        f"used that, {biased}further arms will ignore it: name every context "
        f"({setting('context')})."
    )


# Differences from the design's problem.

_UNLIKE_SIMULATIONS = "so the policy and the rule do not act as they did in its simulations"


def _standardising(wanted: bool) -> str:
    return f"{'give' if wanted else 'leave out'} {setting('standardise', True)}"


@notice()
def contexts_unlike_design(planned: Sequence[str], given: Sequence[str]) -> str:
    advice = f"give {setting('context', planned)}" if planned else f"leave out {setting('context')}"
    return (
        f"the design's trial has the contexts {listed(planned, 20) or 'none'}, but the log was "
        f"read with {listed(given, 20) or 'none'}, {_UNLIKE_SIMULATIONS}: {advice}."
    )


@notice()
def standardising_unlike_design(in_design: bool) -> str:
    first, second = ("design", "log") if in_design else ("log", "design")
    return (
        f"the {first}'s contexts are standardised and the {second}'s are not, "
        f"{_UNLIKE_SIMULATIONS}: {_standardising(in_design)}."
    )


@notice()
def terms_unlike_design(planned: Sequence[str], given: Sequence[str]) -> str:
    return (
        f"the design's trial has the terms {listed(planned, 20)}, but the log has "
        f"{listed(given, 20)}, {_UNLIKE_SIMULATIONS}: check the categories' levels "
        f"({setting('levels')})."
    )


@notice()
def term_count_unlike_design(count: int, planned: Sequence[str], given: Sequence[str]) -> str:
    named = f" ({listed(planned, 20)})" if planned else ""
    advice = "Was a context forgotten" if count > len(given) else "Are these the contexts meant"
    return (
        f"the design's problem has {count} term{'s' * (count > 1)}{named}, but the log has "
        f"{len(given)} ({listed(given, 20)}), {_UNLIKE_SIMULATIONS}. {advice} "
        f"({setting('context')})?"
    )


@notice()
def scale_unlike_design(term: str, logged: float, planned: float, standardised: bool) -> str:
    return (
        f"the term {term!r} is about {logged:.3g} in size in the log, but {planned:.3g} in the "
        f"design's problem, {_UNLIKE_SIMULATIONS}: {_standardising(not standardised)}, or describe "
        "the log's units in the design."
    )
