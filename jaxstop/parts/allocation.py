"""From what a policy prefers to the arms that units really get."""

import itertools
from typing import Any, NamedTuple

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.data.statistics import Fit
from jaxstop.numerics.layout import UNROLL_LIMIT, all_rows, each_row, max_rows, stored, sum_rows
from jaxstop.numerics.platform import by_platform
from jaxstop.parts.policies import Policy, Thompson, chances_of_being_best, options_of
from jaxstop.parts.schedules import value_at


class Knowledge(NamedTuple):
    """All that a batch's probabilities may depend on, besides its contexts and its number."""

    fit: Fit
    policy_state: Any = None
    open_arms: Any = None  # (K,), or None if no arm can close


def clip_probabilities(chances: Array, floor: Array, sharing: Array | None = None) -> Array:
    """Raise the ``sharing`` arms of (K, n) to ``floor``; the others give way by their excess."""
    if len(chances) == 2 and sharing is None:
        return each_row(lambda row: jnp.clip(row, floor, 1 - floor), chances)
    floors = jnp.where(np.ones(len(chances), bool) if sharing is None else sharing, floor, 0)
    excess = each_row(lambda row, own: jnp.maximum(row - own, 0), chances, floors)
    total = sum_rows(excess)
    scale = stored((1 - sum_rows(floors)) / jnp.where(total > 0, total, 1))
    return each_row(lambda row, own: own + row * scale, excess, floors)


def assignment_probabilities(
    policy: Policy, contexts: Array, known: Knowledge, batch: Array, control: int = 0
) -> Array:
    """The probabilities that units are really assigned with, as (K, n).

    They are even until every open arm has a fit, and NaN where the policy gives no distribution.
    """
    floor = value_at(policy.clip, batch)
    if options_of(policy).control_share is None:
        return _shared_out(policy, contexts, known, batch, floor)
    is_control = np.arange(len(known.fit.counts)) == control
    others = jnp.asarray(~is_control if known.open_arms is None else known.open_arms & ~is_control)
    share = jnp.where(others.any(), options_of(policy).control_share, 1)
    floor /= 1 - options_of(policy).control_share
    rest = _shared_out(policy, contexts, known._replace(open_arms=others), batch, floor)
    return jnp.where(is_control[:, None], share, (1 - share) * rest)


def _shared_out(
    policy: Policy, contexts: Array, known: Knowledge, batch: Array, floor: Array
) -> Array:
    fit, state, sharing = known
    arms = len(fit.counts)
    fit = fit if sharing is None else fit.among(sharing)
    carried = () if state is None else (state,)
    chances = jnp.asarray(policy.probabilities(contexts, fit, batch, *carried), contexts.dtype)
    chex.assert_shape(chances, (len(contexts), arms))
    chances = chances.T
    if type(policy) is not Thompson:  # Its probabilities are a distribution or NaN already.
        proper = (jnp.abs(sum_rows(chances) - 1) < 1e-3) & (max_rows(-chances) < 1e-5)
        chances = jnp.where((stored(proper) if arms > 2 else proper)[None], chances, jnp.nan)
    even = jnp.full(arms, 1 / arms)
    if sharing is not None:
        # What the policy still gives a closed arm, as ε-greedy does, goes evenly to the open ones.
        even = sharing / jnp.maximum(sharing.sum(), 1)
        chances = jnp.where(sharing[:, None], chances, 0)
        chances += even[:, None] * (1 - sum_rows(chances))[None]
    adapts = all_rows(fit.ready)
    if options_of(policy).warm_up is not None:
        adapts &= batch > options_of(policy).warm_up
    clipped = clip_probabilities(chances, floor, sharing)
    return each_row(lambda row, share: jnp.where(adapts, row, share), clipped, even)


def arms_left_open(
    policy: Policy,
    known: Knowledge,
    contexts: Array,
    weights: Array,
    batch: Array,
    control: int | None,
) -> Array:
    """The open arms, less those that fall under ``drop_below`` at each of the recent contexts."""
    assert options_of(policy).drop_below is not None
    fit = known.fit.among(known.open_arms)
    sigma = policy.sigma if isinstance(policy, Thompson) else None
    chances = chances_of_being_best(fit, contexts, sigma, batch)
    hopeless = jnp.where(weights[None] > 0, chances, 0).max(1) < options_of(policy).drop_below
    judged = (fit.ready & (fit.varied | (sigma is not None))).all() & (weights > 0).any()
    if options_of(policy).warm_up is not None:
        judged &= batch >= options_of(policy).warm_up
    is_open: Array = known.open_arms & ~(judged & hopeless & (np.arange(len(hopeless)) != control))
    return is_open


def choose_arms(chances: Array, uniforms: Array) -> Array:
    """0/1 assignments (K, n). NaN probabilities stay NaN, so that the run's status shows them."""
    chosen: Array = by_platform(chances, uniforms, cpu=_between_bounds, gpu=_by_number)
    return chosen


def _by_number(chances: Array, uniforms: Array) -> Array:
    """Through each unit's arm as one number, which is all that a GPU then has to store."""
    bounds = list(itertools.accumulate(chances[:-1]))
    passed = sum((uniforms >= bound).astype(chances.dtype) for bound in bounds)
    number = jnp.where(jnp.isnan(bounds[-1]), jnp.nan, passed)
    arms = jnp.arange(len(chances), dtype=chances.dtype)
    return each_row(lambda arm: jnp.maximum(1 - jnp.abs(number - arm), 0), arms)


def _between_bounds(chances: Array, uniforms: Array) -> Array:
    arms = np.arange(len(chances))[:, None]
    chances = stored(chances) if len(chances) > 2 else chances
    lower: Any
    upper: Any
    if len(chances) > UNROLL_LIMIT:
        upper = jnp.cumsum(chances, 0)
        lower = jnp.roll(upper, 1, 0) * (arms > 0)
    else:
        # Broadcasting instead of stacking keeps all of this in one vectorised loop.
        lower, upper = (
            sum((arms + shift > arm) * row[None] for arm, row in enumerate(chances[:-1]))
            for shift in (0, 1)
        )
    chosen = (uniforms[None] >= lower) & ((uniforms[None] < upper) | (arms == len(chances) - 1))
    return jnp.where(jnp.isnan(upper), jnp.nan, chosen.astype(chances.dtype))
