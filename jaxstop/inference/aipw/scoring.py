"""The doubly robust scores of one batch: Γ(a) = m(a) + 1{A = a}·(y − m(a)) / p(a).

A score is unbiased whatever the prediction m is, as long as that does not use the unit's own arm or
reward. A good one only makes it less noisy.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxstop.inference.units import Units, weighted_sums
from jaxstop.logs.rows import SMALL_BATCH
from jaxstop.maths.linalg import linear_forms, quadratic_forms
from jaxstop.maths.namespace import Values, namespace
from jaxstop.maths.regression import generalised_inverse
from jaxstop.maths.singular import invert_grams, times

RAREST = 200
"""A propensity is as good as none if it gives an arm under one unit in this many, and its batch."""
_GROWTH = 0.1
"""The fit is renewed once the units have grown by this share, so tiny batches need few fits."""
_UNITS_A_TERM = 5
"""With so many in each arm, a first batch can predict each of its units from the others."""


def inverse_propensities(propensities: Values, units: Values) -> tuple[Values, Values]:
    """1/p, and where p is so small that it rules out its window of ``units``; 1/p is 0 there."""
    xp = namespace(propensities)
    hopeless = propensities < 1 / xp.maximum(units, RAREST) / units
    return 1 / xp.where(hopeless, np.inf, propensities), hopeless


def mean_inverses(inverse_sums: Values, hopeless_units: Values, units: Values) -> Values:
    """A window's mean of 1/p. It is infinite where the arm cannot be judged."""
    xp, means = namespace(inverse_sums), inverse_sums / units
    return xp.where((hopeless_units == 0) & (means <= xp.maximum(units, RAREST)), means, np.inf)


class Window(NamedTuple):
    """Sums of the latest batches, newest first, with which a small batch is taken together."""

    units: Float[Any, " batches"]
    sums: Float[Any, "batches columns"]

    @classmethod
    def empty(cls, columns: int, smallest_batch: int) -> "Window":
        length = math.ceil(SMALL_BATCH / smallest_batch) - 1
        return cls(np.zeros(length), np.zeros((length, columns)))

    def _joins(self, size: Any) -> Any:
        return size + self.units.cumsum() - self.units < SMALL_BATCH

    def units_with(self, size: Any) -> Any:
        return size + namespace(size).where(self._joins(size), self.units, 0).sum()

    def sums_with(self, size: Any, sums: Any) -> Any:
        return sums + namespace(size).where(self._joins(size)[:, None], self.sums, 0).sum(0)

    def after(self, size: Any, sums: Any) -> "Window":
        xp = namespace(size)
        return Window(xp.append(size, self.units)[:-1], xp.vstack([sums[None], self.sums])[:-1])

    def mean_inverses(
        self, counts: Array, inverses: Array, hopeless: Array
    ) -> tuple["Window", Array]:
        """The window with a batch whose rows hold ``counts`` units, and its mean of each 1/p."""
        parts = jnp.vstack([inverses, hopeless]) * counts[None]
        size, sums = counts.sum(), jnp.where(counts[None] > 0, parts, 0).sum(-1)
        inverse_sums, hopeless_units = jnp.split(self.sums_with(size, sums), 2)
        means = mean_inverses(inverse_sums, hopeless_units, self.units_with(size))
        return self.after(size, sums), means


class Predictor(NamedTuple):
    """Each arm's sums over the earlier batches, and the light ridge fit that was last made."""

    centre: Array  # The first batch's mean, taken off all rewards so that it costs no digits.
    counts: Float[Array, " K"]
    grams: Float[Array, "K d d"]
    products: Float[Array, "K d"]
    context_sum: Float[Array, " d"]
    coefficients: Float[Array, "K d"]
    averages: Float[Array, " K"]  # each arm's mean prediction over its units; NaN before one
    renew_at: Array
    window: Window  # of the prediction errors

    @property
    def has_one_unit(self) -> Array:
        """A first unit on its own has nothing to be compared with, so its batch is not used."""
        return self.counts.sum() == 1

    @classmethod
    def empty(cls, arms: int, terms: int, smallest_batch: int) -> "Predictor":
        zero, rows, grams = np.zeros(()), np.zeros((arms, terms)), np.zeros((arms, terms, terms))
        sums = zero, rows[:, 0], grams, rows, rows[0]
        return cls._make([*sums, rows, rows[:, 0] + np.nan, zero, Window.empty(1, smallest_batch)])


