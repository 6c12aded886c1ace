"""How rewards scatter around their means."""

from collections.abc import Callable
from dataclasses import field
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxstop.base.component import static
from jaxstop.core.problems.contexts import check_sampler
from jaxstop.core.settings import Part, number
from jaxstop.maths.counts import binomial
from jaxstop.maths.random import Draws, Stream


class Sums(NamedTuple):
    """The noise of units that are counted by arm and context."""

    noise: Float[Array, "K m"]  # Σ e
    squares: Float[Array, " K"]  # Σ e²
    lowest: Float[Array, " K"]  # the smallest reward, where it can tell that an arm has not varied
    highest: Array
    scatter: Float[Array, "K m"]  # the squared deviations of a cell's units from their own mean


class Noise(Part):
    """A distribution of rewards around their means.

    One that ``can_be_summed`` has ``sample_sums(draws, means, sigma, counts)``: the :class:`Sums`
    over ``counts`` (K, m) units with those ``means`` and each arm's ``sigma``. Its ``limit_sums``,
    if it has any, are their normal limit, which is smooth in counts of any size.
    """

    can_be_summed: ClassVar[bool] = False

    def sample(self, draws: Draws, means: Array, sigma: Array, assigned: Array) -> Array:
        """Each unit's reward less its mean. ``means`` and ``sigma`` are (n,), by unit."""
        raise NotImplementedError

    def rewards(self, means: Array, residuals: Array) -> Array:
        return means + residuals


def _root(values: Array) -> Array:
    """A square root whose slope is 0, and not infinite, at an arm without units."""
    is_empty = values < 1e-12
    return jnp.where(is_empty, 0, jnp.sqrt(jnp.where(is_empty, 1, values)))


class GaussianNoise(Noise):
    can_be_summed: ClassVar[bool] = True

    def sample_sums(self, draws: Draws, means: Array, sigma: Array, counts: Array) -> Sums:
        normals = jnp.where(counts > 0, draws.normal(Stream.NOISE, *counts.shape), 0)
        freedom = jnp.maximum(counts - 1, 0)
        within = draws.chi_square(freedom.sum(1))
        squares = sigma**2 * (within + (normals**2).sum(1))
        reach = jnp.where(counts.sum(1) > 0, jnp.inf, -jnp.inf)
        # Given their total, independent χ² values share it out as any others would.
        shares = draws.chi_square(freedom.ravel(), Stream.SPREADING).reshape(counts.shape)
        scatter = shares * (sigma**2 * within / jnp.maximum(shares.sum(1), 1e-30))[:, None]
        return Sums(sigma[:, None] * jnp.sqrt(counts) * normals, squares, -reach, reach, scatter)

    def limit_sums(self, draws: Draws, means: Array, sigma: Array, counts: Array) -> Sums:
        normals, roots = draws.normal(Stream.NOISE, *counts.shape), _root(counts)
        # A cell's squares have mean N and variance 2N. One of its units' worth is its sum's square.
        freedom = jnp.maximum(counts - 1, 0)
        of_sums = (counts + jnp.minimum(roots, 1) * (normals**2 - 1)).sum(-1)
        within = _root(2 * freedom.sum(-1)) * draws.normal(Stream.CHI_SQUARE, len(counts))
        squares, reach = sigma**2 * (of_sums + within), jnp.full(len(counts), jnp.inf)
        scatter = sigma[:, None] ** 2 * freedom
        return Sums(sigma[:, None] * roots * normals, squares, -reach, reach, scatter)

    def sample(self, draws: Draws, means: Array, sigma: Array, assigned: Array) -> Array:
        return sigma * draws.normal(Stream.NOISE, len(means))


class StudentT(Noise):
    """Student t noise with ``df`` degrees of freedom, scaled to standard deviation σ.

    >>> import jaxstop as js
    >>> js.Problem([[0], [1]], noise=js.StudentT(df=4)).noise
    StudentT(df=4.0)
    """

    df: float = field(default=5.0, metadata=number(above=2))

    def sample(self, draws: Draws, means: Array, sigma: Array, assigned: Array) -> Array:
        # Bailey's polar form needs no rejection loop.
        radial, turn = draws.uniform(Stream.NOISE, 2, len(means))
        radius = jnp.sqrt((self.df - 2) * jnp.expm1(-2 / self.df * jnp.log(radial)))
        return sigma * radius * jnp.cos(2 * jnp.pi * turn)


class BernoulliNoise(Noise):
    """0/1 rewards whose chance of a 1 is the mean.

    A mean outside [0, 1] ends the run as non-finite, unless ``clip_means`` is set.
    """

    clip_means: bool = static(default=False)

    can_be_summed: ClassVar[bool] = True

    def sample_sums(self, draws: Draws, means: Array, sigma: Array, counts: Array) -> Sums:
        ones = binomial(draws, Stream.NOISE, counts, self._rates(means, counts))
        squares = (ones * (1 - means) ** 2 + (counts - ones) * means**2).sum(1)
        has_one, has_zero = ones.sum(1) > 0, (counts - ones).sum(1) > 0
        lowest = jnp.where(has_zero, 0.0, jnp.where(has_one, 1.0, jnp.inf))
        highest = jnp.where(has_one, 1.0, jnp.where(has_zero, 0.0, -jnp.inf))
        scatter = ones * (counts - ones) / jnp.maximum(counts, 1)
        return Sums(ones - counts * means, squares, lowest, highest, scatter)

    def limit_sums(self, draws: Draws, means: Array, sigma: Array, counts: Array) -> Sums:
        rates = self._rates(means, counts)
        variances, normals = rates * (1 - rates), draws.normal(Stream.NOISE, *counts.shape)
        noise = counts * (rates - means) + _root(counts * variances) * normals
        # As y² = y, the squares follow from the sums: a variance moves with its mean.
        squares = (counts * means * (1 - means) + noise * (1 - 2 * means)).sum(-1)
        lowest, scatter = jnp.zeros(len(counts)), variances * jnp.maximum(counts - 1, 0)
        return Sums(noise, squares, lowest, lowest + 1, scatter)

    def _rates(self, means: Array, counts: Array) -> Array:
        possible = self.clip_means | (jnp.abs(means - 0.5) < 0.50001) | (counts == 0)
        return jnp.where(possible, jnp.clip(means, 0, 1), jnp.nan)

    def sample(self, draws: Draws, means: Array, sigma: Array, assigned: Array) -> Array:
        residuals = (draws.uniform(Stream.NOISE, len(means)) < means) - means
        return jnp.where(self.clip_means | (jnp.abs(means - 0.5) < 0.50001), residuals, jnp.nan)

    def rewards(self, means: Array, residuals: Array) -> Array:
        # Rounding errors would make an arm with only 1s look as if it varied.
        return jnp.round(means + residuals)


class SampledNoise(Noise):
    """The user's own ``function(key, n)``: n draws with mean 0, which σ multiplies."""

    function: Callable[[Array, int], Array]

    def validate(self) -> None:
        check_sampler("noise", lambda key: self.function(key, 7), (7,))

    def sample(self, draws: Draws, means: Array, sigma: Array, assigned: Array) -> Array:
        return sigma * self.function(draws.jax_key(Stream.NOISE), len(means))
