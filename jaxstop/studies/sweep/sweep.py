"""``sweep``: a grid of designs on common random numbers."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax

from jaxstop.backend import choice
from jaxstop.backend.choice import Backend
from jaxstop.base.checks import InputError, listed
from jaxstop.base.figures import Figure
from jaxstop.base.progress import ProgressOption, Report, reporting
from jaxstop.engine.chunks import in_threads
from jaxstop.engine.estimating import Estimating
from jaxstop.engine.limit import limit_notices
from jaxstop.notices.notice import Notice
from jaxstop.parts.design import Design
from jaxstop.parts.estimator import Estimator, as_estimator, name_of
from jaxstop.parts.scales import horizon_warnings
from jaxstop.studies.simulate import check_request
from jaxstop.studies.sweep import hosts, measures
from jaxstop.studies.sweep.families import Job, Stage, plan_jobs
from jaxstop.studies.sweep.grid import Build, Grid
from jaxstop.studies.sweep.ledger import Ledger
from jaxstop.studies.sweep.measures import Measured, Totals
from jaxstop.studies.sweep.misfit import linear_regrets
from jaxstop.studies.sweep.store import Store
from jaxstop.studies.sweep.sweep_table import RESULTS, Sweep, save_sweep

_OFTEN = 0.05
"""When more runs than this reach the horizon, the rule may be unable to stop them."""
_JOBS_AT_ONCE = 2
"""While the host sums up and saves one job, the devices work on the next."""


def sweep(
    design: Design,
    vary: Mapping[str, Iterable[Any]],
    runs: int = 1000,
    *,
    infer: str | Estimator | Sequence[str | Estimator] = (),
    level: float = 0.95,
    out: str | os.PathLike[str] | None = None,
    seed: int = 0,
    progress: ProgressOption = None,
    backend: Backend = "auto",
) -> Sweep:
    """Simulate every combination of the values in ``vary``, such as ``{"stop.k": [0.01, 0.02]}``.

    Each point has the runs that ``simulate`` gives it under the same seed. With ``out``, finished
    chunks are saved in that folder. The same call then resumes, and one with more runs or more
    values computes only what is new. Under ``jax.distributed``, the hosts share the work through
    ``out``, and each returns the whole result.

    Args:
        infer: estimators, or their names. Each adds ``coverage_NAME``, ``width_NAME`` and
            ``bias_NAME``, for the second arm's first coefficient less the first arm's.
        level: that of their intervals.
        backend: as for :func:`simulate`.

    >>> import jaxstop as js
    >>> design = js.Design(js.Thompson(), js.Fixed(), 50, 2, js.Problem([[0.0], [2.0]]))
    >>> js.sweep(design, {"problem.beta.1.0": [-2, 2]}, runs=10).to_frame()["selected.1"].tolist()
    [0.0, 1.0]
    """
    check_request(design, runs, seed)
    with reporting(progress, "Sweeping") as report, choice.chosen(backend):
        return sweep_grid(design, design.replace, vary, runs, out, seed, report, infer, level)


def sweep_grid(
    design: Design,
    build: Build,
    vary: Mapping[str, Iterable[Any]],
    runs: int,
    out: str | os.PathLike[str] | None,
    seed: int,
    progress: Report,
    infer: str | Estimator | Sequence[str | Estimator] = (),
    level: float = 0.95,
) -> Sweep:
    """:func:`sweep`, where ``build`` makes each point's design from its values."""
    if out is None and jax.process_count() > 1:
        raise InputError("several hosts need a folder that they all see: give out")
    hosts.end_at_sigterm()
    estimating = _by_name(infer, level)
    grid = Grid(design, build, vary, int(runs), int(seed), estimating)
    keys = list(map(str, range(len(grid.designs)))) if out is None else grid.keys
    designs = dict(zip(keys, grid.designs, strict=True))
    # Planned before the folder is touched, so that a request that is refused leaves no trace.
    ledger = Ledger.of(keys, grid.runs)
    jobs = plan_jobs(designs, ledger.stages, estimating)
    store = None if out is None else Store(Path(out), grid)
    if store and store.ledger != ledger:
        ledger = store.ledger
        jobs = plan_jobs({key: designs[key] for key in ledger.points}, ledger.stages, estimating)
    totals = _run_jobs(jobs, Totals(len(designs)), grid.seed, store, progress)

    places = {key: place for place, key in enumerate(ledger.points)}
    columns = totals.columns([places[key] for key in keys], grid.designs, grid.runs)
    means, errors = zip(*linear_regrets(grid.designs, grid.runs, grid.seed), strict=True)
    columns |= {"linear_regret": list(means), "linear_regret_se": list(errors)}
    notes = (*(store.warnings() if store else ()), *_about_points(grid, columns))
    result = Sweep(grid.about | {"backend": choice.current().name}, grid.columns() | columns, notes)
    if store:
        save_sweep(result, store.folder / RESULTS)  # By every host, since any other may have died.
    return result