class Scored(NamedTuple):
    """One batch, less the predictor's ``centre``."""

    values: Float[Array, "K n"]
    residuals: Float[Array, " n"]  # what the prediction and the level leave of the reward
    predictions: Float[Array, "K n"]

    def noise_terms(self, units: Units, binary: Array) -> Array:
        """What each unit adds to the noise of a comparison's support, as (4, n)."""
        telling, squares = binary | (units.rewards != 0), self.residuals**2
        return jnp.stack([jnp.ones_like(squares), telling, squares, squares**2])


def _either(condition: Any, if_so: Callable[[], Any], if_not: Callable[[], Any]) -> Any:
    if isinstance(condition, Array):
        return jax.lax.cond(condition, if_so, if_not)
    return if_so() if condition else if_not()


@np.errstate(all="ignore")
def score(state: Predictor, units: Units, grams: Any, inverses: Any) -> tuple[Predictor, Scored]:
    """Score a batch whose arms have ``grams`` (K, d, d) and 1/p ``inverses``, and learn from it."""
    xp, columns, assigned = namespace(units.rewards), units.columns, units.assigned
    counts, weights, member = assigned.sum(-1), assigned.sum(0), (assigned > 0).astype(grams.dtype)
    earlier, size, terms = xp.sum(state.counts), xp.maximum(counts.sum(), 1), len(columns)
    opening = earlier == 0
    centre = xp.where(opening, (weights * units.rewards).sum() / size, state.centre)
    rewards, context_sums = units.rewards - centre, weighted_sums(assigned, columns)
    products = weighted_sums(assigned * rewards[None], columns)
    fits_itself = opening & ((counts == 0) | (counts >= _UNITS_A_TERM * (terms + 1))).all()

    def renew() -> tuple[Predictor, Any]:
        # Arms are shrunk to their pooled fit by a few typical units, the coming ones included.
        typical = (state.grams + grams).sum(0) / (earlier + size)
        prior = xp.where(opening, terms - 1.0, terms + 1.0) * typical
        known = xp.where(opening, grams, state.grams)
        shrunk = xp.concatenate([known.sum(0)[None], known]) + prior[None]
        inverted: Any = (generalised_inverse(shrunk) if xp is np else invert_grams(shrunk))[0]
        pull = times(prior, times(inverted[0], state.products.sum(0)))
        targets = xp.where(opening, xp.where(fits_itself, products, 0), state.products + pull[None])
        fits = times(inverted[1:], targets)
        averages = times(fits, state.context_sum) / earlier
        renew_at = earlier + _GROWTH * (earlier - _UNITS_A_TERM * terms)
        return state._replace(coefficients=fits, averages=averages, renew_at=renew_at), inverted[1:]

    state, inverted = _either(earlier >= state.renew_at, renew, lambda: (state, 0 * grams))
    fitted = state.coefficients @ columns if xp is np else linear_forms(state.coefficients, columns)
    misses = rewards - (member * fitted).sum(0)

    def without_itself() -> tuple[Any, Any]:
        if xp is np:  # Arm by arm, as a log may have many rows and terms.
            leverages: Any = np.array([(own @ columns * columns).sum(0) for own in inverted])
        else:
            leverages = quadratic_forms(inverted, columns)
        errors = misses / xp.maximum(1 - (member * leverages).sum(0), 1e-12)
        return errors, fitted + member * (misses - errors)[None]

    errors, predictions = _either(fits_itself, without_itself, lambda: (misses, fitted))
    error_sum, recent = (weights * errors).sum()[None], state.window.units_with(counts.sum())
    recent_sum = state.window.sums_with(counts.sum(), error_sum)[0]
    # A unit's level is the mean error of its batch's other units, or of the latest ones.
    levels = (recent_sum - errors) * xp.where(fits_itself, 0, 1 / xp.maximum(recent - 1, 1))
    # Without this the fit would credit drift to the arms, and add noise to the scores.
    shared = xp.where(opening, 0, recent_sum / xp.maximum(recent, 1))
    learned = state._replace(
        centre=centre,
        counts=state.counts + counts,
        grams=state.grams + grams,
        products=state.products + products - shared * context_sums,
        context_sum=state.context_sum + context_sums.sum(0),
        window=state.window.after(counts.sum(), error_sum),
    )
    residuals = errors - levels
    values = predictions + levels[None] + member * (inverses * residuals[None])
    return learned, Scored(values, residuals, predictions)
