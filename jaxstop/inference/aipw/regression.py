"""The weighted regression of scores on contexts, and its standard error, for runs and for logs.

With a weight h for each batch, it minimises Σ h·(v − xᵀβ)² over the scores v. A mean is the case in
which x is 1. A comparison has sides, each of which is an arm or the arms that a policy picks.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Integer

from jaxstop.base.component import Numeric
from jaxstop.inference.sandwich import Moments, as_tensor, monomials
from jaxstop.inference.units import weighted_sums
from jaxstop.logs.rows import SMALL_BATCH
from jaxstop.maths.linalg import einsum
from jaxstop.maths.namespace import Values, namespace
from jaxstop.maths.singular import invert_grams, times

LEAST_UNITS = 10
"""With fewer units on a side, the normal approximation is not trusted."""
_UNITS_A_KURTOSIS = 20
"""A side's own variance is trusted from this many units for each unit of kurtosis."""


def batch_weight(mean_inverses: Values) -> Values:
    """From each side's mean of 1/p, which is infinite where the batch cannot judge it."""
    return 1 / namespace(mean_inverses).sqrt(mean_inverses.sum(-1))


def _ratio(above: Array, below: Array) -> Array:
    return above / jnp.where(below > 0, below, jnp.nan)


class Comparisons(NamedTuple):
    """Each set of arms that some contrast involves. Every set has its own weights on batches."""

    arms: Integer[Numeric, "sets sides"]  # a set with fewer repeats its first arm
    real: Bool[Numeric, "sets sides"]  # false for those repeats
    mixes: Float[Numeric, "sets R K"]  # orthonormal mixes of arms that span the set's contrasts

    @classmethod
    def of(cls, contrasts: np.ndarray) -> Self:
        involved = contrasts.any(2)
        sets = np.unique(involved, axis=0)[::-1]
        bases = []
        for members in sets:
            columns = np.hstack(list(contrasts[(involved == members).all(1)]))
            lengths = np.linalg.norm(columns, axis=0)
            axes, sizes, _ = np.linalg.svd(columns[:, lengths > 0] / lengths[lengths > 0], False)
            bases.append(axes[:, sizes > 1e-9].T * members)
        rank, sides = max(map(len, bases)), sets.sum(1)
        mixes = np.array([np.pad(basis, ((0, rank - len(basis)), (0, 0))) for basis in bases])
        places = np.argsort(~sets, 1, kind="stable")[:, : sides.max()]
        real = np.arange(sides.max()) < sides[:, None]
        return cls(np.where(real, places, places[:, :1]), real, mixes)

    def holding(self, contrasts: Array) -> tuple[Array, Array]:
        """The set of each contrast, and whether there is one that can express it."""
        arms = jnp.arange(contrasts.shape[1])
        members = (jnp.asarray(self.arms)[..., None] == arms[None, None]).any(1)
        same = (contrasts.any(2)[:, None] == members[None]).all(2)
        mixes = jnp.asarray(self.mixes, float)[same.argmax(1)]
        missed = einsum("mrk,mrl,mld->mkd", mixes, mixes, contrasts) - contrasts
        spanned = jnp.abs(missed).max((1, 2)) <= 1e-4 * jnp.abs(contrasts).max((1, 2))
        return same.argmax(1), same.any(1) & spanned


class Support(NamedTuple):
    """What a comparison rests on: in one batch, or in all that it has used."""

    units: Numeric
    people: Float[Numeric, " sides"]
    noise: Float[Numeric, " 4"]
    """Over the sides' units: their number, those whose reward shows its possible size (purchases,
    among zeros), Σ residual² and Σ residual⁴."""

    def standard_error(
        self, variance: Array, implied: Array, evenness: Array | float, binary: Array
    ) -> Array:
        """NaN where there is too little to go on.

        A small arm that has not yet met a rare outcome looks far too steady, so the variance is
        raised to what the pooled noise implies.

        Args:
            implied: what noise of variance 1 on each side adds to the variance.
            evenness: the share of each side's units that the estimate effectively rests on.
        """
        judged, outcomes, second, fourth = jnp.asarray(self.noise)
        noise, largest = _ratio(second, judged), _ratio(fourth, second)
        effective = jnp.maximum(self.people * evenness, 1e-9)
        fewest = effective.min()
        # As in Agresti and Caffo's interval, each side is allowed one more success than it had.
        pooled = (implied * (noise + jnp.where(binary, 1.0, largest) / effective)).sum()
        doubtful = binary | (fewest * noise < _UNITS_A_KURTOSIS * largest)
        variance = jnp.where(doubtful, jnp.maximum(variance, pooled), variance)
        enough = (self.people.min() >= LEAST_UNITS) & (outcomes >= LEAST_UNITS)
        enough &= (fewest >= LEAST_UNITS / 2) & (variance > 0)
        # The variance of Student's t, for having estimated the noise.
        return jnp.sqrt(variance * _ratio(fewest, (fewest - 2) * enough))


class Middle(NamedTuple):
    """The sums under h² that a standard error needs, once the fit is known."""

    meat: Float[Numeric, "R R d d"]  # Σ h² e eᵀ x xᵀ, for the residuals e
    squares: Float[Numeric, "d d"]  # Σ h² x xᵀ
    implied: Float[Numeric, "sides d d"]  # the same, times each side's 1/p


