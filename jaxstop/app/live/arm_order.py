"""Refusing a design whose lists, with one number for each arm, could be meant in another order."""

from collections.abc import Hashable, Sequence

import numpy as np

from jaxstop.app.files.table import spell
from jaxstop.base.checks import InputError, listed
from jaxstop.core.design import Design
from jaxstop.core.policies import UniformPolicy
from jaxstop.core.rules.base import flat_rules
from jaxstop.logs.log import Log
from jaxstop.show.notice import option

_CLEARLY_LIKELIER = 7.0
"""A log likelihood ratio that arms in the right order reach less than once in 1,000 times."""


def check_lists_are_clear(
    design: Design, log: Log, as_listed: Sequence[Hashable] | None, baseline: str | None
) -> None:
    """A list follows the arms in sorted order, but whoever lists the arms may mean that order."""
    arms, policy = log.arm_names, design.policy
    is_sorted = as_listed is None or tuple(map(spell, as_listed)) == arms
    for part in () if is_sorted else (policy, *flat_rules(design.stop)):
        if np.ndim(sigma := getattr(part, "sigma", 0)) and np.ptp(np.asarray(sigma)):
            raise InputError(
                f"the design's sigma lists one number for each arm, in sorted order: list the arms "
                f"so too, as {listed(arms, 20)}, and check that the numbers follow them"
            )
    if not isinstance(policy, UniformPolicy) or policy.shares is None or policy.arms:
        return
    shares = np.asarray(policy.shares, float)
    is_clear = is_sorted and baseline in (None, arms[0])
    if log.last_batch and (counts := log.last_batch.assigned).all():
        evidence = np.sort(counts) @ np.log(np.sort(shares)) - counts @ np.log(shares)
        is_clear = evidence < 1e-9 or (is_clear and evidence < _CLEARLY_LIKELIER)
    if np.ptp(shares) and not is_clear:
        example = option(f'shares = {{ "{arms[0]}" = 1, … }}', f"shares={{{arms[0]!r}: 1, …}}")
        raise InputError(
            "the design lists its shares without the arms' names, so they could go to the wrong "
            f"arms. Give each of {listed(arms, 20)} its share by name, as in {example}."
        )
