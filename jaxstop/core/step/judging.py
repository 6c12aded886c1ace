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
from jaxstop.core.rules.base import AllOf, Joined, Progress, Rule, names_winner, relative_gap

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
    recent = Margins._make([jnp.full(rule.patience - 1, -FAR)] * 4) if rule.patience > 1 else None
    if isinstance(rule, Joined):
        return Memory(recent, tuple(first_memory(part, arms, terms) for part in rule.rules))
    return Memory(recent, first_state(rule, arms, terms))


@functools.singledispatch
def judge(rule: Rule, memory: PyTree, progress: Progress) -> tuple[PyTree, Verdict]:
    """The memory to carry to the next batch, and the verdict after this one."""
    if isinstance(rule, Joined):
        answers = (judge(*both, progress) for both in zip(rule.rules, memory.state, strict=True))
        state, verdicts = zip(*answers, strict=True)
        verdict = _joined(rule, verdicts)
    else:
        method = method_of(rule, "applies") or functools.partial(Rule.applies, rule)
        applies, state = _one_value(rule, "applies", method(progress)).astype(bool), memory.state
        if state is not None:
            state = next_state(rule, state, progress, applies)
        verdict = _asked(rule, progress._replace(state=unpacked(state)), applies)
    margins, recent = verdict.margins, None
    if memory.recent is not None:
        counted = jax.tree.map(jnp.append, memory.recent, margins)
        recent = jax.tree.map(lambda part: part[1:], counted)
        margins = jax.tree.map(jnp.min, counted)
    is_due = progress.batch >= rule.min_batches
    margins = jax.tree.map(lambda margin: jnp.where(is_due, margin, -FAR), margins)
    offers = verdict.offers or ((margins.smooth, verdict.winner),)
    return Memory(recent, state), verdict._replace(margins=margins, offers=offers)


def _asked(rule: Rule, progress: Progress, applies: Array) -> Verdict:
    """A simple rule's verdict on this batch alone."""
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
    shown = jnp.where(applies, statistic[deciding], jnp.nan)
    return Verdict(shown, threshold[deciding], margins, winner=_winner(rule, progress))


def _joined(rule: Joined, verdicts: tuple[Verdict, ...]) -> Verdict:
    """Of several rules that fire at once, the first gives the reason and names the winner."""
    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *(own[:3] for own in verdicts))
    statistics, thresholds, margins = stacked
    pick, combine = (jnp.argmin, jnp.min) if isinstance(rule, AllOf) else (jnp.argmax, jnp.max)
    deciding = pick(margins.relative)
    shown = statistics[deciding], thresholds[deciding], jax.tree.map(combine, margins)
    if isinstance(rule, AllOf):
        named = (own.winner for own in verdicts if own.winner is not None)
        return Verdict(*shown, winner=next(named, None))
    offers = sum((own.offers for own in verdicts), ())
    reason, winner, place = jnp.int32(0), jnp.int32(-1), len(offers)
    for own in verdicts[::-1]:
        place -= len(own.offers)
        reason = jnp.where(own.fires, place + (0 if own.reason is None else own.reason), reason)
        winner = jnp.where(own.fires, -1 if own.winner is None else own.winner, winner)
    return Verdict(*shown, reason, winner if names_winner(rule) else None, offers)


def _winner(rule: Rule, progress: Progress) -> Array | None:
    if not names_winner(rule):
        return None
    arm = _one_value(rule, "winner", rule.winner(progress))
    if not jnp.issubdtype(arm.dtype, jnp.integer):
        raise InputError(f"{type(rule).__name__}.winner must return a place as a whole number")
    return arm.astype(jnp.int32)


def _one_value(rule: Rule, method: str, value: ArrayLike | None) -> Array:
    if value is None or jnp.asarray(value).size != 1:
        got = "None" if value is None else f"shape {jnp.asarray(value).shape}"
        raise InputError(f"{type(rule).__name__}.{method} must return one value, got {got}")
    return jnp.asarray(value).reshape(())


def _compared(rule: Rule, progress: Progress) -> tuple[Array, Array]:
    """The statistic and the threshold, as vectors of one length."""
    returned = rule.compare(progress)
    try:
        statistic, threshold = jnp.broadcast_arrays(*(jnp.asarray(own, float) for own in returned))
    except (TypeError, ValueError) as error:
        wanted = "a statistic and a threshold, each one value or one for each arm"
        raise InputError(f"{type(rule).__name__}.compare must return {wanted}: {error}") from None
    return statistic.ravel(), threshold.ravel()
