"""Choosing a kernel by the kind of device. The step is the same on all of them.

A CPU compiles each small loop apart, and wants results kept in memory between loops. A GPU pays
for every launch, and wants long stretches of arithmetic that it can join into one kernel.
Those are plain real arithmetic, and serve every other accelerator too.
"""

from collections.abc import Callable
from typing import Any

import jax

target = jax.make_user_context(None)
"""``with target("cpu")`` or ``"gpu"`` traces only that device's kernels, wherever they then run.

Without it, as under a user's own ``jit``, both are traced and JAX picks when it compiles.
"""


def by_platform(*arguments: Any, cpu: Callable[..., Any], gpu: Callable[..., Any]) -> Any:
    if target.value is None:
        return jax.lax.platform_dependent(*arguments, cpu=cpu, default=gpu)
    return (cpu if target.value == "cpu" else gpu)(*arguments)
