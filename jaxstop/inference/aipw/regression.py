"""The weighted regression of scores on contexts, and its standard error, for runs and for logs.

With a weight h for each batch, it minimises Σ h·(v − xᵀβ)² over the scores v. A mean is the case in
which x is 1. A comparison has sides, each of which is an arm or the arms that a policy picks.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxstop.inference.sandwich import Moments, as_tensor, monomials
from jaxstop.inference.units import contracted, weighted_sums
from jaxstop.logs.rows import SMALL_BATCH
from jaxstop.maths.namespace import Values, namespace
from jaxstop.maths.singular import invert_grams

LEAST_UNITS = 10
"""With fewer units on a side, the normal approximation is not trusted."""
_UNITS_A_KURTOSIS = 20
"""A side's own variance is trusted from this many units for each unit of kurtosis."""


def batch_weight(mean_inverses: Values) -> Values:
    """From each side's mean of 1/p, which is infinite where the batch cannot judge it."""
    return 1 / namespace(mean_inverses).sqrt(mean_inverses.sum(-1))


def spanning_mixes(contrasts: np.ndarray) -> np.ndarray:
    """Orthonormal mixes of the arms, as (R, K), in which ``contrasts`` (m, K, d) can be written."""
    columns = np.hstack(list(contrasts))
    lengths = np.linalg.norm(columns, axis=0)
    axes, sizes, _ = np.linalg.svd(columns[:, lengths > 0] / lengths[lengths > 0], False)
    return np.asarray(axes[:, sizes > 1e-9].T * columns.any(1))


class Look(NamedTuple):
    """A comparison as it stands, in numbers or in arrays of either kind. What is unknown is NaN."""

    estimate: Any
    se: Any
    variance: Any  # the sandwich's, before any safeguard
    units: Any
    first_batch: Any

    def last(self) -> "Look":
        """Of a path of looks."""
        return Look._make(part[-1] for part in self)


class Support(NamedTuple):
    """What a comparison rests on, with any axes before these."""

    units: Any
    first_batch: Any  # the units of the first that was used, or of a small batch if that is more
    people: Float[Any, " sides"]
    noise: Float[Any, " 4"]
    """Over the sides' units: their number, those whose reward shows its possible size (purchases,
    among zeros), Σ residual² and Σ residual⁴."""

    @np.errstate(all="ignore")
    def look(self, estimate: Any, sandwich: Any, implied: Any, binary: Any, evenness: Any) -> Look:
        """With a standard error, which is NaN where there is too little to go on.

        A small arm that has not yet met a rare outcome looks far too steady, so the variance is
        raised to what the pooled noise implies.

        Args:
            implied: what noise of variance 1 on each side adds to the variance.
            evenness: the share of each side's units that the estimate effectively rests on.
        """
        xp = namespace(self.noise)
        judged, outcomes, second, fourth = xp.moveaxis(self.noise, -1, 0)
        noise, largest = second / judged, fourth / second
        effective = xp.maximum(self.people * evenness, 1e-9)
        fewest = effective.min(-1)
        # As in Agresti and Caffo's interval, each side is allowed one more success than it had.
        one_more = xp.where(binary, 1.0, largest) * (implied / effective).sum(-1)
        doubtful = binary | (fewest * noise < _UNITS_A_KURTOSIS * largest)
        pooled = noise * implied.sum(-1) + one_more
        variance = xp.where(doubtful, xp.maximum(sandwich, pooled), sandwich)
        enough = (self.people.min(-1) >= LEAST_UNITS) & (outcomes >= LEAST_UNITS)
        enough &= (fewest >= LEAST_UNITS / 2) & (variance > 0) & ~xp.isnan(estimate)
        # The variance of Student's t, for having estimated the noise.
        se = xp.sqrt(xp.where(enough, variance * fewest / (fewest - 2), np.nan))
        return Look(estimate, se, sandwich, self.units, self.first_batch)


