"""Binomial and multinomial draws, whose cost does not grow with the number of trials."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxstop.base.component import PyTree
from jaxstop.maths import meshes
from jaxstop.maths.random import Draws, threefry, to_unit_interval, until_accepted

_LEAST_MEAN = 10
"""Rejection needs this many expected successes. With fewer, the distribution is summed."""
_TERMS_SUMMED = 32
"""Under that mean, more successes than this have a chance below 1e-8."""


def _by_summing(trials: Array, chance: Array, uniform: Array) -> Array:
    odds, mass = chance / (1 - chance), jnp.exp(trials * jnp.log1p(-chance))
    found = jnp.zeros_like(trials)
    for count in range(_TERMS_SUMMED):
        uniform -= mass
        mass *= odds * (trials - count) * (1 / (count + 1))
        # Rounding can leave a little of the uniform over, which must not run to the last term.
        found += (uniform > 0) & (mass > 1e-9)
    return found


def _stirling_gap(count: Array) -> Array:
    """log(count!) less Stirling's formula at count + 1."""
    inverse = 1 / (count + 1)
    square = inverse * inverse
    series = (1 / 12 - (1 / 360 - (1 / 1260 - square / 1680) * square) * square) * inverse
    exact_at_0, exact_at_1 = (
        math.lgamma(z) - (z - 0.5) * math.log(z) + z - math.log(2 * math.pi) / 2 for z in (1, 2)
    )
    return jnp.where(count < 0.5, exact_at_0, jnp.where(count < 1.5, exact_at_1, series))


def _proposal(trials: Array, chance: Array, first: Array, second: Array) -> Array:
    """One try of Hörmann's (1993) transformed rejection: the draw, or −1 if it is rejected."""
    spread = jnp.sqrt(trials * chance * (1 - chance))
    slope = 1.15 + 2.53 * spread
    tails = -0.0873 + 0.0248 * slope + 0.01 * chance
    mode = jnp.floor((trials + 1) * chance)
    edge = 0.5 - jnp.abs(first - 0.5)
    # All is in steps from the mode, so that no digits cancel when there are millions of trials.
    steps = jnp.floor((2 * tails / edge + slope) * (first - 0.5) + (trials * chance - mode + 0.5))
    count, failures = mode + steps, trials - mode
    height = second * (2.83 + 5.1 / slope) * spread / (tails / (edge * edge) + slope)
    log_ratio = (
        steps * jnp.log(chance * (failures + 1) / ((1 - chance) * (mode + 1)))
        - (count + 0.5) * jnp.log1p(steps / (mode + 1))
        - (failures - steps + 0.5) * jnp.log1p(-steps / (failures + 1))
        + (_stirling_gap(mode) + _stirling_gap(failures))
        - (_stirling_gap(count) + _stirling_gap(failures - steps))
    )
    accepted = (count >= 0) & (count <= trials) & (jnp.log(height) <= log_ratio)
    return jnp.where(accepted, count, -1)


@jax.custom_batching.custom_vmap
@jax.jit
def _successes(
    key: list[Array], counter: Array, places: Array, trials: Array, chance: Array
) -> Array:
    """Entry by entry. The key is a list of its two words, so each entry can have its own."""
    rarer = jnp.clip(jnp.minimum(chance, 1 - chance), 0, 0.5)
    mean = trials * rarer

    def uniforms(attempt: Array) -> list[Array]:
        words = threefry(key, counter, places + (attempt << 20))
        return [to_unit_interval(word) for word in words]

    summed = _by_summing(trials, rarer, uniforms(jnp.uint32(0))[0])
    start = jnp.where((mean >= _LEAST_MEAN) & jnp.isfinite(mean), -1, summed)
    found = until_accepted(lambda tried: _proposal(trials, rarer, *uniforms(tried + 1)), start)
    return jnp.where(jnp.isnan(mean), jnp.nan, jnp.where(chance > 0.5, trials - found, found))


@_successes.def_vmap
def _in_one_row(runs: int, batched: PyTree, *arguments: PyTree) -> tuple[Array, bool]:
    """One run has too few draws to fill a CPU's vectors, so XLA gets all runs' in one row."""
    shape = (runs, arguments[-1].shape[-1])

    def spread(part: Array, has_runs: bool) -> Array:
        return jnp.broadcast_to(part.reshape(runs if has_runs else 1, -1), shape).ravel()

    return _successes(*jax.tree.map(spread, list(arguments), batched)).reshape(shape), True


def binomial(
    draws: Draws, stream: int, trials: Array, chance: Array, turn: Array | int = 0
) -> Array:
    """The successes in ``trials``. Calls that share a stream each take a ``turn`` below 16."""
    flat = (lax.stop_gradient(part).ravel() for part in (trials, chance))
    places = jnp.arange(trials.size, dtype=jnp.uint32) + (jnp.asarray(turn, jnp.uint32) << 28)
    return _successes(list(draws.key), draws.counter(stream), places, *flat).reshape(trials.shape)


def multinomial(draws: Draws, stream: int, trials: Array, chances: Array) -> Array:
    """Share out each of ``trials`` (m,) by its column of ``chances`` (K, m), halving in turns."""
    kinds, columns = chances.shape
    if kinds == 1:
        return trials[None]
    depth = (kinds - 1).bit_length()
    pairs = 2 ** (depth - 1)
    masses, splits = jnp.pad(chances, ((0, 2 * pairs - kinds), (0, 0))), []
    for _ in range(depth):
        left, masses = masses[0::2], masses[0::2] + masses[1::2]
        # On a GPU, x / x can fall short of 1, which would give units to a kind with no chance.
        share = jnp.where(left == masses, 1, left / jnp.where(masses == 0, 1, masses))
        splits.append(jnp.pad(share, ((0, pairs - len(share)), (0, 0))))

    def halve(counts: Array, level: tuple[Array, Array]) -> tuple[Array, None]:
        left = binomial(draws, stream, counts[:pairs], *level)
        return jnp.stack([left, counts[:pairs] - left], 1).reshape(-1, columns), None

    start = jnp.pad(trials[None], ((0, 2 * pairs - 1), (0, 0)))
    levels = (jnp.stack(splits[::-1]), jnp.arange(depth, dtype=jnp.uint32))
    return meshes.scan(halve, start, levels)[0][:kinds]
