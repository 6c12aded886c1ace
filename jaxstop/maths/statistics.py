"""The sufficient statistics of Theorem 3, and the least-squares fit that follows from them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Integer

from jaxstop.base.checks import InputError
from jaxstop.maths.linalg import (
    invert,
    linear_forms,
    quadratic_forms,
    top_eigenvalue,
    weighted_grams,
)
from jaxstop.maths.singular import times

NORMS = ("spectral", "frobenius", "trace")

Sigma = ArrayLike | list[float] | str | None
"""A known σ for all arms or for each, ``"pooled"`` for one estimate, or None for each arm's own."""


class Statistics(NamedTuple):
    """Sums over each arm's units.

    Rewards enter as residuals e = y − xᵀ·origin from a fixed origin near the fit. Sums of the raw
    rewards would cancel badly when their mean is large.
    """

    counts: Float[Array, " K"]
    gram: Float[Array, "K d d"]  # Σ x xᵀ
    score: Float[Array, "K d"]  # Σ x e
    squares: Float[Array, " K"]  # Σ e²
    lowest: Float[Any, " K"]  # the smallest reward; None in a run whose rewards never repeat
    highest: Float[Any, " K"]  # the largest reward, or None likewise

    @classmethod
    def empty(cls, arms: int, terms: int) -> "Statistics":
        zero = jnp.zeros(arms)
        gram = jnp.zeros((arms, terms, terms))
        return cls(zero, gram, gram[:, 0], zero, zero + jnp.inf, zero - jnp.inf)

    def pooled_with(self, other: "Statistics") -> "Statistics":
        return Statistics(
            self.counts + other.counts,
            self.gram + other.gram,
            self.score + other.score,
            self.squares + other.squares,
            None if self.lowest is None else jnp.minimum(self.lowest, other.lowest),
            None if self.highest is None else jnp.maximum(self.highest, other.highest),
        )

    @property
    def is_binary(self) -> Array | None:
        """Whether each arm's extreme rewards are 0 or 1, and one is 1. None if continuous."""
        return None if self.lowest is None else _zero_one(self).all() & (self.highest.max() == 1)

    def summed(self) -> "Statistics":
        """Several batches' statistics, stacked on a first axis, pooled into one."""
        sums = Statistics(*(part.sum(0) for part in self))
        return sums._replace(lowest=self.lowest.min(0), highest=self.highest.max(0))

    def moved(self, shift: Array) -> "Statistics":
        """The sums around an origin that lies ``shift`` (K, d) further on."""
        pull = times(self.gram, shift)
        squares = self.squares + (shift * (pull - 2 * self.score)).sum(1)
        return self._replace(score=self.score - pull, squares=squares)

    def shifted(self, level: Array) -> "Statistics":
        """The sums with ``level`` added to every residual. The first term must be an intercept."""
        return self._replace(
            score=self.score + level * self.gram[:, 0],
            squares=self.squares + level * (2 * self.score[:, 0] + level * self.counts),
        )


def summarise(
    columns: Array, assigned: Array, residuals: Array, rewards: Array | None
) -> Statistics:
    """One batch's statistics, from contexts (d, n) and 0/1 assignments (K, n).

    The ``rewards`` serve only to tell that they are all alike, so continuous ones are left out.
    """
    counts, sums = weighted_grams(jnp.concatenate([columns, residuals[None]]), assigned)
    lowest, highest = jnp.full_like(counts, -jnp.inf), jnp.full_like(counts, jnp.inf)
    if rewards is not None:
        lowest = jnp.where(assigned > 0, rewards[None], jnp.inf).min(1)
        highest = jnp.where(assigned > 0, rewards[None], -jnp.inf).max(1)
    gram, score, squares = sums[:, :-1, :-1], sums[:, -1, :-1], sums[:, -1, -1]
    return Statistics(counts, gram, score, squares, lowest, highest)


def given(contexts: Array | None) -> Array:
    if contexts is None:
        raise InputError(
            "progress.contexts is None until the rule's class sets contexts_needed to a number of "
            "rows"
        )
    return contexts


