"""From what a policy prefers to the arms that units really get."""

from typing import Any, NamedTuple

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.data.statistics import Fit
from jaxstop.numerics.layout import UNROLL_LIMIT, max_rows, sum_rows
from jaxstop.parts.policies import Policy, Thompson, chances_of_being_best
from jaxstop.parts.schedules import value_at


class Knowledge(NamedTuple):
    """All that a batch's probabilities may depend on, besides its contexts and its number."""

    fit: Fit
    policy_state: Any = None
    open_arms: Any = None  # (K,), or None if no arm can close


def clip_probabilities(chances: Array, floor: Array, sharing: Array | None = None) -> Array:
    """Raise the ``sharing`` arms of (K, n) to ``floor``; the others give way by their excess."""
    if len(chances) == 2 and sharing is None:
        return jnp.clip(chances, floor, 1 - floor)
    floors = jnp.where(np.ones(len(chances), bool) if sharing is None else sharing, floor, 0)
    excess = jnp.maximum(chances - floors[:, None], 0)
    total = sum_rows(excess)
    return (
        floors[:, None] + excess * ((1 - sum_rows(floors)) / jnp.where(total > 0, total, 1))[None]
    )


def assignment_probabilities(
    policy: Policy, contexts: Array, known: Knowledge, batch: Array, control: int = 0
) -> Array:
    """The probabilities that units are really assigned with, as (K, n).

    They are even until every open arm has a fit, and NaN where the policy gives no distribution.
    """
    floor = value_at(policy.clip, batch)
    if policy.control_share is None:
        return _shared_out(policy, contexts, known, batch, floor)
    is_control = np.arange(len(known.fit.counts)) == control
    others = jnp.asarray(~is_control if known.open_arms is None else known.open_arms & ~is_control)
    share = jnp.where(others.any(), policy.control_share, 1)
    floor /= 1 - policy.control_share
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
    proper = (jnp.abs(sum_rows(chances) - 1) < 1e-3) & (max_rows(-chances) < 1e-5)
    even: Any = 1 / arms
    if sharing is not None:
        # What the policy still gives a closed arm, as ε-greedy does, goes evenly to the open ones.
        even = (sharing / jnp.maximum(sharing.sum(), 1))[:, None]
        chances = jnp.where(sharing[:, None], chances, 0)
        chances += even * (1 - sum_rows(chances))[None]
    adapts = fit.ready.all()
    if policy.warm_up is not None:
        adapts &= batch > policy.warm_up
    clipped = clip_probabilities(chances, floor, sharing)
    return jnp.where(adapts, jnp.where(proper[None], clipped, jnp.nan), even)


def arms_left_open(
    policy: Policy,
    known: Knowledge,
    contexts: Array,
    weights: Array,
    batch: Array,
    control: int | None,
) -> Array:
    """The open arms, less those that fall under ``drop_below`` at each of the recent contexts."""
    assert policy.drop_below is not None
    fit = known.fit.among(known.open_arms)
    sigma = policy.sigma if isinstance(policy, Thompson) else None
    chances = chances_of_being_best(fit, contexts, sigma, batch)
    hopeless = jnp.where(weights[None] > 0, chances, 0).max(1) < policy.drop_below
    judged = (fit.ready & (fit.varied | (sigma is not None))).all() & (weights > 0).any()
    if policy.warm_up is not None:
        judged &= batch >= policy.warm_up
    is_open: Array = known.open_arms & ~(judged & hopeless & (np.arange(len(hopeless)) != control))
    return is_open


def choose_arms(chances: Array, uniforms: Array) -> Array:
    """0/1 assignments (K, n). NaN probabilities stay NaN, so that the run's status shows them."""
    arms = np.arange(len(chances))[:, None]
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
