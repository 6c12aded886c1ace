"""Single precision where it is enough, and double where it would lose digits."""

import contextlib

import jax
import numpy as np

from jaxstop.base.checks import InputError, is_traced
from jaxstop.core.design import Design
from jaxstop.core.problems.noise import BernoulliNoise
from jaxstop.core.rules.base import Rule, flat_rules
from jaxstop.core.rules.trials import MarginRule, Superiority

MOST_ERRORS = 1e5
"""A mean of this many standard errors is rounded by under a hundredth of one."""
_LEAST_DOUBT = 1e-5
"""One less a probability that is this near 1 is rounded by under a hundredth."""
_ROWS_SEEN = 256
_OFF_SCALE = "its contexts are nearly collinear, or it needs centring or another scale"


def is_too_sure(rule: Rule) -> bool:
    """Whether ``rule`` asks for a probability too near 1 for single precision."""
    asked = (own for own in flat_rules(rule) if isinstance(own, Superiority | MarginRule))
    known = (own.probability for own in asked if not is_traced(own.probability))
    return any(1 - np.max(probability) < _LEAST_DOUBT for probability in known)


def _too_fine(design: Design) -> bool:
    world, shrink = design.world, design.model.shrink
    if (is_too_fine := world.too_fine()) or is_traced((world, shrink)):
        return is_too_fine
    contexts, sigma = world.scales()
    # So strong a prior would leave differences between arms that are lost beside their means.
    erased = shrink is not None and np.max(shrink) < 1e-3 * sigma
    added = world.largest_mean(design.max_batches)
    if erased or added > 300 * sigma or design.model.too_fine(contexts, design.planned_units):
        return True
    if is_traced(design.planned_units):
        return False
    level = added + np.abs(contexts[:_ROWS_SEEN] @ np.asarray(world.reference_beta).T).max()
    if isinstance(getattr(world, "noise", None), BernoulliNoise):
        level, sigma = min(level, 1), np.sqrt(np.clip(1 - level, 1e-4, 1) * level)
    return bool(level * np.sqrt(design.planned_units) > MOST_ERRORS * sigma)


def _why_double(design: Design) -> str | None:
    # Whole counts must stay exact. In the limit, only the standard errors must not be lost.
    units, most = design.planned_units, 2**32 if design.large_batch else 2**24
    if design.max_batches > 20_000 or (not is_traced(units) and units > most):
        return "its runs are too long"
    if is_too_sure(design.stop):
        return "its rule's probability is too near 1"
    return _OFF_SCALE if _too_fine(design) else None


def needs_double(design: Design) -> bool:
    """Whether to simulate in float64: the user has asked JAX for it, or the problem needs it."""
    return bool(jax.config.jax_enable_x64 or _why_double(design))  # type: ignore[attr-defined]


def check_precision(design: Design, name: str) -> None:
    """A pure function takes the precision of the program that calls it, so it can only refuse."""
    if not jax.config.jax_enable_x64 and (cause := _why_double(design)):  # type: ignore[attr-defined]
        raise InputError(
            f"{name} would lose digits on this design in single precision: {cause}. Call it inside "
            "`with jax.enable_x64():`, around any jit, vmap or grad of yours."
        )


def precision(double: bool = True) -> contextlib.AbstractContextManager[object]:
    """Set the precision for this thread and this block only, never for the user's program."""
    return jax.enable_x64(double)
