"""The values of β at which the paper's rules would have stopped exactly when they did.

A rule's statistic is linear in the arms' residual sums of squares, and those are quadratic in β.
So each comparison that the rule made is a polynomial of degree two, whose sign says if it holds.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxstop.core.design import Design
from jaxstop.core.rules.base import AllOf, Joined, Rule, flat_rules
from jaxstop.core.step.looks import progress_after
from jaxstop.inference.following.history import Ending
from jaxstop.inference.units import BatchSums
from jaxstop.maths.linalg import einsum
from jaxstop.maths.singular import times
from jaxstop.maths.statistics import Fit, Statistics, fit_statistics

Membership = Callable[[Array], Array]


def _earlier(values: Array, batches: int = 1) -> Array:
    """Each batch's entry from ``batches`` earlier; zeros before the first."""
    return jnp.concatenate([jnp.zeros_like(values[:batches]), values[:-batches]])


def _fits_so_far(state: BatchSums) -> Fit:
    """The fit after each batch."""
    *sums, lowest, highest = state.sums
    so_far = [*(part.cumsum(0) for part in sums), jax.lax.cummin(lowest), jax.lax.cummax(highest)]
    return jax.vmap(fit_statistics, (0, None))(Statistics._make(so_far), state.origin)


def _comparisons(design: Design, number: Array, fit: Fit, previous: Fit) -> tuple[Array, ...]:
    """Each simple rule's statistic less its threshold after one batch, as (rules, K).

    Also returns its slopes (rules, K, K) in the arms' RSS at this batch and at the one before.
    """

    def gaps(rss: Array, previous_rss: Array) -> Array:
        changed = fit._replace(rss=rss), previous._replace(rss=previous_rss)
        progress, by_rule = progress_after(design, number, *changed), []
        for rule in flat_rules(design.stop):
            gap = jnp.broadcast_to(jnp.subtract(*rule.compare(progress)), rss.shape)
            by_rule.append(jnp.where(rule.applies(progress), gap.astype(float), 1))
        return jnp.stack(by_rule)

    return gaps(fit.rss, previous.rss), *jax.jacfwd(gaps, (0, 1))(fit.rss, previous.rss)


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


def _most_rises(rule: Rule, gaps: Array, now: Array, before: Array) -> Float[Array, " K"]:
    """How far each arm's RSS can rise at a batch in which ``rule`` fires. It may be infinite."""
    # If no rise helps a comparison, each must fit into its slack.
    binds = ((now >= 0) & (before >= 0)).all(2) & (gaps < 0) & np.array(_needed(rule))[:, None]
    return jnp.where(binds[..., None] & (now > 0), -gaps[..., None] / now, jnp.inf).min((0, 1))


def _monomials(points: Float[Array, "K d n"]) -> Float[Array, "K monomials n"]:
    """The products of each arm's coordinates, and then the coordinates."""
    rows, columns = np.triu_indices(points.shape[1])
    return jnp.concatenate([points[:, rows] * points[:, columns], points], 1)


def _rises(fits: Fit, beta: Array, roots: Array) -> Array:
    """How far each batch's RSS at ``beta`` + ``roots``·w exceeds its least, as polynomials in w.

    The result is (T, K, 1 + monomials), with the constant first.
    """
    (rows, columns), apart = np.triu_indices(beta.shape[1]), beta[None] - fits.coefficients
    curvature = einsum("kia,tkij,kjb->tkab", roots, fits.gram, roots)
    pulled = times(fits.gram, apart)
    squares = curvature[..., rows, columns] * np.where(rows == columns, 1, 2)[None, None]
    linear = 2 * einsum("kia,tki->tka", roots, pulled)
    return jnp.concatenate([(pulled * apart).sum(2, keepdims=True), squares, linear], 2)


class StopRegion(NamedTuple):
    """The region in whitened coordinates w, where arm a's β is β̂[a] + ``roots[a]``·w[a]."""

    rule: Rule
    ending: Ending
    gaps: Float[Array, "rules K T"]  # at w = 0; a comparison holds where its gap is at most 0
    slopes: Float[Array, "rules K T K monomials"]
    radii: Float[Array, " K"]  # no arm's w is longer within the region

    @classmethod
    def of(cls, design: Design, ending: Ending, state: BatchSums, roots: Array) -> "StopRegion":
        fits = _fits_so_far(state)
        numbers, previous = jnp.arange(len(fits.rss)) + 1, jax.tree.map(_earlier, fits)
        gaps, now, before = jax.vmap(_comparisons, (None, 0, 0, 0))(design, numbers, fits, previous)
        last = ending.batches - 1
        rises = _rises(fits, fits.coefficients[last], roots)
        changes = einsum("trmk,tkf->rmtkf", now, rises)
        changes += einsum("trmk,tkf->rmtkf", before, _earlier(rises))
        at_fit = jnp.moveaxis(gaps, 0, 2) + changes[..., 0].sum(3)
        # At the stop an arm's RSS rises by σ²·|w|², and σ² is the slope in its first monomial.
        most = _most_rises(design.stop, gaps[last], now[last], before[last])
        radii = jnp.where(ending.may_go_on, jnp.inf, jnp.sqrt(most / rises[last, :, 1]))
        return cls(design.stop, ending, at_fit, changes[..., 1:], radii)

    def _changes(self, monomials: Array) -> Float[Array, "rules K T n"]:
        return einsum("rmtkf,kfn->rmtn", self.slopes, monomials)

    def _allows(self, changes: Float[Array, "rules K T n"]) -> Array:
        # XLA is slow to reduce booleans, so the arms are written out and the batches are a product.
        holds = self.gaps[..., None] + changes <= 0
        fires = _fires(self.rule, (functools.reduce(jnp.logical_and, own) for own in holds))
        numbers, last = jnp.arange(len(fires))[:, None] + 1, self.ending.batches
        at_end = jnp.where(fires, self.ending.may_fire, self.ending.may_go_on)
        otherwise = jnp.where(numbers < last, fires, (numbers == last) & ~at_end)
        return einsum("t,tn->n", jnp.ones(len(fires)), otherwise.astype(float)) == 0

    def contains(self, points: Float[Array, "K d n"]) -> Array:
        return self._allows(self._changes(_monomials(points)))

    def along(self, point: Array, direction: Array, arm: Array) -> tuple[Array, Membership]:
        """The region on the line ``point`` + x·``direction``, which moves only ``arm``.

        Returns the coefficients (3, m) of the quadratics in x at whose roots membership can
        change, and a function that says which of some x are inside.
        """
        behind, here, ahead = (_monomials((point + x * direction)[..., None]) for x in (-1, 0, 1))
        powers = jnp.concatenate([here, (ahead - behind) / 2, (ahead + behind) / 2 - here], 2)
        a, b, c = jnp.split(self._changes(powers), 3, 3)
        quadratics = jnp.stack([self.gaps[..., None] + a, b, c])
        # Unless σ is pooled, only the moving arm's own comparison changes along the line.
        if not any(isinstance(getattr(rule, "sigma", None), str) for rule in flat_rules(self.rule)):
            quadratics = quadratics[:, :, arm]

        def inside(x: Array) -> Array:
            x = x[None, None, None]
            return self._allows(a + x * (b + x * c))

        return quadratics.reshape(3, -1), inside
