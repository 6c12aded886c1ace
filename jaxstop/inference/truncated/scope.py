"""The designs for which the paper's region, and the chance of a stop, are right."""

from jaxstop.base.checks import InputError
from jaxstop.core.design import Design
from jaxstop.core.policies import options_of
from jaxstop.core.problems.problem import Problem
from jaxstop.core.problems.trial import Trial
from jaxstop.core.rules.base import flat_rules
from jaxstop.core.rules.online import OpportunityCost, Threshold
from jaxstop.core.rules.predetermined import PlannedRule

MAX_BATCHES = 512
"""A Gibbs step takes time in proportion to the square of the number of batches."""
_MOST_COEFFICIENTS = 12
"""The chance of a stop is quadratic in them, so its own parameters grow with their square."""


def check_paper_covers(design: Design, batches: int = 0) -> None:
    """Refuse rules and models beyond the paper's, and too many ``batches``."""
    others = [
        type(rule).__name__
        for rule in flat_rules(design.stop)
        if type(rule) not in (Threshold, OpportunityCost) and not isinstance(rule, PlannedRule)
    ]
    settings = {
        "delay": design.delay > 0,
        "shrink": design.model.shrink is not None,
        "ridge": design.model.ridge is not None,
        "features": design.model.features is not None,
        "batch_levels": design.model.batch_levels,
        "drop_below": options_of(design.policy).drop_below is not None,
    }
    if used := " or ".join([*others, *filter(settings.get, settings)]):
        raise InputError(
            f"truncated is defined for the paper's rules and model, not for {used}: use replay"
        )
    if batches > MAX_BATCHES:
        raise InputError(f"truncated takes up to {MAX_BATCHES} batches, not {batches}: use replay")


def check_level_is_kept(design: Design, coefficients: int, binary: bool) -> None:
    """In simulations the first two of these covered 0.90 of all stops and 0.81 of late ones."""
    features = {
        "OpportunityCost": any(type(rule) is OpportunityCost for rule in flat_rules(design.stop)),
        "0/1 rewards": binary,
        f"more than {_MOST_COEFFICIENTS} coefficients in all": coefficients > _MOST_COEFFICIENTS,
    }
    if used := " or ".join(filter(features.get, features)):
        raise InputError(
            f"truncated cannot keep its level with {used}: use replay. "
            "Truncated(as_printed=True) reproduces the paper."
        )
    if isinstance(design.problem, Trial):
        raise InputError("truncated cannot rerun a table inside a run: use calibrate")
    if not isinstance(design.problem, Problem | None):
        raise InputError("an environment of your own has no likelihood for truncated: use aipw")
