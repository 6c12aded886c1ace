"""``simulate``: many runs of one design."""

import collections
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.backend.choice import Backend, chosen
from jaxstop.backend.recording import Ended, Save
from jaxstop.base.checks import InputError, check_seed, check_whole
from jaxstop.base.component import PyTree
from jaxstop.base.figures import Figure
from jaxstop.base.machine import check_fits
from jaxstop.core.design import Design, check_design
from jaxstop.core.step.learning import settled
from jaxstop.core.step.looks import last_look
from jaxstop.core.step.outcomes import decision_of, reported_covariance, reported_fit
from jaxstop.core.step.precision import needs_double
from jaxstop.core.step.state import State
from jaxstop.core.step.step import Info, finish
from jaxstop.show.progress import ProgressOption, reporting
from jaxstop.studies.jobs import figure_rows, gathered, summarise
from jaxstop.studies.measures import MeasureFunction, OwnMeasures
from jaxstop.studies.rare.search import reweighted
from jaxstop.studies.rare.weights import why_too_low
from jaxstop.studies.simulation import Path, Simulation


def _course(design: Design, state: State, info: Info) -> dict[str, Array]:
    shares = info.statistics.counts / info.statistics.counts.sum()
    return {"regret": info.regret, "experiment_regret": info.experiment_regret, "shares": shares}


def _path(design: Design, state: State, info: Info) -> dict[str, Any]:
    fit = reported_fit(design, settled(design, state))
    coefficients = jnp.where(fit.ready[:, None], fit.coefficients, jnp.nan)
    covariance = jnp.where(fit.ready[:, None, None], reported_covariance(design, fit), jnp.nan)
    judged = info.statistic, info.threshold, info.regret, info.experiment_regret
    path = Path(*judged, coefficients, covariance, fit.gram, fit.counts)
    return _course(design, state, info) | path._asdict()


def _outcome(run: Ended) -> PyTree:
    design, state, own = run.design, run.state, run.save.given
    outcome, ended = finish(design, state), last_look(design, state)[0]
    measured = collections.OrderedDict(own.of(outcome) if own else {})
    return outcome, decision_of(design, state, ended), measured, run.trace


def simulating(path: bool = False, by_batch: bool = False, own: OwnMeasures | None = None) -> Save:
    """Each run's outcome, decision and own measures and, if asked for, its batches."""
    return Save(_outcome, _path if path else _course if by_batch else None, given=own)


def check_request(design: Design, runs: int, seed: int) -> None:
    check_design(design)
    check_whole("runs", runs)
    check_seed(seed)


def _rare_rate(design: Design, runs: int, seed: int) -> Figure:
    (rates,) = figure_rows(summarise([reweighted(design, seed)], runs, seed), runs)
    if cause := why_too_low(rates["reweighted"], runs):
        raise InputError(cause)
    return rates["reweighted"]


def simulate(
    design: Design,
    runs: int = 1000,
    *,
    seed: int = 0,
    path: bool = False,
    by_batch: bool = False,
    measures: MeasureFunction | None = None,
    rare: bool = False,
    workers: int | None = None,
    progress: ProgressOption = None,
    backend: Backend = "auto",
) -> Simulation:
    """Simulate ``design`` on all cores and local devices.

    Args:
        runs: how many. Run i depends on ``seed`` and i alone.
        path: also keep every run's fit and statistic batch by batch.
        by_batch: also give regret, cumulative regret and the arms' shares batch by batch.
        measures: a JAX function from one run's outcome, as :func:`run` gives it, to a dict of
            numbers. Each becomes a figure, and a column of ``to_frame()``.
        rare: take ``false_winner`` from as many further runs in worlds where it is common, each
            weighted by its likelihood ratio. That measures rates of 1e-8 as well as those of 0.05.
        workers: how many chunks run at a time; by default one for each core.
        progress: True, or a function that is called with the runs done and the runs in all.
        backend: ``"kernel"``, ``"xla"``, or ``"auto"`` for the kernel where it suits the design.

    >>> import jaxstop as js
    >>> design = js.Design(js.Thompson(), js.Fixed(), 50, 2, js.Problem([[0.0], [2.0]]))
    >>> js.simulate(design, runs=2).samples.tolist()
    [100, 100]
    """
    check_request(design, runs, seed)
    if workers is not None:
        check_whole("workers", workers)
    arms, terms = design.world.shape
    floats = 3 * arms * terms + arms + 16 + by_batch * design.max_batches * 2 * (arms + 2)
    floats += path * design.max_batches * (2 * arms * terms**2 + arms * terms + 2 * arms + 4)
    width = 8 if needs_double(design) else 4
    check_fits("runs", runs, floats * width, "A sweep keeps only summaries.")
    save = simulating(path, by_batch, None if measures is None else OwnMeasures(measures))
    with reporting(progress, "Simulating") as report, chosen(backend) as used:
        rate = _rare_rate(design, runs, seed) if rare else None
        outcome, decision, own, trace = gathered(design, save, range(runs), seed, report, workers)
    for series in jax.tree.leaves(trace):
        series[np.arange(design.max_batches) >= outcome.stop_batch[:, None]] = np.nan
    outcome = outcome._replace(samples=design.sizes.cumsum()[outcome.stop_batch - 1])
    paths = Path._make(map(trace.get, Path._fields)) if path else None
    kept = design, seed, paths, used.name, decision, trace if by_batch else None, dict(own), rate
    return Simulation(*kept, **outcome._asdict())
