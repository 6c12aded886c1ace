"""Running a study: keeping every run's result, or adding up the measures of many designs.

Designs are grouped into families, so that few programs are compiled and a rule's settings share
their runs. A job is some runs of one family.
"""

import collections
import functools
import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import NamedTuple

import cloudpickle
import jax
import numpy as np
from jaxtyping import Float, Integer

from jaxstop.backend import choice, chunks
from jaxstop.backend.ensemble import Ensemble, saved_runs, summarise_runs
from jaxstop.backend.estimating import Estimating, for_estimators
from jaxstop.backend.recording import Save
from jaxstop.base.checks import InputError
from jaxstop.base.component import PyTree, as_numpy, has_own_code, unchecked
from jaxstop.base.figures import Figure, Moments
from jaxstop.base.stack import Stack
from jaxstop.core.design import Design
from jaxstop.core.step.precision import is_too_sure, needs_double
from jaxstop.core.step.shared_runs import with_settings_of, without_rule
from jaxstop.show.progress import Report
from jaxstop.studies.measures import PLAIN_MEASURING, SETTINGS_MEASURING

Measured = dict[str, Moments]
"""Each measure's moments over the finite runs, with an entry for each point."""

_LARGE = 4096
"""A leaf with more numbers than this, such as a trial's table, is not copied for each run."""
_FEWEST_RUNS, _MOST_RUNS = 2**14, 2**17
"""In one job, unless it takes more to fill the devices."""
_FLOATS_A_JOB = 2**34
"""About two seconds of a CPU's work, which is what an interruption can cost."""
_JOBS_AT_ONCE = 2
"""While the host sums up and saves one job, the devices work on the next."""
_JOBS_AHEAD = 1024
"""Enough to keep a large cluster busy, and few enough to hold."""


def gathered(
    design: Design,
    save: Save,
    runs: np.ndarray | range,
    seed: int,
    report: Report | None = None,
    workers: int | None = None,
) -> PyTree:
    """What :func:`saved_runs` gives of the numbered ``runs``, end to end and held only once."""
    whole, filled, count = None, 0, len(runs)
    for part in saved_runs(design, save, runs, seed=seed, workers=workers):
        if whole is None:
            whole = jax.tree.map(lambda own: np.empty((count, *own.shape[1:]), own.dtype), part)
        for target, source in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            target[filled : filled + len(source)] = source
        filled += len(source)
        if report:
            report(filled, count)
    return whole


class Point(NamedTuple):
    """A design, and the measures that are saved of its runs."""

    design: Design
    save: Save


class Family(NamedTuple):
    """Points that one program serves: each of ``designs`` under each setting of its rule."""

    points: Integer[np.ndarray, "designs settings"]  # places in the study's list of points
    designs: Stack
    save: Save
    double: bool


class Flat(NamedTuple):
    """A pytree as keys to group by."""

    form: Hashable  # all that a compiled program depends on
    numbers: Hashable

    @classmethod
    def of(cls, tree: PyTree) -> "Flat":
        leaves, structure = jax.tree.flatten(tree)
        forms, numbers = [], []
        for leaf in leaves:
            array = as_numpy(leaf)
            is_large = array.size > _LARGE  # Grid points share those, so their address will do.
            forms.append((array.shape, array.dtype.kind, is_large and id(leaf)))
            numbers.append(is_large or array.tobytes())
        return cls((structure, *forms), tuple(numbers))


def _families(points: Sequence[Point], places: Sequence[int]) -> list[Family]:
    """The families of the points at ``places``.

    Settings of a rule share their runs, unless each stop needs more than its snapshot holds.
    """
    designs, rules, rows = {}, {}, collections.defaultdict(list)
    for place in places:
        design, save = points[place]
        estimators = [t.estimator for t in save.tallies.values() if isinstance(t, Estimating)]
        designs[place] = design = for_estimators(design, estimators)
        rules[place] = Flat.of((design.stop, design.unit_cost))
        alone = save is not PLAIN_MEASURING or design.world.has_state
        rest, saved = Flat.of(without_rule(design)), Flat.of(save) if alone else None
        rows[rest, saved, rules[place].form, place if alone else None].append(place)

    alike = collections.defaultdict(list)
    for (rest, saved, rule_form, _), row in rows.items():
        double = needs_double(designs[row[0]]) or any(is_too_sure(designs[n].stop) for n in row)
        settings = tuple(rules[place] for place in row) if len(row) > 1 else rule_form
        alike[rest.form, saved, settings, double].append(row)

    families = []
    for (*_, double), own in alike.items():
        firsts, save = [designs[row[0]] for row in own], points[own[0][0]].save
        if len(own[0]) > 1:
            stop = with_settings_of([designs[place] for place in own[0]]).stop
            firsts, save = [unchecked(first, stop=stop) for first in firsts], SETTINGS_MEASURING
        families.append(Family(np.array(own), Stack.of(firsts), save, double))
    return families


class Chunk(NamedTuple):
    """What one job has measured: some runs of some points."""

    points: np.ndarray  # places in the study's list of points
    runs: range
    measures: list[str]
    moments: Float[np.ndarray, "3 points measures"]
    backend: str


