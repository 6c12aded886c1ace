"""Where a problem's contexts come from. Samples hold one unit a column, which vectorises."""

import functools
from collections.abc import Callable
from dataclasses import field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy import special

from jaxstop.base.checks import InputError, is_traced
from jaxstop.base.component import Numeric, derived, static, unchecked
from jaxstop.core.settings import Part, array
from jaxstop.maths import cubature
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

Weighted = tuple[Numeric, Numeric]
"""Rows of contexts (m, d), and their shares."""


class Contexts(Part):
    """A source of contexts, whose number of ``terms`` the problem states."""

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

    def extremes(self, beta: np.ndarray) -> np.ndarray:
        """Rows among which each arm's xᵀβ is about at its least and at its largest."""
        return self.examples(beta.shape[1])

    def typical(self, terms: int) -> Numeric:
        """Fixed rows whose average of any smooth function is close to its expectation."""
        return self.examples(terms)

    def average(self, terms: int) -> Numeric:
        return self.typical(terms).mean(0)

    def mean_square(self, terms: int, term: int) -> Numeric | float:
        return (self.typical(terms)[:, term] ** 2).mean()

    @property
    def leading_one(self) -> bool:
        """Whether the first term is always 1."""
        return starts_with_ones(self.examples(1))

    def segments(self, terms: int) -> Weighted | None:
        """The distinct contexts, if they are few."""
        return None

    def nodes(self, terms: int) -> Weighted:
        """The rows that stand for all contexts in the large-batch limit."""
        return cubature.thinned(np.asarray(self.typical(terms)), _TABLE_NODES)

    def for_limit(self) -> "Contexts":
        """These contexts, with what :meth:`nodes` cannot work out once their numbers are traced."""
        return self


def starts_with_ones(rows: Numeric) -> bool:
    """Whether the first column is an intercept. Traced rows are taken to have one."""
    return is_traced(rows) or bool((np.asarray(rows)[:, 0] == 1).all())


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
    """A leading 1, then independent terms with mean 0, this ``variance`` and these quantiles."""

    variance: ClassVar[float]
    quantiles: ClassVar[Callable[..., np.ndarray]]

    def average(self, terms: int) -> Numeric:
        return np.eye(terms)[0]

    def mean_square(self, terms: int, term: int) -> float:
        return self.variance

    def typical(self, terms: int, count: int = _TYPICAL) -> np.ndarray:
        shares = _lattice(terms - 1, count).T + 0.5 / count
        return np.column_stack([np.ones(count), self.quantiles(shares)])

    def segments(self, terms: int) -> Weighted | None:
        return (np.ones((1, 1)), np.ones(1)) if terms == 1 else None

    def nodes(self, terms: int) -> Weighted:
        # They are copied for the same reason as a lattice is made afresh.
        return self.segments(terms) or jax.tree.map(np.copy, _lattice_nodes(type(self), terms))  # type: ignore[arg-type]


@functools.cache
def _lattice_nodes(kind: type[IndependentContexts], terms: int) -> Weighted:
    """The smallest lattice that can be weighted to have the right second moments."""
    moments = np.diag([1] + [kind.variance] * (terms - 1))
    rows = kind().typical(terms, cubature.node_count(terms, _LATTICE_NODES))
    while (shares := cubature.raked(rows, np.ones(len(rows)), moments)) is None:
        rows = kind().typical(terms, 2 * len(rows))
    return rows, shares


