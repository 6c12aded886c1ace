"""How a grid of designs is split into programs to compile and chunks to save."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxstop.base.figures import Moments
from jaxstop.base.machine import check_fits, cores
from jaxstop.engine import chunks
from jaxstop.engine.precision import needs_double
from jaxstop.engine.shared_runs import (
    Settings,
    SharedRuns,
    Stack,
    settings_of,
    shared_runs,
    without_rule,
)
from jaxstop.parts.design import Design

MEASURES = (
    "stop_batch",
    "samples",
    "regret",
    "experiment_regret",
    "cost",
    "hit_horizon",
    "singular",
)
CHUNK_RUNS = 16_384
"""Simulated runs in a saved chunk. It is part of the stored format."""
_LARGE = 4096
"""A leaf with more numbers than this, such as a trial's table, is not copied for each run."""


class Family(NamedTuple):
    """Grid points that one program serves: each of ``designs`` under each of ``settings``."""

    points: np.ndarray  # (designs, settings): places in the grid
    designs: Stack
    settings: Settings
    unit_costs: np.ndarray
    double: bool


class Chunk(NamedTuple):
    family: int
    runs: range

    @property
    def name(self) -> str:
        return f"{self.family}-{self.runs.start}-{self.runs.stop}"


def _identity(tree: Any, small_values: bool = True) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    arrays = [np.asarray(leaf) for leaf in leaves]
    # Grid points share their large leaves, so those are compared by address.
    values = [
        id(leaf) if a.size > _LARGE else small_values and a.tobytes()
        for leaf, a in zip(leaves, arrays, strict=True)
    ]
    return structure, tuple((a.shape, a.dtype.kind) for a in arrays), tuple(values)


def plan_families(designs: Sequence[Design]) -> list[Family]:
    sharing: dict[Any, list[int]] = {}
    rules = [(design.stop, design.unit_cost) for design in designs]
    for place, design in enumerate(designs):
        sharing.setdefault(
            (_identity(without_rule(design)), _identity(rules[place], False)), []
        ).append(place)
    families: dict[Any, list[list[int]]] = {}
    for places in sharing.values():
        first = designs[places[0]]
        key = _identity(without_rule(first), False), tuple(_identity(rules[p]) for p in places)
        families.setdefault((*key, needs_double(first)), []).append(places)
    planned = []
    for key, points in families.items():
        stack = Stack.of([without_rule(designs[row[0]]) for row in points])
        settings = [designs[place] for place in points[0]]
        bytes_each = 200 * chunks.chunk_size(settings[0]) * cores()
        check_fits("settings of one rule", len(settings), bytes_each, "Split the sweep.")
        unit_costs = np.array([design.unit_cost for design in settings], float)
        planned.append(Family(np.array(points), stack, settings_of(settings), unit_costs, key[-1]))
    return planned


def plan_chunks(families: Sequence[Family], runs: int) -> Iterator[Chunk]:
    for number, family in enumerate(families):
        size = max(CHUNK_RUNS // family.designs.size, 16)
        for start in range(0, runs, size):
            yield Chunk(number, range(start, min(start + size, runs)))


def _measure(family: Family, part: SharedRuns) -> np.ndarray:
    """Every measure, as (runs, measures, settings)."""
    index, record = part.stop_batch - 1, part.record
    places = index + np.arange(len(index))[:, None] * record.regret.shape[1]
    regret, lost, fitted = (
        own.take(places) for own in (record.regret, record.experiment_regret, record.fitted)
    )
    samples = family.designs.first.sizes.cumsum().take(index)
    cost = regret + np.nan_to_num(family.unit_costs) * samples
    measures = [part.stop_batch, samples, regret, lost, cost, ~part.fired, ~fitted]
    return np.stack(measures, 1, dtype=float)


def compute(family: Family, runs: range, seed: int) -> Moments:
    """Moments over the finite runs, as (designs × settings, measures)."""
    totals, done = [Moments.empty()] * family.designs.size, 0
    for part in shared_runs(family.designs, family.settings, runs, seed=seed, double=family.double):
        values = _measure(family, part)
        owners = (done + np.arange(len(values))) // len(runs)
        for owner in range(owners[0], owners[-1] + 1):
            own = slice(*np.searchsorted(owners, [owner, owner + 1]))
            totals[owner] = totals[owner].merged(Moments.of(values[own], part.finite[own, None]))
        done += len(values)
    return Moments(*(np.hstack(parts).T for parts in zip(*totals, strict=True)))
