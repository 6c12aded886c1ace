"""The model that policy and rule see. Intervals never use it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.base.checks import InputError, check_numbers
from jaxstop.base.component import Component, static
from jaxstop.data.statistics import Fit, Statistics
from jaxstop.numerics.layout import einsum
from jaxstop.numerics.linalg import invert, solve

SMALL_BATCH = 30
"""A smaller batch's own level would swallow its noise, and leave the rule too sure of the fit."""
_UNITS_A_LEVEL = 100
"""Such a batch takes the level of about this many of the latest units instead."""


class Model(Component):
    """How the fit is made during the experiment. By default it is plain least squares.

    Args:
        batch_levels: take each batch's own level out of its rewards, so that drift is not credited
            to the arm that happens to be favoured. It costs a little in a steady world.
        shrink: the prior standard deviation of a difference between arms: a number, or one a term.
    """

    batch_levels: bool = static(default=False)
    shrink: Any = None

    def validate(self) -> None:
        if not isinstance(self.batch_levels, bool):
            raise InputError(f"batch_levels must be true or false, got {self.batch_levels!r}")
        if self.shrink is not None:
            check_numbers("shrink", self.shrink, above=0)
            check_numbers("shrink", self.shrink, at_least=1e-12)
            self.validate_for(None)

    def validate_for(self, terms: int | None) -> None:
        shape = np.shape(self.shrink)
        if len(shape) > 1 or shape == (0,) or (shape and terms and shape != (terms,)):
            raise InputError(
                f"shrink must be one number or one for each of {terms or 'the'} terms, the "
                f"intercept first, got shape {shape}"
            )

    def level_of(self, batch: Statistics, fit: Fit, origin: Array, before: Array) -> Array:
        """A batch's mean residual under the fit so far. A small one only moves that ``before``."""
        fitted = (batch.gram[:, 0] * (fit.coefficients - origin)).sum(1)
        # An arm that has no fit yet says nothing about the level.
        residuals = jnp.where(fit.ready, batch.score[:, 0] - fitted, 0).sum()
        units = jnp.where(fit.ready, batch.counts, 0).sum()
        moved = before + (residuals - units * before) / _UNITS_A_LEVEL
        return jnp.where(batch.counts.sum() < SMALL_BATCH, moved, residuals / jnp.maximum(units, 1))

    def has_small_levels(self, sizes: np.ndarray) -> bool:
        return self.batch_levels and bool(sizes.min() < SMALL_BATCH)

    def fit_by_model(self, fit: Fit, statistics: Statistics, origin: Array) -> Fit | None:
        """What policy and rule see in place of the least-squares ``fit``, if anything."""
        return None if self.shrink is None else self._shrunk(fit)

    def _shrunk(self, fit: Fit) -> Fit:
        """The posterior when each arm is a common β plus its own normal departure."""
        terms = fit.coefficients.shape[1]
        precision = jnp.broadcast_to(2 / jnp.square(jnp.asarray(self.shrink, float)), terms)
        ridge = fit.noise_variance()[:, None, None] * jnp.diag(precision)[None]
        inverse, _ = jax.vmap(invert)(fit.gram + ridge)
        inverse = jnp.where(fit.ready[:, None, None], inverse, 0)
        kept = einsum("kij,kjl->kil", inverse, fit.gram)
        weights = precision[None, :, None] * kept
        together = weights.sum(0)
        # From one arm's fit, so that a large common mean does not cost precision.
        origin = fit.coefficients[jnp.argmax(fit.ready)][None]
        gaps = fit.coefficients - origin
        pull = solve(weights, gaps).sum(0)
        common = solve(invert((together + together.T) / 2)[0][None], pull[None])
        coefficients = origin + common + solve(kept, gaps - common)
        return fit._replace(coefficients=coefficients, inverse_gram=inverse)