def compute(family: Family | bytes, runs: range, seed: int, backend: choice.Backend) -> Chunk:
    """One job. An executor's worker gets the family pickled, with the user's own code in it."""
    points, designs, save, double = _unpickled(family) if isinstance(family, bytes) else family
    width = (16 + designs.first.world.shape[0] + 5 * len(save.tallies)) * points.shape[1]
    with choice.chosen(backend) as used:
        found = summarise_runs(designs, save, runs, seed=seed, double=double, width=width)
    moments = np.stack(list(found.values()), -1).reshape(3, points.size, -1)
    return Chunk(points.ravel(), runs, list(found), moments, used.name)


def _watched(family: Family) -> Family:
    if has_own_code((family.designs, family.save)):
        Ensemble(family.designs, family.save, 0, family.double, 1).watch()
    return family


@functools.lru_cache(16)
def _unpickled(family: bytes) -> Family:
    """Once for many jobs, since each copy of a user's function would be compiled anew."""
    return _watched(cloudpickle.loads(family))


def _spans(family: Family, runs: range) -> Iterator[range]:
    """The runs of each job. A job ends with idle lanes, so it fills them many times over."""
    design = family.designs.first
    affordable = int(_FLOATS_A_JOB / (chunks.floats_a_batch(design) * design.max_batches))
    to_fill = 16 * chunks.lane_count(design) * jax.local_device_count()
    size = max(_FEWEST_RUNS, to_fill, min(affordable, _MOST_RUNS)) // family.designs.size
    size = max(size, 16)
    return (runs[start : start + size] for start in range(0, len(runs), size))


def _computed(
    work: Iterable[tuple[Family, range]], seed: int, executor: Executor | None
) -> Iterator[Chunk]:
    """The jobs' chunks in order, so that the sums do not depend on who was quickest."""
    pool, backend = executor or ThreadPoolExecutor(_JOBS_AT_ONCE), choice.current().asked
    ready = cloudpickle.dumps if executor else _watched
    jobs = itertools.chain.from_iterable(
        zip(itertools.repeat(ready(family)), _spans(family, runs)) for family, runs in work
    )
    started = (pool.submit(compute, *job, seed, backend) for job in jobs)
    ahead = _JOBS_AHEAD if executor else _JOBS_AT_ONCE + 1
    # Here the first job runs alone, so that two threads do not compile the same program.
    waiting = collections.deque(itertools.islice(started, ahead if executor else 1))
    try:
        while waiting:
            chunk = waiting.popleft().result()
            waiting.extend(itertools.islice(started, ahead - len(waiting)))
            yield chunk
    finally:
        for future in waiting:
            future.cancel()
        if not executor:
            pool.shutdown()


def summarise(
    points: Sequence[Point],
    runs: int,
    seed: int,
    executor: Executor | None = None,
    report: Report | None = None,
    stored: Iterable[Chunk] = (),
    keep: Callable[[Chunk], None] = lambda chunk: None,
) -> Measured:
    """Every point's moments over its first ``runs``. A measure that it lacks has a count of 0.

    Args:
        stored: chunks that need not be computed again, in the order of their first runs.
        keep: is given each chunk that is computed.
    """
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise InputError(f"executor must be a concurrent.futures.Executor, got {executor!r}")
    totals = collections.defaultdict[str, np.ndarray](lambda: np.zeros((3, len(points))))
    done = np.zeros(len(points), int)

    def add(chunk: Chunk) -> None:
        is_next = done[chunk.points] == chunk.runs.start  # So no run is ever counted twice.
        places, by_measure = chunk.points[is_next], np.moveaxis(chunk.moments[:, is_next], -1, 0)
        for name, moments in zip(chunk.measures, by_measure, strict=True):
            totals[name][:, places] = Moments(*totals[name][:, places]).merged(Moments(*moments))
        done[places] = chunk.runs.stop
        choice.current().taken.add(chunk.backend)
        if report:
            report(int(done.sum()), runs * len(points))

    def compute_up_to(stop: int, places: np.ndarray) -> None:
        work = [
            (family, range(start, stop))
            for start in np.unique(done[places[done[places] < stop]])
            for family in _families(points, places[done[places] == start].tolist())
        ]
        for chunk in _computed(work, seed, executor):
            keep(chunk)
            add(chunk)

    for chunk in stored:
        compute_up_to(chunk.runs.start, chunk.points)
        add(chunk)
    compute_up_to(runs, np.arange(len(points)))
    return {name: Moments(*whole) for name, whole in totals.items()}


def figure_rows(measured: Measured, runs: int) -> list[dict[str, Figure]]:
    """Each point's figures, for a study in which none of the ``runs`` may fail."""
    if any((moments.counts < runs).any() for moments in measured.values()):
        raise InputError(
            "a run met NaN or infinity in the problem, policy or rule; simulate counts such runs"
        )
    columns = [map(Figure, own.mean.tolist(), own.se.tolist()) for own in measured.values()]
    return [dict(zip(measured, row, strict=True)) for row in zip(*columns, strict=True)]
