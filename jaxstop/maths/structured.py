"""Fits with more structure than each arm's least squares: a ridge, or one θ for all arms."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxstop.maths.linalg import einsum, invert
from jaxstop.maths.singular import times
from jaxstop.maths.statistics import Fit, Sigma, Statistics, borrows_variance, given

_LEAST_FREEDOM = 1e-3
"""A weak ridge leaves its first units a sliver of a degree of freedom. Less is rounding."""


@jax.tree_util.register_pytree_with_keys_class
class RidgeFit(Fit):
    """A fit whose ``inverse_gram`` is (G + Λ)⁻¹. It unpacks as the seven fields of any fit."""

    freedom: Float[Array, " K"]  # each arm's units, less the sum of their leverages
    _extras: ClassVar[tuple[str, ...]] = ("freedom",)

    def _replace(self, **changes: Any) -> Self:  # type: ignore[override]
        values = self._asdict() | vars(self) | changes
        return self.tree_unflatten(None, [values[name] for name in self._fields + self._extras])

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Array]], None]:
        names = self._fields + self._extras
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> Self:
        fit = cls(*leaves[: len(cls._fields)])
        vars(fit).update(zip(cls._extras, leaves[len(cls._fields) :], strict=True))
        return fit

    def degrees_of_freedom(self) -> Array:
        return self.freedom

    @jax.named_scope("continuous")  # Its branches serve only arms with next to no data.
    def noise_variance(self, sigma: Sigma = None, ddof: bool = True) -> Array:
        """As for least squares, but an arm takes the pooled σ² until it has its own."""
        if sigma is not None and not isinstance(sigma, str):
            return super().noise_variance(sigma)
        freedom = self.freedom if ddof else self.counts
        pooled = self.rss.sum() / jnp.maximum(freedom.sum(), _LEAST_FREEDOM)
        has_its_own = (self.freedom >= 1) & (self.rss > 0) & (sigma is None)
        return jnp.where(has_its_own, self.rss / jnp.maximum(freedom, 1), pooled)


@jax.tree_util.register_pytree_with_keys_class
class SharedFit(RidgeFit):
    """The fit of one θ for all arms, with one σ. The arms' errors are correlated."""

    root: Float[Array, "K d p"]  # the covariance of arms a and b is σ²·root[a]·root[b]ᵀ
    _extras: ClassVar[tuple[str, ...]] = ("freedom", "root")

    def noise_variance(self, sigma: Sigma = None, ddof: bool = True) -> Array:
        return super().noise_variance("pooled" if sigma is None else sigma, ddof)

    def inflated(self, factors: Array) -> Self:
        # A sandwich. In the coordinates of `root`, the arms' information and the ridge sum to I.
        common = factors.mean()
        excess = einsum("k,kip,kij,kjq->pq", factors - common, self.root, self.gram, self.root)
        filling = excess + common * jnp.eye(len(excess))
        root = einsum("kip,pq->kiq", self.root, jnp.linalg.cholesky(filling))
        return self._replace(root=root, inverse_gram=_squared(root))

    def _scaled_root(self, sigma: Sigma) -> Array:
        variances = self.noise_variance(sigma)
        if sigma is not None and not isinstance(sigma, str) and np.ndim(sigma):
            return self.inflated(variances).root
        return self.root * jnp.sqrt(jnp.where(variances[0] > 0, variances[0], 1e-24))

    def covariance(self, sigma: Sigma = None) -> Array:
        return _squared(self._scaled_root(sigma))

    def loadings(self, contexts: Array, sigma: Sigma = None) -> Array:
        """How each arm's error at contexts (n, d) is made of p standard normals, as (n, K, p)."""
        return einsum("ni,kip->nkp", given(contexts), self._scaled_root(sigma))

    def difference_variance(self, contexts: Array, arms: Array, sigma: Sigma = None) -> Array:
        loadings = self.loadings(contexts, sigma)
        return ((loadings - jnp.take_along_axis(loadings, arms[:, None, None], 1)) ** 2).sum(2)


def _squared(root: Array) -> Array:
    return einsum("kip,kjp->kij", root, root)


