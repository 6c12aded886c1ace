"""How a grid of designs is split into programs to compile and chunks to save."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxstop.base.component import as_numpy, unchecked
from jaxstop.base.describe import Describer
from jaxstop.base.machine import check_fits
from jaxstop.base.stack import Stack
from jaxstop.engine import chunks
from jaxstop.engine.precision import needs_double
from jaxstop.engine.shared_runs import with_settings_of, without_rule
from jaxstop.parts.design import Design

CHUNK_RUNS = 16_384
"""Simulated runs in a saved chunk. It is part of the stored format."""
_LANEFULS_A_JOB = 16
_BYTES_A_SETTING = 20_000
"""For the summaries of one setting that are on their way to the host."""
_LARGE = 4096
"""A leaf with more numbers than this, such as a trial's table, is not copied for each run."""


class Family(NamedTuple):
    """Grid points that one program serves: each of ``designs`` under each setting of its rule."""

    points: np.ndarray  # (designs, settings): places in the list of designs
    designs: Stack
    estimating: dict[str, Any]
    double: bool


class Stage(NamedTuple):
    """One request to a folder: its first so many points, each with so many runs."""

    points: int
    runs: int


class Chunk(NamedTuple):
    runs: range
    name: str
    """From its points and its runs, so that no other work can take this name."""
    released_name: str | None
    """What version 0.1.0 called it, if it belongs to the first request."""


class Job(NamedTuple):
    """Consecutive chunks of one family, which are computed together."""

    family: Family
    chunks: list[Chunk]


def _identity(tree: Any, small_values: bool = True) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    arrays = [as_numpy(leaf) for leaf in leaves]
    # Grid points share their large leaves, so those are compared by address.
    values = [
        id(leaf) if a.size > _LARGE else small_values and a.tobytes()
        for leaf, a in zip(leaves, arrays, strict=True)
    ]
    return structure, tuple((a.shape, a.dtype.kind) for a in arrays), tuple(values)


def plan_families(designs: Sequence[Design], estimating: dict[str, Any]) -> list[Family]:
    """Settings of a rule share their runs, unless each stop needs intervals of its own."""
    families: dict[Any, list[list[int]]] = {}
    if estimating:
        for place, design in enumerate(designs):
            families.setdefault((_identity(design, False), needs_double(design)), []).append(
                [place]
            )
    sharing: dict[Any, list[int]] = {}
    rules = [(design.stop, design.unit_cost) for design in designs]
    for place, design in enumerate(() if estimating else designs):
        key: Any = _identity(without_rule(design)), _identity(rules[place], False)
        sharing.setdefault(key, []).append(place)
    for places in sharing.values():
        first = designs[places[0]]
        key = _identity(without_rule(first), False), tuple(_identity(rules[p]) for p in places)
        families.setdefault((*key, needs_double(first)), []).append(places)
    planned = []
    for key, points in families.items():
        rows = [designs[row[0]] for row in points]
        if len(points[0]) > 1:
            check_fits("settings of one rule", len(points[0]), _BYTES_A_SETTING, "Split the sweep.")
            settings = with_settings_of([designs[place] for place in points[0]]).stop
            rows = [unchecked(design, stop=settings) for design in rows]
        planned.append(Family(np.array(points), Stack.of(rows), estimating, key[-1]))
    return planned


def plan_jobs(
    points: Mapping[str, Design], stages: Sequence[Stage], estimating: dict[str, Any]
) -> list[Job]:
    """The work of all ``stages``, for the designs in ``points`` under their fingerprints.

    It does not depend on what is finished, so hosts that start at different times agree on it.
    """
    keys, designs, jobs = list(points), list(points.values()), []
    for number, (places, runs) in enumerate(_blocks(stages)):
        for count, family in enumerate(
            plan_families(designs[places.start : places.stop], estimating)
        ):
            family = family._replace(points=family.points + places.start)
            owner = Describer().fingerprint(keys[place] for place in family.points.ravel())
            size = max(CHUNK_RUNS // family.designs.size, 16)
            saved = [
                _chunk(runs[start : start + size], owner, count if number == 0 else None)
                for start in range(0, len(runs), size)
            ]
            together = _chunks_a_job(family, size)
            jobs += [Job(family, saved[n : n + together]) for n in range(0, len(saved), together)]
    return jobs


def _blocks(stages: Sequence[Stage]) -> Iterator[tuple[range, range]]:
    """What each stage adds, as points and runs: more runs of the old points, then new points."""
    for before, stage in itertools.pairwise([Stage(0, 0), *stages]):
        if before.points and stage.runs > before.runs:
            yield range(before.points), range(before.runs, stage.runs)
        if stage.points > before.points:
            yield range(before.points, stage.points), range(stage.runs)


def _chunk(runs: range, owner: str, family_number: int | None) -> Chunk:
    span = f"{runs.start}-{runs.stop}"
    released_name = None if family_number is None else f"{family_number}-{span}"
    return Chunk(runs, f"{owner}-{span}", released_name)


def _chunks_a_job(family: Family, runs_a_chunk: int) -> int:
    """An accelerator takes more runs at once than a saved chunk holds."""
    lanes = chunks.lane_count(family.designs.first) * jax.local_device_count()
    return max(_LANEFULS_A_JOB * lanes // (runs_a_chunk * family.designs.size), 1)
