"""A design's tunable numbers, on scales where a step of any size is valid."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxstop.base.checks import InputError, is_traced, listed
from jaxstop.parts.design import Design
from jaxstop.parts.policies import EXP3, UCB, options_of
from jaxstop.parts.rules.base import Rule
from jaxstop.parts.rules.trials import Superiority, TrialRule
from jaxstop.parts.schedules import Decay, value_at
from jaxstop.studies.tune.relaxation import UCB_HAS_NO_GRADIENT

_WEIGHT_STEP = 0.3
"""Many weights move at once, so each takes smaller steps than a single setting does."""


class Setting(NamedTuple):
    """A number or an array on a log or logit scale; without a ``ceiling``, as it is."""

    path: str
    ceiling: float | None
    floor: float = 0.0
    edge: float = 0.01
    """How near to a limit it may start, as a share of the range. There the slope vanishes."""

    def free(self, value: Any) -> np.ndarray:
        value = np.asarray(value, float)
        if self.ceiling is None:
            return value
        if np.isinf(self.ceiling):
            return np.asarray(np.log(value))
        share = (value - self.floor) / (self.ceiling - self.floor)
        return np.asarray(special.logit(np.clip(share, self.edge, 1 - self.edge)))

    def numbers(self, free: Any) -> Any:
        if self.ceiling is None:
            return free
        if np.isinf(self.ceiling):
            return jnp.exp(free)
        return self.floor + (self.ceiling - self.floor) * jax.nn.sigmoid(jnp.clip(free, -12, 12))

    def value(self, free: Any, like: Any) -> Any:
        numbers = self.numbers(free)
        return numbers if is_traced(numbers) else np.asarray(numbers, float).tolist()

    def moved(self, free: np.ndarray, shift: float) -> np.ndarray:
        return free + shift

    def place(self, free: np.ndarray, shift: float) -> float:
        """Where :meth:`moved` lies on the cost curve."""
        return float(np.mean(self.numbers(free + shift)))


class Weights(NamedTuple):
    """Every real number of a pytree, in one vector. They may take either sign."""

    path: str

    def free(self, value: Any) -> np.ndarray:
        leaves = [np.ravel(leaf) for leaf in jax.tree.leaves(value) if is_real(leaf)]
        return np.concatenate(leaves, dtype=float) / _WEIGHT_STEP

    def numbers(self, free: Any) -> Any:
        return free * _WEIGHT_STEP

    def value(self, free: Any, like: Any) -> Any:
        leaves, structure = jax.tree.flatten(like)
        numbers, start = self.numbers(free), 0
        for place, leaf in enumerate(leaves):
            if is_real(leaf):
                leaves[place] = numbers[start : start + np.size(leaf)].reshape(np.shape(leaf))
                start += np.size(leaf)
        return jax.tree.unflatten(structure, leaves)

    def moved(self, free: np.ndarray, shift: float) -> np.ndarray:
        return free * self.place(free, shift)

    def place(self, free: np.ndarray, shift: float) -> float:
        """The cost curve runs over multiples of the weights."""
        return 1 + shift / 2


Parameter = Setting | Weights


def is_real(leaf: Any) -> bool:
    return isinstance(leaf, float) or jnp.issubdtype(getattr(leaf, "dtype", int), jnp.floating)


def choose_parameters(design: Design, paths: str | Sequence[str]) -> tuple[Parameter, ...]:
    paths = [paths] if isinstance(paths, str) else list(dict.fromkeys(paths))
    if not paths:
        raise InputError("name at least one setting to tune, such as stop.k")
    if {"policy.clip", "policy.control_share"} <= set(paths):
        raise InputError("clip and control_share limit each other: tune one of them at a time")
    return tuple(_parameter(design, path) for path in paths)


def _parameter(design: Design, path: str) -> Parameter:
    value, parts = design.get(path), path.split(".")
    _check_has_gradient(design, path, value)
    if not jax.tree_util.all_leaves([value]):
        return Weights(path)
    if parts[-1] == "power" and not np.all(value > 0):
        raise InputError(f"{path} must start above 0")
    if bounded := _bounded(design, path):
        return bounded
    return Setting(path, np.inf if np.all(value > 0) and parts[-1] != "growth" else None)


def _bounded(design: Design, path: str) -> Setting | None:
    """The built-in settings that have an upper limit."""
    head, _, name = path.rpartition(".")
    owner, others = design.get(head), design.world.shape[0] - 1
    if isinstance(owner, Decay) and name != "power":  # It has the limits of what it schedules.
        head, _, name = head.rpartition(".")
        owner = design.get(head)
    if name == "probability" and isinstance(owner, TrialRule):
        return Setting(path, 1.0, 0.5 * isinstance(owner, Superiority), edge=1e-5)
    if name == "shape" and isinstance(owner, Superiority):
        return Setting(path, 2.0)
    if head != "policy":
        return None
    share = options_of(design.policy).control_share
    ceilings = {
        "clip": 1 / (others + 1) if share is None else min((1 - share) / others, 0.5),
        "epsilon": 1.0,
        "control_share": 1 - others * _largest_clip(design),
        **({"gamma": 1.0} if isinstance(owner, EXP3) else {}),
    }
    return Setting(path, ceilings[name]) if name in ceilings else None


def _largest_clip(design: Design) -> float:
    clip = design.policy.clip
    return float(np.max(value_at(clip, 1) if callable(clip) or isinstance(clip, Decay) else clip))


def _check_has_gradient(design: Design, path: str, value: Any) -> None:
    parts = path.split(".")
    if parts[0] not in ("stop", "policy", "model"):
        raise InputError(
            f"{path} cannot be tuned by gradient, only the numbers of the rule, the policy and the "
            "model: sweep over it"
        )
    if isinstance(design.policy, UCB) and parts[:2] == ["policy", "c"]:
        raise InputError(UCB_HAS_NO_GRADIENT)
    if path == "policy.drop_below":
        raise InputError("drop_below closes arms by jumps, so it has no gradient: sweep over it")
    if value is None:
        raise InputError(f"{path} has no value in the design: give it one to start from")
    if len(parts) == 1 or parts[-1] == "rules" or isinstance(value, Rule | Decay):
        inside = [own for own in design.paths() if own.startswith(f"{path}.")]
        raise InputError(f"{path} is a whole part: name its settings, among {listed(inside, 12)}")
    if not any(is_real(leaf) for leaf in jax.tree.leaves(value)):
        raise InputError(
            f"{path} is {value!r}, not a real number, so it has no gradient: sweep over it"
        )


def with_parameters(design: Design, parameters: Sequence[Parameter], free: Sequence[Any]) -> Design:
    pairs = zip(parameters, free, strict=True)
    return design.replace({p.path: p.value(own, design.get(p.path)) for p, own in pairs})
