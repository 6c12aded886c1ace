"""A design's tunable numbers as one free vector, in which a step of any size is valid."""

import itertools
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxstop.base.checks import InputError, check_choice, is_traced, listed
from jaxstop.base.component import Numeric, PyTree, fields_of, method_of
from jaxstop.core.design import MAX_BATCH_SIZE, Design
from jaxstop.core.policies import Policy, options_of
from jaxstop.core.rules.base import Rule
from jaxstop.core.schedules import Decay, value_at

_STEPS = {"plain": 1, "weights": 0.3}
"""Many weights move at once, so each takes smaller steps than a single setting does."""


class Parameter(NamedTuple):
    """The real numbers of one setting, and their ``places`` in the free vector."""

    path: str
    places: range
    scale: Literal["plain", "weights", "log", "logit"]
    low: float = -np.inf
    high: float = np.inf

    @property
    def is_of_rule(self) -> bool:
        return self.path.startswith("stop")

    def free(self, value: PyTree) -> np.ndarray:
        numbers = real_numbers(value)
        if self.scale == "log":
            return np.log(numbers - self.low)
        if self.scale == "logit":
            # A probability may start very near 1. Others would start where the slope has vanished.
            edge = 1e-5 if self.is_of_rule and self.high == 1 else 0.01
            share = (numbers - self.low) / (self.high - self.low)
            return special.logit(np.clip(share, edge, 1 - edge))
        return numbers / _STEPS[self.scale]

    def numbers(self, free: Numeric) -> Numeric:
        """The inverse of :meth:`free`. Outside a gradient, a batch has a whole size."""
        xp: Any = jnp if is_traced(free) else np
        if self.scale == "log":
            grown = xp.minimum(self.low + xp.exp(free), self.high)
            return np.rint(grown) if xp is np and self.path.startswith("batch_size") else grown
        if self.scale == "logit":
            return self.low + (self.high - self.low) / (1 + xp.exp(-xp.clip(free, -12, 12)))
        return free * _STEPS[self.scale]

    def moved(self, free: np.ndarray, shift: float) -> np.ndarray:
        """The whole vector, with this setting moved along its cost curve. Weights are scaled."""
        direction = free / 2 if self.scale == "weights" else 1
        return free + shift * direction * np.isin(range(len(free)), self.places)

    def place(self, free: np.ndarray, shift: float) -> float:
        """Where :meth:`moved` lies on that curve."""
        mean = self.numbers(free[self.places] + shift).mean()
        return 1 + shift / 2 if self.scale == "weights" else float(mean)


def is_real(leaf: object) -> bool:
    return isinstance(leaf, float) or jnp.issubdtype(getattr(leaf, "dtype", int), jnp.floating)


def is_tree(value: object) -> bool:
    return not jax.tree_util.all_leaves([value])


def real_numbers(value: PyTree) -> np.ndarray:
    return np.concatenate([[], *map(np.ravel, filter(is_real, jax.tree.leaves(value)))])


def with_parameters(design: Design, parameters: Sequence[Parameter], free: Numeric) -> Design:
    changes = {}
    for own in parameters:
        leaves, structure = jax.tree.flatten(design.get(own.path))
        for place, leaf in enumerate(leaves):
            if is_real(leaf):
                numbers, free = own.numbers(free[: np.size(leaf)]), free[np.size(leaf) :]
                leaves[place] = numbers.reshape(np.shape(leaf))[()]
        changes[own.path] = jax.tree.unflatten(structure, leaves)
    return design.replace(changes)


def listed_paths(paths: str | Sequence[str]) -> list[str]:
    paths = [paths] if isinstance(paths, str) else list(dict.fromkeys(paths))
    if not paths or not all(isinstance(path, str) for path in paths):
        raise InputError("name at least one setting to tune, such as stop.k")
    for outer, inner in itertools.permutations(paths, 2):
        if inner.startswith(f"{outer}."):
            raise InputError(f"{inner} is named twice, by itself and within its setting")
    if "policy.control_share" in paths and any(f"{p}.".startswith("policy.clip.") for p in paths):
        raise InputError("clip and control_share limit each other: tune one of them at a time")
    return paths


def choose_parameters(design: Design, paths: str | Sequence[str]) -> tuple[Parameter, ...]:
    chosen, end = [], 0
    for path in listed_paths(paths):
        _check_has_gradient(design, path, value := design.get(path))
        start, end = end, end + len(real_numbers(value))
        chosen.append(Parameter(path, range(start, end), *_scale(design, path, value)))
    return tuple(chosen)


def _scale(design: Design, path: str, value: Any) -> tuple[Any, float, float]:
    """The scale on which a setting moves, and its limits."""
    if is_tree(value):
        return "weights", -np.inf, np.inf
    low, high = limits_of(design, path) or (0 if np.all(value > 0) else -np.inf, np.inf)
    if np.isfinite(high - low):
        return "logit", low, high
    if np.isfinite(high):
        raise InputError(f"{path} has an upper limit only: give it a lower one too")
    if path.startswith("batch_size"):  # Each arm needs a fit.
        low, high = design.world.shape[0] * (design.world.shape[1] + 1), MAX_BATCH_SIZE
    if not np.all(value > low):
        raise InputError(f"{path} must start above {low:g}")
    return "plain" if np.isinf(low) else "log", low, high


def limits_of(design: Design, path: str) -> tuple[float, float] | None:
    """The limits that a setting's part gives it. They hold for each element or step of it too."""
    names = path.split(".")
    for end in range(len(names) - 1, 0, -1):
        part, name = design.get(".".join(names[:end])), names[end]
        if isinstance(part, Decay) and name == "power":
            return 0, np.inf
        if isinstance(part, Policy | Rule):
            stated: dict[str, tuple[float, float]] = (method_of(part, "limits") or dict)()
            fields = [field.name for field in fields_of(part)]
            for field in stated:
                check_choice(f"field in {type(part).__name__}.limits:", field, fields)
            limits = _limits_of_options(design) if part is design.policy else {}
            return {**limits, **stated}.get(name)
    return None


def _limits_of_options(design: Design) -> dict[str, tuple[float, float]]:
    """The clip and the control's share must leave room for each other."""
    share, others = options_of(design.policy).control_share, design.world.shape[0] - 1
    if share is None:
        return {"clip": (0, 1 / (others + 1))}
    clip = design.policy.clip
    largest = np.max(value_at(clip, 1) if callable(clip) or isinstance(clip, Decay) else clip)
    most_share = 1 - others * float(largest)
    return {"clip": (0, min((1 - share) / others, 0.5)), "control_share": (0, most_share)}


def _check_has_gradient(design: Design, path: str, value: object) -> None:
    parts = path.split(".")
    if parts[-1] == "rules" or isinstance(value, Rule | Decay) or path in ("policy", "model"):
        inside = [inner for inner in design.paths() if inner.startswith(f"{path}.")]
        raise InputError(f"{path} is a whole part: name its settings, among {listed(inside, 12)}")
    if parts[0] not in ("stop", "policy", "model", "batch_size") or path == "policy.drop_below":
        raise InputError(f"{path} cannot be tuned by gradient: sweep over it")
    if not len(real_numbers(value)):
        raise InputError(f"{path} is {value!r}, not a real number to start from: set or sweep it")
