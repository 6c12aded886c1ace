"""``simulate``: many runs of one design."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.backend.choice import Backend, chosen
from jaxstop.base.checks import check_seed, check_whole
from jaxstop.base.component import PyTree, static
from jaxstop.base.machine import check_fits
from jaxstop.base.progress import ProgressOption, Report, reporting
from jaxstop.engine.ensemble import record_runs
from jaxstop.engine.learning import settled
from jaxstop.engine.looks import last_look
from jaxstop.engine.outcomes import (
    decision_of,
    future_contexts,
    learned_regret,
    reported_covariance,
    reported_fit,
)
from jaxstop.engine.precision import needs_double
from jaxstop.engine.recording import Recorder
from jaxstop.engine.state import State
from jaxstop.engine.step import Info, finish
from jaxstop.parts.design import Design, check_design
from jaxstop.studies.course import Course
from jaxstop.studies.simulation import Path, Simulation


class Simulating(Recorder):
    """Each run's outcome and decision and, if asked for, its path and its course."""

    path: bool = static(default=False)
    by_batch: bool = static(default=False)

    @property
    def needs_horizon(self) -> bool:
        return self.path or self.by_batch

    def start(self, design: Design, state: State) -> Array | None:
        return future_contexts(design, state) if self.needs_horizon else None

    def record(
        self, design: Design, memory: PyTree, state: State, info: Info
    ) -> tuple[Array | None, PyTree]:
        if not self.needs_horizon:
            return None, None
        state, counts = settled(design, state), info.statistics.counts
        fit, regret = reported_fit(design, state), learned_regret(design, state, memory)
        path = Path(
            info.statistic,
            info.threshold,
            regret,
            info.experiment_regret,
            jnp.where(fit.ready[:, None], fit.coefficients, jnp.nan),
            jnp.where(fit.ready[:, None, None], reported_covariance(design, fit), jnp.nan),
            fit.gram,
            fit.counts,
        )
        course = Course(regret, info.experiment_regret, counts / counts.sum())
        return memory, (path if self.path else None, course if self.by_batch else None)

    def result(self, design: Design, memory: PyTree, state: State, entries: PyTree) -> PyTree:
        decision = decision_of(design, state, last_look(design, state)[0])
        return finish(design, state), decision, *(entries or (None, None))


def check_request(design: Design, runs: int, seed: int) -> None:
    check_design(design)
    check_whole("runs", runs)
    check_seed(seed)


def _gathered(parts: Iterator[PyTree], runs: int, report: Report) -> PyTree:
    """The chunks' arrays end to end, without holding them twice."""
    whole, filled = None, 0
    for part in parts:
        whole = whole or jax.tree.map(lambda p: np.empty((runs, *p.shape[1:]), p.dtype), part)
        for target, source in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            target[filled : filled + len(source)] = source
        filled += len(part[0].status)
        report(filled, runs)
    return whole


def simulate(
    design: Design,
    runs: int = 1000,
    *,
    seed: int = 0,
    path: bool = False,
    by_batch: bool = False,
    workers: int | None = None,
    progress: ProgressOption = None,
    backend: Backend = "auto",
) -> Simulation:
    """Simulate ``design`` on all cores and local devices.

    Args:
        runs: how many. Run i depends on ``seed`` and i alone.
        path: also keep every run's fit and statistic batch by batch.
        by_batch: also give regret, cumulative regret and the arms' shares batch by batch.
        workers: how many chunks run at a time; by default one for each core.
        progress: True, or a function that is called with the runs done and the runs in all.
        backend: ``"kernel"``, ``"xla"``, or ``"auto"`` for the faster one that can run the design.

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
    floats += path * design.max_batches * (2 * arms * terms**2 + arms * terms + arms + 4)
    check_fits(
        "runs", runs, floats * (8 if needs_double(design) else 4), "A sweep keeps only summaries."
    )
    recorder = Simulating(bool(path), bool(by_batch))
    with reporting(progress, "Simulating") as report, chosen(backend) as used:
        parts = record_runs(design, recorder, range(runs), seed=seed, workers=workers)
        outcome, decision, paths, course = _gathered(parts, runs, report)
    for series in jax.tree.leaves((paths, course)):
        series[np.arange(design.max_batches) >= outcome.stop_batch[:, None]] = np.nan
    outcome = outcome._replace(samples=design.sizes.cumsum()[outcome.stop_batch - 1])
    return Simulation(
        design,
        seed,
        **outcome._asdict(),
        _decision=decision,
        path=paths,
        _course=course,
        backend=used.name,
    )
