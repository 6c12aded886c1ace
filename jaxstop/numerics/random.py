"""Counter-based random numbers: a run's draws depend on its key, the batch and nothing else.

The generator is Threefry-2x32 with 20 rounds (Salmon et al. 2011), the one behind ``jax.random``.
It is written out here because JAX's CPU version loops over the rounds and is several times slower.
"""

import enum
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstop.numerics.layout import FEW_UNITS, computed_once, runs_last, stored
from jaxstop.numerics.platform import by_platform

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_KEY_PARITY = np.uint32(0x1BD11BDA)
_GILES = (
    (2.81022636e-08, -0.000200214257),
    (3.43273939e-07, 0.000100950558),
    (-3.5233877e-06, 0.00134934322),
    (-4.39150654e-06, -0.00367342844),
    (0.00021858087, 0.00573950773),
    (-0.00125372503, -0.0076224613),
    (-0.00417768164, 0.00943887047),
    (0.246640727, 1.00167406),
    (1.50140941, 2.83297682),
)
"""Giles (2011), *Approximating the erfinv function*: the central and the tail polynomial."""
_STREAM_BITS = 4
_CHI_SQUARE_TRIES = 8
"""All are rejected less than once in 10¹⁰ times, which is finer than a draw's 32 bits."""


class Stream(enum.IntEnum):
    """Each use has its own counters, so changing one part of a design leaves the others' draws."""

    CONTEXTS = 0
    ARMS = 1
    NOISE = 2
    BETA = 3
    REGRET = 4
    RESAMPLING = 5
    CHI_SQUARE = 6
    SEARCH = 7
    POLICY = 8
    SPREADING = 9


class Family(enum.IntEnum):
    """Sets of runs that share no draws, even under one seed."""

    SIMULATION = 0
    TUNING = 1


def _encrypt(ops: Any, first: Any, second: Any, high: Any, low: Any) -> tuple[Any, Any]:
    """Threefry on arrays of one shape, with NumPy's operations or lax's."""
    (add, xor, up, down, either), word = ops, np.uint32
    schedule = (first, second, xor(xor(first, second), _KEY_PARITY))
    left, right = add(high, first), add(low, second)
    for index in range(20):
        turn = _ROTATIONS[index % 8]
        left = add(left, right)
        right = xor(either(up(right, word(turn)), down(right, word(32 - turn))), left)
        if index % 4 == 3:
            injection = index // 4 + 1
            left = add(left, schedule[injection % 3])
            right = add(right, add(schedule[(injection + 1) % 3], word(injection)))
    return left, right


@jax.jit(inline=True)
def threefry(key: Array, high: Array, low: Array) -> tuple[Array, Array]:
    """Encrypt the counters ``(high, low)`` under the two words of ``key``."""
    # The lax functions trace in a fraction of the time that operators take.
    ops = (lax.add, lax.bitwise_xor, lax.shift_left, lax.shift_right_logical, lax.bitwise_or)
    return _encrypt(ops, *jnp.broadcast_arrays(key[0], key[1], high, low))


@jax.jit(static_argnums=2)
def _word_pairs(key: Array, high: Array, count: int) -> Array:
    # As one complex array, both words come out of one loop. Two arrays would take two.
    def pairs(key: Array, high: Array) -> Array:
        words = threefry(key, high[None], _counters(count, high))
        return lax.complex(*(lax.bitcast_convert_type(word, jnp.float32) for word in words))

    if count > FEW_UNITS:
        return pairs(key, high)
    found: Array = runs_last(lambda *both: stored(pairs(*both)))(key, high)
    return found


def to_unit_interval(words: Array) -> Array:
    """Midpoints of equal cells of (0, 1), as many as the precision can hold apart."""
    real = jnp.result_type(float)
    if real == jnp.float64:
        return (words.astype(real) + 0.5) * 2.0**-32
    return ((words >> 9).astype(jnp.int32).astype(real) + 0.5) * 2.0**-23


