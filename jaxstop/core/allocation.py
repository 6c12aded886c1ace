"""From what a policy prefers to the probabilities that units are really assigned with."""

import inspect
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from jaxstop.base.carried import unpacked
from jaxstop.base.checks import InputError
from jaxstop.base.component import PyTree
from jaxstop.core.policies import Policy, Thompson, chance_of_best, known_sigma, options_of
from jaxstop.core.schedules import value_at
from jaxstop.maths import assignment
from jaxstop.maths.random import Draws, Stream
from jaxstop.maths.statistics import Fit


class Knowledge(NamedTuple):
    """All that a batch's probabilities may depend on, besides its contexts."""

    draws: Draws  # the run's key, and the number of the batch
    fit: Fit
    policy_state: PyTree = None
    open_arms: Bool[Any, " K"] = None  # None if no arm can close


def takes_key(policy: Policy) -> bool:
    parameter = inspect.signature(policy.probabilities).parameters.get("key")
    return parameter is not None and parameter.kind is parameter.KEYWORD_ONLY


def assignment_probabilities(
    policy: Policy, known: Knowledge, contexts: Array, control: int = 0
) -> Array:
    """The policy's probabilities under its options, as (K, n).

    They are even until every open arm has a fit, and NaN where the policy gives no distribution.
    A control gets its share s, and the others share 1 − s as the policy would without it.
    """
    floor, share = value_at(policy.clip, known.draws.batch), options_of(policy).control_share
    if share is None:
        return _shared_out(policy, known, contexts, floor)
    is_control = np.arange(len(known.fit.counts)) == control
    others = jnp.asarray(~is_control if known.open_arms is None else known.open_arms & ~is_control)
    rest = _shared_out(policy, known._replace(open_arms=others), contexts, floor / (1 - share))
    share = jnp.where(others.any(), share, 1)
    return jnp.where(is_control[:, None], share, (1 - share) * rest)


def _shared_out(policy: Policy, known: Knowledge, contexts: Array, floor: Array) -> Array:
    arms, is_open = len(known.fit.counts), known.open_arms
    fit = known.fit if is_open is None else known.fit.among(is_open)
    probabilities = _preferred(policy, known._replace(fit=fit), contexts)
    even = jnp.full(arms, 1 / arms)
    if is_open is not None:
        probabilities = assignment.among_open(probabilities, is_open)
        even = is_open / jnp.maximum(is_open.sum(), 1)
    is_followed = fit.is_ready() if policy._adapts else jnp.array(True)
    if (warm_up := options_of(policy).warm_up) is not None:
        is_followed &= known.draws.batch > warm_up
    clipped = assignment.clip_probabilities(probabilities, floor, is_open)
    return jnp.where(is_followed, clipped, even[:, None])


def _preferred(policy: Policy, known: Knowledge, contexts: Array) -> Array:
    state = () if known.policy_state is None else (unpacked(known.policy_state),)
    key = {"key": known.draws.jax_key(Stream.POLICY)} if takes_key(policy) else {}
    returned = policy.probabilities(contexts, known.fit, known.draws.batch, *state, **key)
    probabilities = jnp.asarray(returned, contexts.dtype)
    if probabilities.shape != (shape := (len(contexts), len(known.fit.counts))):
        raise InputError(
            f"{type(policy).__name__}.probabilities must return a row for each context and a "
            f"column for each arm, which is shape {shape} here, got {probabilities.shape}"
        )
    if type(policy) is Thompson:  # Its probabilities are a distribution or NaN already.
        return probabilities.T
    return assignment.nan_unless_distribution(probabilities.T)


def arms_left_open(
    policy: Policy, fit: Fit, is_open: Array, batch: Array, contexts: Array, weights: Array
) -> Array:
    """The open arms, less those that fall under ``drop_below`` at each of the recent contexts."""
    fit, (warm_up, _, drop_below) = fit.among(is_open), options_of(policy)
    sigma = known_sigma(policy)
    best = jnp.where(weights[:, None] > 0, chance_of_best(fit, contexts, sigma), 0)
    judged = fit.is_ready(with_noise=sigma is None) & (weights > 0).any()
    if warm_up is not None:
        judged &= batch >= warm_up
    return is_open & ~(judged & (best.max(0) < drop_below))
