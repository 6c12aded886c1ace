"""Folders from version 0.1.0, which had one fingerprint for a whole sweep and none for a point.

Their points are recognised from the design and the grid that ``sweep.json`` spells out.
"""

import json
from collections.abc import Collection
from typing import Any

from jaxstop.base.component import Component, fields_of
from jaxstop.engine.identity import has_own_code
from jaxstop.parts.design import Design
from jaxstop.parts.problems.noise import GaussianNoise, StudentT
from jaxstop.studies.sweep.describe import Describer
from jaxstop.studies.sweep.grid import Grid, combinations

MEASURES = (
    "stop_batch",
    "samples",
    "regret",
    "experiment_regret",
    "cost",
    "hit_horizon",
    "singular",
)
"""The columns of a chunk that does not name its own."""


def stored_points(manifest: dict[str, Any], grid: Grid) -> list[Design] | None:
    """The designs that ``manifest`` describes, or None unless ``grid`` has all of its values."""
    if manifest["seed"] != grid.seed or not is_same_design(manifest, grid):
        return None
    axes = {}
    for key, labels in manifest["vary"].items():
        found = [[v for v in grid.axes.get(key, ()) if _has_label(v, label)] for label in labels]
        if not all(found):
            return None
        axes[key] = [values[0] for values in found]
    return [grid.build(point) for point in combinations(axes)]


def is_same_design(manifest: dict[str, Any], grid: Grid) -> bool:
    varied = {grid.design.current_path(key) for key in manifest["vary"]}
    return _matches(grid.design, manifest["design"], ignored=varied)


def can_be_used(manifest: dict[str, Any], designs: list[Design]) -> bool:
    """Whether the chunks can be matched to their points, and still hold for them."""
    # Designs with different tables of contexts no longer share a chunk.
    is_regrouped = any(key == "problem" or "contexts" in key for key in manifest["vary"])
    return not is_regrouped and all(map(_still_holds, designs))


def _still_holds(design: Design) -> bool:
    """With 0/1 rewards, which a trial may have too, 0.1.0 waited until every arm had varied.

    Nor did it record what users' own code computed.
    """
    continuous = isinstance(getattr(design.world, "noise", None), GaussianNoise | StudentT)
    return continuous and not has_own_code(design)


def _has_label(value: Any, label: Any) -> bool:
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