def to_normal(words: Array) -> Array:
    return _normal_quantile(to_unit_interval(words))


def _normal_quantile(share: Array) -> Array:
    """In single precision, XLA's own formula but without log1p, which saves a quarter."""
    if share.dtype == jnp.float64:
        return math.sqrt(2) * lax.erf_inv(2 * share - 1)
    depth = -lax.log(4 * share * (1 - share))
    is_central = depth < 5
    place = lax.select(is_central, depth - 2.5, lax.sqrt(depth) - 3)
    terms = (jnp.where(is_central, central, tail) for central, tail in _GILES)
    return math.sqrt(2) * (2 * share - 1) * functools.reduce(lambda a, b: a * place + b, terms)


class Draws(NamedTuple):
    """The random numbers of one run in one batch. Batch 0 holds what is drawn once a run."""

    key: Array
    batch: Array

    def counter(self, stream: int) -> Array:
        return (self.batch.astype(jnp.uint32) << _STREAM_BITS) | np.uint32(stream)

    def word_pairs(self, stream: int, count: int) -> tuple[Array, Array]:
        """Two arrays of ``count`` random 32-bit words."""

        def in_one_loop(draws: Draws) -> tuple[Array, Array]:
            high = draws.counter(stream)
            pairs = computed_once(lambda *a: _word_pairs(*a, count), draws.batch, draws.key, high)
            first, second = (
                lax.bitcast_convert_type(p, jnp.uint32) for p in (pairs.real, pairs.imag)
            )
            return first, second

        def plain(draws: Draws) -> tuple[Array, Array]:
            return threefry(draws.key, draws.counter(stream), jnp.arange(count, dtype=jnp.uint32))

        pair: tuple[Array, Array] = by_platform(self, cpu=in_one_loop, gpu=plain)
        return pair

    def words(self, stream: int, *shape: int) -> Array:
        count = math.prod(shape)
        half = (count + 1) // 2

        def both_of_each(draws: Draws) -> Array:
            return jnp.stack(draws.word_pairs(stream, half)).reshape(-1)[:count]

        def one_of_each(draws: Draws) -> Array:
            # The same words for twice the arithmetic, which is cheaper on a GPU than storing them.
            places = jnp.arange(count, dtype=jnp.uint32)
            later = places >= half
            low = jnp.where(later, places - half, places)
            first, second = threefry(draws.key, draws.counter(stream), low)
            return jnp.where(later, second, first)

        words: Array = by_platform(self, cpu=both_of_each, gpu=one_of_each)
        return words.reshape(shape)

    def uniform(self, stream: int, *shape: int) -> Array:
        return to_unit_interval(self.words(stream, *shape))

    def normal(self, stream: int, *shape: int) -> Array:
        return to_normal(self.words(stream, *shape))

    def indices(self, stream: int, count: int, limit: int | Array) -> Array:
        """``count`` whole numbers below ``limit``."""
        return (self.words(stream, count) % jnp.asarray(limit, jnp.uint32)).astype(jnp.int32)

    def jax_key(self, stream: int) -> Array:
        """An ordinary JAX key, for the user's own sampler."""
        return as_jax_key(self.words(stream, 2))

    def few_normals(self, stream: int, *shape: int) -> Array:
        """Like :meth:`normal`, and faster when one run's draws cannot fill a vector register."""

        @runs_last
        def draw(key: Array, high: Array) -> Array:
            words, _ = threefry(key, high, _counters(math.prod(shape), high))
            return stored(to_normal(words).reshape(*shape, *high.shape))

        return draw(self.key, self.counter(stream))

    def chi_square(self, freedom: Array, stream: int = Stream.CHI_SQUARE) -> Array:
        """One exact draw for each entry of a vector of degrees of freedom; 0 where it is 0."""
        return _chi_square(self.key, self.counter(stream), freedom)


