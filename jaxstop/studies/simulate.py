"""``simulate``: many runs of one design."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.base.checks import check_seed, check_whole
from jaxstop.base.machine import check_fits
from jaxstop.base.progress import ProgressOption, Report, reporting
from jaxstop.engine import chunks
from jaxstop.engine.identity import own_code_digest
from jaxstop.engine.precision import needs_double
from jaxstop.engine.runs import (
    Decision,
    Outcome,
    Run,
    decision_of,
    finished,
    learned_regret,
    outcome_of,
    reported_covariance,
    run_chunk,
    settled,
)
from jaxstop.engine.sampling import Batch
from jaxstop.parts.design import Design, check_design
from jaxstop.parts.rules.base import Detail, Verdict
from jaxstop.studies.course import Course
from jaxstop.studies.simulation import Path, Simulation


def _path_entry(design: Design, run: Run, verdict: Verdict) -> Path:
    fit = run.state.fit
    return Path(
        verdict.statistic,
        verdict.threshold,
        learned_regret(design, run),
        run.experiment_regret,
        jnp.where(fit.ready[:, None], fit.coefficients, jnp.nan),
        jnp.where(fit.ready[:, None, None], reported_covariance(design, fit), jnp.nan),
        fit.gram,
        fit.counts,
    )


def simulate_chunk(
    with_path: bool, by_batch: bool, design: Design, by_run: tuple[Array, Array]
) -> tuple[Outcome, Decision, Path | None, Course | None]:
    def observe(design: Design, run: Run, batch: Batch, verdict: Verdict) -> Any:
        run, counts = settled(design, run), batch.statistics.counts
        return (
            _path_entry(design, run, verdict) if with_path else None,
            Course(learned_regret(design, run), counts / counts.sum()) if by_batch else None,
        )

    detail = Detail.GAP if with_path else Detail.FIRES
    runs, seen = run_chunk(
        design, *by_run, observe if with_path or by_batch else None, detail=detail
    )
    path, course = seen or (None, None)
    runs = jax.vmap(finished, (None, 0))(design, runs)
    outcome = jax.vmap(outcome_of, (None, 0))(design, runs)
    return outcome, jax.vmap(decision_of, (None, 0))(design, runs), path, course


def check_request(design: Design, runs: int, seed: int) -> None:
    check_design(design)
    check_whole("runs", runs)
    check_seed(seed)
    own_code_digest(design)


def _gathered(parts: Iterator[Any], runs: int, report: Report) -> Any:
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
) -> Simulation:
    """Simulate ``design`` on all cores and local devices.

    Args:
        runs: how many. Run i depends on ``seed`` and i alone.
        path: also keep every run's fit and statistic batch by batch.
        by_batch: also give regret and the arms' shares batch by batch, with bands.
        workers: how many chunks run at a time; by default one for each core.
        progress: True, or a function that is called with the runs done and the runs in all.
    """
    check_request(design, runs, seed)
    if workers is not None:
        check_whole("workers", workers)
    arms, terms = design.world.shape
    double, size = needs_double(design), chunks.chunk_size(design)
    floats = 3 * arms * terms + arms + 16 + by_batch * design.max_batches * 2 * (arms + 1)
    floats += path * design.max_batches * (2 * arms * terms**2 + arms * terms + arms + 4)
    check_fits("runs", runs, floats * (8 if double else 4), "A sweep keeps only summaries.")
    kernel = chunks.sharded(simulate_chunk, bool(path), bool(by_batch))
    with reporting(progress, "Simulating") as report:
        parts = chunks.map_runs(
            kernel, design, range(runs), seed=seed, size=size, double=double, workers=workers
        )
        outcome, decision, paths, course = _gathered(parts, runs, report)
    for series in jax.tree.leaves((paths, course)):
        series[np.arange(design.max_batches) >= outcome.stop_batch[:, None]] = np.nan
    outcome = outcome._replace(samples=design.sizes.cumsum()[outcome.stop_batch - 1])
    return Simulation(
        design, seed, **outcome._asdict(), _decision=decision, path=paths, _course=course
    )
