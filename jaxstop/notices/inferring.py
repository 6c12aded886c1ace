"""What the methods of inference, and their calibration, warn of."""

from collections.abc import Sequence

from jaxstop.base.checks import listed
from jaxstop.notices.notice import notice, option


def _estimating() -> str:
    return option("--estimate-probabilities", "AIPW(estimate_probabilities=True)")


# What a log shows that a method takes to be otherwise.


@notice()
def noise_unknown(arms: Sequence[str]) -> str:
    return (
        f"the rewards of arm {listed(arms)} never vary around their fit, so its noise is unknown: "
        "intervals that need it are unbounded, and rules that need it do not fire."
    )


@notice()
def uneven_noise(method: str, contrasts: Sequence[str]) -> str:
    return (
        f"the noise changes with the context, so {method}'s interval is too narrow for "
        f"{listed(contrasts)}. Compare Wald's robust errors, or use aipw."
    )


@notice()
def people_ignored(method: str) -> str:
    return (
        f"{method} cannot honour {option('--unit', 'unit=')}: it takes every row for another "
        "person, so its intervals may be far too narrow. Use aipw or wald."
    )


@notice()
def method_undermined(method: str, finding: str) -> str:
    return f"{finding}. {method} does not allow for that, so its intervals may be wrong. Use aipw."


@notice()
def unsafe_to_peek(method: str) -> str:
    return (
        f"the experiment is still running, and {method} is not safe to peek at: over many looks "
        "it finds effects that are not there. Use aipw until the stop."
    )


# wald, bols, anytime and a user's estimator.


@notice()
def few_clusters(arms: Sequence[str], enough: int) -> str:
    return (
        f"arm {listed(arms)} has fewer than {enough} people, so clustered intervals may be too "
        "narrow, or are unbounded."
    )


@notice("info")
def batches_left_out(left_out: int, batches: int) -> str:
    return (
        f"bols left out up to {left_out:,} of {batches:,} batches, in which an arm had too few "
        "rows to estimate a contrast."
    )


@notice()
def noise_bound_too_small(spread: float, bound: float) -> str:
    return f"the residuals' spread is {spread:.3g}, so the noise bound {bound:g} is too small."


@notice()
def too_few_varying_rows(arms: Sequence[str]) -> str:
    return (
        f"arm {listed(arms)} has too few varying rows for anytime, so its intervals are unbounded."
    )


@notice()
def invalid_ends(method: str, invalid: int, contrasts: int, lacks_propensities: bool) -> str:
    cause = " Its probabilities were NaN, as the log has none and no design was given."
    return (
        f"{method} gave NaN, or a lower end above the upper one, for {invalid} of {contrasts} "
        f"contrasts.{cause * lacks_propensities}"
    )


# aipw and the average effects.


@notice()
def arms_against_logged(finding: str) -> str:
    return (
        f"{finding}. Rows may have been lost, or the probabilities may be wrong, and either can "
        "bias the effects and aipw. Find the cause, or have the probabilities estimated "
        f"({_estimating()})."
    )


@notice()
def arms_against_design(finding: str, source: str) -> str:
    return f"{finding}. So the effects and aipw use {source} probabilities."


@notice()
def bad_propensity(arm: str, fault: str, rows: str) -> str:
    return (
        f"the probability of the assigned arm {arm!r} is {fault} in {rows}, so its effects have no "
        f"interval. Correct the log, or have the probabilities estimated ({_estimating()})."
    )


@notice()
def no_overlap(arm: str, rows: str, usable: int, batches: int) -> str:
    outcome = (
        f"Its effects rest on the {usable:,} of {batches:,} batches in which every unit could "
        "have got it"
        if usable
        else "No batch is left to judge it by"
    )
    return (
        f"arm {arm!r} had no chance, or next to none, in {rows}, so its effect is not identified "
        f"there. {outcome}. A clip on the policy prevents this."
    )


@notice()
def never_given(arm: str, contexts: str, rows: str) -> str:
    return (
        f"arm {arm!r} was never given at {contexts} in {rows}, so its effect is not identified "
        "there and has no interval. Leave such rows out to compare the arms on the rest."
    )


