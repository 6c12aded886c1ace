"""Counter-based random numbers: a run's draws depend on its key, the batch and nothing else.

The generator is Threefry-2x32 (Salmon et al. 2011), as in ``jax.random``. A run's key takes
the usual 20 rounds. Its draws take 13, from which on its authors found no flaw in BigCrush.
"""

import enum
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstop.maths import meshes

GENERATOR = "threefry-2x32-13"
"""A sweep's folder records it. Change it whenever the same seed comes to give other runs."""

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_KEY_PARITY = 0x1BD11BDA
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
_ROUNDS = 13
_STREAM_BITS = 4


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
    REPLAY = 2


def encrypt(first: Any, second: Any, high: Any, low: Any, rounds: int = 20) -> tuple[Any, Any]:
    """The counter ``(high, low)`` under the key ``(first, second)``, in unsigned 32-bit words."""
    schedule = (first, second, first ^ second ^ _KEY_PARITY)
    left, right = high + first, low + second
    for index in range(rounds):
        turn = _ROTATIONS[index % 8]
        left = left + right
        right = (right << turn | right >> (32 - turn)) ^ left
        if index % 4 == 3:
            injection = index // 4 + 1
            left = left + schedule[injection % 3]
            right = right + (schedule[(injection + 1) % 3] + injection)
    return left, right


@jax.jit
def threefry(key: Array, high: Array, low: Array) -> tuple[Array, Array]:
    """The two words of a run's draw number ``(high, low)``. This is traced once for each shape."""
    return encrypt(key[0], key[1], high, low, _ROUNDS)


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

    def words(self, stream: int, *shape: int) -> Array:
        count = math.prod(shape)
        blocks = jnp.arange((count + 1) // 2, dtype=jnp.uint32)
        halves = jnp.stack(threefry(self.key, self.counter(stream), blocks))
        if shape[0] % 2:
            return halves.ravel()[:count].reshape(shape)
        # The same words, but a kernel sees that both of a block go to one column.
        return halves.reshape(2, shape[0] // 2, *shape[1:]).reshape(shape)

    def uniform(self, stream: int, *shape: int) -> Array:
        return to_unit_interval(self.words(stream, *shape))

    def normal(self, stream: int, *shape: int) -> Array:
        return to_normal(self.words(stream, *shape))

    def indices(self, stream: int, count: int, limit: int | Array) -> Array:
        """``count`` whole numbers below ``limit``."""
        return (self.words(stream, count) % jnp.asarray(limit, jnp.uint32)).astype(jnp.int32)

    def jax_key(self, stream: int) -> Array:
        """An ordinary JAX key, for the user's own sampler, whatever JAX's default generator."""
        return jax.random.wrap_key_data(self.words(stream, 2), impl="threefry2x32")

    def chi_square(self, freedom: Array, stream: int = Stream.CHI_SQUARE) -> Array:
        """One exact draw for each entry of a vector of degrees of freedom; 0 where it is 0."""
        counters = jnp.arange(2 * len(freedom), dtype=jnp.uint32).reshape(2, -1)

        def propose(attempt: Array) -> Array:
            places = attempt * counters.size + counters
            (first, third), (second, _) = threefry(self.key, self.counter(stream), places)
            return _chi_square_try(freedom, *map(to_unit_interval, (first, second, third)))

        start = jnp.where((freedom > 0) & jnp.isfinite(freedom), -1, jnp.zeros_like(freedom))
        return until_accepted(propose, start)


def until_accepted(propose: Callable[[Array], Array], start: Array) -> Array:
    """Rejection sampling: each negative entry takes the first attempt that is not negative."""

    def retry(state: tuple[Array, Array]) -> tuple[Array, Array]:
        attempt, found = state
        return attempt + 1, jnp.where(found < 0, propose(attempt), found)

    _, found = meshes.while_loop(lambda state: (state[1] < 0).any(), retry, (jnp.uint32(0), start))
    return jnp.asarray(found)


def _chi_square_try(
    freedom: Array, for_normal: Array, for_test: Array, for_shrinking: Array
) -> Array:
    """One try of Marsaglia and Tsang's rejection method: the draw, or −1 if it is rejected."""
    single = freedom < 2  # The method needs a gamma shape of at least 1.
    offset = jnp.where(single, 1.5, freedom / 2) - 1 / 3
    normal = _normal_quantile(for_normal)
    step = normal * lax.rsqrt(9 * offset)
    growth = step * (3 + step * (3 + step))
    log_ratio = normal**2 / 2 + offset * (3 * jnp.log1p(jnp.maximum(step, -1)) - growth)
    # Gamma(1/2) is Gamma(3/2) times a squared uniform.
    value = 2 * offset * (1 + step) ** 3 * jnp.where(single, for_shrinking**2, 1)
    return jnp.where(jnp.log(for_test) < log_ratio, value, -1)


def key_words(key: Array) -> Array:
    return jax.random.key_data(key)[..., -2:]


def run_key(seed: Any, run: Any, family: Any = Family.SIMULATION) -> tuple[Any, Any]:
    """The two words of a run's key, by NumPy or inside compiled code."""
    return encrypt(np.uint32(0), seed, np.uint32(family), run)


def run_keys(seed: int, runs: np.ndarray, family: int = Family.SIMULATION) -> np.ndarray:
    """The generator keys of the numbered runs, one row each.

    A simulation's equal ``jax.random.fold_in``. NumPy works them out, which shortens the compile.
    """
    words = np.array(np.broadcast_arrays(seed, runs, family)).astype(np.uint32)
    return np.column_stack(run_key(*words))