class Regression(NamedTuple):
    """The fit of R mixes of the arms' scores, and how contrasts rest on a unit's context."""

    slopes: Float[Any, "R d"]
    estimate: Any  # NaN if a term that it needs never varied in the batches that are used
    influence: Float[Any, "... R d"]
    by_side: Float[Any, "... sides d"]

    @classmethod
    def of(cls, gram: Any, inverse: Any, cross: Any, mixed: Any, by_side: Any) -> Self:
        """From Σ h x xᵀ and Σ h v x. The contrasts are given for the mixes and for the sides."""
        slopes, influence, sides = (
            contracted("ij,...j->...i", inverse, part) for part in (cross, mixed, by_side)
        )
        missed = abs(contracted("ij,...j->...i", gram, sides) - by_side).max((-2, -1))
        estimable = missed <= 1e-3 * abs(by_side).max((-2, -1))
        estimate = contracted("...ri,ri->...", influence, cross)
        return cls(slopes, namespace(gram).where(estimable, estimate, np.nan), influence, sides)

    @property
    def directions(self) -> Any:
        """Each side's influence, so scaled that its fourth power cannot overflow."""
        return self.by_side / abs(self.by_side).max(-1, keepdims=True)

    def look(
        self, support: Support, meat: Any, squares: Any, implied: Any, fourth: Any, binary: Any
    ) -> Look:
        """From the sums under h² that a standard error needs, once the fit is known.

        Args:
            meat: Σ h² e eᵀ x xᵀ for the residuals e, as (R, R, d, d).
            squares: Σ h² x xᵀ.
            implied: the same, times each side's 1/p.
            fourth: Σ (h·xᵀu)⁴ for each of the :attr:`directions`. A mean needs none.
        """
        sandwich = contracted("...ri,rsij,...sj->...", self.influence, meat, self.influence)
        by_side = contracted("...si,sij,...sj->...s", self.by_side, implied, self.by_side)
        second = contracted("...i,ij,...j->...", self.directions, squares, self.directions)
        evenness = 1.0 if fourth is None else second**2 / (support.units * fourth)
        sandwich *= (support.units - 1) / namespace(meat).maximum(support.units - len(squares), 1)
        return support.look(self.estimate, sandwich, by_side, binary, evenness)


class Sums(NamedTuple):
    """One comparison's sums over a run's batches, under their weights h. Products are packed."""

    support: Support
    weight: Array  # Σ h
    gram: Array  # Σ h x²
    cross: Float[Array, "R d"]  # Σ h x v
    moments: Moments  # under h²
    squares: Array  # Σ h² x²
    implied: Float[Array, "sides products"]
    fourth: Array  # Σ h⁴ x⁴

    @classmethod
    def empty(cls, sides: int, mixes: int = 1, terms: int = 1) -> Self:
        moments, zero = Moments.empty(mixes, terms), jnp.zeros(())
        support, pairs = Support(zero, zero, jnp.zeros(sides), jnp.zeros(4)), moments.second[0, 0]
        cross, implied = jnp.zeros((mixes, terms)), jnp.zeros((sides, len(pairs)))
        return cls(support, zero, pairs, cross, moments, pairs, implied, moments.fourth)

    def after(self, h: Array, by_side: tuple[Array, ...], rows: tuple[Array, ...]) -> Any:
        """With one more batch, unless its weight ``h`` is 0.

        Args:
            by_side: each side's mean of 1/p and its units, and the sides' noise.
            rows: each row's units (n,), contexts (d, n) and scores (R, n).
        """
        (inverses, people, noise), (counts, columns, values) = by_side, rows
        size, products = counts.sum(), monomials(columns, 4)
        gram = weighted_sums(counts[None], products[1])[0]
        cross = weighted_sums(counts[None] * values, columns)
        moments = Moments.of(products, counts, values)
        first = jnp.where(self.support.first_batch == 0, jnp.maximum(size, SMALL_BATCH), 0)
        once = Support(size, first, people, noise), h * size, h * gram, h * cross
        twice = jax.tree.map(lambda part: h**2 * part, (moments, gram, jnp.outer(inverses, gram)))
        added, used = Sums._make([*once, *twice, h**4 * moments.fourth]), (h > 0) & (size > 0)
        return jax.tree.map(lambda old, new: old + jnp.where(used, new, 0), self, added)

    def look(self, mixed: Array, by_side: Array, binary: Array, is_mean: bool = False) -> Look:
        """At one contrast, as for :meth:`Regression.of`."""
        terms, packed = mixed.shape[1], (self.gram, self.squares, self.implied)
        gram, squares, implied = (as_tensor(part, terms, 2) for part in packed)
        fit = Regression.of(gram, invert_grams(gram).inverse, self.cross, mixed, by_side)
        tensor, meat = as_tensor(self.fourth, terms, 4), self.moments.meat(fit.slopes)
        fourth = contracted("ijkl,si,sj,sk,sl->s", tensor, *[fit.directions] * 4)
        return fit.look(self.support, meat, squares, implied, None if is_mean else fourth, binary)
