"""``sweep``: a grid of designs on common random numbers."""

import os
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np

from jaxstop.backend import choice
from jaxstop.base.checks import InputError, listed
from jaxstop.base.figures import Figure, Moments, upper_bound
from jaxstop.core.design import Design
from jaxstop.core.estimator import Estimator, as_estimator, name_of
from jaxstop.inference.contrasts import Contrast
from jaxstop.show.progress import ProgressOption, Report, reporting
from jaxstop.studies.jobs import Flat, Measured, summarise
from jaxstop.studies.linear_regret import MOST_RUNS, is_curved, linear_regret
from jaxstop.studies.measures import OWN, MeasureFunction, OwnMeasures
from jaxstop.studies.rare.weights import rare_upper_bound, why_too_low
from jaxstop.studies.simulate import check_request, simulate
from jaxstop.studies.simulation import design_warnings
from jaxstop.studies.sweep.grid import Grid, Request
from jaxstop.studies.sweep.store import Store
from jaxstop.studies.sweep.sweep_table import Sweep

Estimators = str | Estimator | Sequence[str | Estimator]


def sweep(
    design: Design,
    vary: Mapping[str, Iterable[Any]],
    runs: int = 1000,
    *,
    infer: Estimators = (),
    level: float = 0.95,
    contrast: Contrast | None = None,
    measures: MeasureFunction | None = None,
    rare: bool = False,
    out: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    seed: int = 0,
    progress: ProgressOption = None,
    backend: choice.Backend = "auto",
) -> Sweep:
    """Simulate every combination of the values in ``vary``, such as ``{"stop.k": [0.01, 0.02]}``.

    Each point has the runs that ``simulate`` gives it under the same seed. With ``out``, finished
    chunks are saved in that folder. The same call then resumes, and one with more runs or more
    values computes only what is new.

    Args:
        infer: estimators, or their names. Each adds ``coverage_NAME``, ``width_NAME`` and
            ``bias_NAME``. A key such as ``"infer.wald.robust"`` in ``vary`` changes its setting.
        level: that of their intervals.
        contrast: what they estimate. By default, the second arm's first coefficient less the first
            arm's.
        measures, rare, backend: as for :func:`simulate`.
        executor: any ``concurrent.futures.Executor``, such as Dask's ``client.get_executor()``.
            Its workers simulate, and need no folder.

    >>> import jaxstop as js
    >>> design = js.Design(js.Thompson(), js.Fixed(), 50, 2, js.Problem([[0.0], [2.0]]))
    >>> js.sweep(design, {"problem.beta.1.0": [-2, 2]}, runs=10).to_frame()["selected.1"].tolist()
    [0.0, 1.0]
    """
    check_request(design, runs, seed)
    request = request_of(infer, level, contrast, measures, rare)
    with reporting(progress, "Sweeping") as report, choice.chosen(backend):
        grid = Grid(design, design.replace, vary, int(runs), int(seed), request)
        return sweep_grid(grid, out, executor, report)


def request_of(
    infer: Estimators | None,
    level: float,
    contrast: Contrast | None,
    measures: MeasureFunction | None,
    rare: bool,
) -> Request:
    asked: Any = infer if isinstance(infer, list | tuple) else [] if infer is None else [infer]
    estimators = [as_estimator(one) for one in asked]
    names = [name_of(estimator) for estimator in estimators]
    if len(set(names)) < len(names):
        raise InputError(
            f"two of the estimators {listed(names)} share a name, and so would their columns: "
            "give each a field or class attribute called name"
        )
    if contrast is not None and not (estimators and isinstance(contrast, Contrast)):
        raise InputError("contrast must be a Contrast, and needs estimators: give infer too")
    own = None if measures is None else OwnMeasures(measures)
    return Request(dict(zip(names, estimators, strict=True)), level, contrast, own, bool(rare))


def sweep_grid(
    grid: Grid, out: str | os.PathLike[str] | None, executor: Executor | None, progress: Report
) -> Sweep:
    """:func:`sweep`, for a grid that is ready."""
    keys = list(map(str, range(len(grid.points)))) if out is None else grid.keys()
    distinct = dict(zip(keys, grid.points, strict=True))
    store = None if out is None else Store(Path(out), list(distinct), grid.about)
    folder = (store.chunks(), store.keep) if store else ()
    totals = summarise(list(distinct.values()), grid.runs, grid.seed, executor, progress, *folder)
    places = {key: place for place, key in enumerate(distinct)}
    columns = _columns(totals, [places[key] for key in keys], grid)

    firsts: dict[str, str] = {}  # Of each kind of notice, the first point's.
    for design, at_horizon in zip(grid.designs, columns["hit_horizon"], strict=True):
        firsts = {notice.code: notice for notice in design_warnings(design, at_horizon)} | firsts
    own = [name.removeprefix(OWN) for name in totals if name.startswith(OWN)]
    about = grid.about | {"backend": choice.current().name, "own_measures": own}
    result = Sweep(about, columns, (*(store.notices if store else ()), *firsts.values()))
    if store:
        store.finish(result)
    return result


def _columns(totals: Measured, places: list[int], grid: Grid) -> dict[str, list[Any]]:
    """A row for each design. Those of ``places`` after the designs' are the reweighted points'."""
    count, runs = len(grid.designs), grid.runs
    measured = {name: own.at(places[:count]) for name, own in totals.items()}
    singular, columns = measured.pop("singular"), grid.columns()
    for name in ("power", "false_winner"):
        measured.setdefault(name, Moments(*np.zeros((3, count))))
    if measured.pop("reweighted", None):
        measured["false_winner"] = totals["reweighted"].at(places[count:])
    for name in sorted(measured, key=lambda name: name.partition(".")[0] if "." in name else ""):
        moments, label = measured[name], name.removeprefix(OWN)
        least = runs if name.startswith(OWN) or name == "false_winner" else 1
        known = (moments.counts >= least) & (singular.counts == runs)
        columns[label] = np.where(known, moments.mean, np.nan).tolist()
        columns[f"{label}_se"] = np.where(known, moments.se, np.nan).tolist()
    if grid.request.rare:
        rates = list(map(Figure, columns["false_winner"], columns["false_winner_se"]))
        columns["false_winner_upper"] = [rare_upper_bound(rate, runs) for rate in rates]
        is_unsure = [bool(why_too_low(rate, runs)) for rate in rates]
        for name in ("false_winner", "false_winner_se"):
            columns[name] = np.where(is_unsure, np.nan, columns[name]).tolist()
    elif "false_winner" in totals:
        columns["false_winner_upper"] = upper_bound(columns["false_winner"], runs).tolist()
    columns["runs"] = [runs] * count
    columns["singular"] = np.rint(singular.mean * singular.counts).astype(int).tolist()
    columns["non_finite"] = (runs - singular.counts).astype(int).tolist()
    means, errors = np.transpose(_linear_regrets(grid)).tolist()
    return columns | {"linear_regret": means, "linear_regret_se": errors}


def _linear_regrets(grid: Grid) -> list[Figure]:
    """As in ``simulate``. The search is slow, so points with one world share it where they can."""
    figures, found = [], {}
    for place, design in enumerate(grid.designs):
        moves = is_curved(design) and design.world.gaps_move  # Only then do the stops matter.
        key = Flat.of((design.problem, design.sign)) if is_curved(design) and not moves else place
        if key not in found:
            runs = min(grid.runs, MOST_RUNS)
            stops = simulate(design, runs, seed=grid.seed).stop_batch if moves else np.ones(1, int)
            found[key] = linear_regret(design, grid.seed, stops)
        figures.append(found[key])
    return figures
