"""``calibrate``: simulate a design, analyse each run's log, and compare with the truth."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxstop.base.checks import InputError, check_choice, check_number, check_whole
from jaxstop.base.progress import ProgressOption, reporting
from jaxstop.data.log import Log
from jaxstop.engine import chunks
from jaxstop.engine.state import Status
from jaxstop.inference.contrasts import Contrast
from jaxstop.inference.evidence import Evidence
from jaxstop.inference.infer import METHODS, Request, as_method
from jaxstop.inference.method import Method
from jaxstop.inference.replay.method import Replay
from jaxstop.inference.truncated.method import Truncated
from jaxstop.parts.design import Design
from jaxstop.studies.calibration import Calibration, Group
from jaxstop.studies.calibration_run import Default, Record, Run, Truths
from jaxstop.studies.simulate import check_request, simulate
from jaxstop.studies.unit_logs import simulate_logs

MOST_RUNS_SEARCHED = 2_000_000


def _lighter(method: str | Method | Default) -> Method | Default:
    """Named methods take fewer draws: the error in single intervals averages out over the logs."""
    if isinstance(method, Method | Default):
        return method
    check_choice("method", method, [*METHODS, "default"])
    replay = Replay(kept=400, max_runs=50_000)
    lighter: dict[str, Method | Default] = {
        "replay": replay,
        "truncated": Truncated(draws=1024),
        "default": Default(replay),
    }
    return lighter.get(method) or as_method(method)


def _default_starts(stops: np.ndarray) -> list[int]:
    """Early is about the first third of the stops, late is at most the last 5%."""
    values, counts = np.unique(stops, return_counts=True)
    earlier = (counts.cumsum() - counts) / len(stops)
    middle = values[1:][np.argmin(np.abs(earlier[1:] - 1 / 3))] if len(values) > 1 else 1
    late = values[earlier >= 0.95 - 1e-9][0] if earlier[-1] >= 0.95 - 1e-9 else values[-1]
    return [int(start) for start in (middle, late) if start > values[0]]


def _choose_runs(
    design: Design, runs: int, seed: int, starts: Sequence[int] | None, fill: int
) -> tuple[np.ndarray, tuple[Group, ...], tuple[str, ...]]:
    searched = max(runs, 25 * fill)
    while True:
        simulation = simulate(design, searched, seed=seed)
        usable = simulation.status <= Status.HORIZON
        stops = np.where(usable, simulation.stop_batch, 0)
        if not usable[:runs].any():
            raise InputError(f"no run can be analysed: {simulation.warnings[0]}")
        starts = _default_starts(stops[usable]) if starts is None else starts
        edges = sorted({1, *starts, design.max_batches + 1})
        groups = [Group(first, after - 1, 0) for first, after in itertools.pairwise(edges)]
        members = [np.flatnonzero(group.holds(stops)) for group in groups]
        fewest = min(len(own) for own in members)
        if fewest >= fill or searched >= MOST_RUNS_SEARCHED:
            break
        searched = min(
            int(searched * 1.2 * fill / (fewest + 1)) + searched // 5, MOST_RUNS_SEARCHED
        )
    chosen = np.union1d(
        np.flatnonzero(usable[:runs]), np.concatenate([own[:fill] for own in members])
    )
    counts = simulation.status_counts()
    warnings: tuple[str, ...] = ()
    if not usable.all():
        left_out = f"{counts['singular']:,} singular and {counts['non_finite']:,} non-finite"
        warnings += (f"of {searched:,} runs, {left_out} runs have no interval and are left out.",)
    if fewest < fill:
        warnings += (
            f"a group has only {fewest:,} runs among the {searched:,} that were searched.",
        )
    shares = [len(own) / usable.sum() for own in members]
    return (
        chosen,
        tuple(g._replace(share=float(s)) for g, s in zip(groups, shares, strict=True)),
        warnings,
    )


def calibrate_together(
    design: Design,
    methods: Sequence[str | Method | Default],
    runs: int = 1000,
    *,
    contrast: Contrast | None = None,
    level: float = 0.95,
    groups: Sequence[int] | None = None,
    fill: int = 0,
    intervals: bool = True,
    seed: int = 0,
    workers: int | None = None,
    progress: ProgressOption = None,
) -> list[Calibration]:
    """:func:`calibrate` for several methods on the same logs."""
    check_request(design, runs, seed)
    check_number("level", level, above=0, below=1)
    check_whole("fill", fill, at_least=0, at_most=MOST_RUNS_SEARCHED // 25)
    for start in groups or ():
        check_whole("the first batch of a group", start, at_most=design.max_batches)
    chosen = [_lighter(method) for method in methods]
    names = design.world.arm_names or ("0", "1")
    wanted = contrast or Contrast(names[1], names[0])
    numbers, found, warnings = _choose_runs(design, runs, seed, groups, fill)
    truths = Truths(design)

    def assess(job: tuple[int, tuple[Log, np.ndarray]]) -> tuple[str, list[Record]]:
        number, (log, beta) = job
        evidence = Evidence(log, design)
        follows = any(isinstance(m, Default) or m.needs_design for m in chosen)
        if follows and evidence.history and evidence.history.overrun:
            # Double precision can tip a verdict that was within rounding of its threshold.
            evidence = Evidence(log.first(evidence.history.stop_batch or 0), design)
        own_seed = (seed * 1_000_003 + int(number)) % 2**32
        request = Request([wanted], wanted.matrix(log)[None], None, level, own_seed)
        run = Run(evidence, request, truths.of(beta, len(evidence.log.batch_names)), intervals)
        return wanted.label(log), [run.record(method) for method in chosen]

    rows = []
    jobs = zip(numbers, simulate_logs(design, numbers, seed), strict=True)
    with reporting(progress, "Calibrating") as report:
        for row in chunks.in_threads(assess, jobs, workers):
            rows.append(row)
            report(len(rows), len(numbers))
    results = []
    for index, method in enumerate(chosen):
        records = [own[index] for _, own in rows]
        trials = {name: np.array([record[name] for record in records]) for name in records[0]}
        results.append(
            Calibration(method.name, level, rows[0][0], intervals, trials, found, warnings)
        )
    return results


def calibrate(
    design: Design,
    method: str | Method = "replay",
    runs: int = 1000,
    *,
    contrast: Contrast | None = None,
    level: float = 0.95,
    groups: Sequence[int] | None = None,
    fill: int = 0,
    intervals: bool = True,
    seed: int = 0,
    progress: ProgressOption = None,
) -> Calibration:
    """Simulate ``design``, analyse each run's log by ``method``, and compare with the truth.

    Where the world drifts or curves, the truth is its best linear summary over the run's batches.

    Args:
        method: a method or its name, or ``"default"`` for whichever :func:`infer` would choose.
            That and ``"aipw"`` also judge the average effects.
        contrast: by default, the second arm's intercept less the first's. Its ``null`` is what
            the rejection rate is about.
        groups: the first stop batch of each group. By default early, middle and late (last 5%).
        fill: search further runs until every group has this many.
        intervals: if false, only test at the true value, which gives coverage alone but faster.
    """
    options: dict[str, Any] = {"contrast": contrast, "level": level, "groups": groups, "fill": fill}
    return calibrate_together(
        design, [method], runs, intervals=intervals, seed=seed, progress=progress, **options
    )[0]
