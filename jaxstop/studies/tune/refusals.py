"""The gradients that the smooth cost would get wrong, and so refuses.

Each function returns a 0 to add to the cost. Differentiating that 0 in a refused value raises.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxstop.base.carried import first_state, next_state, unpacked
from jaxstop.base.checks import is_traced
from jaxstop.base.component import PyTree, has_own_code, is_built_in, refuse_gradient
from jaxstop.core.allocation import Knowledge, arms_left_open, assignment_probabilities
from jaxstop.core.design import Design
from jaxstop.core.policies import UCB, EpsilonGreedy, Outcomes, Policy, options_of
from jaxstop.core.problems.world import World
from jaxstop.core.rules.base import Progress, Rule, flat_rules
from jaxstop.core.step.state import State, knowledge_of
from jaxstop.maths.random import Draws
from jaxstop.maths.statistics import Fit
from jaxstop.studies.tune.jumps import Dependence, dependence_of

_FIT_JUMPS = (
    "{} changes by jumps as the fit moves, so what moves the fit has no gradient: sweep over it. "
    "That is the model and, under large_batch, the problem, the batch size and the policy. On real "
    "units, the policy's own settings have a gradient."
)
_IF_CONTINUOUS = 'If it has no jump, put its code under jax.named_scope("continuous").'


def _refused(values: PyTree, message: str) -> Array:
    guarded = jax.tree.leaves(refuse_gradient(values, message))
    return jnp.where(False, sum(jnp.sum(leaf) for leaf in guarded if is_traced(leaf)), 0.0)


def _way_out(part: Policy | Rule | World) -> str:
    return f" {_IF_CONTINUOUS}" if has_own_code(part) else ""


def _refused_settings(
    part: Policy | Rule | World, values: list[Array], effect: str
) -> Array | float:
    kind = type(part).__name__
    names = {
        id(leaf): f"{kind}'s {jax.tree_util.keystr(path, simple=True, separator='.')}"
        for path, leaf in jax.tree.leaves_with_path(part)
    }
    return sum(
        _refused(
            value,
            f"{names.get(id(value), f'a value that {kind} closes over')} changes {effect} by "
            f"jumps, so it has no gradient: sweep over it.{_way_out(part)}",
        )
        for value in values
    )


def _policy_dependences(design: Design, state: State) -> list[Dependence]:
    """How all that decides the assignments depends on the data, and on the policy's settings."""
    policy, (arms, terms), known = design.policy, state.origin.shape, knowledge_of(design, state)
    rows, by_arm, dependences = jnp.ones((arms, terms)), jnp.ones((arms, arms)), []

    def ask(function: Callable[[PyTree], PyTree], data: PyTree) -> None:
        dependences.append(dependence_of(function, data))

    def dropping(known: Knowledge) -> Array:
        return arms_left_open(policy, known.fit, known.open_arms, state.batches, rows, by_arm[0])

    is_greedy = isinstance(policy, EpsilonGreedy | UCB)
    if is_greedy or has_own_code(policy):
        ask(lambda known: assignment_probabilities(policy, known, rows), known)
        if is_built_in(type(policy).probabilities) and not is_greedy:
            dependences[0] = dependences[0]._replace(jumps_with_argument=False)
    if has_own_code(policy) and state.policy_state is not None:
        outcomes = Outcomes(rows, by_arm, by_arm, by_arm, state.batches)
        ask(lambda both: next_state(policy, *both), (state.policy_state, outcomes))
    if options_of(policy).drop_below is not None:
        ask(dropping, known)
    return dependences


def for_policy(design: Design, state: State) -> Array | float:
    dependences, name = _policy_dependences(design, state), type(design.policy).__name__
    jumping = [value for dependence in dependences for value in dependence.jumping]
    zero = _refused_settings(design.policy, jumping, "the assignments")
    if not any(dependence.jumps_with_argument for dependence in dependences):
        return zero
    message = _FIT_JUMPS.format(f"{name}'s choice of arms") + _way_out(design.policy)
    return zero + _refused(knowledge_of(design, state).fit, message)


def for_rule(stop: Rule, progress: Progress) -> Array | float:
    zero: Array | float = 0.0
    for rule in filter(has_own_code, flat_rules(stop)):
        name, dependence = type(rule).__name__, _rule_dependence(rule, progress)
        zero += _refused_settings(rule, dependence.jumping, "the stop")
        # A built-in statistic picks the leading arm, which looks like a jump but is none.
        extends = any(is_built_in(kind.compare) for kind in _comparing_parents(rule))
        if dependence.jumps_with_argument and not extends:
            zero += _refused(
                progress.fit, _FIT_JUMPS.format(f"{name}'s statistic") + _way_out(rule)
            )
    return zero


def _comparing_parents(rule: Rule) -> list[type[Rule]]:
    kinds = [kind for kind in type(rule).__mro__ if issubclass(kind, Rule) and kind is not Rule]
    return [kind for kind in kinds if "compare" in vars(kind)]


def _rule_dependence(rule: Rule, progress: Progress) -> Dependence:
    state = first_state(rule, *progress.fit.coefficients.shape)

    def compare(fits: tuple[Fit, Fit]) -> list[Array]:
        seen = progress._replace(fit=fits[0], previous_fit=fits[1])
        if state is not None:
            seen = seen._replace(state=unpacked(next_state(rule, state, seen)))
        return [jnp.asarray(part, float) for part in rule.compare(seen)]

    return dependence_of(compare, (progress.fit, progress.previous_fit))


def for_problem(world: World, key: Array) -> Array | float:
    """Its numbers, and those that its functions close over."""
    draws, (arms, terms) = Draws(key, jnp.int32(1)), world.shape

    def drawn(_: None) -> PyTree:
        beta = world.draw_beta(draws)
        if world.large_batch:
            return beta, world.gains(beta, jnp.ones((terms, 1)), draws.batch)
        return world.respond(draws, world.draw_units(draws, 1), jnp.ones((arms, 1)), beta)

    used = dependence_of(drawn) if has_own_code(world) else Dependence(False, [], [])
    if world.large_batch:
        message = "smooth_cost has no gradient in a table of contexts"
        zero = _refused_settings(world, used.jumping, "the rewards")
        return zero + _refused(world.get("contexts"), message)
    return _refused(
        (world, used.closed_over),
        "on real units, smooth_cost has no gradient in the problem's numbers, nor in what its "
        "functions close over: give the problem large_batch=True",
    )
