"""The truncated normal as a NumPyro distribution, for users' own models."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, constraints, transforms

from jaxstop.inference.truncated.chains import CHAINS, CutNormal
from jaxstop.numerics.linalg import einsum


def _whitened(normal: CutNormal, beta: Array) -> Array:
    """(..., K, d) in the coordinates of the region."""
    gaps = beta - jnp.broadcast_to(normal.mean, jnp.shape(beta))
    return einsum("kij,...kj->...ki", jnp.linalg.inv(normal.roots), gaps)


class StoppedAlike(constraints.Constraint):  # type: ignore[type-arg]
    """The β at which the rule would have stopped when it did."""

    event_dim = 2

    def __init__(self, normal: CutNormal) -> None:
        self.normal = normal

    def __call__(self, beta: Array) -> Array:
        points = _whitened(self.normal, beta)
        columns = jnp.moveaxis(points.reshape(-1, *self.normal.mean.shape), 0, -1)
        return self.normal.region.contains(columns).reshape(points.shape[:-2])

    def feasible_like(self, prototype: Array) -> Array:
        point = self.normal.accepted(jax.random.key(0)).points[0]
        beta = self.normal.mean + einsum("kij,kj->ki", self.normal.roots, point)
        return jnp.broadcast_to(beta, jnp.shape(prototype))

    def tree_flatten(self) -> Any:
        return (self.normal,), (("normal",), {})


@transforms.biject_to.register(StoppedAlike)
def _from_whitened(support: StoppedAlike) -> transforms.Transform:  # type: ignore[type-arg]
    """NUTS then starts near the fit, and moves in standard errors. The density makes the cut."""
    mean, roots, _ = support.normal
    affine = transforms.LowerCholeskyAffine(mean.ravel(), jax.scipy.linalg.block_diag(*roots))
    flat = transforms.ReshapeTransform((mean.size,), mean.shape)
    return transforms.ComposeTransform([flat, affine, flat.inv])


class TruncatedPosterior(Distribution):
    """β given the stop, with event shape (K, d). ``share`` is the normal's mass in the region.

    That share is a Monte Carlo estimate, and so is the density's constant.
    """

    pytree_data_fields = ("normal", "share")

    def __init__(self, normal: CutNormal, share: Array) -> None:
        self.normal, self.share = normal, share
        super().__init__(event_shape=normal.mean.shape, validate_args=False)

    @property
    def support(self) -> StoppedAlike:  # type: ignore[override]
        return StoppedAlike(self.normal)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        count = math.prod(sample_shape)
        chains, _ = _sample(self.normal, key, max(math.ceil(count / CHAINS), 1))
        draws = chains.swapaxes(0, 1).reshape(-1, *self.event_shape)[:count]
        return jnp.reshape(draws, (*sample_shape, *self.event_shape))

    def log_prob(self, value: Array, intermediates: object = None) -> Array:
        density = jax.scipy.stats.norm.logpdf(_whitened(self.normal, value)).sum((-2, -1))
        volume = jnp.log(jnp.diagonal(self.normal.roots, 0, 1, 2)).sum()
        mass = jnp.log(jnp.where(self.share > 0, self.share, 1))
        return jnp.where(self.support(value), density - volume - mass, -jnp.inf)


_sample = jax.jit(CutNormal.sample, static_argnums=2)
