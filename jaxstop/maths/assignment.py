"""Assigning units. Arrays are (K, n): a row for each arm, and a column for each unit."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


@jax.named_scope("continuous")  # It passes every distribution as it is.
def nan_unless_distribution(probabilities: Array) -> Array:
    proper = (jnp.abs(probabilities.sum(0) - 1) < 1e-3) & (probabilities > -1e-5).all(0)
    return jnp.where(proper[None], probabilities, jnp.nan)


def among_open(probabilities: Array, is_open: Array) -> Array:
    """What closed arms have goes evenly to the open ones."""
    probabilities = jnp.where(is_open[:, None], probabilities, 0)
    even = is_open / jnp.maximum(is_open.sum(), 1)
    return probabilities + even[:, None] * (1 - probabilities.sum(0))[None]


@jax.named_scope("continuous")
def clip_probabilities(probabilities: Array, floor: Array, sharing: Array | None = None) -> Array:
    """Raise the ``sharing`` arms of (K, n) to ``floor``; the others give way by their excess."""
    if len(probabilities) == 2 and sharing is None:
        return jnp.clip(probabilities, floor, 1 - floor)
    floors = jnp.where(np.ones(len(probabilities), bool) if sharing is None else sharing, floor, 0)
    excess = jnp.maximum(probabilities - floors[:, None], 0)
    spare = excess.sum(0, keepdims=True)
    return floors[:, None] + excess * ((1 - floors.sum()) / jnp.where(spare > 0, spare, 1))


def share_among_best(scores: Array, slack: float | None = None) -> Array:
    """Ties within a relative ``slack`` are split, by default those of rounding alone."""
    slack = (1e-12 if scores.dtype == jnp.float64 else 2e-6) if slack is None else slack
    top = scores.max(0, keepdims=True)
    # XLA may round a score in two ways, and then none need reach the maximum.
    leads = (jnp.arange(len(scores))[:, None] == scores.argmax(0)[None]) & ~jnp.isnan(top)
    best = (leads | (scores >= top - slack * jnp.abs(top))).astype(scores.dtype)
    return best / best.sum(0, keepdims=True)


def choose_arms(probabilities: Array, uniforms: Array, present: Array) -> Array:
    """0/1 assignments of the ``present`` units. NaN stays NaN, for the run's status to show."""
    bounds = list(itertools.accumulate(probabilities[:-1]))
    arm = sum((uniforms >= bound).astype(jnp.int32) for bound in bounds)
    chosen = jnp.asarray(arm)[None] == jnp.arange(len(probabilities), dtype=jnp.int32)[:, None]
    return jnp.where(jnp.isnan(bounds[-1])[None], jnp.nan, jnp.where(chosen, present[None], 0))


def at_assigned(values: Array, assigned: Array) -> Array:
    """Each column's ``values``, summed over the units that got each arm, as (n,)."""
    return (values * assigned).sum(0)


def shortfalls(values: Array, sign: int) -> Array:
    """How far each value, times ``sign``, lies below the largest of its column."""
    return (sign * values).max(0, keepdims=True) - sign * values


def mean_at_best(scores: Array, values: Array, weights: Array | None) -> Array:
    """The mean over the columns of the value that has the best score. Ties are split."""
    if len(scores) == 2:
        second = 0.5 + 0.5 * jax.lax.stop_gradient(jnp.sign(scores[1] - scores[0]))
        chosen = (1 - second) * values[0] + second * values[1]
    else:
        chosen = at_assigned(values, share_among_best(scores, slack=0))
    return chosen.mean() if weights is None else (chosen * weights).sum()
