"""The values of β at which the paper's rules would have stopped exactly when they did."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstop.data.statistics import Fit
from jaxstop.engine.history import Ending
from jaxstop.engine.looks import progress_after
from jaxstop.numerics.layout import einsum, sum_rows, total
from jaxstop.numerics.singular import times
from jaxstop.parts.design import Design
from jaxstop.parts.rules.base import AllOf, Joined, Rule, flat_rules


class Condition(NamedTuple):
    """One simple rule's statistic less its threshold, which is linear in the arms' RSS.

    The batches come last, where they fill the vector registers.
    """

    applies: Array  # (T,)
    gap: Array  # (m, T): at the logged RSS, for each of the rule's m comparisons
    now: Array  # (K, m, T): its slope in this batch's RSS
    before: Array  # (K, m, T): its slope in the previous batch's RSS


def standard_normal(key: Array, shape: tuple[int, ...]) -> Array:
    """The same draws in either precision, so that a run and its log agree."""
    return jax.random.normal(key, shape, jnp.float32).astype(float)


def _earlier(values: Array, batches: int = 1) -> Array:
    """Each batch's entry from ``batches`` earlier; zeros before the first."""
    return jnp.concatenate([jnp.zeros_like(values[:batches]), values[:-batches]])


def _condition(design: Design, rule: Rule, fits: Fit) -> Condition:
    def at_batch(number: Array, fit: Fit, previous: Fit) -> Condition:
        def gap(rss: Array, previous_rss: Array) -> Array:
            changed = fit._replace(rss=rss), previous._replace(rss=previous_rss)
            statistic, threshold = rule.compare(progress_after(design, number, *changed))
            return jnp.ravel(jnp.subtract(statistic, threshold)).astype(float)

        slopes = jax.jacfwd(gap, (0, 1))(fit.rss, previous.rss)
        applies = rule.applies(progress_after(design, number, fit, previous))
        return Condition(applies, gap(fit.rss, previous.rss), *slopes)

    numbers = jnp.arange(len(fits.rss)) + 1
    return Condition(
        *(part.T for part in jax.vmap(at_batch)(numbers, fits, jax.tree.map(_earlier, fits)))
    )


def _fires(rule: Rule, simple: Iterator[Array]) -> Array:
    """Whether ``rule`` fires in each batch, given whether each simple rule's comparison holds."""
    if isinstance(rule, Joined):
        parts = jnp.stack([_fires(part, simple) for part in rule.rules])
        holds = parts.all(0) if isinstance(rule, AllOf) else parts.any(0)
    else:
        holds = next(simple)
    fires = holds & (jnp.arange(len(holds)) + 1 >= rule.min_batches)
    for wait in range(1, rule.patience):
        fires &= _earlier(holds, wait)
    return fires


class StopRegion(NamedTuple):
    """The region in whitened coordinates w, where arm a's β is β̂[a] + ``roots[a]``·w[a].

    At such a β, arm a's RSS after batch t rises by (w[a] − centres[t, a])ᵀ·curvature[t, a]·(the
    same again).
    """

    rule: Rule
    ending: Ending
    conditions: tuple[Condition, ...]
    centres: Array  # (T, K, d)
    curvature: Array  # (T, K, d, d)

    @classmethod
    def of(
        cls, design: Design, ending: Ending, fits: Fit, centres: Array, curvature: Array
    ) -> "StopRegion":
        conditions = tuple(_condition(design, rule, fits) for rule in flat_rules(design.stop))
        return cls(design.stop, ending, conditions, centres, curvature)

    def _changes(self, rises: Array) -> list[Array]:
        """How each condition's gap changes when the RSS (K, T) rises."""
        return [
            sum_rows(c.now * rises[:, None] + c.before * _earlier(rises.T).T[:, None])
            for c in self.conditions
        ]

    def _gaps(self, point: Array) -> list[Array]:
        # As a polynomial in the point, so that many points make one matrix product.
        pulled = times(self.curvature, self.centres)
        slopes = jnp.concatenate([self.curvature, -2 * pulled[:, :, None]], 2)
        powers = jnp.pad(point, ((0, 0), (0, 1)), constant_values=1)[:, :, None] * point[:, None]
        rises = einsum("tkij,kij->kt", slopes, powers) + (pulled * self.centres).sum(2).T
        return [
            c.gap + change for c, change in zip(self.conditions, self._changes(rises), strict=True)
        ]

    def _allows(self, gaps: list[Array]) -> Array:
        holds = (
            c.applies & (sum_rows((~(gap <= 0)).astype(float)) == 0)
            for c, gap in zip(self.conditions, gaps, strict=True)
        )
        fires, last = _fires(self.rule, holds), self.ending.batches
        numbers = jnp.arange(len(fires)) + 1
        at_end = jnp.where(fires, self.ending.may_fire, self.ending.may_go_on)
        otherwise = jnp.where(numbers < last, fires, (numbers == last) & ~at_end)
        return total(otherwise.astype(float)) == 0

    def contains(self, point: Array) -> Array:
        return self._allows(self._gaps(point))

    def along(
        self, point: Array, block: Array, direction: Array
    ) -> tuple[Array, Callable[[Array], Array]]:
        pulled = einsum("tij,j->ti", self.curvature[:, block], direction)
        moved = (jnp.arange(len(point)) == block)[None]
        slope = 2 * (pulled * (point[block][None] - self.centres[:, block])).sum(1, keepdims=True)
        bend = (pulled * direction[None]).sum(1, keepdims=True)
        terms: Any = list(
            zip(
                self._gaps(point),
                self._changes((slope * moved).T),
                self._changes((bend * moved).T),
                strict=True,
            )
        )

        def inside(x: Array) -> Array:
            return self._allows([a + x * (b + x * c) for a, b, c in terms])

        # Unless σ is pooled, only the moving arm's own comparison changes along the line.
        pooled = [isinstance(getattr(rule, "sigma", None), str) for rule in flat_rules(self.rule)]
        moving = [
            jnp.stack(one).reshape(3, -1) if shared else jnp.stack(one).take(block, 1, mode="clip")
            for one, shared in zip(terms, pooled, strict=True)
        ]
        return jnp.concatenate(moving, axis=1), inside
