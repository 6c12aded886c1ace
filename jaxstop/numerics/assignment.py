"""Kernels for assigning units. Arrays are (K, n): a row for each arm, a column for each unit."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxstop.numerics.layout import UNROLL_LIMIT, each_row, max_rows, stored, sum_rows, total
from jaxstop.numerics.platform import by_platform


@jax.named_scope("continuous")  # It passes every distribution as it is.
def nan_unless_distribution(probabilities: Array) -> Array:
    proper = (jnp.abs(sum_rows(probabilities) - 1) < 1e-3) & (max_rows(-probabilities) < 1e-5)
    return jnp.where(
        (stored(proper) if len(probabilities) > 2 else proper)[None], probabilities, jnp.nan
    )


def among_open(probabilities: Array, is_open: Array) -> Array:
    """What closed arms have goes evenly to the open ones."""
    probabilities = jnp.where(is_open[:, None], probabilities, 0)
    even = is_open / jnp.maximum(is_open.sum(), 1)
    return probabilities + even[:, None] * (1 - sum_rows(probabilities))[None]


def or_shares(keep: Array, probabilities: Array, shares: Array) -> Array:
    """``probabilities`` if ``keep``, and otherwise ``shares`` (K,) for every unit."""
    return each_row(lambda row, share: jnp.where(keep, row, share), probabilities, shares)


@jax.named_scope("continuous")
def clip_probabilities(probabilities: Array, floor: Array, sharing: Array | None = None) -> Array:
    """Raise the ``sharing`` arms of (K, n) to ``floor``; the others give way by their excess."""
    if len(probabilities) == 2 and sharing is None:
        return each_row(lambda row: jnp.clip(row, floor, 1 - floor), probabilities)
    floors = jnp.where(np.ones(len(probabilities), bool) if sharing is None else sharing, floor, 0)
    excess = each_row(lambda row, own: jnp.maximum(row - own, 0), probabilities, floors)
    spare = sum_rows(excess)
    scale = stored((1 - sum_rows(floors)) / jnp.where(spare > 0, spare, 1))
    return each_row(lambda row, own: own + row * scale, excess, floors)


def share_among_best(scores: Array) -> Array:
    # Ties are split, so that neither the order of the arms nor rounding ever matters.
    top = max_rows(scores)
    slack = (1e-12 if scores.dtype == jnp.float64 else 2e-6) * jnp.abs(top)
    best = (scores >= (top - slack)[None]).astype(scores.dtype)
    return best / sum_rows(best)[None]


def choose_arms(probabilities: Array, uniforms: Array, present: Array) -> Array:
    """0/1 assignments of the ``present`` units. NaN stays NaN, for the run's status to show."""
    chosen: Array = by_platform(probabilities, uniforms, cpu=_between_bounds, gpu=_by_number)
    assigned: Array = stored(each_row(lambda row: row * present, chosen))
    return assigned


def at_assigned(values: Array, assigned: Array) -> Array:
    """Each column's ``values``, summed over the units that got each arm, as (n,)."""
    return sum_rows(each_row(jnp.multiply, values, assigned))


def assigned_total(values: Array, assigned: Array) -> Array:
    return total(at_assigned(values, assigned))


def shortfalls(values: Array, sign: int) -> Array:
    """How far each value, times ``sign``, lies below the largest of its column."""
    values = each_row(lambda row: sign * row, values)
    best = max_rows(values)
    return each_row(lambda row: best - row, values)


def mean_at_best(scores: Array, values: Array, weights: Array | None) -> Array:
    """The mean over the columns of the value that has the best score. Ties are split."""
    if len(scores) == 2:  # Then one loop does it all, and nothing need be stored.
        second = 0.5 + 0.5 * jax.lax.stop_gradient(jnp.sign(scores[1] - scores[0]))
        chosen = (1 - second) * values[0] + second * values[1]
    else:
        scores, values = stored((scores, values))
        best = (scores >= max_rows(scores)[None]).astype(values.dtype)
        chosen = sum_rows(best * values) / sum_rows(best)
    return total(chosen) / len(chosen) if weights is None else total(chosen * weights)


def _by_number(probabilities: Array, uniforms: Array) -> Array:
    """Through each unit's arm as one number, which is all that a GPU then has to store."""
    bounds = list(itertools.accumulate(probabilities[:-1]))
    passed = sum((uniforms >= bound).astype(probabilities.dtype) for bound in bounds)
    number = jnp.where(jnp.isnan(bounds[-1]), jnp.nan, passed)
    arms = jnp.arange(len(probabilities), dtype=probabilities.dtype)
    return each_row(lambda arm: jnp.maximum(1 - jnp.abs(number - arm), 0), arms)


def _between_bounds(probabilities: Array, uniforms: Array) -> Array:
    arms = np.arange(len(probabilities))[:, None]
    probabilities = stored(probabilities) if len(probabilities) > 2 else probabilities
    lower: ArrayLike
    upper: ArrayLike
    if len(probabilities) > UNROLL_LIMIT:
        upper = jnp.cumsum(probabilities, 0)
        lower = jnp.roll(upper, 1, 0) * (arms > 0)
    else:
        # Broadcasting instead of stacking keeps all of this in one vectorised loop.
        lower, upper = (
            sum((arms + shift > arm) * row[None] for arm, row in enumerate(probabilities[:-1]))
            for shift in (0, 1)
        )
    chosen = (uniforms[None] >= lower) & (
        (uniforms[None] < upper) | (arms == len(probabilities) - 1)
    )
    return jnp.where(jnp.isnan(upper), jnp.nan, chosen.astype(probabilities.dtype))