def _only_zeros(sums: Statistics, levelled: bool) -> Array:
    """The arms whose Xᵀy is exactly 0, whatever rounding has left in their sums."""
    if sums.lowest is None or levelled:
        return sums.counts == 0
    return (sums.counts == 0) | ((sums.lowest == 0) & (sums.highest == 0))  # type: ignore[no-any-return]


def _score_at(sums: Statistics, origin: Array, only_zeros: Array, beta: Array) -> Array:
    """Each arm's Xᵀ(y − Xβ).

    The fits take two Newton steps from zero, of which the second restores lost digits. One step
    from the origin would do, but a simulation's origin is the truth, whose rounding errors would
    then order the arms about which nothing is known yet.
    """
    origin, score = (jnp.where(only_zeros[:, None], 0, part) for part in (origin, sums.score))
    return score - times(sums.gram, beta - origin)


def _residuals(
    sums: Statistics, origin: Array, coefficients: Array, inverse_gram: Array
) -> tuple[Array, Array]:
    """Each arm's residual sum of squares, and its degrees of freedom."""
    rss = jnp.maximum(sums.moved(coefficients - origin).squares, 0)
    return rss, jnp.maximum(sums.counts - (sums.gram * inverse_gram).sum((1, 2)), 0)


def fit_ridge(sums: Statistics, origin: Array, ridge: Array, levelled: bool) -> RidgeFit:
    """Each arm's (G + diag(``ridge``))⁻¹·Xᵀy, from sums around ``origin`` (K, d)."""
    inverse, regular = jax.vmap(invert)(sums.gram + jnp.diag(ridge)[None])
    coefficients, only_zeros = jnp.zeros_like(origin), _only_zeros(sums, levelled)
    for _ in range(2):
        score = _score_at(sums, origin, only_zeros, coefficients)
        coefficients += times(inverse, score - ridge[None] * coefficients)
    rss, freedom = _residuals(sums, origin, coefficients, inverse)
    rss = jnp.where(only_zeros, 0, rss)
    varied = (rss > 0) & (freedom >= 1)
    if sums.lowest is not None:
        varied &= sums.highest > sums.lowest
        varied |= borrows_variance(sums, jnp.where(varied, rss, 0))
    parts = (coefficients, sums.gram, inverse, sums.counts, rss, regular, varied, freedom)
    return RidgeFit.tree_unflatten(None, parts)


def fit_shared(
    sums: Statistics, origin: Array, features: Array, ridge: Array, levelled: bool
) -> SharedFit:
    """β_a = M_a·θ for ``features`` M (K, d, p), with θ = (Σ MᵀGM + diag(``ridge``))⁻¹·Σ MᵀXᵀy."""
    information = einsum("kip,kij,kjq->pq", features, sums.gram, features) + jnp.diag(ridge)
    inverse, regular = invert(information)
    factor = jnp.linalg.cholesky(jnp.where(regular, information, jnp.eye(len(ridge))))
    root = einsum("kip,pq->kiq", features, einsum("pq,qr->pr", inverse, factor))
    theta, only_zeros = jnp.zeros_like(ridge), _only_zeros(sums, levelled)
    for _ in range(2):
        score = _score_at(sums, origin, only_zeros, einsum("kip,p->ki", features, theta))
        theta += einsum("pq,q->p", inverse, einsum("kip,ki->p", features, score) - ridge * theta)
    coefficients = einsum("kip,p->ki", features, theta)
    rss, freedom = _residuals(sums, origin, coefficients, _squared(root))
    ready = regular & ((sums.counts.sum() > len(ridge)) | (ridge > 0).any())
    varied = (rss.sum() > 0) & (freedom.sum() > 0.99)  # One whole degree, but for rounding.
    if sums.lowest is not None:
        varied &= sums.highest.max() > sums.lowest.min()
    ready, varied = (jnp.broadcast_to(flag, rss.shape) for flag in (ready, varied))
    parts = (coefficients, sums.gram, _squared(root), sums.counts, rss, ready, varied)
    return SharedFit.tree_unflatten(None, (*parts, freedom, root))
