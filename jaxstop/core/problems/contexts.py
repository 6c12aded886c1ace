"""Where a problem's contexts come from. Samples hold one unit a column, which vectorises."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy import special

from jaxstop.base.checks import InputError, check_numbers, is_traced
from jaxstop.base.component import Component, Numeric, derived, static, unchecked
from jaxstop.maths import cubature
from jaxstop.maths.counts import multinomial
from jaxstop.maths.random import Draws, Stream

MAX_SEGMENTS = 256
"""Contexts with at most this many distinct values can be simulated as counts."""
SAMPLED_ROWS = 65_536
"""The rows that stand for all those of a user's function. Four times as many give their mean."""
_TYPICAL = 4096
_LATTICE_NODES, _TABLE_NODES = 32, 256
"""The fewest nodes in the large-batch limit. Rows of a table are spread less evenly."""
_SHORT_TABLE = 32
"""Up to this many rows are used as they are, so that designs of one shape can be stacked."""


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
        return _axis_points(terms, 1).copy()

    def typical(self, terms: int) -> Numeric:
        """Fixed rows whose average of any smooth function is close to its expectation."""
        return self.examples(terms)

    def average(self, terms: int) -> Numeric:
        return self.typical(terms).mean(0)

    def mean_square(self, terms: int, term: int) -> Numeric | float:
        return (self.typical(terms)[:, term] ** 2).mean()

    def has_intercept(self, terms: int) -> bool:
        """Whether the first term is always 1."""
        return bool((self.examples(terms)[:, 0] == 1).all())

    def segments(self, terms: int) -> int | None:
        """How many distinct values the contexts take, if they are few."""
        return None

    def sample_segments(self, draws: Draws, present: Array) -> tuple[Array, Array]:
        """The distinct contexts (terms, m), and how many of the ``present`` units have each."""
        raise NotImplementedError

    def nodes(self, terms: int) -> tuple[Numeric, Numeric]:
        """Rows (m, d) and their shares, which stand for all contexts in the large-batch limit."""
        return cubature.thinned(np.asarray(self.typical(terms)), _TABLE_NODES)

    def for_limit(self) -> "Contexts":
        """These contexts, with what :meth:`nodes` cannot work out once their numbers are traced."""
        return self

    def mean_range(self, beta: np.ndarray) -> tuple[float, float]:
        means = self.examples(beta.shape[1]) @ beta.T
        return means.min(), means.max()


@functools.cache
def _axis_points(terms: int, reach: float) -> np.ndarray:
    points = reach * (np.eye(2 * terms - 1, terms) - np.eye(2 * terms - 1, terms, 1 - terms))
    points[:, 0] = 1
    return points


def _after_intercept(rows: Array) -> Array:
    return jnp.concatenate([jnp.ones((1, rows.shape[1]), rows.dtype), rows])


def _lattice(dimensions: int, count: int, base: int | None = None) -> np.ndarray:
    """A Korobov lattice in [0, 1)^dimensions, as columns.

    It is made afresh, since JAX keeps its first copy of an array for use in either precision.
    """
    base = base or _best_base(dimensions, count)
    steps = [pow(base, power, count) for power in range(dimensions)]
    return np.outer(steps, np.arange(count)) % count / count


@functools.cache
def _best_base(dimensions: int, count: int) -> int:
    """The one whose lattice has the smallest P₂ error."""

    def error(base: int) -> float:
        u = _lattice(dimensions, count, base)
        return float(np.prod(1 + 2 * (u * u - u + 1 / 6), axis=0).mean())

    coprime = [base for base in range(1, min(count, 512) + 1) if np.gcd(base, count) == 1]
    return min(coprime, key=error)


class IndependentContexts(Contexts):
    """A leading 1, then independent terms with mean 0."""

    def average(self, terms: int) -> Numeric:
        return np.eye(terms)[0]

    def segments(self, terms: int) -> int | None:
        return 1 if terms == 1 else None

    def sample_segments(self, draws: Draws, present: Array) -> tuple[Array, Array]:
        return jnp.ones((1, 1)), present

    def typical(self, terms: int) -> Numeric:
        return self.on_lattice(terms, _TYPICAL)

    def on_lattice(self, terms: int, count: int) -> np.ndarray:
        shares = _lattice(terms - 1, count).T + 0.5 / count
        return np.column_stack([np.ones(count), self.quantiles(shares)])

    def nodes(self, terms: int) -> tuple[Numeric, Numeric]:
        rows, shares = _lattice_nodes(type(self), terms)  # type: ignore[arg-type]
        return rows.copy(), shares.copy()  # For the same reason as a lattice is made afresh.

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        raise NotImplementedError


