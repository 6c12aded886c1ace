"""The model that policy and rule see. Intervals never use it."""

from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.base.checks import InputError, is_traced
from jaxstop.core.settings import FLAG, Part, array, number
from jaxstop.maths.linalg import einsum, invert
from jaxstop.maths.regression import generalised_inverse
from jaxstop.maths.singular import times
from jaxstop.maths.statistics import Fit, Statistics
from jaxstop.maths.structured import fit_ridge, fit_shared

SMALL_BATCH = 30
"""A smaller batch's own level would swallow its noise, and leave the rule too sure of the fit."""
_UNITS_A_LEVEL = 100
"""Such a batch takes the level of about this many of the latest units instead."""
_LARGEST_INFLATION = 1000
"""A variance inflation factor beyond this leaves single precision fewer than four digits."""


class Model(Part):
    """How the fit is made during the experiment. By default it is plain least squares.

    Args:
        batch_levels: take each batch's own level out of its rewards, so that drift is not credited
            to the arm that happens to be favoured. It costs a little in a steady world.
        shrink: the prior standard deviation of a difference between arms: a number, or one a term.
        ridge: the precision of a zero-mean prior on every coefficient, in units of 1/σ²: a number,
            or one a term. A fit then exists before the first batch.
        features: an array (K, d, p) that makes arm a's coefficients ``features[a] @ θ``, with one θ
            and one σ for all arms. A ``ridge`` is then on θ.

    >>> import jaxstop as js
    >>> shared_slope = [[[1, 0, 0], [0, 0, 1]], [[0, 1, 0], [0, 0, 1]]]
    >>> js.Model(features=shared_slope, ridge=1).features.shape
    (2, 2, 3)
    """

    batch_levels: bool = field(default=False, metadata=FLAG)
    shrink: Any = field(default=None, metadata=number("terms", at_least=1e-12))
    ridge: Any = field(default=None, kw_only=True, metadata=number("coefficients", at_least=0))
    features: Any = field(default=None, kw_only=True, metadata=array())

    def validate(self) -> None:
        if self.shrink is not None and self.replaces_least_squares:
            raise InputError("shrink cannot be combined with ridge or features")
        self.validate_for(None)
        if self.features is not None and not is_traced(self.features):
            rows = np.concatenate(np.asarray(self.features, float))
            if (rank := generalised_inverse(rows.T @ rows)[1]) < rows.shape[1]:
                raise InputError(f"features have rank {rank}, under their {len(rows.T)} parameters")

    def validate_for(self, terms: int | None, arms: int | None = None) -> None:
        """Check the settings against the numbers of terms and arms that are known."""
        if self.features is None:
            return self._check_settings(terms=terms, coefficients=terms)
        shape = np.shape(self.features)
        if len(shape) != 3 or 0 in shape or shape[:2] != (arms or shape[0], terms or shape[1]):
            wanted = f"(arms, terms, parameters), which is ({arms or 'K'}, {terms or 'd'}, p) here"
            raise InputError(f"features must have shape {wanted}, got {shape}")
        self._check_settings(coefficients=shape[2])

    @property
    def replaces_least_squares(self) -> bool:
        """Whether its fit can exist where the arms have no least-squares fits of their own."""
        return self.ridge is not None or self.features is not None

    @property
    def changes_fit(self) -> bool:
        """Whether policy and rule see another fit than least squares."""
        return self.replaces_least_squares or self.shrink is not None

    def too_fine(self, contexts: np.ndarray, units: Array | float) -> bool:
        """Whether its fit to so many ``units`` like ``contexts`` needs double precision."""
        if not self.replaces_least_squares or is_traced((self, units)):
            return False
        gram = contexts.T @ contexts * (units / len(contexts))
        if self.features is not None:
            features = np.asarray(self.features)
            gram = (features.swapaxes(1, 2) @ gram @ features).mean(0)
        gram = gram + np.eye(len(gram)) * (0 if self.ridge is None else np.asarray(self.ridge))
        inflation = np.diag(generalised_inverse(gram)[0]) * np.diag(gram)
        return bool(inflation.max() > _LARGEST_INFLATION)

    def level_of(self, batch: Statistics, fit: Fit, origin: Array, before: Array) -> Array:
        """A batch's mean residual under the fit so far. A small one only moves that ``before``."""
        fitted = (batch.gram[:, 0] * (fit.coefficients - origin)).sum(1)
        # An arm that has no fit yet, or only a prior, says nothing about the level.
        known = fit.ready & (fit.counts > 0) if self.replaces_least_squares else fit.ready
        residuals = jnp.where(known, batch.score[:, 0] - fitted, 0).sum()
        units = jnp.where(known, batch.counts, 0).sum()
        moved = before + (residuals - units * before) / _UNITS_A_LEVEL
        return jnp.where(batch.counts.sum() < SMALL_BATCH, moved, residuals / jnp.maximum(units, 1))

    def fit_by_model(self, fit: Fit, statistics: Statistics, origin: Array) -> Fit | None:
        """What policy and rule see in place of the least-squares ``fit``, if anything."""
        if not self.replaces_least_squares:
            return None if self.shrink is None else self._shrunk(fit)
        count = np.shape(origin if self.features is None else self.features)[-1]
        ridge = jnp.full(count, 0 if self.ridge is None else self.ridge, float)
        if self.features is None:
            return fit_ridge(statistics, origin, ridge, self.batch_levels)
        self.validate_for(*origin.shape[::-1])
        features = jnp.asarray(self.features, float)
        return fit_shared(statistics, origin, features, ridge, self.batch_levels)

    def _shrunk(self, fit: Fit) -> Fit:
        """The posterior when each arm is a common β plus its own N(0, τ²/2) departure.

        With R = 2σ²/τ², an arm keeps the part (G + R)⁻¹·G of its own fit's gap from the common β,
        which is the mean of the fits, weighted by those parts.
        """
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
        pull = times(weights, gaps).sum(0)
        common = times(invert((together + together.T) / 2)[0][None], pull[None])
        coefficients = origin + common + times(kept, gaps - common)
        return fit._replace(coefficients=coefficients, inverse_gram=inverse)
