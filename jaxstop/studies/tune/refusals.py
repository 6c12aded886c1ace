"""The gradients that the smooth cost would get wrong, and so refuses.

Each function returns a 0 to add to the cost. Differentiating that 0 in a refused value raises.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxstop.base.carried import first_state, next_state, unpacked
from jaxstop.base.checks import is_traced
from jaxstop.base.component import PyTree, has_own_code, is_built_in, refuse_gradient
from jaxstop.core.allocation import arms_left_open, assignment_probabilities
from jaxstop.core.design import Design
from jaxstop.core.policies import UCB, EpsilonGreedy, Outcomes, options_of
from jaxstop.core.problems.world import World
from jaxstop.core.rules.base import Progress, Rule
from jaxstop.core.step.state import State, knowledge_of
from jaxstop.core.step.step import Info
from jaxstop.maths.random import Draws
from jaxstop.studies.tune.jumps import jumping_values

_DATA_JUMPS = (
    "{} changes by jumps with the data that it sees, so what moves those has no gradient: sweep "
    "over it. The model moves the fit and so, under large_batch, do the problem, the batch size "
    "and the policy."
)
_IF_CONTINUOUS = ' If it has no jump, put its code under jax.named_scope("continuous").'


def _refused(values: PyTree, message: str) -> Array:
    guarded = jax.tree.leaves(refuse_gradient(values, message))
    return jnp.where(False, sum(jnp.sum(leaf) for leaf in guarded if is_traced(leaf)), 0.0)


def _refused_jumps(
    part: Any, effect: str, function: Callable[[], Any], data: PyTree = None, trusted: bool = False
) -> Array | float:
    """Refuse all that moves ``function`` by jumps: ``part``'s settings, and the ``data``.

    Built-in code that is ``trusted`` picks the leading arm, which looks like a jump but is none.
    """
    kind, way_out = type(part).__name__, _IF_CONTINUOUS * has_own_code(part)
    settings = {id(leaf): path for path, leaf in jax.tree.leaves_with_path(part)}
    seen, zero = set(map(id, jax.tree.leaves(data))), jnp.zeros(())
    for value in jumping_values(function):
        if id(value) not in seen:
            path = jax.tree_util.keystr(settings.get(id(value), ()), simple=True, separator=".")
            name = f"{kind}'s {path}" if path else f"a value that {kind} closes over"
            message = f"{name} changes the {effect} by jumps, so it has no gradient: sweep over it."
            zero += _refused(value, message + way_out)
        elif not trusted:
            zero += _refused(value, _DATA_JUMPS.format(f"{kind}'s {effect}") + way_out)
    return zero


def for_policy(design: Design, state: State, info: Info) -> Array | float:
    """All that decides the assignments: the probabilities, the policy's state and closed arms."""
    policy, known, rows = design.policy, knowledge_of(design, state), jnp.ones(state.origin.shape)
    outcomes = Outcomes(info.contexts, info.assigned, info.rewards, info.probabilities, info.batch)
    data, is_greedy = (known, state.policy_state, outcomes), isinstance(policy, EpsilonGreedy | UCB)

    def refused(function: Callable[..., Any], *given: Any, trusted: bool = False) -> Array | float:
        return _refused_jumps(policy, "choice", lambda: function(policy, *given), data, trusted)

    zero: Array | float = 0.0
    if is_greedy or has_own_code(policy):
        trusted = is_built_in(type(policy).probabilities) and not is_greedy
        zero += refused(assignment_probabilities, known, rows, trusted=trusted)
    if has_own_code(policy) and state.policy_state is not None:
        trusted = is_built_in(type(policy).next_state)
        zero += refused(next_state, state.policy_state, outcomes, trusted=trusted)
    if options_of(policy).drop_below is not None:
        zero += refused(arms_left_open, known.fit, known.open_arms, state.batches, rows, rows[:, 0])
    return zero


def for_rule(rule: Rule, progress: Progress) -> Array | float:
    """For a simple rule with code of a user's."""
    state = first_state(rule, *progress.fit.coefficients.shape)

    def compare() -> list[Array]:
        later = None if state is None else unpacked(next_state(rule, state, progress))
        return [jnp.asarray(part, float) for part in rule.compare(progress._replace(state=later))]

    parents = [kind for kind in type(rule).__mro__ if kind is not Rule]
    extends = any(is_built_in(vars(kind).get("compare")) for kind in parents)
    return _refused_jumps(rule, "stop", compare, (progress.fit, progress.previous_fit), extends)


def for_problem(world: World, key: Array) -> Array | float:
    """Its numbers, and those that its functions close over."""
    draws, (arms, terms) = Draws(key, jnp.int32(1)), world.shape

    def drawn() -> PyTree:
        beta = world.draw_beta(draws)
        if world.large_batch:
            return beta, world.gains(beta, jnp.ones((terms, 1)), draws.batch)
        return world.respond(draws, world.draw_units(draws, 1), jnp.ones((arms, 1)), beta)

    if world.large_batch:
        zero = _refused(world.get("contexts"), "smooth_cost has no gradient in a table of contexts")
        return zero + (_refused_jumps(world, "rewards", drawn) if has_own_code(world) else 0)
    return _refused(
        (world, jax.make_jaxpr(drawn)().consts if has_own_code(world) else []),
        "on real units, smooth_cost has no gradient in the problem's numbers, nor in what its "
        "functions close over: give the problem large_batch=True",
    )