@notice()
def too_little_overlap(unbounded: int, contrasts: int) -> str:
    return (
        f"aipw has no interval for {unbounded} of {contrasts} contrasts: too few units could have "
        "got either arm, or their rewards hardly vary."
    )


@notice()
def never_open_together(arm: str, baseline: str) -> str:
    return (
        f"the effect of {arm!r} against {baseline!r} is not identified: no batch had both arms "
        "open, so a difference between them cannot be told from a change over time."
    )


@notice()
def too_few_units(arm: str, baseline: str, fewest: int, needed: int) -> str:
    return (
        f"the effect of {arm!r} against {baseline!r} has no interval yet: that takes {needed} "
        f"units in each arm, and one has {fewest}."
    )


@notice()
def too_few_outcomes(arm: str, baseline: str, needed: int) -> str:
    return (
        f"the effect of {arm!r} against {baseline!r} has no interval yet: nearly all rewards are "
        f"the same, and it takes {needed} others to judge their size."
    )


# replay.


@notice()
def rates_clipped(share: float) -> str:
    return (
        f"{share:.0%} of the fitted chances lie outside [0, 1] and are clipped in the reruns, so "
        "the level is approximate."
    )


@notice()
def gaussian_reruns(arm: str, kurtosis: float) -> str:
    return (
        f"arm {arm!r} has heavy-tailed residuals (kurtosis {kurtosis:.1f}), but the reruns are "
        'Gaussian. Consider noise="residuals".'
    )


@notice()
def no_fixed_effects() -> str:
    return (
        "the terms hold no intercept, so replay fits no batch levels, and would credit drift to "
        "an arm."
    )


@notice()
def confounded_with_batches(confounded: int, contrasts: int) -> str:
    return (
        f"{confounded} of {contrasts} contrasts cannot be told from the batches' levels, and have "
        "no interval: a term is constant within each batch, or two arms never ran together. If "
        "nothing drifts, use Replay(batch_levels=False)."
    )


@notice()
def retired_in_reruns(arms: Sequence[str]) -> str:
    return (
        f"arm {listed(arms)} was retired by hand, but the reruns keep it open, so they are of "
        "another experiment. Use aipw."
    )


@notice()
def non_finite_reruns() -> str:
    return "some reruns met a non-finite value in the policy or rule, and were left out."


@notice()
def too_few_reruns(unresolved: int, contrasts: int) -> str:
    return (
        f"for {unresolved} of {contrasts} contrasts, too few reruns resemble the log to resolve "
        "an end or the test: they stop at another batch, or their rewards never vary. Such an end "
        "is put at its cap; a larger max_runs may resolve it."
    )


@notice()
def null_beyond_cap(capped: int, contrasts: int) -> str:
    return (
        f"{capped} of {contrasts} intervals exclude the null value only because an end is held in "
        "by its cap. That rejection keeps its level over all experiments, but not among those "
        "that stop at this batch."
    )


@notice()
def joint_unresolved() -> str:
    return (
        "the joint test is unresolved: under its null, almost no rerun stops at the observed batch."
    )


@notice()
def winner_uncorrected(arm: str, reason: str) -> str:
    return (
        f"the effect of {arm!r} could not be corrected for its having won, because {reason}. Its "
        "plain estimate tends to be too favourable."
    )


# truncated.


@notice()
def truncated_undercovers() -> str:
    return "as printed, truncated covers less than its level: leave as_printed out."


@notice()
def empty_region() -> str:
    return (
        "the truncated set is empty, or too remote to find: at next to no β near the fit would the "
        "rule have stopped when it did. Use replay."
    )


@notice()
def chains_unmixed() -> str:
    return "the chains have not mixed (see r_hat and effective_draws): take more draws."


# calibrate.


@notice()
def runs_without_fit(runs: int, singular: int) -> str:
    return f"of {runs:,} runs, {singular:,} singular runs have no interval and are left out."


@notice()
def group_unfilled(fewest: int, searched: int) -> str:
    return f"a group has only {fewest:,} runs among the {searched:,} that were searched."


@notice()
def invalid_intervals(method: str, invalid: int, runs: int) -> str:
    return (
        f"{method} gave NaN, or a lower end above the upper one, in {invalid:,} of {runs:,} runs. "
        "They count as not covering."
    )
