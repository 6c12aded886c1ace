"""How a grid of designs is split into programs to compile and chunks to save."""

import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Integer

from jaxstop.base.component import PyTree, as_numpy, unchecked
from jaxstop.base.describe import Describer
from jaxstop.base.machine import check_fits
from jaxstop.base.stack import Stack
from jaxstop.engine import chunks
from jaxstop.engine.estimating import for_estimators
from jaxstop.engine.precision import is_too_sure, needs_double
from jaxstop.engine.shared_runs import with_settings_of, without_rule
from jaxstop.parts.design import Design

CHUNK_RUNS = 16_384
"""Simulated runs in a saved chunk. It is part of the stored format."""
_LANEFULS_A_JOB = 16
_FLOATS_A_JOB, _MOST_LIGHT_CHUNKS = 2**34, 8
"""About two seconds of a CPU's work, which is what an interruption can cost."""
_BYTES_A_SETTING = 20_000
"""For the summaries of one setting that are on their way to the host."""
_LARGE = 4096
"""A leaf with more numbers than this, such as a trial's table, is not copied for each run."""


class Family(NamedTuple):
    """Grid points that one program serves: each of ``designs`` under each setting of its rule."""

    points: Integer[np.ndarray, "designs settings"]  # places in the list of designs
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


class Job(NamedTuple):
    """Consecutive chunks of one family, which are computed together."""

    family: Family
    chunks: list[Chunk]


class _Flat(NamedTuple):
    """A pytree as keys to group by."""

    form: Hashable  # all that a compiled program depends on
    numbers: Hashable

    @classmethod
    def of(cls, tree: PyTree) -> "_Flat":
        leaves, structure = jax.tree.flatten(tree)
        forms, numbers = [], []
        for leaf in leaves:
            array = as_numpy(leaf)
            is_large = array.size > _LARGE  # Grid points share those, so their address will do.
            forms.append((array.shape, array.dtype.kind, is_large and id(leaf)))
            numbers.append(is_large or array.tobytes())
        return cls((structure, *forms), tuple(numbers))


def plan_families(designs: Sequence[Design], estimating: dict[str, Any]) -> list[Family]:
    """Settings of a rule share their runs, unless each stop needs intervals of its own."""
    estimators = [recorder.estimator for recorder in estimating.values()]
    designs = [for_estimators(design, estimators) for design in designs]
    pairs = [(design.stop, design.unit_cost) for design in designs]
    distinct = {tuple(map(id, pair)): pair for pair in pairs}
    flat = {ids: _Flat.of(pair) for ids, pair in distinct.items()}
    rules = [flat[tuple(map(id, pair))] for pair in pairs]
    sharing: dict[tuple[_Flat, Hashable], list[int]] = {}
    for place, design in enumerate(designs):
        sharing.setdefault((_Flat.of(without_rule(design)), rules[place].form), []).append(place)
    families: dict[tuple[Hashable, bool], list[list[int]]] = {}
    for (rest, rule_form), places in sharing.items():
        for row in [[place] for place in places] if estimating else [places]:
            double = needs_double(designs[row[0]]) or any(is_too_sure(designs[n].stop) for n in row)
            settings = rule_form if estimating else tuple(rules[place] for place in row)
            families.setdefault(((rest.form, settings), double), []).append(row)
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
    for places, runs in _blocks(stages):
        for family in plan_families(designs[places.start : places.stop], estimating):
            family = family._replace(points=family.points + places.start)
            owner = Describer().fingerprint(keys[place] for place in family.points.ravel())
            size = max(CHUNK_RUNS // family.designs.size, 16)
            spans = [runs[start : start + size] for start in range(0, len(runs), size)]
            saved = [Chunk(span, f"{owner}-{span.start}-{span.stop}") for span in spans]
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


def _chunks_a_job(family: Family, runs_a_chunk: int) -> int:
    """A job ends with idle lanes, so chunks are joined if they are light, or to fill a device."""
    design, runs = family.designs.first, runs_a_chunk * family.designs.size
    to_fill = _LANEFULS_A_JOB * chunks.lane_count(design) * jax.local_device_count() // runs
    if jax.process_count() > 1:  # Hosts need many jobs to share.
        return max(to_fill, 1)
    affordable = int(_FLOATS_A_JOB / (runs * chunks.floats_a_batch(design) * design.max_batches))
    return max(to_fill, min(affordable, _MOST_LIGHT_CHUNKS), 1)
