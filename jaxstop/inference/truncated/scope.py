"""The designs and logs for which the paper's region is the one in which the rule stopped."""

from collections.abc import Iterator

from jaxstop.base.checks import InputError, listed
from jaxstop.engine.history import History
from jaxstop.inference.method import Question
from jaxstop.parts.design import Design
from jaxstop.parts.policies import options_of
from jaxstop.parts.rules.base import flat_rules
from jaxstop.parts.rules.online import OpportunityCost, Threshold
from jaxstop.parts.rules.predetermined import PlannedRule

MAX_BATCHES = 512
"""A Gibbs step takes time in proportion to the square of the number of batches."""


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


def check_covered(question: Question) -> tuple[Design, History]:
    if question.design is not None:
        check_design_covered(question.design)
    design, history = question.stopped_by("truncated")
    if retired := question.known.retired:
        raise InputError(
            f"truncated needs every arm open to the end, but arm {listed(retired)} was retired: "
            "use aipw"
        )
    check_batches(len(history.fired))
    return design, history
