"""What the pure functions do at their door: check the arguments, refuse gradients, and compile."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxstop.base.checks import InputError, check_numbers, check_whole, is_traced
from jaxstop.base.component import as_arrays, has_own_code, is_key, refuse_gradient
from jaxstop.core.design import Design, check_design
from jaxstop.core.problems.contexts import starts_with_ones
from jaxstop.core.step import own_code
from jaxstop.core.step.limit import refuse_in_limit
from jaxstop.core.step.precision import check_precision
from jaxstop.core.step.state import State
from jaxstop.logs.log import MAX_ARMS, MAX_TERMS
from jaxstop.maths.meshes import on_its_mesh

Function = TypeVar("Function", bound=Callable[..., Any])
Tree = TypeVar("Tree")
Arguments = dict[str, Any]

_NO_GRADIENT = "a run's arms and stop move by jumps: differentiate smooth_cost instead"


def public(
    check: Callable[[Arguments], None], static: tuple[str, ...] = ()
) -> Callable[[Function], Function]:
    """Let users call a pure function. ``check`` may also convert the arguments, in place."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)

        @functools.wraps(function)
        def call(*positional: Any, **named: Any) -> Any:
            if own_code.checked_already.value:
                return function(*positional, **named)
            arguments = dict(signature.bind(*positional, **named).arguments)
            check_design(arguments["design"])
            check(arguments)
            fixed = tuple((name, arguments.pop(name)) for name in static if name in arguments)
            return _compiled(function, fixed, as_arrays(arguments))

        return call  # type: ignore[return-value]

    return decorate


def _apply(function: Callable[..., Any], fixed: Any, arguments: Arguments) -> Any:
    with own_code.own_settings():
        key = arguments.get("key")
        return on_its_mesh(lambda own: function(**own, **dict(fixed)), arguments, key)


_jitted = jax.jit(_apply, static_argnums=(0, 1), inline=True)


def _compiled(function: Callable[..., Any], fixed: Any, arguments: Arguments) -> Any:
    if not has_own_code(arguments):
        return _jitted(function, fixed, arguments)
    if is_traced((arguments, jax.lax.neg(np.float32(0)))):
        # Made afresh, so that JAX keeps no earlier meaning of the user's code.
        return jax.jit(lambda given: _apply(function, fixed, given), inline=True)(arguments)
    own_code.watch(_apply, function, fixed, arguments=(arguments,))
    return own_code.executable(_apply, function, fixed)(arguments)


def without_gradient(design: Design, tree: Tree) -> Tree:
    """Only tuning, which smooths the rule and allows for the arms, may differentiate a run."""
    return tree if design.stop._is_smoothed else refuse_gradient(tree, _NO_GRADIENT)


def check_key(key: Any) -> None:
    is_raw = getattr(key, "dtype", None) == np.uint32 and key.shape[-1:] == (2,)
    if not (is_key(key) or is_raw):
        raise InputError(f"key must be a JAX key, such as jax.random.key(0), got {key!r}")


def checked_start(arguments: Arguments) -> None:
    design, key = arguments["design"], arguments["key"]
    arms, terms = arguments.get("arms"), arguments.get("terms")
    check_key(key)
    if np.ndim(key) != (0 if is_key(key) else 1):
        raise InputError("init starts one run from one key: for several, use jax.vmap")
    if arms is None and terms is None and design.problem is not None:
        return check_precision(design, "init")
    if arms is None or terms is None:
        raise InputError("for a loop of your own, give init both arms= and terms=")
    if is_traced((arms, terms)):
        raise InputError("arms and terms are shapes: under jit, give them as static_argnames")
    refuse_in_limit(design, "a loop of your own")
    check_whole("arms", arms, at_least=2, at_most=MAX_ARMS)
    check_whole("terms", terms, at_most=MAX_TERMS)
    design.validate_for(arms)
    design.validate_for_terms(terms, has_intercept=True)


def checked_state(arguments: Arguments) -> None:
    state = arguments["state"]
    if not isinstance(state, State):
        raise InputError(f"state must come from init, step or update, got {type(state).__name__}")
    if np.ndim(state.batches):
        raise InputError("this state holds several runs: apply the function with jax.vmap")


def checked_simulated(arguments: Arguments) -> None:
    checked_state(arguments)
    shape, state = arguments["design"].world.shape, arguments["state"]
    if state.beta is None or state.beta.shape != shape:
        raise InputError("step needs init(design, key): in your own loop, use propose and update")


def checked_contexts(arguments: Arguments) -> None:
    checked_state(arguments)
    contexts, terms = _as_numbers(arguments, "contexts"), arguments["state"].origin.shape[1]
    if contexts.shape[1:] != (terms,) or not len(contexts):
        raise InputError(f"contexts must have shape (units, {terms}), got {contexts.shape}")
    if not is_traced(contexts):
        arguments["design"].validate_for_terms(terms, starts_with_ones(contexts))


def checked_batch(arguments: Arguments) -> None:
    checked_contexts(arguments)
    shape, count = arguments["contexts"].shape[:1], len(arguments["state"].origin)
    for name in ("arms", "rewards"):
        if (given := _as_numbers(arguments, name).shape) != shape:
            raise InputError(f"{name} must have one entry for each context: {shape}, not {given}")
    arms = arguments["arms"]
    if not is_traced(arms) and len(others := np.setdiff1d(arms, np.arange(count))):
        raise InputError(f"arms must be whole numbers from 0 to {count - 1}, got {others[0]:g}")


def _as_numbers(arguments: Arguments, name: str) -> Any:
    value = arguments[name]
    if not is_traced(value):
        is_boolean = getattr(value, "dtype", None) == np.bool_
        check_numbers(name, 1.0 * value if is_boolean else value)
    arguments[name] = (jnp if is_traced(value) else np).asarray(value, float)
    return arguments[name]
