"""A design's tunable numbers, on scales where a step of any size is valid."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from scipy import special

from jaxstop.base.checks import InputError, is_traced, listed, unknown
from jaxstop.base.component import Numeric, PyTree, fields_of, method_of
from jaxstop.core.design import MAX_BATCH_SIZE, Design
from jaxstop.core.policies import Policy, options_of
from jaxstop.core.rules.base import Rule
from jaxstop.core.schedules import Decay, value_at

_WEIGHT_STEP = 0.3
"""Many weights move at once, so each takes smaller steps than a single setting does."""


class Setting(NamedTuple):
    """A number or an array on a log or logit scale; without a ``ceiling``, as it is."""

    path: str
    ceiling: float | None
    floor: float = 0.0
    edge: float = 0.01
    """How near to a limit it may start, as a share of the range. There the slope vanishes."""
    cap: float = np.inf
    """Where a setting on the log scale stops growing."""

    def free(self, value: npt.ArrayLike) -> np.ndarray:
        value = np.asarray(value, float)
        if self.ceiling is None:
            return value
        if np.isinf(self.ceiling):
            return np.asarray(np.log(value - self.floor))
        share = (value - self.floor) / (self.ceiling - self.floor)
        return np.asarray(special.logit(np.clip(share, self.edge, 1 - self.edge)))

    def numbers(self, free: Numeric) -> Numeric:
        if self.ceiling is None:
            return free
        if np.isinf(self.ceiling):
            return jnp.minimum(self.floor + jnp.exp(free), self.cap)
        return self.floor + (self.ceiling - self.floor) * jax.nn.sigmoid(jnp.clip(free, -12, 12))

    def value(self, free: Numeric, like: PyTree) -> PyTree:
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

    def free(self, value: PyTree) -> np.ndarray:
        leaves = [np.ravel(leaf) for leaf in jax.tree.leaves(value) if is_real(leaf)]
        return np.concatenate(leaves, dtype=float) / _WEIGHT_STEP

    def numbers(self, free: Numeric) -> Numeric:
        return free * _WEIGHT_STEP

    def value(self, free: Numeric, like: PyTree) -> PyTree:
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


def is_real(leaf: object) -> bool:
    return isinstance(leaf, float) or jnp.issubdtype(getattr(leaf, "dtype", int), jnp.floating)


def listed_paths(paths: str | Sequence[str]) -> list[str]:
    paths = [paths] if isinstance(paths, str) else list(dict.fromkeys(paths))
    if not paths or not all(isinstance(path, str) for path in paths):
        raise InputError("name at least one setting to tune, such as stop.k")
    return paths


def check_apart(paths: Sequence[str], others: Sequence[str], complaint: str) -> None:
    """Refuse a path that is, holds or lies within one of the ``others``."""
    for path, other in itertools.product(paths, others):
        if f"{path}.".startswith(f"{other}.") or f"{other}.".startswith(f"{path}."):
            raise InputError(f"{max(path, other, key=len)} {complaint}")


def choose_parameters(design: Design, paths: str | Sequence[str]) -> tuple[Parameter, ...]:
    paths = listed_paths(paths)
    for place, path in enumerate(paths):
        check_apart([path], paths[:place], "is named twice, by itself and within its setting")
    if "policy.control_share" in paths and any(f"{p}.".startswith("policy.clip.") for p in paths):
        raise InputError("clip and control_share limit each other: tune one of them at a time")
    return tuple(_parameter(design, path) for path in paths)


def _parameter(design: Design, path: str) -> Parameter:
    value = design.get(path)
    _check_has_gradient(design, path, value)
    if not jax.tree_util.all_leaves([value]):
        return Weights(path)
    if path.startswith("batch_size"):
        arms, terms = design.world.shape
        if not np.all(value > (least := arms * (terms + 1))):
            raise InputError(f"{path} must start above {least}, so that each arm gets a fit")
        return Setting(path, np.inf, least, cap=MAX_BATCH_SIZE)
    low, high = limits_of(design, path) or ((0, np.inf) if np.all(value > 0) else (-np.inf, np.inf))
    if np.isfinite(low) and np.isfinite(high):
        # A probability may start very near 1. Others would start where the slope has vanished.
        return Setting(
            path, high, low, edge=1e-5 if path.startswith("stop") and high == 1 else 0.01
        )
    if np.isinf(low) and np.isfinite(high):
        raise InputError(f"{path} has an upper limit only: give it a lower one too")
    if np.isfinite(low) and not np.all(value > low):
        raise InputError(f"{path} must start above {low:g}")
    return Setting(path, None) if np.isinf(low) else Setting(path, np.inf, low)


def limits_of(design: Design, path: str) -> tuple[float, float] | None:
    """The limits that a setting's part gives it. They hold for each element or step of it too."""
    names = path.split(".")
    for end in range(len(names) - 1, 0, -1):
        part, name = design.get(".".join(names[:end])), names[end]
        if isinstance(part, Decay) and name == "power":
            return 0, np.inf
        if isinstance(part, Policy | Rule):
            stated: dict[str, tuple[float, float]] = (method_of(part, "limits") or dict)()
            for field in stated.keys() - {field.name for field in fields_of(part)}:
                known = (field.name for field in fields_of(part))
                raise unknown(f"field in {type(part).__name__}.limits:", field, known)
            limits = _limits_of_options(design) if part is design.policy else {}
            return {**limits, **stated}.get(name)
    return None


def _limits_of_options(design: Design) -> dict[str, tuple[float, float]]:
    share, others = options_of(design.policy).control_share, design.world.shape[0] - 1
    if share is None:
        return {"clip": (0, 1 / (others + 1))}
    most_share = 1 - others * _largest_clip(design)
    return {"clip": (0, min((1 - share) / others, 0.5)), "control_share": (0, most_share)}


def _largest_clip(design: Design) -> float:
    clip = design.policy.clip
    return float(np.max(value_at(clip, 1) if callable(clip) or isinstance(clip, Decay) else clip))


def _check_has_gradient(design: Design, path: str, value: object) -> None:
    parts = path.split(".")
    if parts[0] not in ("stop", "policy", "model", "batch_size"):
        raise InputError(
            f"{path} cannot be tuned by gradient, only the batch size and the numbers of the rule, "
            "the policy and the model: sweep over it"
        )
    if path == "policy.drop_below" and options_of(design.policy).drop_below is not None:
        raise InputError("drop_below closes arms by jumps, so it has no gradient: sweep over it")
    if value is None:
        raise InputError(f"{path} has no value in the design: give it one to start from")
    if parts[-1] == "rules" or isinstance(value, Rule | Decay) or path in ("policy", "model"):
        inside = [inner for inner in design.paths() if inner.startswith(f"{path}.")]
        raise InputError(f"{path} is a whole part: name its settings, among {listed(inside, 12)}")
    if not any(is_real(leaf) for leaf in jax.tree.leaves(value)):
        raise InputError(
            f"{path} is {value!r}, not a real number, so it has no gradient: sweep over it"
        )


def with_parameters(
    design: Design, parameters: Sequence[Parameter], free: Sequence[Numeric]
) -> Design:
    pairs = zip(parameters, free, strict=True)
    return design.replace({p.path: p.value(numbers, design.get(p.path)) for p, numbers in pairs})