class Fit(NamedTuple):
    """Each arm's fit, as policies and stopping rules see it. By default it is least squares.

    Fitted to pooled sums, ``coefficients`` is the paper's inverse-variance weighted estimator.
    An arm whose Gram matrix is singular has zeros there and in ``inverse_gram``. Under
    ``Model(features=)`` the arms are correlated: compare them by :meth:`difference_variance`.

    >>> import jax, jaxstop as js
    >>> design = js.Design(js.Thompson(), js.Fixed(), batch_size=4, max_batches=2)
    >>> state = js.init(design, jax.random.key(0), arms=2, terms=1)
    >>> fit = js.update(design, state, [[1.0]] * 4, [0, 0, 1, 1], [1.0, 3.0, 4.0, 6.0]).fit
    >>> fit.noise_variance().round(3).tolist()
    [2.0, 2.0]
    """

    coefficients: Float[Array, "K d"]
    gram: Float[Array, "K d d"]
    inverse_gram: Float[Array, "K d d"]
    counts: Float[Array, " K"]
    rss: Float[Array, " K"]  # the residual sum of squares
    ready: Bool[Array, " K"]  # an invertible Gram matrix, and more units than terms
    varied: Bool[Array, " K"]  # the noise has an estimate: the rewards vary, or are 0/1 as others'

    @jax.named_scope("continuous")  # Its branches serve only arms with next to no data.
    def noise_variance(self, sigma: Sigma = None, ddof: bool = True) -> Float[Array, " K"]:
        """Each arm's σ²: its own estimate, one ``"pooled"`` over arms, or a known ``sigma``.

        Estimates divide the RSS by N − d, or by N when ``ddof`` is false. A 0/1 arm whose rewards
        are all alike so far takes the pooled one.
        """
        if sigma is not None and not isinstance(sigma, str):
            return jnp.broadcast_to(jnp.square(jnp.asarray(sigma)), self.rss.shape)
        freedom = jnp.maximum(self.counts - (self.coefficients.shape[-1] if ddof else 0), 0)
        pools = self.varied & (self.rss == 0) if sigma is None else True
        rss, freedom = (jnp.where(pools, part.sum(0), part) for part in (self.rss, freedom))
        return rss / jnp.maximum(freedom, 1)

    def is_ready(self, with_noise: bool = False) -> Array:
        """Whether every arm has a fit and, if asked, an estimate of its noise."""
        return (self.ready & self.varied if with_noise else self.ready).all()

    def degrees_of_freedom(self) -> Array:
        """Each arm's units, less the coefficients that they were spent on."""
        return jnp.maximum(self.counts - self.coefficients.shape[-1], 0)

    def inflated(self, factors: Array) -> "Fit":
        """The fit if the variance of each arm's sums were ``factors`` (K,) times as large."""
        return self._replace(inverse_gram=self.inverse_gram * factors[:, None, None])

    def average_context(self) -> Array:
        """The mean of the contexts so far, whose first term must be an intercept."""
        return self.gram[:, 0].sum(0) / jnp.maximum(self.counts.sum(), 1)

    def among(self, is_open: Array) -> "Fit":
        """Closed arms become certain and hopeless, so that no policy or rule waits for them."""
        depth = 1e30 if self.coefficients.dtype == jnp.float64 else 1e12
        hopeless = jnp.zeros_like(self.coefficients).at[:, 0].set(-depth)
        return self._replace(
            coefficients=jnp.where(is_open[:, None], self.coefficients, hopeless),
            inverse_gram=jnp.where(is_open[:, None, None], self.inverse_gram, 0),
            ready=self.ready | ~is_open,
            varied=self.varied | ~is_open,
        )

    def covariance(self, sigma: Sigma = None) -> Float[Array, "K d d"]:
        """The estimated covariance of each arm's coefficients, as (K, d, d)."""
        return self.inverse_gram * self.noise_variance(sigma)[:, None, None]

    def predict(self, contexts: Float[Array, "n d"]) -> Float[Array, "n K"]:
        """Each arm's estimated mean reward at contexts (n, d), as (n, K)."""
        return linear_forms(self.coefficients, given(contexts).T).T

    def leverage(self, contexts: Float[Array, "n d"]) -> Float[Array, "n K"]:
        """xᵀG⁻¹x for contexts (n, d), as (n, K). Times σ², it is a prediction's variance."""
        return jnp.maximum(quadratic_forms(self.inverse_gram, given(contexts).T), 0).T

    def difference_variance(
        self, contexts: Float[Array, "n d"], arms: Integer[Array, " n"], sigma: Sigma = None
    ) -> Float[Array, "n K"]:
        """The variance of each arm's difference from ``arms`` (n,) at the contexts, as (n, K)."""
        variances = self.leverage(contexts) * self.noise_variance(sigma)[None]
        is_base = arms[:, None] == jnp.arange(len(self.counts))[None]
        return jnp.where(is_base, 0, variances + (variances * is_base).sum(1, keepdims=True))

    @jax.named_scope("continuous")
    def inverse_gram_norm(self, norm: str = "spectral") -> Array:
        """Each arm's ‖G⁻¹‖ in the spectral, Frobenius or trace norm."""
        if norm == "spectral":
            return jax.vmap(top_eigenvalue)(self.inverse_gram)
        trace = jnp.trace(self.inverse_gram, axis1=1, axis2=2)
        if norm == "trace":
            return trace
        unit = self.inverse_gram / jnp.where(trace > 0, trace, 1)[:, None, None]
        return trace * jnp.sqrt(jnp.where(trace > 0, (unit**2).sum((1, 2)), 1))


