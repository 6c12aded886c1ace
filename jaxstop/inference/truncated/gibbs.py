"""A NumPyro kernel for a standard normal restricted to a region with quadratic boundaries."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr, ndtri
from numpyro.infer import MCMC
from numpyro.infer.mcmc import MCMCKernel

from jaxstop.inference.truncated.stop_region import standard_normal
from jaxstop.numerics.layout import einsum

_EDGE = 1e3
"""Stands for infinity, in standard deviations."""
_TRIES, _ROUNDS = 4, 12
"""A region with a tenth of the normal is missed by all these draws in under 1% of steps."""


class Region(Protocol):
    def contains(self, point: Array) -> Array: ...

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
    sweeps_due: Array


class TruncatedGibbs(MCMCKernel):
    """Each step tries fresh normal draws, and one that lands in the region is exact.

    Where that is rare, ``sweeps`` makes each step a Gibbs sweep, which redraws every coordinate
    from its exact conditional. The coordinates are reflected at random in each sweep. That leaves
    the normal unchanged, and lets the chain travel round a thin shell.
    """

    def __init__(self, region: Region, sweeps: Array, warm_up: Array) -> None:
        self.region, self.sweeps, self.warm_up = region, sweeps, warm_up

    @property
    def sample_field(self) -> str:
        return "point"

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Array, *_: Any, **__: Any
    ) -> GibbsState:
        return GibbsState(init_params, rng_key, jnp.asarray(self.warm_up + 1, jnp.int32))

    def sample(self, state: GibbsState, *_: Any, **__: Any) -> GibbsState:
        key, fresh_key, sweep_key = jax.random.split(state.rng_key, 3)

        def swept(point: Array) -> Array:
            def sweep(number: Array, point: Array) -> Array:
                return self._sweep(jax.random.fold_in(sweep_key, number), point)

            moved: Array = jax.lax.fori_loop(jnp.int32(0), state.sweeps_due, sweep, point)
            return moved

        point = jax.lax.cond(
            self.sweeps, swept, lambda point: self._fresh(fresh_key, point), state.point
        )
        return GibbsState(point, key, jnp.int32(1))

    def _fresh(self, key: Array, point: Array) -> Array:
        """The first of some standard normal draws that lies in the region, or else ``point``."""

        def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            number, _, kept = state
            fresh = standard_normal(jax.random.fold_in(key, number), (_TRIES, *kept.shape))
            inside = jax.vmap(self.region.contains)(fresh)
            return number + 1, inside.any(), jnp.where(inside.any(), fresh[inside.argmax()], kept)

        start = (jnp.int32(0), jnp.array(False), point)
        moved: Array = jax.lax.while_loop(lambda s: (s[0] < _ROUNDS) & ~s[1], attempt, start)[2]
        return moved

    def _sweep(self, key: Array, start: Array) -> Array:
        blocks, size = start.shape
        uniforms = jax.random.uniform(key, (blocks * size, 3))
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

        moved: Array = jax.lax.fori_loop(0, blocks * size, redraw, start)
        return moved


def sample_chains(
    region: Region, sweeps: Array, warm_up: Array, draws: int, keys: Array, starts: Array
) -> Array:
    """``draws`` points from each start, as (chains, draws, blocks, size).

    The ``warm_up`` sweeps are part of the first step, so that their number is no shape.
    """

    def chain(key: Array, start: Array) -> Array:
        kernel = TruncatedGibbs(region, sweeps, warm_up)
        mcmc = MCMC(kernel, num_warmup=0, num_samples=draws, progress_bar=False)
        mcmc.run(key, init_params=start)
        points: Array = mcmc.get_samples()
        return points

    return jax.vmap(chain)(keys, starts)
