"""Asking a rule: its comparison, its patience, and how joined rules decide."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxstop.base.carried import first_state, next_state, unpacked
from jaxstop.base.checks import InputError
from jaxstop.base.component import PyTree, method_of
from jaxstop.core.rules.base import (
    AllOf,
    Joined,
    Progress,
    Rule,
    deciders_of,
    names_winner,
    relative_gap,
)

FAR = 1e4
"""The size of a margin that no change of a setting could overturn. Infinity would leak NaN."""


class Margins(NamedTuple):
    """Four numbers that are at least 0 if the rule fires, and NaN if it gave NaN.

    Each is dearer than the one before, and the compiler drops those that nobody reads.
    """

    sign: Array
    shared: Array  # the same, from a statistic that many thresholds can share
    relative: Array  # tells which arm or rule decides
    smooth: Array  # on the scale of `Rule.margin`, which tuning smooths


class Verdict(NamedTuple):
    """A rule's answer after one batch."""

    statistic: Array
    threshold: Array
    margins: Margins
    reason: Array | None = None  # If there are several deciders: the place of the first that fires.
    winner: Any = None  # If the rule can name one: the arm, or −1.
    offers: tuple[tuple[Array, Any], ...] = ()  # Each decider's smooth margin and its winner.

    @property
    def fires(self) -> Array:
        return self.margins.sign >= 0

    @property
    def failed(self) -> Array:
        return self.margins.sign != self.margins.sign


class Memory(NamedTuple):
    recent: Margins | None  # those that patience still counts
    state: PyTree  # the rule's own, or its members' memories


@functools.singledispatch
def first_memory(rule: Rule, arms: int, terms: int) -> PyTree:
    """What :func:`judge` carries into the first batch."""
    return Memory(_no_margins(rule), first_state(rule, arms, terms))


@first_memory.register
def _first_of_joined(rule: Joined, arms: int, terms: int) -> PyTree:
    return Memory(_no_margins(rule), tuple(first_memory(part, arms, terms) for part in rule.rules))


def _no_margins(rule: Rule) -> Margins | None:
    return Margins._make([jnp.full(rule.patience - 1, -FAR)] * 4) if rule.patience > 1 else None


@functools.singledispatch
def judge(rule: Rule, memory: PyTree, progress: Progress) -> tuple[PyTree, Verdict]:
    """The memory to carry to the next batch, and the verdict after this one."""
    applies, state = _applies(rule, progress), memory.state
    if state is not None:
        state = next_state(rule, state, progress, applies)
        progress = progress._replace(state=unpacked(state))
    statistic, threshold = _compared(rule, progress)
    usable = applies & jnp.isfinite(statistic) & jnp.isfinite(threshold)
    safe = jnp.where(usable, statistic, 1), jnp.where(usable, threshold, 1)

    def signed(holds: Array, failed: Array | bool, size: Array | float) -> Array:
        # The sign comes from the plain comparison, which no rounding of a logarithm can flip.
        margins = jnp.where(applies & holds, size, -size)
        if margins.shape == progress.open_arms.shape:
            margins = jnp.where(progress.open_arms, margins, FAR)
        return jnp.where(applies & failed, jnp.nan, margins)

    holds = statistic >= threshold if rule.fires_above else statistic <= threshold
    failed = jnp.isnan(statistic) | jnp.isnan(threshold)
    relative, smooth = (
        signed(holds, failed, jnp.where(usable, jnp.clip(jnp.abs(gap), 1e-30, FAR), FAR))
        for gap in (relative_gap(*safe), rule._distance(*safe))
    )
    sign = shared = signed(holds, failed, 1.0)
    if (passes := rule._passes(progress)) is not None:
        sign = signed(passes, False, 1.0)
    margins = Margins(sign.min(), shared.min(), relative.min(), smooth.min())
    deciding = jnp.argmin(relative)
    verdict = Verdict(
        jnp.where(applies, statistic[deciding], jnp.nan),
        threshold[deciding],
        margins,
        winner=_winner(rule, progress),
    )
    return _with_patience(rule, memory._replace(state=state), verdict, progress)


