"""Where a problem's contexts come from. Samples hold one unit a column, which vectorises."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxstop.base.checks import InputError, check_numbers, is_traced
from jaxstop.base.component import Component
from jaxstop.numerics.layout import as_columns, computed_once
from jaxstop.numerics.random import Draws, Stream


class Contexts(Component):
    def sample(self, draws: Draws, stream: int, terms: int, count: int) -> Array:
        """``count`` contexts, as (terms, count)."""
        raise NotImplementedError

    def spread_out(self, draws: Draws, terms: int, count: int) -> Array:
        """Contexts whose average of any function is unbiased, for measuring regret."""
        return self.sample(draws, Stream.REGRET, terms, count)

    def validate_for(self, terms: int) -> None:
        """Check that these contexts have ``terms`` terms."""

    def examples(self, terms: int) -> np.ndarray:
        """Rows that show the contexts' range and conditioning, for checks before compiling."""
        raise NotImplementedError

    def mean_range(self, beta: np.ndarray) -> tuple[float, float]:
        means = self.examples(beta.shape[1]) @ beta.T
        return means.min(), means.max()


def _axis_points(terms: int, reach: float) -> np.ndarray:
    others = reach * np.concatenate(
        [np.zeros((1, terms - 1)), np.eye(terms - 1), -np.eye(terms - 1)]
    )
    return np.column_stack([np.ones(len(others)), others])


def _after_intercept(rows: Array) -> Array:
    return jnp.concatenate([jnp.ones((1, rows.shape[1]), rows.dtype), rows])


@functools.cache
def _lattice(dimensions: int, count: int) -> np.ndarray:
    """The Korobov lattice in [0, 1)^dimensions with the smallest P₂ error, as columns."""

    def points(base: int) -> np.ndarray:
        steps = [pow(base, power, count) for power in range(dimensions)]
        return np.outer(steps, np.arange(count)) % count / count

    def error(base: int) -> float:
        u = points(base)
        return float(np.prod(1 + 2 * (u * u - u + 1 / 6), axis=0).mean())

    coprime = [base for base in range(1, min(count, 512) + 1) if np.gcd(base, count) == 1]
    return points(min(coprime, key=error))


class UniformContexts(Contexts):
    """A leading 1, then independent U(−1, 1) terms, each resolved to 16 bits."""

    def sample(self, draws: Draws, stream: int, terms: int, count: int) -> Array:
        if terms == 1:
            return jnp.ones((1, count))
        blocks = (terms + 2) // 4

        def unpack(*pair: Array) -> Array:
            words = [word.reshape(blocks, count) for word in pair]
            halves = [half for word in words for half in (word >> 16, word & 0xFFFF)]
            used = [half[: (terms + 2 - place) // 4] for place, half in enumerate(halves)]
            rows = [(cells.astype(jnp.int32).astype(float) - 32767.5) / 32768 for cells in used]
            return jnp.concatenate([jnp.ones((1, count)), *rows])

        pair = draws.word_pairs(stream, blocks * count)
        columns: Array = computed_once(unpack, draws.batch, *pair)
        return columns

    def examples(self, terms: int) -> np.ndarray:
        return _axis_points(terms, 1)

    def mean_range(self, beta: np.ndarray) -> tuple[float, float]:
        reach = np.abs(beta[:, 1:]).sum(1)
        return (beta[:, 0] - reach).min(), (beta[:, 0] + reach).max()

    def spread_out(self, draws: Draws, terms: int, count: int) -> Array:
        if terms == 1:
            return jnp.ones((1, 1))
        shifted = _lattice(terms - 1, count) + draws.uniform(Stream.REGRET, terms - 1, 1)
        return _after_intercept(2 * jnp.where(shifted < 1, shifted, shifted - 1) - 1)


class GaussianContexts(Contexts):
    """A leading 1, then independent N(0, 1) terms."""

    def sample(self, draws: Draws, stream: int, terms: int, count: int) -> Array:
        return _after_intercept(draws.normal(stream, terms - 1, count))

    def examples(self, terms: int) -> np.ndarray:
        return _axis_points(terms, 5)


class ResampledContexts(Contexts):
    """Rows of a table, drawn with replacement."""

    table: ArrayLike

    def validate_for(self, terms: int) -> None:
        shape = np.shape(self.table)
        if len(shape) != 2 or shape[1] != terms or shape[0] == 0:
            raise InputError(f"contexts must have rows of {terms} terms, got shape {shape}")
        if not is_traced(self.table):
            check_numbers("contexts", self.table)

    def sample(self, draws: Draws, stream: int, terms: int, count: int) -> Array:
        table = jnp.asarray(self.table, float)
        return as_columns(table[draws.indices(stream, count, len(table))], draws.batch)

    def examples(self, terms: int) -> np.ndarray:
        return np.asarray(self.table, float)


class SampledContexts(Contexts):
    """The user's own ``function(key, n)``, which returns (n, d)."""

    function: Callable[[Array, int], Array]

    def validate_for(self, terms: int) -> None:
        check_sampler("contexts", lambda key: self.function(key, 7), (7, terms))

    def sample(self, draws: Draws, stream: int, terms: int, count: int) -> Array:
        return as_columns(jnp.asarray(self.function(draws.key(stream), count), float), draws.batch)

    def examples(self, terms: int) -> np.ndarray:
        with jax.ensure_compile_time_eval():
            return np.asarray(self.function(jax.random.key(0), 4096), float)


def check_sampler(name: str, sampler: Callable[[Array], Array], shape: tuple[int, ...]) -> None:
    """Check the shape that a user's sampler returns, without running it."""
    found = jax.eval_shape(lambda: jnp.asarray(sampler(jax.random.key(0)))).shape
    if found != shape:
        raise InputError(f"the {name} function must return shape {shape} here, got {found}")
