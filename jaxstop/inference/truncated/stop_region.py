"""The values of β at which the paper's rules would have stopped exactly when they did."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxstop.core.design import Design
from jaxstop.core.rules.base import AllOf, Joined, Rule, flat_rules
from jaxstop.core.step.looks import progress_after
from jaxstop.inference.following.history import Ending
from jaxstop.maths.linalg import einsum
from jaxstop.maths.singular import times
from jaxstop.maths.statistics import Fit


class Condition(NamedTuple):
    """One simple rule's statistic less its threshold, which is linear in the arms' RSS."""

    applies: Bool[Array, " T"]
    gap: Float[Array, "m T"]  # at the logged RSS, for each of the rule's m comparisons
    now: Float[Array, "K m T"]  # its slope in this batch's RSS
    before: Float[Array, "K m T"]  # its slope in the previous batch's RSS

    def change(self, rises: Array) -> Array:
        """How the gap changes when the RSS rises by each of (K, T, n), as (m, T, n)."""
        earlier = jax.vmap(_earlier)(rises)
        return (
            self.now[..., None] * rises[:, None] + self.before[..., None] * earlier[:, None]
        ).sum(0)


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
    fires = holds & (jnp.arange(len(holds))[:, None] + 1 >= rule.min_batches)
    for wait in range(1, rule.patience):
        fires &= _earlier(holds, wait)
    return fires


def _needed(rule: Rule) -> list[bool]:
    """For each simple rule, whether ``rule`` can fire only when its comparison holds."""
    if not isinstance(rule, Joined):
        return [True]
    needs_all = isinstance(rule, AllOf) or len(rule.rules) == 1
    return [needs_all and needed for part in rule.rules for needed in _needed(part)]


class StopRegion(NamedTuple):
    """The region in whitened coordinates w, where arm a's β is β̂[a] + ``roots[a]``·w[a].

    At such a β, arm a's RSS after batch t rises by (w[a] − centres[t, a])ᵀ·curvature[t, a]·(the
    same again).
    """

    rule: Rule
    ending: Ending
    conditions: tuple[Condition, ...]
    centres: Float[Array, "T K d"]
    curvature: Float[Array, "T K d d"]

    @classmethod
    def of(
        cls, design: Design, ending: Ending, fits: Fit, centres: Array, curvature: Array
    ) -> "StopRegion":
        conditions = tuple(_condition(design, rule, fits) for rule in flat_rules(design.stop))
        return cls(design.stop, ending, conditions, centres, curvature)

    def _gaps(self, points: Array) -> list[Array]:
        # As a polynomial in a point, so that many points make one matrix product.
        rows, columns = np.triu_indices(points.shape[1])
        pulled = times(self.curvature, self.centres)
        squares = self.curvature[..., rows, columns] * np.where(rows == columns, 1, 2)[None, None]
        slopes = jnp.concatenate([squares, -2 * pulled], 2)
        powers = jnp.concatenate([points[:, rows] * points[:, columns], points], 1)
        at_fit = (pulled * self.centres).sum(2).T[..., None]
        rises = einsum("tki,kin->ktn", slopes, powers) + at_fit
        return [c.gap[..., None] + c.change(rises) for c in self.conditions]

    def _allows(self, gaps: list[Array]) -> Array:
        holds = (
            c.applies[:, None] & functools.reduce(operator.and_, list(gap <= 0))
            for c, gap in zip(self.conditions, gaps, strict=True)
        )
        fires, last = _fires(self.rule, holds), self.ending.batches
        numbers = jnp.arange(len(fires))[:, None] + 1
        at_end = jnp.where(fires, self.ending.may_fire, self.ending.may_go_on)
        otherwise = jnp.where(numbers < last, fires, (numbers == last) & ~at_end)
        return einsum("t,tn->n", jnp.ones(len(fires)), otherwise.astype(float)) == 0

    def contains(self, points: Array) -> Array:
        """Which of ``points`` (K, d, n) lie in the region."""
        return self._allows(self._gaps(points))

    def radii(self) -> Array:
        """For each arm, a length that no point of the region exceeds. It may be infinite."""
        last = self.ending.batches - 1
        most_rise = jnp.full(self.centres.shape[1], jnp.inf)
        for condition in itertools.compress(self.conditions, _needed(self.rule)):
            _, gap, now, before = (part[..., last] for part in condition)
            # The RSS can only rise. If no rise helps a comparison, each must fit into its slack.
            limits = (((now >= 0) & (before >= 0)).all(0) & (gap < 0))[None] & (now > 0)
            most_rise = jnp.minimum(most_rise, jnp.where(limits, -gap[None] / now, jnp.inf).min(1))
        curvature = self.curvature[last]
        # Gershgorin's bound on the least eigenvalue. At the stop the curvature is a multiple of I.
        least = (2 * jnp.diagonal(curvature, 0, 1, 2) - jnp.abs(curvature).sum(2)).min(1)
        radii = jnp.linalg.norm(self.centres[last], axis=1) + jnp.sqrt(most_rise / least)
        return jnp.where((least > 0) & ~self.ending.may_go_on, radii, jnp.inf)

    def along(
        self, point: Array, block: Array, direction: Array
    ) -> tuple[Array, Callable[[Array], Array]]:
        """The region on the line ``point`` + x·``direction``, which moves one row of ``point``.

        Returns the coefficients (3, m) of the quadratics in x at whose roots membership can
        change, and a function that says which of some x are inside.
        """
        pulled = einsum("tij,j->ti", self.curvature[:, block], direction)
        moved = (jnp.arange(len(point)) == block)[:, None, None]
        slope = 2 * (pulled * (point[block][None] - self.centres[:, block])).sum(1, keepdims=True)
        bend = (pulled * direction[None]).sum(1, keepdims=True)
        terms = [
            (gap, condition.change(slope[None] * moved), condition.change(bend[None] * moved))
            for condition, gap in zip(self.conditions, self._gaps(point[..., None]), strict=True)
        ]

        def inside(x: Array) -> Array:
            x = x[None, None]
            return self._allows([a + x * (b + x * c) for a, b, c in terms])

        # Unless σ is pooled, only the moving arm's own comparison changes along the line.
        pooled = [isinstance(getattr(rule, "sigma", None), str) for rule in flat_rules(self.rule)]
        moving = [
            (jnp.stack(one) if shared else jnp.stack(one).take(block, 1, mode="clip")).reshape(
                3, -1
            )
            for one, shared in zip(terms, pooled, strict=True)
        ]
        return jnp.concatenate(moving, axis=1), inside