class UniformContexts(IndependentContexts):
    """A leading 1, then independent U(−1, 1) terms, each resolved to 16 bits."""

    variance = 1 / 3

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        return 2 * shares - 1

    def sample(self, draws: Draws, stream: int, terms: int, count: int) -> Array:
        if terms == 1:
            return jnp.ones((1, count))
        words = draws.words(stream, terms // 2, 1, count)
        cells = (words >> np.array([[[16], [0]]], np.uint32) & 0xFFFF).reshape(-1, count)
        middles = cells[: terms - 1].astype(jnp.int32).astype(float) * 2**-15 + (2**-16 - 1)
        return _after_intercept(middles)

    def extremes(self, beta: np.ndarray) -> np.ndarray:
        return np.insert(np.sign(np.vstack([beta, -beta])[:, 1:]), 0, 1, axis=1)

    def spread_out(self, draws: Draws, terms: int, count: int) -> Array:
        shifted = _lattice(terms - 1, count) + draws.uniform(Stream.REGRET, terms - 1, 1)
        return _after_intercept(2 * jnp.where(shifted < 1, shifted, shifted - 1) - 1)


class GaussianContexts(IndependentContexts):
    """A leading 1, then independent N(0, 1) terms."""

    variance = 1.0
    quantiles = staticmethod(special.ndtri)

    def sample(self, draws: Draws, stream: int, terms: int, count: int) -> Array:
        return _after_intercept(draws.normal(stream, terms - 1, count))

    def examples(self, terms: int) -> np.ndarray:
        return _axis_points(terms, 5).copy()


class ResampledContexts(Contexts):
    """Rows of a table, drawn with replacement."""

    table: Numeric = field(metadata=array())
    distinct: Any = derived()
    shares: Any = derived()
    leading_one: bool = derived(static=True)
    thinned: Any = derived()

    def validate(self) -> None:
        if np.ndim(table := self.table) != 2 or not np.size(table):
            return  # `validate_for` names the fault.
        if not is_traced(table) and len(table) > _SHORT_TABLE:
            vars(self).update(_distinct_rows(np.asarray(table, float)))
        elif len(table) <= MAX_SEGMENTS:
            vars(self).update(distinct=table, shares=np.full(len(table), 1 / len(table)))
        vars(self).update(leading_one=starts_with_ones(table))

    def validate_for(self, terms: int) -> None:
        if (shape := np.shape(self.table))[1:] != (terms,) or not shape[0]:
            raise InputError(f"contexts must have rows of {terms} terms, got shape {shape}")

    def sample(self, draws: Draws, stream: int, terms: int, count: int) -> Array:
        return jnp.asarray(self.table, float)[draws.indices(stream, count, len(self.table))].T

    def examples(self, terms: int) -> np.ndarray:
        return np.asarray(self.table, float)

    def typical(self, terms: int) -> Numeric:
        return self.table

    def segments(self, terms: int) -> Weighted | None:
        return None if self.distinct is None else (self.distinct, self.shares)

    def nodes(self, terms: int) -> Weighted:
        return self.thinned or (self.distinct, self.shares)

    def for_limit(self) -> Contexts:
        if self.distinct is not None or self.thinned is not None:
            return self
        if is_traced(self.table):
            raise InputError("large_batch cannot pick its nodes from a long table that is traced")
        return unchecked(self, thinned=cubature.thinned(np.array(self.table, float), _TABLE_NODES))


def _distinct_rows(table: np.ndarray) -> dict[str, np.ndarray]:
    """If they are few: the distinct rows in the order that they come in, and their shares."""
    for rows in (table[: 8 * MAX_SEGMENTS], table):  # The first may spare sorting a long table.
        _, firsts, counts = np.unique(rows, axis=0, return_index=True, return_counts=True)
        if len(firsts) > MAX_SEGMENTS:
            return {}
    return {"distinct": table[np.sort(firsts)], "shares": counts[firsts.argsort()] / len(table)}


class LoggedContexts(Contexts):
    """Every run meets a log's own contexts, batch by batch.

    If they are ``counted``, a column stands for as many units as are present at its place.
    """

    columns: Float[Numeric, "batches d n"]
    present: Float[Numeric, "batches n"]
    counted: bool = static(default=False)
    leading_one: bool = static(default=True)

    def sample(self, draws: Draws, stream: int, terms: int, count: int) -> Array:
        return self.batch(draws)[0]

    def batch(self, draws: Draws) -> tuple[Array, Array]:
        """The columns of the batch that is being drawn, and the units present at each."""
        place = draws.batch - 1
        return jnp.asarray(self.columns)[place], jnp.asarray(self.present)[place]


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
            keys = jax.random.split(jax.random.key(0), 1000)
            batches = jax.vmap(lambda key: jnp.asarray(self.function(key, 32)))(keys)
        if is_traced(batches):
            raise InputError("under large_batch, contexts cannot close over a traced value")
        if not _look_independent(np.asarray(batches)):
            raise InputError("large_batch needs contexts that are independent from unit to unit")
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
