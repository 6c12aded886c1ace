"""What only serves earlier releases: paths into joined rules, and their sweep folders.

Version 0.1.0 nested ``a | b | c``. Each release has fingerprinted a sweep's points in its own way,
so those of an old folder are recognised from the design and grid that ``sweep.json`` spells out.
"""

import itertools
import json
import re
from collections.abc import Collection, Sequence
from typing import Any

from jaxstop.base.component import Component, fields_of, unchecked
from jaxstop.base.describe import Describer
from jaxstop.base.paths import current_path, setting_paths


def flat_rule_path(joined: Any, path: str) -> str:
    """``path`` into ``a | b | c``, which may be spelled as if that were nested either way."""
    known = _paths_of(joined)
    if path in known or len(joined.rules) < 3:
        return path
    if path.startswith("rules.0.rules."):
        nested = unchecked(joined, rules=joined.rules[:-1])
        flat = flat_rule_path(nested, path.removeprefix("rules.0."))
    elif later := re.match(r"rules\.1\.rules\.(\d+)(.*)", path):
        flat = f"rules.{int(later[1]) + 1}{later[2]}"
    else:
        flat = re.sub(r"^rules\.1\.", f"rules.{len(joined.rules) - 1}.", path)
    return flat if flat in known else path


def side_once_meant(joined: Any, operands: Sequence[Any], path: str) -> int | None:
    """The side of the last ``|`` or ``&`` that ``path`` meant, if it now means another rule."""
    for side, operand in enumerate(operands if path in _paths_of(joined) else ()):
        earlier = {f"rules.{side}.{below}" for below in _paths_of(operand)}
        if operand is not joined.rules[side] and path in earlier:
            return side
    return None


def _paths_of(rule: Component) -> set[str]:
    """The paths of a rule's settings, and of the parts that hold them."""
    steps = [path.split(".") for path in setting_paths(rule)]
    return {".".join(names[:end]) for names in steps for end in range(1, len(names) + 1)}


def stored_points(manifest: dict[str, Any], grid: Any) -> list[Any] | None:
    """The designs that ``manifest`` describes, or None unless ``grid`` has all of its values."""
    if manifest["seed"] != grid.seed or not is_same_design(manifest, grid):
        return None
    axes = {}
    for key, labels in manifest["vary"].items():
        found = [[v for v in grid.axes.get(key, ()) if _has_label(v, label)] for label in labels]
        if not all(found):
            return None
        axes[key] = [values[0] for values in found]
    points = itertools.product(*axes.values())
    return [grid.build(dict(zip(axes, point, strict=True))) for point in points]


def is_same_design(manifest: dict[str, Any], grid: Any) -> bool:
    varied = {current_path(grid.design, key) for key in manifest["vary"]}
    return _matches(grid.design, manifest["design"], ignored=varied)


def _has_label(value: object, label: object) -> bool:
    if isinstance(value, str) or not isinstance(label, str):
        return bool(Describer()(value) == label)
    try:
        return _matches(value, json.loads(label))
    except ValueError:
        return Describer()(value) == label  # Code goes by its name and a digest.


def _matches(value: Any, stored: Any, ignored: Collection[str] = (), path: str = "") -> bool:
    """Whether ``stored`` describes ``value``. Fields that it lacks must be at their default."""
    describe = Describer()
    if path.rstrip(".") in ignored:
        return True
    if not isinstance(value, Component):
        return bool(describe(value) == stored)
    if not isinstance(stored, dict) or stored.get("kind") != describe(type(value)):
        return False
    for field in fields_of(value):
        name, own = field.name, getattr(value, field.name)
        if name not in stored:
            same = name == "source" or describe.is_default(value, field)
        elif name == "rules":
            same = _rules_match(own, stored, ignored, f"{path}rules.")
        else:
            same = _matches(own, stored[name], ignored, f"{path}{name}.")
        if not same:
            return False
    return True


def _rules_match(rules: Any, joined: dict[str, Any], ignored: Collection[str], path: str) -> bool:
    """``a | b | c`` was stored as ``(a | b) | c``."""
    stored = joined["rules"] if len(joined["rules"]) == len(rules) else _flat(joined)
    return len(stored) == len(rules) and all(
        _matches(rule, stored[place], ignored, f"{path}{place}.")
        for place, rule in enumerate(rules)
    )


def _flat(joined: dict[str, Any]) -> list[Any]:
    found = []
    for rule in joined["rules"]:
        only_groups = (
            rule["kind"] == joined["kind"] and rule["min_batches"] == rule["patience"] == 1
        )
        found += _flat(rule) if only_groups else [rule]
    return found
