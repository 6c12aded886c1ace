"""Gibbs sampling of a standard normal restricted to a region with quadratic boundaries."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr, ndtri

from jaxstop.inference.truncated.stop_region import StopRegion
from jaxstop.maths.linalg import einsum

_EDGE = 1e3
"""Stands for infinity, in standard deviations."""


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
    return jnp.where(
        log_share > 0.8 * jnp.log(jnp.finfo(far.dtype).tiny), ndtri(jnp.exp(log_share)), far
    )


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


def _sweep(region: StopRegion, key: Array, start: Array) -> Array:
    """Redraw every coordinate from its exact conditional.

    The coordinates are reflected at random in each sweep. That leaves the normal unchanged, and
    lets a chain travel round a thin shell.
    """
    blocks, size = start.shape
    uniforms = jax.random.uniform(key, (blocks * size, 3))
    mirrors = uniforms[:, 2].reshape(blocks, size) - 0.5
    mirrors /= jnp.linalg.norm(mirrors, axis=1, keepdims=True)

    def redraw(index: Array, point: Array) -> Array:
        block, axis = jnp.divmod(index, size)
        direction = (jnp.arange(size) == axis) - 2 * mirrors[block, axis] * mirrors[block]
        current = einsum("i,i->", point[block], direction)
        foot = point.at[block].add(-current * direction)
        quadratics, inside = region.along(foot, block, direction)
        edges = jnp.sort(jnp.append(_roots(*quadratics), jnp.array([-_EDGE, 0, _EDGE])))
        value = draw_on_intervals(uniforms[index], edges, inside((edges[:-1] + edges[1:]) / 2))
        return foot.at[block].add(jnp.where(jnp.isnan(value), current, value) * direction)

    moved: Array = jax.lax.fori_loop(0, blocks * size, redraw, start)
    return moved


def sample_chains(
    region: StopRegion, exact: Array, exact_steps: Array, warm_up: Array, key: Array, starts: Array
) -> Array:
    """Take ``exact_steps`` of the ``exact`` draws (steps, chains, K, d), and then Gibbs sweeps.

    Without any, the first step has ``warm_up`` further sweeps. The result has the chains first.
    """

    def advance(points: Array, step: Array) -> tuple[Array, Array]:
        def sweep(number: Array, points: Array) -> Array:
            own_key = jax.random.fold_in(key, step - number)  # Warm-up counts back from 0.
            keys = jax.random.split(own_key, len(points))
            return jax.vmap(_sweep, (None, 0, 0))(region, keys, points)

        sweeps = jnp.where(step < exact_steps, 0, 1 + (step == 0) * warm_up).astype(jnp.int32)
        points = jnp.where(step < exact_steps, exact[step], points)
        points = jax.lax.fori_loop(jnp.int32(0), sweeps, sweep, points)
        return points, points

    return jax.lax.scan(advance, starts, jnp.arange(len(exact), dtype=jnp.int32))[1].swapaxes(0, 1)