class Regression(NamedTuple):
    """The fit of R mixes of the arms' scores, and how one contrast rests on a unit's context."""

    slopes: Float[Array, "R d"]
    estimate: Array  # NaN if a term that it needs never varied in the batches that are used
    influence: Float[Array, "R d"]
    by_side: Float[Array, "sides d"]

    @classmethod
    def of(cls, gram: Array, cross: Array, mixed: Array, by_side: Array) -> Self:
        """From Σ h x xᵀ and Σ h v x. The contrast is given for the mixes and for the sides."""
        inverse = invert_grams(gram).inverse[None]
        influence, sides = times(inverse, mixed), times(inverse, by_side)
        missed = jnp.abs(times(gram[None], sides) - by_side).max()
        estimable = missed <= 1e-3 * jnp.abs(by_side).max()
        estimate = jnp.where(estimable, (influence * cross).sum(), jnp.nan)
        return cls(times(inverse, cross), estimate, influence, sides)

    @property
    def directions(self) -> Array:
        """Each side's influence, so scaled that its fourth power cannot overflow."""
        return self.by_side / abs(self.by_side).max(-1, keepdims=True)

    def variance(self, meat: Numeric) -> Array:
        return (meat * self.influence[:, None, :, None] * self.influence[None, :, None]).sum()

    def standard_error(
        self, support: Support, middle: Middle, fourth: Array | None, binary: Array
    ) -> Array:
        """``fourth`` is Σ (h·xᵀu)⁴ for each of the :attr:`directions`. A mean needs none."""

        def forms(matrices: Numeric, vectors: Array) -> Array:
            return (times(jnp.asarray(matrices), vectors) * vectors).sum(-1)

        units, terms = support.units, self.slopes.shape[1]
        variance = self.variance(middle.meat) * (units - 1) / jnp.maximum(units - terms, 1)
        evenness: Array | float = 1.0
        if fourth is not None:
            evenness = forms(middle.squares[None], self.directions) ** 2 / (units * fourth)
        se = support.standard_error(variance, forms(middle.implied, self.by_side), evenness, binary)
        return jnp.where(jnp.isnan(self.estimate), jnp.nan, se)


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


class Batch(NamedTuple):
    """What one batch adds to a comparison, before its weight. Products of contexts are packed."""

    weight: Numeric
    support: Support
    gram: Numeric  # Σ x xᵀ
    cross: Float[Numeric, "R d"]  # Σ v x
    moments: Moments
    implied: Float[Numeric, "sides products"]

    @classmethod
    def of(
        cls, weight: Array, support: Support, inverses: Array, counts: Array, *units: Array
    ) -> Self:
        """From each side's mean of 1/p, each row's units, contexts (d, n) and scores (R, n)."""
        columns, values = units
        products = monomials(columns, 4)
        gram = weighted_sums(counts[None], products[1])[0]
        cross = weighted_sums(counts[None] * values, columns)
        moments = Moments.of(products, counts, values)
        return cls(weight, support, gram, cross, moments, inverses[:, None] * gram[None])


class Sums(NamedTuple):
    """One comparison's sums over the batches, under their weights h."""

    support: Support
    first_batch: Array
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
        support, pairs = Support(zero, jnp.zeros(sides), jnp.zeros(4)), moments.second[0, 0]
        fitted, implied = (pairs, jnp.zeros((mixes, terms))), jnp.zeros((sides, len(pairs)))
        return cls(support, zero, zero, *fitted, moments, pairs, implied, moments.fourth)

    @classmethod
    def of(cls, batch: Batch, is_first: Array) -> "Sums":
        """Those of one batch, and zeros if it is not used."""
        h, size = batch.weight, batch.support.units
        added = cls._make(
            [
                batch.support,
                jnp.where(is_first, jnp.maximum(size, SMALL_BATCH), 0),
                *(h * part for part in (size, batch.gram, batch.cross)),
                Moments(*(h**2 * part for part in batch.moments)),
                *(h**2 * part for part in (batch.gram, batch.implied)),
                h**4 * batch.moments.fourth,
            ]
        )
        kept: Sums = jax.tree.map(lambda part: jnp.where((h > 0) & (size > 0), part, 0), added)
        return kept

    def after(self, batch: Batch) -> "Sums":
        summed: Sums = jax.tree.map(jnp.add, self, Sums.of(batch, self.first_batch == 0))
        return summed

    def look(self, mixed: Array, by_side: Array, binary: Array, is_mean: bool = False) -> Look:
        """At one contrast, as for :meth:`Regression.of`."""
        terms, fourth = mixed.shape[1], None
        fit = Regression.of(as_tensor(self.gram, terms, 2), self.cross, mixed, by_side)
        pairs = (as_tensor(packed, terms, 2) for packed in (self.squares, self.implied))
        middle = Middle(self.moments.meat(fit.slopes), *pairs)
        if not is_mean:
            tensor = as_tensor(self.fourth, terms, 4)
            fourth = einsum("ijkl,si,sj,sk,sl->s", tensor, *[fit.directions] * 4)
        se = fit.standard_error(self.support, middle, fourth, binary)
        size = self.support.units, self.first_batch
        return Look._make([fit.estimate, se, fit.variance(middle.meat), *size])

    def mean(self, binary: Array) -> Look:
        """Σ h·v / Σ h, whose variance is Σ h²·(v − mean)² / (Σ h)²."""
        return self.look(jnp.ones((1, 1)), jnp.ones((len(self.implied), 1)), binary, is_mean=True)
