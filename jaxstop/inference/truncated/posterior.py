"""The truncated normal as a NumPyro distribution, for users' own models."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, constraints, transforms

from jaxstop.inference.truncated.cut import CHAINS
from jaxstop.inference.truncated.divided import Normal
from jaxstop.maths.linalg import einsum


def _whitened(normal: Normal, beta: Array) -> Array:
    """(..., K, d) in standard errors from the fit."""
    gaps = beta - jnp.broadcast_to(normal.mean, jnp.shape(beta))
    return einsum("kij,...kj->...ki", jnp.linalg.inv(normal.roots), gaps)


def _log_factor(normal: Normal, beta: Array) -> Array:
    points = _whitened(normal, beta)
    columns = jnp.moveaxis(points.reshape(-1, *normal.mean.shape), 0, -1)
    return normal.log_factor(columns).reshape(points.shape[:-2])


class StoppedAlike(constraints.Constraint):  # type: ignore[type-arg]
    """The β at which the rule could have stopped when it did."""

    event_dim = 2

    def __init__(self, normal: Normal) -> None:
        self.normal = normal

    def __call__(self, beta: Array) -> Array:
        return jnp.isfinite(_log_factor(self.normal, beta))

    def feasible_like(self, prototype: Array) -> Array:
        beta = self.normal.mean + einsum("kij,kj->ki", self.normal.roots, self.normal.any_point())
        return jnp.broadcast_to(beta, jnp.shape(prototype))

    def tree_flatten(self) -> Any:
        return (self.normal,), (("normal",), {})


@transforms.biject_to.register(StoppedAlike)
def _from_whitened(support: StoppedAlike) -> transforms.Transform:  # type: ignore[type-arg]
    """NUTS then starts near the fit, and moves in standard errors. The density makes the cut."""
    mean, roots = support.normal[:2]
    affine = transforms.LowerCholeskyAffine(mean.ravel(), jax.scipy.linalg.block_diag(*roots))
    flat = transforms.ReshapeTransform((mean.size,), mean.shape)
    return transforms.ComposeTransform([flat, affine, flat.inv])


class TruncatedPosterior(Distribution):
    """β given the stop, with event shape (K, d). The density's constant is a Monte Carlo one."""

    pytree_data_fields = ("normal", "mass")

    def __init__(self, normal: Normal, mass: Array) -> None:
        self.normal, self.mass = normal, mass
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
        return density - volume + _log_factor(self.normal, value) - jnp.log(self.mass)


_sample = jax.jit(lambda normal, key, length: normal.sample(key, length), static_argnums=2)
