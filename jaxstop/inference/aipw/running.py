"""The weighted regression of doubly robust scores on contexts, from sums that a run can carry."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Integer

from jaxstop.base.component import Numeric
from jaxstop.data.rows import SMALL_BATCH
from jaxstop.inference.aipw.guards import Support, ratio
from jaxstop.inference.moments import Moments, as_tensor, monomials, weighted_sums
from jaxstop.numerics.linalg import einsum, linear_forms
from jaxstop.numerics.singular import invert_grams, times


class Comparisons(NamedTuple):
    """Each set of arms that some contrast involves. Every set has its own weights on batches."""

    arms: Integer[Numeric, "sets sides"]  # a set with fewer repeats its first arm
    real: Bool[Numeric, "sets sides"]  # false for those repeats
    mixes: Float[Numeric, "sets R K"]  # orthonormal mixes of arms that span the set's contrasts

    @classmethod
    def of(cls, contrasts: np.ndarray) -> "Comparisons":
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


class Scored(NamedTuple):
    """One batch: its scores, and each arm's sums."""

    weights: Float[Array, " n"]
    values: Float[Array, "K n"]
    mean_inverses: Float[Array, " K"]
    counts: Float[Array, " K"]
    noise: Float[Array, "K 3"]  # the units that show an outcome's size, Σ residual² and Σ residual⁴


class Sums(NamedTuple):
    """One comparison's sums under its batch weights h. Products of contexts x are packed."""

    units: Array
    first_batch: Array
    weight: Array  # Σ h
    counts: Float[Array, " sides"]
    noise: Float[Array, " 3"]
    gram: Array  # Σ h x²
    cross: Float[Array, "R d"]  # Σ h x v
    moments: Moments  # under h²
    squares: Array  # Σ h² x²
    implied: Float[Array, "sides products"]  # the same, times each side's mean of 1/p
    fourth: Array  # Σ h⁴ x⁴

    @classmethod
    def empty(cls, comparisons: Comparisons, terms: int) -> "Sums":
        (sets, sides), rank = comparisons.arms.shape, comparisons.mixes.shape[1]
        moments, zero = Moments.empty(rank, terms), jnp.zeros(())
        pairs = moments.second[0, 0]
        scalars = (zero, zero, zero, jnp.zeros(sides), jnp.zeros(3))
        fitted = (pairs, jnp.zeros((rank, terms)), moments)
        one = cls(*scalars, *fitted, pairs, jnp.zeros((sides, len(pairs))), moments.fourth)
        stacked: Sums = jax.tree.map(lambda part: jnp.zeros((sets, *part.shape)), one)
        return stacked

    def after(self, comparisons: Comparisons, batch: Scored, columns: Array) -> "Sums":
        """With one more batch, whose scores are regressed on ``columns`` (d, n)."""
        products, size = monomials(columns, 4), batch.counts.sum()
        gram = weighted_sums(batch.weights[None], products[1])[0]

        def of_set(real: Numeric, mixes: Array, first: Array, by_side: tuple[Array, ...]) -> Sums:
            mean_inverses, counts, noise = by_side
            h = jax.lax.rsqrt(jnp.where(real, mean_inverses, 0).sum())
            used = (h > 0) & (size > 0)
            values = linear_forms(mixes, batch.values)
            moments = Moments.of(products, batch.weights, values)
            added = Sums(
                size,
                jnp.where(first > 0, 0, jnp.maximum(size, SMALL_BATCH)),
                h * size,
                counts,
                (noise * real[:, None]).sum(0),
                h * gram,
                h * weighted_sums(batch.weights[None] * values, columns),
                Moments(*(h**2 * part for part in moments)),
                h**2 * gram,
                h**2 * (real * mean_inverses)[:, None] * gram[None],
                h**4 * moments.fourth,
            )
            kept: Sums = jax.tree.map(lambda part: jnp.where(used, part, 0), added)
            return kept

        by_side = [part[comparisons.arms] for part in batch[2:]]
        mixes = jnp.asarray(comparisons.mixes, float)
        added = jax.vmap(of_set)(comparisons.real, mixes, self.first_batch, tuple(by_side))
        summed: Sums = jax.tree.map(jnp.add, self, added)
        return summed

    def estimate(
        self, comparison: Comparisons, contrast: Array, binary: Array, is_mean: bool = False
    ) -> tuple[Array, Array]:
        """One set's estimate of ``contrast`` (K, d) and its sandwich error, or NaN.

        A plain mean, ``is_mean``, rests on all its units.
        """
        terms = contrast.shape[1]

        def forms(packed: Array, vectors: Array) -> Array:
            return (times(as_tensor(packed, terms, 2), vectors) * vectors).sum(-1)

        gram = as_tensor(self.gram, terms, 2)
        inverse = invert_grams(gram).inverse
        slopes, influence = times(inverse[None], self.cross), times(inverse[None], contrast)
        # A term may never vary in the batches that are used.
        missed = jnp.abs(times(gram[None], influence) - contrast).max()
        estimable = missed <= 1e-3 * jnp.abs(contrast).max()
        mixed = (comparison.mixes[:, :, None] * influence[None]).sum(1)
        meat = self.moments.meat(slopes)
        variance = (meat * mixed[:, None, :, None] * mixed[None, :, None, :]).sum()
        variance *= (self.units - 1) / jnp.maximum(self.units - terms, 1)
        by_side = influence[comparison.arms]
        unit = by_side / jnp.abs(by_side).max(1, keepdims=True)
        fourth = einsum("ijkl,si,sj,sk,sl->s", as_tensor(self.fourth, terms, 4), *[unit] * 4)
        evenness = 1.0 if is_mean else forms(self.squares[None], unit) ** 2 / (self.units * fourth)
        judged, (outcomes, second, quartic) = (comparison.real * self.counts).sum(), self.noise
        noise = ratio(second, judged)
        support = Support(self.counts, outcomes, noise, ratio(quartic, second) / noise, binary)
        se = support.standard_error(variance, forms(self.implied, by_side), evenness)
        estimate = (mixed * self.cross).sum()
        return jnp.where(estimable, estimate, jnp.nan), jnp.where(estimable, se, jnp.nan)
