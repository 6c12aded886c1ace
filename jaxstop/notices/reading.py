"""Notices about a table, and about how it was read as a log.

``rows`` is always a phrase that names rows of the user's file, such as "rows 3, 7".
"""

from collections.abc import Sequence

from jaxstop.base.checks import listed
from jaxstop.notices.notice import Notice, notice, option
from jaxstop.notices.phrases import name_batches, setting


@notice()
def log_note(text: str) -> str:
    """What a program has put among a log's notes as plain text."""
    return text


def as_notice(text: str) -> Notice:
    return text if isinstance(text, Notice) else log_note(text)


# The file.


@notice()
def encoding_guessed(file: str, encoding: str, example: str) -> str:
    return (
        f"{file} is not UTF-8 and was read as {encoding}, which gives {example!r}. If that looks "
        f"wrong, give its encoding ({setting('encoding')})."
    )


@notice("info")
def rows_skipped(rows: str, holding: str) -> str:
    return f"skipped {rows}, holding {holding}."


@notice()
def sheet_not_read(file: str, chosen: str, other: str) -> str:
    return (
        f"only the sheet {chosen!r} of {file} was read, but {other!r} looks like more of the same "
        f"table. Move its rows over, or confirm the sheet ({setting('sheet')})."
    )


@notice("info")
def cells_merged(source: str, cells: Sequence[str]) -> str:
    return (
        f"the merged cells {listed(cells)} of {source} count for each row that they span, in their "
        "first column."
    )


@notice()
def formulas_not_computed(source: str, cells: Sequence[str]) -> str:
    return (
        f"the formulas in {listed(cells)} of {source} have no stored value: open the workbook in a "
        "spreadsheet program and save it, or paste them as values."
    )


# Its values.


@notice()
def labels_look_alike(what: str, labels: Sequence[str]) -> str:
    return f"{what} {listed(labels)} look alike, but count as different."


@notice("info")
def rewards_are_codes(column: str, meanings: Sequence[str]) -> str:
    return f"the rewards are the codes behind the labels of {column!r}: {listed(meanings, 7)}."


@notice()
def propensities_unreadable(cause: str) -> str:
    return f"the logged probabilities are not used, as {cause}."


@notice()
def leading_zeros(column: str, examples: Sequence[str]) -> str:
    levels = option(f"--levels {column}=...", f"levels={{{column!r}: [...]}}")
    return (
        f"the context {column!r} has leading zeros ({listed(examples, 3)}), and was read as "
        f"numbers. If these are codes, list them to get categories ({levels})."
    )


@notice()
def missing_value_code(
    column: str, codes: Sequence[int], rows: str, lowest: float, highest: float
) -> str:
    return (
        f"column {column!r} has {listed(codes)} ({rows}), while its other values run from "
        f"{lowest:g} to {highest:g}. It was read as a number. If it stands for no answer, empty "
        f"those cells and give {setting('drop_missing', True)}."
    )


# What is missing or pending.


@notice()
def rows_dropped(count: int) -> str:
    return f"{count:,} rows with a missing value were dropped."


@notice()
def blanks_are_spread(column: str, count: int, rows: str, partial: int, batches: int) -> str:
    return (
        f"column {column!r} has {count:,} missing ({rows}), in {partial:,} of the {batches:,} "
        "batches with outcomes. They were left out as pending. If a blank means a value, such as "
        f"no purchase, the results are wrong: give it ({setting('missing_as', 0)}). If they are "
        f"lost, give {setting('drop_missing', True)}."
    )


@notice()
def blank_batches_filled(batches: Sequence[str], value: float) -> str:
    return (
        f"every reward of batch {listed(batches)} is empty, unlike those of the other batches, and "
        f"was read as {value:g}. If its outcomes are late or lost, the results are wrong: leave "
        "out its rows."
    )


@notice()
def uneven_losses(most: str, most_share: float, least: str, least_share: float) -> str:
    return (
        f"the arms lose different shares of their rows to missing values: {most_share:.1%} of "
        f"{most!r}, but {least_share:.1%} of {least!r}. Comparing what is left may mislead. If an "
        f"empty reward means a value, give it ({setting('missing_as')})."
    )


@notice("info")
def batches_pending(outcomes: int, batches: Sequence[str]) -> str:
    return (
        f"the {outcomes:,} outcomes of {name_batches(batches)} are pending, so "
        f"{'it does' if len(batches) == 1 else 'they do'} not count yet."
    )


@notice()
def outcomes_pending(outcomes: int, batches: Sequence[str]) -> str:
    return (
        f"{outcomes:,} outcomes of {name_batches(batches)} are pending. "
        f"{'Its' if len(batches) == 1 else 'Their'} other rows count, so all results are "
        "provisional."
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
def totals_may_be_running(count: str) -> str:
    return (
        f"the units in {count!r} rise with every batch, and were added up. If each row holds the "
        f"totals so far, the results are wrong: give {setting('cumulative', True)}. If not, give "
        f"{setting('cumulative', False)}."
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
        f"{share:.0%} of the people in {column!r} ({people:,}) were in more than one arm. If one "
        "arm's effect carries over to a person's other rows, the effects are diluted."
    )


# Options that the log seems to need.


@notice()
def rows_look_like_summaries(count: str, spread: str, is_variance: bool) -> str:
    return (
        f"the rows look like means over {count!r} with the spread {spread!r}, and were not read as "
        f"such. If they are, the results are wrong: give {setting('count', count)} and "
        f"{setting('variance' if is_variance else 'sd', spread)}."
    )


@notice()
def rows_look_like_totals(
    column: str | None, counts_failures: bool = False, are_whole: bool = True
) -> str:
    if column is None:
        return (
            "there is one row for each batch and arm, and each was read as one unit. If they are "
            "totals, the results are wrong: name the column that counts the units "
            f"({setting('count')})."
        )
    way_out = f"give {setting('count', column)}, with the number of successes as the reward"
    if not are_whole:
        way_out = (
            f"give {setting('count', column)}, and either the successes as the reward, or the "
            f"means with a column of their standard deviations ({setting('sd')})"
        )
    if counts_failures:
        way_out = (
            f"add the successes to {column!r}, and name the column of that sum ({setting('count')})"
        )
    return (
        f"each row was read as one unit, but the rows look like totals over {column!r}. If they "
        f"are, the results are wrong: {way_out}."
    )


@notice()
def arm_looks_like_a_sum(arm: str) -> str:
    return f"{arm!r} was read as an arm. If its rows are sums of the others, remove them."


@notice()
def totals_look_like_frequencies(reward: str) -> str:
    return (
        f"with {setting('count')}, {reward!r} is the number of successes, and it is 1 in half of "
        "the rows and 0 in the rest. If a 1 means that all of the row's units succeeded, the "
        "results are wrong: multiply it by the count."
    )


@notice()
def batches_look_like_times(column: str, batches: int, units: float) -> str:
    periods = option("--period hour, day, week or month", "period='hour', 'day', 'week' or 'month'")
    return (
        f"each of the {batches:,} times in {column!r} was read as a batch of its own, of about "
        f"{units:.0f} of the rows. To group them, give {periods}."
    )


@notice()
def people_repeat(column: str, people: int, rows: int) -> str:
    return (
        f"{people:,} values of {column!r} share {rows:,} rows, and each row was read as a "
        "different person. If one value is one person, the intervals may be too narrow: give "
        f"{setting('unit', column)}."
    )


@notice()
def propensity_column_unused(column: str) -> str:
    return (
        f"column {column!r} was not used. If it is the chance that each row had of its arm, give "
        f"{setting('probability', column)}."
    )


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