@functools.cache
def _lattice_nodes(kind: type[IndependentContexts], terms: int) -> tuple[np.ndarray, np.ndarray]:
    contexts, count = kind(), cubature.node_count(terms, _LATTICE_NODES) if terms > 1 else 1
    moments = np.diag([1.0, *(contexts.mean_square(terms, term) for term in range(1, terms))])
    while True:
        rows = contexts.on_lattice(terms, count)
        if (shares := cubature.raked(rows, np.ones(count), moments)) is not None:
            return rows, shares
        count *= 2


class UniformContexts(IndependentContexts):
    """A leading 1, then independent U(−1, 1) terms, each resolved to 16 bits."""

    def sample(self, draws: Draws, stream: int, terms: int, count: int) -> Array:
        if terms == 1:
            return jnp.ones((1, count))
        words = draws.words(stream, terms // 2, 1, count)
        cells = (words >> np.array([[[16], [0]]], np.uint32) & 0xFFFF).reshape(-1, count)
        middles = cells[: terms - 1].astype(jnp.int32).astype(float) * 2**-15 + (2**-16 - 1)
        return _after_intercept(middles)

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        return 2 * shares - 1

    def mean_square(self, terms: int, term: int) -> float:
        return 1 / 3

    def mean_range(self, beta: np.ndarray) -> tuple[float, float]:
        reach = np.abs(beta[:, 1:]).sum(1)
        return (beta[:, 0] - reach).min(), (beta[:, 0] + reach).max()

    def spread_out(self, draws: Draws, terms: int, count: int) -> Array:
        if terms == 1:
            return jnp.ones((1, 1))
        shifted = _lattice(terms - 1, count) + draws.uniform(Stream.REGRET, terms - 1, 1)
        return _after_intercept(2 * jnp.where(shifted < 1, shifted, shifted - 1) - 1)


class GaussianContexts(IndependentContexts):
    """A leading 1, then independent N(0, 1) terms."""

    def sample(self, draws: Draws, stream: int, terms: int, count: int) -> Array:
        return _after_intercept(draws.normal(stream, terms - 1, count))

    def examples(self, terms: int) -> np.ndarray:
        return _axis_points(terms, 5).copy()

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        return np.asarray(special.ndtri(shares))

    def mean_square(self, terms: int, term: int) -> float:
        return 1.0


class ResampledContexts(Contexts):
    """Rows of a table, drawn with replacement."""

    table: Numeric
    distinct: Any = derived()
    shares: Any = derived()
    leading_one: bool = derived(static=True)
    thinned: Any = derived()

    def validate(self) -> None:
        table = self.table
        if np.ndim(table) != 2 or not np.size(table):
            return  # `validate_for` names the fault.
        if not is_traced(table) and len(table) > _SHORT_TABLE:
            distinct, shares = _distinct_rows(np.asarray(table, float))
            vars(self).update(distinct=distinct, shares=shares)
        elif len(table) <= MAX_SEGMENTS:
            vars(self).update(distinct=table, shares=np.full(len(table), 1 / len(table)))
        leading_one = is_traced(table) or bool((np.asarray(table)[:, 0] == 1).all())
        vars(self).update(leading_one=leading_one)

    def validate_for(self, terms: int) -> None:
        shape = np.shape(self.table)
        if len(shape) != 2 or shape[1] != terms or shape[0] == 0:
            raise InputError(f"contexts must have rows of {terms} terms, got shape {shape}")
        if not is_traced(self.table):
            check_numbers("contexts", self.table)

    def sample(self, draws: Draws, stream: int, terms: int, count: int) -> Array:
        table = jnp.asarray(self.table, float)
        return table[draws.indices(stream, count, len(table))].T

    def examples(self, terms: int) -> np.ndarray:
        return np.asarray(self.table, float)

    def typical(self, terms: int) -> Numeric:
        return self.table

    def has_intercept(self, terms: int) -> bool:
        return self.leading_one

    def segments(self, terms: int) -> int | None:
        return None if self.distinct is None else len(self.distinct)

    def sample_segments(self, draws: Draws, present: Array) -> tuple[Array, Array]:
        shares = jnp.asarray(self.shares, float)[:, None]
        counts = multinomial(draws, Stream.CONTEXTS, present, shares)
        return jnp.asarray(self.distinct, float).T, counts[:, 0]

    def nodes(self, terms: int) -> tuple[Numeric, Numeric]:
        return self.thinned or (self.distinct, self.shares)

    def for_limit(self) -> Contexts:
        if self.distinct is not None or self.thinned is not None:
            return self
        if is_traced(self.table):
            raise InputError(
                f"large_batch cannot pick its nodes from a traced table of over {MAX_SEGMENTS} "
                "contexts: build the problem outside jit, vmap and grad"
            )
        rows = np.asarray(self.table, float)
        return unchecked(self, thinned=cubature.thinned(rows, _TABLE_NODES))


def _distinct_rows(table: np.ndarray) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The distinct rows in the order that they come in, and their shares; None if they are many."""
    if len(np.unique(table[: 8 * MAX_SEGMENTS], axis=0)) > MAX_SEGMENTS:
        return None, None  # Settled without sorting a long table.
    _, firsts, counts = np.unique(table, axis=0, return_index=True, return_counts=True)
    if len(firsts) > MAX_SEGMENTS:
        return None, None
    order = np.argsort(firsts)
    return table[firsts[order]], counts[order] / len(table)


class LoggedContexts(Contexts):
    """Every run meets a log's own contexts, batch by batch.

    If they are ``counted``, a column stands for as many units as are present at its place.
    """

    columns: Float[Numeric, "batches d n"]
    present: Float[Numeric, "batches n"]
    counted: bool = static(default=False)
    leading_one: bool = static(default=True)

    def sample(self, draws: Draws, stream: int, terms: int, count: int) -> Array:
        return jnp.asarray(self.columns)[draws.batch - 1]

    def has_intercept(self, terms: int) -> bool:
        return self.leading_one

    def segments(self, terms: int) -> int | None:
        return int(self.columns.shape[2]) if self.counted else None

    def sample_segments(self, draws: Draws, present: Array) -> tuple[Array, Array]:
        return jnp.asarray(self.columns)[draws.batch - 1], present


class SampledContexts(Contexts):
    """The user's own ``function(key, n)``, which returns (n, d)."""

    function: Callable[[Array, int], Array]

    def validate_for(self, terms: int) -> None:
        check_sampler("contexts", lambda key: self.function(key, 7), (7, terms))

    def sample(self, draws: Draws, stream: int, terms: int, count: int) -> Array:
        return jnp.asarray(self.function(draws.jax_key(stream), count), float).T

    def examples(self, terms: int) -> np.ndarray:
        return self._rows(4096)

    def typical(self, terms: int) -> np.ndarray:
        return self._rows(SAMPLED_ROWS)

    def average(self, terms: int) -> np.ndarray:
        return self._rows(4 * SAMPLED_ROWS).mean(0)

    def for_limit(self) -> Contexts:
        with jax.ensure_compile_time_eval():
            if is_traced(self.function(jax.random.key(0), 7)):
                raise InputError(
                    "large_batch picks fixed nodes from the contexts function, which therefore "
                    "cannot close over a traced value"
                )
            keys = jax.random.split(jax.random.key(0), 1000)
            batches = np.asarray(jax.vmap(lambda key: jnp.asarray(self.function(key, 32)))(keys))
        if not _look_independent(batches):
            raise InputError(
                "large_batch needs contexts that are independent from unit to unit, and those of "
                "this function are not: leave large_batch out"
            )
        return self

    def _rows(self, count: int) -> np.ndarray:
        with jax.ensure_compile_time_eval():
            return np.asarray(self.function(jax.random.key(0), count), float)


def _look_independent(batches: np.ndarray) -> bool:
    """Whether the means of (batches, n, d) vary as those of independent units do.

    Ranks keep heavy tails out of it, and their squares show a spread that a batch shares.
    """
    from scipy.stats import rankdata

    ranks = rankdata(batches.reshape(-1, batches.shape[2]), axis=0).reshape(batches.shape)
    values = np.concatenate([ranks, (ranks - ranks.mean((0, 1))) ** 2], 2)
    by_unit, by_batch = values.var((0, 1)), batches.shape[1] * values.mean(1).var(0)
    # Their ratio has a standard deviation of about 0.05.
    return bool((np.abs(by_batch - by_unit) <= 0.3 * by_unit + 1e-9).all())


def check_sampler(name: str, sampler: Callable[[Array], Array], shape: tuple[int, ...]) -> None:
    """Check the shape that a user's sampler returns, without running it."""
    try:
        found = jax.eval_shape(lambda: jnp.asarray(sampler(jax.random.key(0)))).shape
    except TypeError as error:
        raise InputError(f"the {name} function cannot be traced by JAX: {error}") from error
    if found != shape:
        raise InputError(f"the {name} function must return shape {shape} here, got {found}")
