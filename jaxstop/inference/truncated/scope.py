"""The designs and logs for which the paper's region is the one in which the rule stopped."""

from collections.abc import Iterator

from jaxstop.base.checks import InputError
from jaxstop.core.design import Design
from jaxstop.core.policies import options_of
from jaxstop.core.problems.problem import Problem
from jaxstop.core.problems.trial import Trial
from jaxstop.core.rules.base import flat_rules
from jaxstop.core.rules.online import OpportunityCost, Threshold
from jaxstop.core.rules.predetermined import PlannedRule
from jaxstop.inference.following.history import History
from jaxstop.inference.method import Question

MAX_BATCHES = 512
"""A Gibbs step takes time in proportion to the square of the number of batches."""
MOST_COEFFICIENTS = 12
"""The chance of a stop is quadratic in them, so its own parameters grow with their square."""


def _beyond_the_paper(design: Design) -> Iterator[str]:
    for rule in flat_rules(design.stop):
        if type(rule) not in (Threshold, OpportunityCost) and not isinstance(rule, PlannedRule):
            yield type(rule).__name__
    settings = {
        "delay": design.delay > 0,
        "shrink": design.model.shrink is not None,
        "ridge": design.model.ridge is not None,
        "features": design.model.features is not None,
        "batch_levels": design.model.batch_levels,
        "drop_below": options_of(design.policy).drop_below is not None,
    }
    yield from (name for name, used in settings.items() if used)


def check_design_covered(design: Design) -> None:
    if others := list(_beyond_the_paper(design)):
        raise InputError(
            "truncated is defined for the paper's rules and model, not for "
            f"{' or '.join(others)}: use replay"
        )


def check_batches(batches: int) -> None:
    if batches > MAX_BATCHES:
        raise InputError(
            f"truncated takes at most {MAX_BATCHES} batches, not {batches:,}: use replay"
        )


def _beyond_the_divisor(design: Design, coefficients: int, binary: bool) -> Iterator[str]:
    """In simulations the first two covered 0.90 of all stops and 0.81 of late ones."""
    if any(isinstance(rule, OpportunityCost) for rule in flat_rules(design.stop)):
        yield "OpportunityCost"
    if binary:
        yield "0/1 rewards"
    if coefficients > MOST_COEFFICIENTS:
        yield f"more than {MOST_COEFFICIENTS} coefficients over all arms"


def check_level_is_kept(design: Design, coefficients: int, binary: bool) -> None:
    if others := list(_beyond_the_divisor(design, coefficients, binary)):
        raise InputError(
            f"truncated cannot keep its level with {' or '.join(others)}: use replay. "
            "Truncated(as_printed=True) reproduces the paper."
        )
    if isinstance(design.problem, Trial):
        raise InputError("truncated cannot rerun a table inside a run: use calibrate")
    if not isinstance(design.problem, Problem | None):
        raise InputError(
            "truncated needs the likelihood of the rewards, and an environment of your own has "
            "none: use aipw"
        )


def check_covered(question: Question) -> tuple[Design, History]:
    if question.evidence.design is not None:
        check_design_covered(question.evidence.design)
    design, history = question.stopped_by("truncated")
    check_batches(len(history.fired))
    return design, history
