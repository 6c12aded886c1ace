"""Telling when a user's own code computes something else than it did.

JAX knows a function by its identity. One that reads a global setting would keep its first meaning.
"""

import gc
import hashlib
import re
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxstop.base.component import Component, fields_of, first_state
from jaxstop.data.statistics import Fit
from jaxstop.engine import chunks
from jaxstop.engine.precision import precision
from jaxstop.numerics.random import Draws
from jaxstop.parts.design import Design
from jaxstop.parts.policies import Outcomes, Policy
from jaxstop.parts.problems.world import World
from jaxstop.parts.rules.base import Detail, Progress, Rule
from jaxstop.parts.schedules import value_at


class _Seen(NamedTuple):
    """What one part computed when it was last looked at."""

    digest: str
    spellings: set[str]  # The digests of traces that are known to mean the same.
    arrays: list[np.ndarray]  # The user's own, which may be changed in place.
    contents: str


_seen: dict[Any, _Seen] = {}
_lock = threading.Lock()


def has_own_code(part: Any) -> bool:
    if isinstance(part, tuple | list):
        return any(map(has_own_code, part))
    if not isinstance(part, Component):
        return callable(part)
    is_own = not type(part).__module__.startswith("jaxstop.")
    return is_own or any(has_own_code(getattr(part, field.name)) for field in fields_of(part))


def _constants(program: Any) -> list[Any]:
    """The arrays that a traced program holds, in its inner programs too."""
    found = list(getattr(program, "consts", ()))
    for equation in getattr(program, "jaxpr", program).eqns:
        found += [value.val for value in equation.invars if hasattr(value, "val")]
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                found += _constants(inner)
    return found


def _hashed(arrays: list[np.ndarray], text: str = "") -> str:
    digest = hashlib.sha256(text.encode())
    for array in arrays:
        digest.update(array.tobytes())
    return digest.hexdigest()


def _traced(part: Any, use: Callable[[Any], Any]) -> tuple[str, list[np.ndarray]]:
    # In double precision no constant is rounded, and JAX holds a user's array itself.
    with precision():
        program = jax.make_jaxpr(lambda own: jax.tree.leaves(use(own)))(part)
    arrays = []
    for value in _constants(program):
        is_key = jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)
        arrays.append(np.asarray(jax.random.key_data(value) if is_key else value))
    return _hashed(arrays, re.sub(r"0x[0-9a-f]+| at \S+:\d+", "", str(program))), arrays


def _drop_copies() -> None:
    """JAX reuses its single-precision copy of an array for as long as any program holds that."""
    chunks.forget_programs()
    jax.clear_caches()
    gc.collect()


def notice(part: Any, use: Callable[[Any], Any], *shape: int) -> str:
    """A digest of what ``use(part)`` computes. If it has changed, compiled programs are dropped."""
    leaves, structure = jax.tree.flatten(part)
    name = (structure, tuple(map(np.shape, leaves)), shape)
    with _lock:
        if any(_hashed(own.arrays) != own.contents for own in _seen.values()):
            _seen.clear()
            _drop_copies()
        before, (spelling, arrays) = _seen.get(name), _traced(part, use)
        if before and spelling in before.spellings:
            return before.digest
        digest = spelling
        if any(array.ndim and array.dtype in (np.float32, np.int32) for array in arrays):
            del arrays
            _drop_copies()
            digest, arrays = _traced(part, use)
        if before and before.digest != digest:
            chunks.forget_programs()
        known = before.spellings if before and before.digest == digest else set()
        arrays = [array for array in arrays if array.ndim]
        _seen[name] = _Seen(digest, known | {spelling, digest}, arrays, _hashed(arrays))
        return digest


def _any_fit(arms: int, terms: int) -> Fit:
    square, ones = jnp.ones((arms, terms, terms)), jnp.ones(arms)
    return Fit(square[:, 0], square, square, ones, ones, ones > 0, ones > 0)


def _use_policy(policy: Policy, arms: int, terms: int, width: int) -> Any:
    contexts, batch = jnp.ones((width, terms)), jnp.int32(1)
    state = first_state(policy, arms, terms)
    carried = () if state is None else (state,)
    chances = policy.probabilities(contexts, _any_fit(arms, terms), batch, *carried)
    by_arm = jnp.ones((width, arms))
    outcomes = Outcomes(contexts, by_arm, by_arm, by_arm, batch)
    later = None if state is None else policy.next_state(state, outcomes)
    return chances, value_at(policy.clip, batch), later


def _use_rule(rule: Rule, arms: int, terms: int, width: int) -> Any:
    fit, one, rows = _any_fit(arms, terms), jnp.ones(()), jnp.ones((width, terms))
    progress = Progress(jnp.int32(1), fit, fit, one, one, one, one, rows, rows[:, 0], 1.0)
    return rule.judge(rule._start(arms, terms), progress, Detail.SMOOTH), rule.window()


def _use_world(world: World, arms: int, terms: int, width: int) -> Any:
    draws = Draws(jnp.zeros(2, jnp.uint32), jnp.int32(1))
    beta, units = world.draw_beta(draws), world.draw_units(draws, width)
    return world.respond(draws, units, jnp.ones((arms, width)), beta)


def own_code_digest(design: Design, shape: tuple[int, int] | None = None) -> str | None:
    """A digest of what the design's own code computes now; None if it has only built-in parts.

    Calling it keeps stale programs from being used. For a log, give its ``shape``.
    """
    uses: list[tuple[Any, Any]] = [(design.policy, _use_policy), (design.stop, _use_rule)]
    if shape is None:
        uses.append((design.world, _use_world))
    sizes = (*(shape or design.world.shape), min(int(design.sizes.max()), 2**20))
    digests = [
        notice(part, lambda own, use=use: use(own, *sizes), *sizes)  # type: ignore[misc]
        for part, use in uses
        if has_own_code(part)
    ]
    return hashlib.sha256("".join(digests).encode()).hexdigest()[:20] if digests else None
