"""Running the jobs of a study, here or on an executor, and adding up what they measure."""

import collections
import functools
import itertools
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Protocol

import cloudpickle
import numpy as np

from jaxstop.backend import choice
from jaxstop.backend.choice import Backend
from jaxstop.backend.ensemble import Ensemble, summarise_runs
from jaxstop.base.checks import InputError
from jaxstop.base.component import has_own_code
from jaxstop.base.figures import Figure, Moments
from jaxstop.core.design import Design
from jaxstop.show.progress import Report
from jaxstop.studies.families import Chunk, Family, Job, Point, Stage, plan_jobs
from jaxstop.studies.measures import plain_measuring

Measured = dict[str, Moments]
"""Each measure's moments over the finite runs, with an entry for each point."""
Computed = tuple[list[Measured], str]
"""Those of each chunk, and the back end that made them."""

NOT_FINITE = "a run met NaN or infinity in the problem, policy or rule; simulate counts such runs"

_JOBS_AT_ONCE = 2
"""While the host sums up and saves one job, the devices work on the next."""
_JOBS_AHEAD = 1024
"""Enough to keep a large cluster busy, and few enough to hold."""


class Shelf(Protocol):
    """Where finished chunks are kept."""

    def load(self, chunk: Chunk, points: int) -> Measured | None: ...

    def save(self, chunk: Chunk, measured: Measured, backend: str) -> None: ...


def compute(family: Family, spans: Sequence[range], seed: int, backend: Backend) -> Computed:
    """The measures over each of the consecutive ``spans`` of runs, in one stream of work."""
    designs, save = family.designs, family.save
    width = (16 + designs.first.world.shape[0] + 5 * len(save.tallies)) * family.points.shape[1]
    with choice.chosen(backend) as used:
        found = summarise_runs(designs, save, spans, seed=seed, double=family.double, width=width)
    # Each part is (designs, spans, settings).
    by_span = [
        {name: Moments(*(part[:, span].ravel() for part in own)) for name, own in found.items()}
        for span in range(len(spans))
    ]
    return by_span, used.name


def _watched(family: Family) -> Family:
    if has_own_code((family.designs, family.save)):
        Ensemble(family.designs, family.save, 0, family.double, 1).watch()
    return family


@functools.lru_cache(16)
def _unpickled(family: bytes) -> Family:
    """Once for many jobs, since each copy of a user's function would be compiled anew."""
    return _watched(cloudpickle.loads(family))


def _compute_on_worker(
    family: bytes, spans: Sequence[range], seed: int, backend: Backend
) -> Computed:
    return compute(_unpickled(family), spans, seed, backend)


def _finished(
    jobs: Sequence[Job], seed: int, shelf: Shelf | None, executor: Executor | None
) -> Iterator[list[Measured]]:
    """Each job's chunks, in order, so that the sums do not depend on who was quickest."""
    pool, backend = executor or ThreadPoolExecutor(_JOBS_AT_ONCE), choice.current().asked
    ready: dict[int, Family | bytes] = {}

    def start(job: Job) -> tuple[Job, list[Measured | None], Future[Computed] | None]:
        found = [
            shelf.load(chunk, job.family.points.size) if shelf else None for chunk in job.chunks
        ]
        if not (missing := [place for place, measured in enumerate(found) if not measured]):
            return job, found, None
        if (name := id(job.family)) not in ready:
            ready[name] = cloudpickle.dumps(job.family) if executor else _watched(job.family)
        spans = [chunk.runs for chunk in job.chunks[missing[0] : missing[-1] + 1]]
        work = _compute_on_worker if executor else compute
        return job, found, pool.submit(work, ready[name], spans, seed, backend)  # type: ignore[arg-type]

    # Here the first job runs alone, so that two threads do not compile the same program.
    started, ahead = map(start, jobs), _JOBS_AHEAD if executor else _JOBS_AT_ONCE + 1
    waiting = collections.deque(itertools.islice(started, ahead if executor else 1))
    try:
        while waiting:
            job, found, future = waiting[0]
            if future:
                computed, used = future.result()
                choice.current().taken.add(used)
                for place, measured in enumerate(computed, found.index(None)):
                    if shelf and not found[place]:
                        shelf.save(job.chunks[place], measured, used)
                    found[place] = found[place] or measured
            waiting.popleft()
            waiting.extend(itertools.islice(started, ahead - len(waiting)))
            yield [measured for measured in found if measured]
    finally:
        for _, _, future in waiting:
            if future:
                future.cancel()
        if not executor:
            pool.shutdown()


def run_jobs(
    jobs: Sequence[Job],
    points: int,
    seed: int,
    shelf: Shelf | None = None,
    executor: Executor | None = None,
    report: Report | None = None,
) -> Measured:
    """Every point's moments. A measure that a point lacks has a count of 0 there."""
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise InputError(f"executor must be a concurrent.futures.Executor, got {executor!r}")
    totals: dict[str, np.ndarray] = {}
    for done, chunks in enumerate(_finished(jobs, seed, shelf, executor)):
        places = jobs[done].family.points.ravel()
        for name, moments in itertools.chain.from_iterable(map(dict.items, chunks)):
            whole = totals.setdefault(name, np.zeros((3, points)))
            whole[:, places] = Moments(*whole[:, places]).merged(moments)
        if report:
            report(done + 1, len(jobs))
    return {name: Moments(*whole) for name, whole in totals.items()}


def measure(
    points: Sequence[Point],
    runs: int,
    seed: int,
    executor: Executor | None = None,
    report: Report | None = None,
) -> Measured:
    """For studies that try several designs on the same runs, none of which may fail."""
    jobs = plan_jobs({str(n): point for n, point in enumerate(points)}, [Stage(len(points), runs)])
    measured = run_jobs(jobs, len(points), seed, None, executor, report)
    if (np.max([moments.counts for moments in measured.values()], 0) < runs).any():
        raise InputError(NOT_FINITE)
    return measured


def figures_of(designs: Sequence[Design], runs: int, seed: int) -> list[dict[str, Figure]]:
    """Each design's figures."""
    return figure_rows(measure([Point(own, plain_measuring()) for own in designs], runs, seed))


def figure_rows(measured: Measured) -> list[dict[str, Figure]]:
    columns = [map(Figure, own.mean.tolist(), own.se.tolist()) for own in measured.values()]
    return [dict(zip(measured, row, strict=True)) for row in zip(*columns, strict=True)]