@judge.register
def _judge_joined(rule: Joined, memory: PyTree, progress: Progress) -> tuple[PyTree, Verdict]:
    answers = [judge(*both, progress) for both in zip(rule.rules, memory.state, strict=True)]
    memories, verdicts = zip(*answers, strict=True)
    statistics, thresholds, margins = jax.tree.map(
        lambda *parts: jnp.stack(parts), *(verdict[:3] for verdict in verdicts)
    )
    if isinstance(rule, AllOf):
        deciding, margins = jnp.argmin(margins.relative), jax.tree.map(jnp.min, margins)
        ending = None, next((v.winner for v in verdicts if v.winner is not None), None)
    else:
        deciding, margins = jnp.argmax(margins.relative), jax.tree.map(jnp.max, margins)
        ending = _first_that_fires(rule, verdicts)
    offers = () if isinstance(rule, AllOf) else sum((own.offers for own in verdicts), ())
    verdict = Verdict(statistics[deciding], thresholds[deciding], margins, *ending, offers)
    return _with_patience(rule, memory._replace(state=memories), verdict, progress)


def _first_that_fires(rule: Joined, verdicts: tuple[Verdict, ...]) -> tuple[PyTree, PyTree]:
    """Its reason, and the arm that it names."""
    reason, winner, place = jnp.int32(0), jnp.int32(-1), len(deciders_of(rule))
    for part, verdict in zip(rule.rules[::-1], verdicts[::-1], strict=True):
        place -= len(deciders_of(part))
        within = 0 if verdict.reason is None else verdict.reason
        reason = jnp.where(verdict.fires, place + within, reason)
        winner = jnp.where(verdict.fires, -1 if verdict.winner is None else verdict.winner, winner)
    return reason, winner if names_winner(rule) else None


def _with_patience(
    rule: Rule, memory: Memory, verdict: Verdict, progress: Progress
) -> tuple[Memory, Verdict]:
    margins = verdict.margins
    if memory.recent is not None:
        counted = jax.tree.map(jnp.append, memory.recent, margins)
        memory = memory._replace(recent=jax.tree.map(lambda part: part[1:], counted))
        margins = jax.tree.map(jnp.min, counted)
    is_due = progress.batch >= rule.min_batches
    margins = jax.tree.map(lambda margin: jnp.where(is_due, margin, -FAR), margins)
    offers = verdict.offers or ((margins.smooth, verdict.winner),)
    return memory, verdict._replace(margins=margins, offers=offers)


def _applies(rule: Rule, progress: Progress) -> Array:
    applies = method_of(rule, "applies") or functools.partial(Rule.applies, rule)
    return _one_value(rule, "applies", applies(progress)).astype(bool)


def _winner(rule: Rule, progress: Progress) -> Array | None:
    if not names_winner(rule):
        return None
    arm = _one_value(rule, "winner", rule.winner(progress))
    if not jnp.issubdtype(arm.dtype, jnp.integer):
        raise InputError(
            f"{type(rule).__name__}.winner must return an arm's place as a whole number, or −1, "
            f"got one of type {arm.dtype}"
        )
    return arm.astype(jnp.int32)


def _one_value(rule: Rule, method: str, value: ArrayLike | None) -> Array:
    if value is None or jnp.asarray(value).size != 1:
        got = "None" if value is None else f"shape {jnp.asarray(value).shape}"
        raise InputError(f"{type(rule).__name__}.{method} must return one value, got {got}")
    return jnp.asarray(value).reshape(())


def _compared(rule: Rule, progress: Progress) -> tuple[Array, Array]:
    """The statistic and the threshold, as vectors of one length."""
    returned, name = rule.compare(progress), type(rule).__name__
    try:
        statistic, threshold = (jnp.asarray(part, float) for part in returned)
    except (TypeError, ValueError):
        raise InputError(f"{name}.compare must return a statistic and a threshold") from None
    try:
        shape = jnp.broadcast_shapes(statistic.shape, threshold.shape)
    except ValueError:
        raise InputError(
            f"{name}.compare returns a statistic of shape {statistic.shape} and a threshold of "
            f"shape {threshold.shape}: each must be one value, or one for each arm"
        ) from None
    return jnp.broadcast_to(statistic, shape).ravel(), jnp.broadcast_to(threshold, shape).ravel()
