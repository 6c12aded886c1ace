"""A NumPyro kernel for a standard normal restricted to a region with quadratic boundaries."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr, ndtri
from numpyro.infer import MCMC
from numpyro.infer.mcmc import MCMCKernel

from jaxstop.numerics.layout import einsum

_EDGE = 1e3
"""Stands for infinity, in standard deviations."""


class Region(Protocol):
    def along(
        self, point: Array, block: Array, direction: Array
    ) -> tuple[Array, Callable[[Array], Array]]:
        """The region on the line ``point`` + x·``direction``, which moves one row of ``point``.

        Returns the coefficients (3, m) of the quadratics in x at whose roots membership can
        change, and a function that says whether x is inside.
        """


def _roots(constant: Array, linear: Array, square: Array) -> Array:
    discriminant = linear**2 - 4 * square * constant
    # This form loses no digits when the square term is tiny.
    half = -(linear + jnp.copysign(jnp.sqrt(jnp.maximum(discriminant, 0)), linear)) / 2
    roots = jnp.stack([half / square, constant / half])
    real = (discriminant > 0)[None] & jnp.isfinite(roots)
    return jnp.clip(jnp.where(real, roots, _EDGE), -_EDGE, _EDGE).ravel()


def _quantile_of_log(log_share: Array) -> Array:
    """Φ⁻¹(exp(log_share)), also where the exponential underflows."""
    far = -jnp.sqrt(-2 * jnp.minimum(log_share, -1))
    for _ in range(3):
        far -= (log_share - log_ndtr(far)) / (far + 1 / far)
    return jnp.where(log_share > -600, ndtri(jnp.exp(log_share)), far)


def draw_on_intervals(uniforms: Array, edges: Array, allowed: Array) -> Array:
    """A standard normal restricted to the ``allowed`` gaps between sorted ``edges``.

    One edge must be 0. Each gap is measured in the lower tail and in log space, where no digits
    cancel. The result is NaN if nothing is allowed.
    """
    tails = log_ndtr(-jnp.abs(edges))
    near, far = jnp.maximum(tails[:-1], tails[1:]), jnp.minimum(tails[:-1], tails[1:])
    share = -jnp.expm1(far - near)
    top = jnp.where(allowed & (share > 0), near, -jnp.inf).max()
    cumulative = jnp.cumsum(jnp.where(allowed & (share > 0), jnp.exp(near - top) * share, 0))
    gap = jnp.argmax(cumulative > uniforms[0] * cumulative[-1])
    depth = _quantile_of_log(near[gap] + jnp.log1p(-uniforms[1] * share[gap]))
    value = jnp.clip(jnp.where(edges[gap] >= 0, -depth, depth), edges[gap], edges[gap + 1])
    return jnp.where(cumulative[-1] > 0, value, jnp.nan)


class GibbsState(NamedTuple):
    point: Array  # (blocks, size)
    rng_key: Array


class TruncatedGibbs(MCMCKernel):
    """Each sweep redraws every coordinate of every block from its exact conditional.

    The coordinates are reflected at random in each sweep. That leaves the normal unchanged, and
    lets the chain travel round a thin shell.
    """

    def __init__(self, region: Region) -> None:
        self.region = region

    @property
    def sample_field(self) -> str:
        return "point"

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Array, *_: Any, **__: Any
    ) -> GibbsState:
        return GibbsState(init_params, rng_key)

    def sample(self, state: GibbsState, *_: Any, **__: Any) -> GibbsState:
        blocks, size = state.point.shape
        key, subkey = jax.random.split(state.rng_key)
        uniforms = jax.random.uniform(subkey, (blocks * size, 3))
        mirrors = uniforms[:, 2].reshape(blocks, size) - 0.5
        mirrors /= jnp.linalg.norm(mirrors, axis=1, keepdims=True)

        def redraw(index: Array, point: Array) -> Array:
            block, axis = jnp.divmod(index, size)
            direction = (jnp.arange(size) == axis) - 2 * mirrors[block, axis] * mirrors[block]
            current = einsum("i,i->", point[block], direction)
            foot = point.at[block].add(-current * direction)
            quadratics, inside = self.region.along(foot, block, direction)
            edges = jnp.sort(jnp.append(_roots(*quadratics), jnp.array([-_EDGE, 0, _EDGE])))
            value = draw_on_intervals(
                uniforms[index], edges, jax.vmap(inside)((edges[:-1] + edges[1:]) / 2)
            )
            return foot.at[block].add(jnp.where(jnp.isnan(value), current, value) * direction)

        return GibbsState(jax.lax.fori_loop(0, blocks * size, redraw, state.point), key)


def sample_chains(warmup: int, draws: int, region: Region, keys: Array, starts: Array) -> Array:
    """``draws`` points from each start, as (chains, draws, blocks, size)."""

    def chain(key: Array, start: Array) -> Array:
        mcmc = MCMC(
            TruncatedGibbs(region), num_warmup=warmup, num_samples=draws, progress_bar=False
        )
        mcmc.run(key, init_params=start)
        points: Array = mcmc.get_samples()
        return points

    return jax.vmap(chain)(keys, starts)
