"""The gradients that the smooth cost would get wrong, and so refuses.

Each check returns a 0 to add to the cost. Differentiating that 0 in a refused value raises.
To find jumps, a function's operations are followed in order. An input causes one if it reaches the
result through a comparison or a rounding that is not known to be continuous.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxstop.backend.program import scan_counts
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

_ROUNDING = {"floor", "ceil", "round", "sign", "rem"}
_TRUSTED_SCOPE = "continuous"
"""Code under ``jax.named_scope`` of this name promises that its result has no jump."""
_CONTINUOUS_IN_JAX = {"elu", "celu", "selu", "leaky_relu", "hard_tanh", "sparse_plus", "logsumexp"}
_CONTINUOUS_IN_JAX |= {"ndtr", "_ndtr", "ndtri", "_ndtri", "_interp", "hypot"}
"""JAX's functions that compare inside, but whose pieces meet."""

_DATA_JUMPS = (
    "changes by jumps with the data, so what moves those has no gradient: sweep over it. The model "
    "moves the fit and so, under large_batch, do the problem, the batch size and the policy."
)
_IF_CONTINUOUS = ' If it has no jump, put its code under jax.named_scope("continuous").'

Reach = set[tuple[int, bool]]
"""The inputs that reach a value: the place of each, and whether it comes through a jump."""


def _refused(values: PyTree, message: str) -> Array:
    guarded = jax.tree.leaves(refuse_gradient(values, message))
    return jnp.where(False, sum(jnp.sum(leaf) for leaf in guarded if is_traced(leaf)), 0.0)


def _refused_jumps(
    part: Any, effect: str, function: Callable[[], Any], data: PyTree = None, trusted: bool = False
) -> Array | float:
    """Refuse all that moves ``function`` by jumps: ``part``'s settings, and the ``data``.

    Built-in code that is ``trusted`` picks the leading arm, which looks like a jump but is none.
    """
    kind, program = type(part).__name__, jax.make_jaxpr(function)()
    constants = enumerate(program.jaxpr.constvars)
    sources = [{(place, False)} if _is_real(variable) else set() for place, variable in constants]
    reach, zero = set().union(*_follow(program, [], sources)), jnp.zeros(())
    settings = {id(leaf): path for path, leaf in jax.tree.leaves_with_path(part)}
    seen = set(map(id, jax.tree.leaves(data)))
    for place, value in enumerate(program.consts):
        if (place, True) not in reach or (trusted and id(value) in seen):
            continue
        path = jax.tree_util.keystr(settings.get(id(value), ()), simple=True, separator=".")
        name = f"{kind}'s {path}" if path else f"a value that {kind} closes over"
        message = f"{name} changes the {effect} by jumps, so it has no gradient: sweep over it."
        if id(value) in seen:
            message = f"{kind}'s {effect} {_DATA_JUMPS}"
        zero += _refused(value, message + _IF_CONTINUOUS * has_own_code(part))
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


def _is_trusted(operation: Any) -> bool:
    """Whether the whole numbers that it makes of real ones cause no jump."""
    name, source = operation.primitive.name, operation.source_info
    tests_for_nan = name == "ne" and operation.invars[0] is operation.invars[1]
    if name in ("is_finite", "lu") or tests_for_nan or _TRUSTED_SCOPE in str(source.name_stack):
        return True
    frames = source.traceback.frames if source.traceback else ()
    files = (frame.file_name for frame in frames if frame.function_name in _CONTINUOUS_IN_JAX)
    return any("/jax/_src/" in file.replace("\\", "/") for file in files)


def _is_real(variable: Any) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", int), jnp.floating)


def _follow(program: Any, inputs: list[Reach], constants: Sequence[Reach] = ()) -> list[Reach]:
    body = getattr(program, "jaxpr", program)
    known = dict(zip(body.invars, inputs, strict=True))
    known.update(zip(body.constvars, constants, strict=False))

    def read(variables: Sequence[Any]) -> list[Reach]:
        return [set() if hasattr(own, "val") else known.get(own, set()) for own in variables]

    for operation in body.eqns:
        known.update(zip(operation.outvars, _after(operation, read(operation.invars)), strict=True))
    return read(body.outvars)


def _looped(body: Any, inputs: list[Reach], first: int, count: int) -> list[Reach]:
    """A loop's results, once further passes add nothing to the ``count`` values that it carries."""
    results, carried = _follow(body, inputs), inputs[first : first + count]
    later = list(map(set.union, carried, results))
    if later == carried:
        return [*carried, *results[count:]]
    return _looped(body, [*inputs[:first], *later, *inputs[first + count :]], first, count)


def _after(operation: Any, inputs: list[Reach]) -> list[Reach]:
    """What reaches each of an operation's results. One with its own derivative is not entered."""
    name, settings, reach = operation.primitive.name, operation.params, set().union(*inputs)
    if _is_trusted(operation):
        jumped: Reach = {(place, True) for place, jumps in reach if jumps}
        return [reach if _is_real(own) else jumped for own in operation.outvars]
    if name in ("jit", "remat2"):
        return _follow(settings["jaxpr"], inputs)
    if name == "scan":
        return _looped(settings["jaxpr"], inputs, *scan_counts(settings))
    if name == "while":
        tested, fixed = settings["cond_nconsts"], settings["body_nconsts"]
        results = _looped(settings["body_jaxpr"], inputs[tested:], fixed, len(operation.outvars))
        (passes,) = _follow(settings["cond_jaxpr"], [*inputs[:tested], *results])
        return [result | passes for result in results]
    if name == "cond":
        branches = [_follow(branch, inputs[1:]) for branch in settings["branches"]]
        return list(map(inputs[0].union, *branches))
    jumped = {(place, True) for place, _ in reach}
    smooth = jumped if name in _ROUNDING else reach
    return [smooth if _is_real(own) else jumped for own in operation.outvars]
