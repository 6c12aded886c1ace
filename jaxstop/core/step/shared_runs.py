"""Many settings of one rule on the same runs. Stopping does not change a run before it stops."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstop.base.component import PyTree, static, unchecked
from jaxstop.base.stack import Stack
from jaxstop.core.design import Design
from jaxstop.core.rules.base import Joined, Progress, deciders_of, names_winner
from jaxstop.core.step.judging import Margins, Verdict, first_memory, judge
from jaxstop.core.step.learning import settled
from jaxstop.core.step.outcomes import learned_regret
from jaxstop.core.step.state import State, seen_fit

_FEW_SETTINGS = 2
"""Up to this many are judged one by one. More share the rule's statistic."""


class Endings(NamedTuple):
    """How each setting has ended. Its stop is 0 until it fires, and negative after a fault."""

    stop: Array
    reason: Array | None  # None where a rule can give only one answer, as in a Verdict.
    winner: Array | None


class Settings(Joined):
    """Remembers when each setting first fires, and itself fires once all of them have.

    A setting is a rule and a unit cost. ``rules`` holds the first, which stands for their kind.
    """

    stack: Stack
    to_horizon: bool = static(default=False)


def with_settings_of(designs: Sequence[Design], to_horizon: bool = False) -> Design:
    """One design whose runs serve all ``designs``, which differ only in their rule's numbers."""
    stack = Stack.of([(design.stop, design.unit_cost) for design in designs])
    return unchecked(designs[0], stop=Settings((designs[0].stop,), stack, to_horizon))


def without_rule(design: Design) -> Design:
    """All that shapes a run before it stops."""
    return unchecked(design, stop=None, unit_cost=None)


def endings_of(state: State) -> Endings:
    return state.rule_memory[0]


@first_memory.register
def _first_of_settings(settings: Settings, arms: int, terms: int) -> PyTree:
    stack, (rule,) = settings.stack, settings.rules
    zeros = jnp.zeros(stack.size, jnp.int32)
    reason = zeros if len(deciders_of(rule)) > 1 else None

    def start(varying: dict[int, Array]) -> PyTree:
        return first_memory(stack.with_leaves(varying)[0], arms, terms)

    memories = jax.vmap(start, axis_size=stack.size)(stack.varying)
    return Endings(zeros, reason, zeros - 1 if names_winner(rule) else None), memories


@judge.register
def _judge_settings(rule: Settings, memory: PyTree, progress: Progress) -> tuple[PyTree, Verdict]:
    (before, memories), stack = memory, rule.stack

    # What no varying leaf touches, such as the rule's statistic, vmap computes only once.
    def judge_one(varying: dict[int, Array], own_memory: PyTree) -> tuple[PyTree, Endings]:
        own, unit_cost = stack.with_leaves(varying)
        own_memory, verdict = judge(own, own_memory, progress._replace(unit_cost=unit_cost))
        margin = verdict.margins.shared if stack.size > _FEW_SETTINGS else verdict.margins.sign
        stop = jnp.where(margin >= 0, progress.batch, jnp.where(margin < 0, 0, -progress.batch))
        if verdict.winner is not None:
            exists = (verdict.winner >= -1) & (verdict.winner < len(progress.open_arms))
            stop = jnp.where(exists, stop, -jnp.abs(stop))
        reason = None if before.reason is None else verdict.reason
        return own_memory, Endings(stop, reason, verdict.winner)

    memories, latest = jax.vmap(judge_one, axis_size=stack.size)(stack.varying, memories)
    endings = jax.tree.map(lambda old, new: jnp.where(before.stop == 0, new, old), before, latest)
    margin = jnp.where((endings.stop != 0).all() & (not rule.to_horizon), 1.0, -1.0)
    verdict = Verdict(margin, margin, Margins._make([margin] * 4), winner=jnp.int32(-1))
    return (endings, memories), verdict


class Record(NamedTuple):
    """What stopping after a batch would give, with all outcomes in."""

    regret: Array
    experiment_regret: Array
    variance: Any  # The largest ‖S‖ of any arm, or 0 while an arm has no fit.
    fitted: Array


def record_of(design: Design, state: State, future: Array, with_variance: bool = False) -> Record:
    """Regret is measured on the ``future`` contexts (d, m)."""
    whole, variance = settled(design, state), None
    if with_variance:
        fit = whole.least_squares
        sizes = fit.inverse_gram_norm() * fit.noise_variance(ddof=False)
        variance = jnp.where(fit.ready.all(), sizes.max(), 0)
    regret, fitted = learned_regret(design, whole, future), seen_fit(design, whole).ready.all()
    return Record(regret, state.experiment_regret, variance, fitted)
