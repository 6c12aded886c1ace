"""The model that policy and rule see. Intervals never use it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.base.checks import InputError, check_numbers
from jaxstop.base.component import Component, static
from jaxstop.data.statistics import Fit, Statistics, solve
from jaxstop.numerics.layout import einsum, sum_rows
from jaxstop.numerics.linalg import invert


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

    def levelled(self, batch: Statistics, fit: Fit, origin: Array) -> Statistics:
        """A batch's sums, less its mean residual under the fit so far."""
        if not self.batch_levels:
            return batch
        fitted = sum_rows((batch.gram[:, 0] * (fit.coefficients - origin)).T)
        # An arm that has no fit yet says nothing about the level.
        residuals = sum_rows(jnp.where(fit.ready, batch.score[:, 0] - fitted, 0))
        units = sum_rows(jnp.where(fit.ready, batch.counts, 0))
        return batch.shifted(-residuals / jnp.maximum(units, 1))

    def shrunk(self, fit: Fit) -> Fit | None:
        """The posterior when each arm is a common β plus its own normal departure."""
        if self.shrink is None:
            return None
        terms = fit.coefficients.shape[1]
        precision = jnp.broadcast_to(2 / jnp.square(jnp.asarray(self.shrink, float)), terms)
        ridge = fit.noise_variance()[:, None, None] * jnp.diag(precision)[None]
        inverse, _ = jax.vmap(invert)(fit.gram + ridge)
        inverse = jnp.where(fit.ready[:, None, None], inverse, 0)
        kept = einsum("kij,kjl->kil", inverse, fit.gram)
        weights = precision[None, :, None] * kept
        together = sum_rows(weights)
        # From one arm's fit, so that a large common mean does not cost precision.
        origin = fit.coefficients[jnp.argmax(fit.ready)][None]
        gaps = fit.coefficients - origin
        pull = sum_rows(solve(weights, gaps))
        common = solve(invert((together + together.T) / 2)[0][None], pull[None])
        coefficients = origin + common + solve(kept, gaps - common)
        return fit._replace(coefficients=coefficients, inverse_gram=inverse)