def _without_rounding(coefficients: Array, statistics: Statistics, levelled: bool) -> Array:
    """An arm whose rewards are all alike has that value as its intercept, and no slopes.

    Before any success every arm is like that, and a policy would follow their rounding errors.
    """
    value, has_intercept = statistics.lowest, statistics.gram[:, 0, 0] == statistics.counts
    exact = (value == statistics.highest) & ((value == 0) | has_intercept)
    if levelled:  # Other arms' rewards move its own, through the levels.
        exact &= (value == statistics.highest.max()).all()
    flat = jnp.where(np.arange(coefficients.shape[1])[None] == 0, value[:, None], 0)
    return jnp.where(exact[:, None], flat, coefficients)


def _zero_one(statistics: Statistics) -> Array:
    low, high = ((end == 0) | (end == 1) for end in (statistics.lowest, statistics.highest))
    return (low & high) | (statistics.counts == 0)  # type: ignore[no-any-return]


def borrows_variance(statistics: Statistics, rss: Array) -> Array:
    """The arms whose rewards are all alike, if every arm's are 0/1 and some have varied."""
    pooled = jnp.where(_zero_one(statistics), rss, -jnp.inf).sum()
    alike: Array = ~(statistics.highest > statistics.lowest)
    return alike & (pooled > 0)


def fit_statistics(statistics: Statistics, origin: Array, levelled: bool = False) -> Fit:
    """Least squares from sums that were taken around ``origin`` (K, d).

    For each arm, β̂ = origin + G⁻¹·Σ x e, and RSS = Σ e² − (Σ x e)ᵀ·G⁻¹·Σ x e, where G = Σ x xᵀ.
    """
    inverse, regular = jax.vmap(invert)(statistics.gram)
    shift = times(inverse, statistics.score)
    rss = jnp.maximum(statistics.squares - (shift * statistics.score).sum(1), 0)
    coefficients, varied = origin + shift, rss > 0
    if statistics.lowest is not None:
        coefficients = _without_rounding(coefficients, statistics, levelled)
        rss = jnp.where(statistics.highest > statistics.lowest, rss, 0)
        varied = (rss > 0) | borrows_variance(statistics, rss)
    coefficients = jnp.where(regular[:, None], coefficients, 0)
    ready = regular & (statistics.counts > origin.shape[1])
    return Fit(coefficients, statistics.gram, inverse, statistics.counts, rss, ready, varied)