def _about_points(grid: Grid, columns: dict[str, list[Any]]) -> list[Notice]:
    """Of each kind of notice, the first point's."""
    by_code: dict[str, Notice] = {}
    for design, at_horizon in zip(grid.designs, columns["hit_horizon"], strict=True):
        unfinished = horizon_warnings(design) if at_horizon > _OFTEN else []
        for notice in (*limit_notices(design), *unfinished):
            by_code.setdefault(notice.code, notice)
    return list(by_code.values())


def _by_name(
    infer: str | Estimator | Sequence[str | Estimator] | None, level: float
) -> dict[str, Estimating]:
    asked: Any = infer if isinstance(infer, list | tuple) else [] if infer is None else [infer]
    estimators = [as_estimator(one) for one in asked]
    names = [name_of(estimator) for estimator in estimators]
    if len(set(names)) < len(names):
        raise InputError(
            f"two of the estimators {listed(names)} share a name, and so would their columns: "
            "give each a field or class attribute called name"
        )
    return {name: Estimating(one, level=level) for name, one in zip(names, estimators, strict=True)}


def figures_of(designs: Sequence[Design], runs: int, seed: int) -> list[dict[str, Figure]]:
    """Each design's figures, for studies that try several on the same runs."""
    points = {str(place): design for place, design in enumerate(designs)}
    jobs, places = plan_jobs(points, [Stage(len(designs), runs)], {}), range(len(designs))
    totals = _run_jobs(jobs, Totals(len(designs)), seed, None, lambda done, total: None)
    columns = totals.columns(places, designs, runs)
    if any(columns["non_finite"]):
        raise InputError(
            "a run met NaN or infinity in the problem, policy or rule; simulate counts such runs"
        )
    names = [name for name in columns if f"{name}_se" in columns]
    return [{n: Figure(columns[n][p], columns[f"{n}_se"][p]) for n in names} for p in places]


def _run_jobs(
    jobs: list[Job], totals: Totals, seed: int, store: Store | None, progress: Report
) -> Totals:
    finished: set[int] = set()
    for family in {id(job.family): job.family for job in jobs}.values():
        measures.watch(family, seed)

    def obtain(number: int) -> tuple[int, list[Measured]]:
        return number, _load_or_compute(jobs[number], seed, store)

    def finish(numbers: Iterable[int]) -> Iterable[tuple[int, list[Measured]]]:
        for number, parts in in_threads(obtain, numbers, _JOBS_AT_ONCE):
            finished.add(number)
            progress(len(finished), len(jobs))
            yield number, parts

    if store and jax.process_count() > 1:
        for _ in finish(hosts.order_of_work(len(jobs))):
            pass  # They are read back below, in an order that is the same on every host.
    for number, parts in finish(range(len(jobs))):
        for measured in parts:
            totals.add(jobs[number].family.points.ravel(), measured)
    return totals


def _load_or_compute(job: Job, seed: int, store: Store | None) -> list[Measured]:
    family, chunks = job
    found = {chunk: store and store.load(chunk, family.points.size) for chunk in chunks}
    missing = [place for place, chunk in enumerate(chunks) if not found[chunk]]
    if missing:
        stretch = chunks[missing[0] : missing[-1] + 1]
        with choice.chosen("auto") as used:
            computed = measures.compute(family, [chunk.runs for chunk in stretch], seed)
        for chunk, measured in zip(stretch, computed, strict=True):
            if store and not found[chunk]:
                store.save(chunk, measured, jax.process_index(), used.name)
            found[chunk] = found[chunk] or measured
    return [measured for measured in found.values() if measured]
