"""Keeping compiled programs true to users' own code, which may read settings that change.

JAX knows a function by its identity, so one that reads a global would keep its first meaning. A
program with such code is therefore traced again at each call, and compiled again if it differs.
"""

import collections
import contextlib
import gc
import hashlib
import re
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

from jaxstop.base.component import as_arrays, as_numpy, has_own_code

checked_already = jax.make_user_context(False)
"""True inside jaxstop's own loops, where the pure functions need neither checks nor this care."""

_MOST_PROGRAMS = 64
_digests: dict[Hashable, str] = {}
_executables: collections.OrderedDict[Hashable, jax.stages.Compiled] = collections.OrderedDict()
_lock = threading.RLock()


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """What the step is traced under, whatever the caller has set.

    Without the precision, a GPU would round the factors in users' own parts to 10 bits.
    """
    with (
        checked_already(True),
        jax.default_matmul_precision("highest"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def form_of(arguments: object) -> Hashable:
    leaves, structure = jax.tree.flatten(arguments)
    return structure, tuple(map(jax.typeof, leaves)), jax.config.jax_enable_x64  # type: ignore[attr-defined]


def executable(kernel: Callable[..., Any], *fixed: Any, options: Any = None) -> Callable[..., Any]:
    """Like ``jit`` of ``kernel(*fixed, …)``, but it keeps only the machine code.

    A traced program holds JAX's copy of each NumPy array that it read. While that copy lives, JAX
    uses it in place of the array, whatever has been written there since and in either precision.
    """

    def call(*arguments: Any) -> Any:
        name = kernel, fixed, form_of(arguments)
        with _lock:
            if name not in _executables:
                fresh = jax.jit(lambda *inputs: kernel(*fixed, *inputs), compiler_options=options)
                _executables[name] = fresh.lower(*arguments).compile()
                del fresh
                gc.collect()
                if len(_executables) > _MOST_PROGRAMS:
                    _executables.popitem(last=False)
            program = _executables[name]
        return program(*arguments)

    return call


def forget() -> None:
    with _lock:
        _executables.clear()


def watch(kernel: Callable[..., Any], *fixed: Any, arguments: tuple[Any, ...]) -> str | None:
    """A digest of what the call computes now, or None if it has only built-in parts.

    If that has changed since the last such call, no earlier program with own code is used again.
    """
    if not has_own_code(arguments):
        return None
    digest = hashlib.sha256()
    with _lock, own_settings():
        arguments = as_arrays(arguments)
        _add_program(digest, jax.make_jaxpr(lambda *own: kernel(*fixed, *own))(*arguments), {})
        name, text = (kernel, fixed, form_of(arguments)), digest.hexdigest()[:20]
        if _digests.get(name, text) != text:
            forget()
        _digests[name] = text
    return text


def _add_program(digest: Any, program: Any, numbers: dict[Any, int]) -> None:
    """Every operation with its inputs and settings, and every constant, in inner programs too."""
    for constant in getattr(program, "consts", ()):
        digest.update(as_numpy(constant).tobytes())
    body = getattr(program, "jaxpr", program)

    def add_values(values: Any) -> None:
        for value in values:
            if hasattr(value, "val"):
                digest.update(as_numpy(value.val).tobytes())
            else:
                digest.update(np.int64(numbers.setdefault(value, len(numbers))).tobytes())

    add_values([*body.constvars, *body.invars])
    for equation in body.eqns:
        digest.update(equation.primitive.name.encode())
        add_values([*equation.invars, *equation.outvars])
        for setting in jax.tree.leaves(equation.params):
            if hasattr(setting, "eqns"):
                _add_program(digest, setting, {})
            elif not callable(setting):
                digest.update(re.sub(r"0x[0-9a-f]+| at \S+:\d+", "", repr(setting)).encode())
    add_values(body.outvars)
