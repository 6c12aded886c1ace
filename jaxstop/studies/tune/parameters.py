"""A design's tunable numbers, on scales where a step of any size is valid."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxstop.base.checks import InputError
from jaxstop.parts.design import Design
from jaxstop.parts.policies import UCB
from jaxstop.studies.tune.relaxation import UCB_HAS_NO_GRADIENT


class Parameter(NamedTuple):
    """A setting between 0 and ``ceiling``, on a log or logit scale; without one, as it is."""

    path: str
    ceiling: float | None

    def free(self, value: Any) -> np.ndarray:
        value = np.asarray(value, float)
        if self.ceiling is None:
            return value
        value = np.clip(
            value, 0 if np.isinf(self.ceiling) else 0.01 * self.ceiling, 0.99 * self.ceiling
        )
        return np.asarray(np.log(value) - np.log1p(-value / self.ceiling))

    def value(self, free: Any) -> Any:
        if self.ceiling is None:
            return free
        return (
            jnp.exp(free)
            if np.isinf(self.ceiling)
            else self.ceiling * jax.nn.sigmoid(jnp.clip(free, -12, 12))
        )


def choose_parameters(design: Design, paths: str | Sequence[str]) -> tuple[Parameter, ...]:
    paths = [paths] if isinstance(paths, str) else list(dict.fromkeys(paths))
    if not paths:
        raise InputError("name at least one setting to tune, such as stop.k")
    return tuple(_parameter(design, path) for path in paths)


def _parameter(design: Design, path: str) -> Parameter:
    value, parts = design.get(path), path.split(".")
    if parts[0] not in ("stop", "policy"):
        raise InputError(
            f"{path} cannot be tuned by gradient, only the rule's and the policy's numbers: sweep "
            "over it"
        )
    if isinstance(design.policy, UCB) and parts[:2] == ["policy", "c"]:
        raise InputError(UCB_HAS_NO_GRADIENT)
    if value is None:
        raise InputError(f"{path} has no value in the design: give it one to start from")
    if np.asarray(value).dtype.kind != "f":
        raise InputError(
            f"{path} is {value!r}, not a real number, so it has no gradient: sweep over it"
        )
    ceiling = {"clip": 1 / design.world.shape[0], "epsilon": 1.0}.get(
        parts[1] if parts[0] == "policy" else ""
    )
    if parts[-1] == "power" and not np.all(value > 0):
        raise InputError(f"{path} must start above 0")
    if ceiling and parts[-1] != "power":
        return Parameter(path, ceiling)
    return Parameter(path, np.inf if np.all(value > 0) and parts[-1] != "growth" else None)


def with_parameters(design: Design, parameters: Sequence[Parameter], free: Sequence[Any]) -> Design:
    values = {p.path: p.value(own) for p, own in zip(parameters, free, strict=True)}
    known = {
        path: v if isinstance(v, jax.core.Tracer) else np.asarray(v, float).tolist()
        for path, v in values.items()
    }
    return design.replace(known)