def _counters(count: int, like: Array) -> Array:
    return jnp.arange(count, dtype=jnp.uint32).reshape(-1, *[1] * like.ndim)


def _chi_square_try(freedom: Array, uniforms: Any) -> Array:
    """One try of Marsaglia and Tsang's rejection method: the draw, or −1 if it is rejected."""
    for_normal, for_test, for_shrinking = uniforms
    single = freedom < 2  # The method needs a gamma shape of at least 1.
    offset = jnp.where(single, 1.5, freedom / 2) - 1 / 3
    normal = _normal_quantile(for_normal)
    step = normal * lax.rsqrt(9 * offset)
    growth = step * (3 + step * (3 + step))
    log_ratio = normal**2 / 2 + offset * (3 * jnp.log1p(jnp.maximum(step, -1)) - growth)
    # Gamma(1/2) is Gamma(3/2) times a squared uniform.
    value = 2 * offset * (1 + step) ** 3 * jnp.where(single, for_shrinking**2, 1)
    return jnp.where(jnp.log(for_test) < log_ratio, value, -1)


def _chi_square_until_done(key: Array, high: Array, freedom: Array, start: Array) -> Array:
    counters = _counters(3 * len(freedom), high)

    def uniforms(attempt: Array, key: Array, high: Array) -> Array:
        words, _ = threefry(key, high, counters + attempt * np.uint32(len(counters)))
        return to_unit_interval(words).reshape(3, *freedom.shape)

    def propose(state: tuple[Array, Array]) -> tuple[Array, Array]:
        attempt, found = state
        # Tied to the attempt, so that XLA does not make a kernel of each constant term.
        attempt, degrees, *inputs = stored((attempt, freedom, key, high))
        drawn = computed_once(uniforms, attempt.view(jnp.int32), attempt, *inputs)
        return attempt + 1, jnp.where(found < 0, _chi_square_try(degrees, drawn), found)

    return lax.while_loop(lambda state: jnp.any(state[1] < 0), propose, (jnp.uint32(0), start))[1]


def _chi_square_at_once(key: Array, high: Array, freedom: Array, start: Array) -> Array:
    """The same draws with no loop, whose test would make the host wait for a GPU."""
    count = len(freedom)
    attempts = jnp.arange(_CHI_SQUARE_TRIES, dtype=jnp.uint32).reshape(-1, *[1] * freedom.ndim)
    first = 3 * count * attempts + _counters(count, high)[None]
    words = (threefry(key, high, first + part * count)[0] for part in range(3))
    tries = _chi_square_try(freedom[None], [to_unit_interval(own) for own in words])
    for tried in (*tries, freedom):
        start = jnp.where(start < 0, tried, start)
    return start


@runs_last
def _chi_square(key: Array, high: Array, freedom: Array) -> Any:
    start = jnp.where((freedom > 0) & jnp.isfinite(freedom), -1, jnp.zeros_like(freedom))
    inputs = (key, high, freedom, start)
    return by_platform(*inputs, cpu=_chi_square_until_done, gpu=_chi_square_at_once)


def key_words(key: Array) -> Array:
    return jax.random.key_data(key)[..., -2:]


def run_keys(seed: int, runs: np.ndarray, family: int = Family.SIMULATION) -> np.ndarray:
    """The generator keys of the numbered runs, one row each.

    A simulation's equal ``jax.random.fold_in``. NumPy works them out, which shortens the compile.
    """
    ops = (np.add, np.bitwise_xor, np.left_shift, np.right_shift, np.bitwise_or)
    words = (part.astype(np.uint32) for part in np.broadcast_arrays(0, seed, family, runs))
    return np.column_stack(_encrypt(ops, *words))


def as_jax_key(key: Array) -> Array:
    """An ordinary JAX key, the same whatever JAX's default generator is."""
    return jax.random.wrap_key_data(key, impl="threefry2x32")
