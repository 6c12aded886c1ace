"""Gibbs sampling of a standard normal restricted to a region with quadratic boundaries."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr, ndtri

from jaxstop.inference.truncated.stop_region import StopRegion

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
    is_near = log_share > 0.8 * jnp.log(jnp.finfo(far.dtype).tiny)
    return jnp.where(is_near, ndtri(jnp.exp(log_share)), far)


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
    arms, terms = start.shape
    uniforms = jax.random.uniform(key, (arms * terms, 3))
    mirrors = uniforms[:, 2].reshape(arms, terms) - 0.5
    mirrors /= jnp.linalg.norm(mirrors, axis=1, keepdims=True)

    def redraw(index: Array, point: Array) -> Array:
        arm, axis = jnp.divmod(index, terms)
        reflected = (jnp.arange(terms) == axis) - 2 * mirrors[arm, axis] * mirrors[arm]
        direction = jnp.zeros_like(point).at[arm].set(reflected)
        foot = point - (point * direction).sum() * direction
        quadratics, inside = region.along(foot, direction, arm)
        edges = jnp.sort(jnp.append(_roots(*quadratics), jnp.array([-_EDGE, 0, _EDGE])))
        value = draw_on_intervals(uniforms[index], edges, inside((edges[:-1] + edges[1:]) / 2))
        return jnp.where(jnp.isnan(value), point, foot + value * direction)

    return jax.lax.fori_loop(0, arms * terms, redraw, start)


def swept(region: StopRegion, points: Array, key: Array, sweeps: Array) -> Array:
    """The ``points`` (chains, K, d) after so many sweeps."""

    def sweep(number: Array, points: Array) -> Array:
        keys = jax.random.split(jax.random.fold_in(key, number), len(points))
        return jax.vmap(_sweep, (None, 0, 0))(region, keys, points)

    return jax.lax.fori_loop(jnp.int32(0), sweeps.astype(jnp.int32), sweep, points)
