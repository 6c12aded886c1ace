"""How a grid of designs is split into programs to compile and chunks to save."""

import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Integer

from jaxstop.backend import chunks
from jaxstop.backend.estimating import Estimating, for_estimators
from jaxstop.backend.recording import Save
from jaxstop.base.component import PyTree, as_numpy, unchecked
from jaxstop.base.describe import Describer
from jaxstop.base.machine import check_fits
from jaxstop.base.stack import Stack
from jaxstop.core.design import Design
from jaxstop.core.step.precision import is_too_sure, needs_double
from jaxstop.core.step.shared_runs import with_settings_of, without_rule
from jaxstop.studies.measures import measuring_settings, plain_measuring

CHUNK_RUNS = 16_384
"""Simulated runs in a saved chunk. It is part of the stored format."""
_LANEFULS_A_JOB = 16
_FLOATS_A_JOB, _MOST_LIGHT_CHUNKS = 2**34, 8
"""About two seconds of a CPU's work, which is what an interruption can cost."""
_BYTES_A_SETTING = 20_000
"""For the summaries of one setting that are on their way to the host."""
_LARGE = 4096
"""A leaf with more numbers than this, such as a trial's table, is not copied for each run."""


class Point(NamedTuple):
    """A design, and the measures that are saved of its runs."""

    design: Design
    save: Save


class Family(NamedTuple):
    """Grid points that one program serves: each of ``designs`` under each setting of its rule."""

    points: Integer[np.ndarray, "designs settings"]  # places in the list of designs
    designs: Stack
    save: Save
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


def _flattened(trees: Sequence[tuple[PyTree, ...]]) -> list[_Flat]:
    """Grid points share most of their parts, so each distinct one is flattened once."""
    distinct = {tuple(map(id, tree)): tree for tree in trees}
    flat = {ids: _Flat.of(tree) for ids, tree in distinct.items()}
    return [flat[tuple(map(id, tree))] for tree in trees]


def _drawn_for(point: Point) -> Design:
    tallies = point.save.tallies.values()
    return for_estimators(point.design, [t.estimator for t in tallies if isinstance(t, Estimating)])


def plan_families(points: Sequence[Point]) -> list[Family]:
    """Settings of a rule share their runs, unless each stop needs more than its snapshot holds."""
    designs = list(map(_drawn_for, points))
    rules = _flattened([(design.stop, design.unit_cost) for design in designs])
    saves = _flattened([(point.save,) for point in points])
    sharing: dict[tuple[_Flat, Hashable, _Flat], list[int]] = {}
    for place, design in enumerate(designs):
        key = _Flat.of(without_rule(design)), rules[place].form, saves[place]
        sharing.setdefault(key, []).append(place)

    families: dict[tuple[Hashable, bool], list[list[int]]] = {}
    for (rest, rule_form, save), places in sharing.items():
        design, saved = points[places[0]]
        shares = saved is plain_measuring() and not design.world.has_state and len(places) > 1
        for row in [places] if shares else [[place] for place in places]:
            double = needs_double(designs[row[0]]) or any(is_too_sure(designs[n].stop) for n in row)
            settings = tuple(rules[place] for place in row) if shares else rule_form
            families.setdefault(((rest.form, settings, save), double), []).append(row)

    planned = []
    for (_, double), rows in families.items():
        firsts, saved = [designs[row[0]] for row in rows], points[rows[0][0]].save
        if len(rows[0]) > 1:
            check_fits("settings of one rule", len(rows[0]), _BYTES_A_SETTING, "Split the sweep.")
            settings = with_settings_of([designs[place] for place in rows[0]]).stop
            firsts, saved = [unchecked(own, stop=settings) for own in firsts], measuring_settings()
        planned.append(Family(np.array(rows), Stack.of(firsts), saved, double))
    return planned


def plan_jobs(points: Mapping[str, Point], stages: Sequence[Stage]) -> list[Job]:
    """The work of all ``stages``, for ``points`` under their fingerprints.

    It does not depend on what is finished, so a sweep that resumes finds its chunks again.
    """
    keys, in_order, jobs = list(points), list(points.values()), []
    for places, runs in _blocks(stages):
        for family in plan_families(in_order[places.start : places.stop]):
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
    affordable = int(_FLOATS_A_JOB / (runs * chunks.floats_a_batch(design) * design.max_batches))
    return max(to_fill, min(affordable, _MOST_LIGHT_CHUNKS), 1)
