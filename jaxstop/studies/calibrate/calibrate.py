"""``calibrate``: simulate a design, infer from each run, and compare with the truth."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxstop.backend import choice
from jaxstop.backend.choice import Backend
from jaxstop.backend.ensemble import saved_runs
from jaxstop.backend.estimating import Estimating, for_estimators, is_binary_world
from jaxstop.base.checks import InputError, check_choice, check_number, check_whole
from jaxstop.core.design import Design
from jaxstop.core.estimator import BUILT_IN, Estimator, name_of, named
from jaxstop.core.problems.trial import Trial
from jaxstop.core.step.limit import limit_notices, refuse_in_limit
from jaxstop.core.step.state import Status
from jaxstop.inference.aipw.aipw import AIPW
from jaxstop.inference.contrasts import Contrast
from jaxstop.inference.replay.replay import Replay
from jaxstop.inference.sandwich import MOST_TERMS
from jaxstop.inference.truncated.scope import MAX_BATCHES
from jaxstop.inference.truncated.truncated import Truncated
from jaxstop.inference.value.in_runs import PolicyValue
from jaxstop.inference.wald import Wald
from jaxstop.show.notice import Notice, notice
from jaxstop.show.progress import ProgressOption, Report, reporting
from jaxstop.studies.calibrate.calibration import Calibration, Columns, Group, judged
from jaxstop.studies.calibrate.calibration_logs import Default, Study, checks_of_logs, seen_in_logs
from jaxstop.studies.calibrate.calibration_recorders import calibrating, deciding
from jaxstop.studies.simulate import check_request, simulate
from jaxstop.studies.simulation import non_finite_runs
from jaxstop.studies.unit_logs import names_of

MOST_RUNS_SEARCHED = 2_000_000
_LONGEST_DECIDED = 128
"""On the device each rerun has a fixed effect for every batch up to the horizon."""
_CHECKED_RUNS = 100
"""The checks of a log cost hundreds of times its run, so only this many runs get them."""
_CHECKED_UNITS = 5_000_000
"""Fewer runs get them where their logs would take more than a few seconds in all."""


def _lighter(method: str | Estimator | Default) -> Estimator | Default:
    """Named methods take fewer draws: the error in single intervals averages out over the logs."""
    if isinstance(method, Estimator | Default):
        return method
    check_choice("method", method, [*BUILT_IN, "default"])
    replay = Replay(kept=400, max_runs=50_000)
    lighter: dict[str, Estimator | Default] = {
        "replay": replay,
        "truncated": Truncated(draws=1024, reruns=4096),
        "default": Default(replay),
    }
    return lighter.get(method) or named(method)


def _fits_in_a_run(study: Study) -> bool:
    """Whether the method can work inside the simulation. If not, each run becomes a log."""
    design, world, estimator = study.design, study.design.world, study.method
    if isinstance(estimator, Replay):
        noise = {True: "bernoulli", False: "gaussian", None: "unknown"}[is_binary_world(world)]
        is_plain = world.has_intercept and noise != "unknown" and estimator.noise in (None, noise)
        is_plain &= not design.large_batch
        return is_plain and not study.intervals and design.max_batches <= _LONGEST_DECIDED
    if not isinstance(estimator, Estimator):
        return False
    if isinstance(estimator, Truncated):
        return design.max_batches <= MAX_BATCHES and not isinstance(world, Trial)
    if isinstance(estimator, AIPW) and estimator.estimate_probabilities:
        return False
    has_moments = isinstance(estimator, AIPW | Wald) and estimator.needs_units
    return not has_moments or design.world.shape[1] <= MOST_TERMS


@notice()
def runs_without_fit(runs: int, singular: int) -> str:
    return f"of {runs:,} runs, {singular:,} singular runs have no interval and are left out."


@notice()
def group_unfilled(fewest: int, searched: int) -> str:
    return f"a group has only {fewest:,} runs among the {searched:,} that were searched."


@notice()
def invalid_intervals(method: str, invalid: int, runs: int) -> str:
    return (
        f"{method} gave NaN, or a lower end above the upper one, in {invalid:,} of {runs:,} runs. "
        "They count as not covering."
    )


class _Endings(NamedTuple):
    """How the runs that were searched ended."""

    stop_batch: np.ndarray
    singular: np.ndarray
    non_finite: np.ndarray

    @classmethod
    def simulated(cls, design: Design, runs: int, seed: int) -> "_Endings":
        simulation = simulate(design, runs, seed=seed)
        status = simulation.status
        return cls(simulation.stop_batch, status == Status.SINGULAR, status > Status.SINGULAR)

    @property
    def usable(self) -> np.ndarray:
        return np.asarray(~self.singular & ~self.non_finite)

    @property
    def notices(self) -> tuple[Notice, ...]:
        if failed := int(self.non_finite.sum()):
            raise InputError(non_finite_runs(failed, len(self.singular)))
        singular = int(self.singular.sum())
        return (runs_without_fit(len(self.singular), singular),) if singular else ()

    def groups(self, starts: Sequence[int] | None, horizon: int) -> tuple[Group, ...]:
        stops = self.stop_batch[self.usable]
        if not len(stops):
            raise InputError(f"no run can be analysed: {self.notices[0]}")
        edges = sorted({1, *(_default_starts(stops) if starts is None else starts), horizon + 1})
        spans = [Group(first, after - 1, 0) for first, after in itertools.pairwise(edges)]
        return tuple(span._replace(share=float(span.holds(stops).mean())) for span in spans)


def _default_starts(stops: np.ndarray) -> list[int]:
    """Early is about the first third of the stops, late is at most the last 5%."""
    values, counts = np.unique(stops, return_counts=True)
    earlier = (counts.cumsum() - counts) / len(stops)
    middle = values[1:][np.argmin(np.abs(earlier[1:] - 1 / 3))] if len(values) > 1 else 1
    late = values[earlier >= 0.95 - 1e-9][0] if earlier[-1] >= 0.95 - 1e-9 else values[-1]
    return [int(start) for start in (middle, late) if start > values[0]]


def _choose_runs(
    design: Design, runs: int, seed: int, starts: Sequence[int] | None, fill: int
) -> tuple[np.ndarray, tuple[Group, ...], tuple[Notice, ...]]:
    """The usable ones among the first ``runs``, and as many more as fill each group."""
    searched = max(runs, 25 * fill)
    while True:
        endings = _Endings.simulated(design, searched, seed)
        groups = endings.groups(starts, design.max_batches)
        starts = [group.first for group in groups]
        members = [np.flatnonzero(g.holds(endings.stop_batch) & endings.usable) for g in groups]
        fewest = min(map(len, members))
        if fewest >= fill or searched >= MOST_RUNS_SEARCHED:
            break
        wanted = int(searched * 1.2 * fill / (fewest + 1)) + searched // 5
        searched = min(wanted, MOST_RUNS_SEARCHED)
    filling = np.concatenate([numbers[:fill] for numbers in members])
    unfilled = (group_unfilled(fewest, searched),) if fewest < fill else ()
    chosen = np.union1d(np.flatnonzero(endings.usable[:runs]), filling)
    return chosen, groups, endings.notices + unfilled


def _on_device(study: Study, in_run: bool, numbers: np.ndarray, report: Report) -> Columns:
    """Where the method needs logs, these are Wald's intervals, with the truths."""
    method, asked = study.method, (study.weights[None], study.level, False)
    if not in_run:
        save = calibrating(Estimating(Wald(), *asked), isinstance(method, Default | AIPW))
    elif isinstance(method, Replay):
        save = deciding(method, Estimating(Wald(), *asked))
    else:
        save = calibrating(Estimating(method, *asked))
    parts, done = [], 0
    for part in saved_runs(study.design, save, numbers, seed=study.seed):
        parts.append(part)
        done += len(part["truth"])
        if in_run:
            report(done, len(numbers))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _settled(study: Study, numbers: np.ndarray, seen: Columns) -> Columns:
    """Replay's tests at the truth. The few runs that the device could not settle become logs."""
    unsettled, unknown = ~seen.pop("settled"), np.full(len(numbers), np.inf)
    seen |= {"estimate": unknown * np.nan, "lower": -unknown, "upper": unknown}
    seen["unresolved"] = np.zeros_like(unsettled)
    if unsettled.any():
        found = seen_in_logs(study, numbers[unsettled], {"truth": seen["truth"][unsettled]})
        for name in ("rejects", "unresolved"):
            seen[name][unsettled] = found[name]
    return seen


def calibrate(
    design: Design,
    method: str | Estimator | Default = "replay",
    runs: int = 1000,
    *,
    contrast: Contrast | None = None,
    level: float = 0.95,
    groups: Sequence[int] | None = None,
    fill: int = 0,
    intervals: bool = True,
    seed: int = 0,
    progress: ProgressOption = None,
    backend: Backend = "auto",
) -> Calibration:
    """Simulate ``design``, infer from each run by ``method``, and compare with the truth.

    An estimator runs inside the simulation, on all devices. Where the world drifts or curves, the
    truth is its best linear summary over the run's batches.

    Args:
        method: an estimator or its name, a :class:`PolicyValue`, or ``"default"`` for whichever
            :func:`infer` would choose. That and ``"aipw"`` also judge the average effects.
        contrast: by default, the second arm's intercept less the first's. Its ``null`` is what
            the rejection rate is about.
        groups: the first stop batch of each group. By default early, middle and late (last 5%).
        fill: search further runs until every group has this many.
        intervals: if false, only test at the true value, which makes ``replay`` much faster.
        backend: as for :func:`simulate`.

    >>> import jaxstop as js
    >>> design = js.Design(js.UniformPolicy(), js.Fixed(), 50, 2, js.Problem([[0.0], [2.0]]))
    >>> round(js.calibrate(design, "wald", 20_000).coverage.mean, 2)
    0.95
    """
    check_request(design, runs, seed)
    check_number("level", level, above=0, below=1)
    check_whole("fill", fill, at_least=0, at_most=MOST_RUNS_SEARCHED // 25)
    for start in groups or ():
        check_whole("the first batch of a group", start, at_most=design.max_batches)
    chosen, names = _lighter(method), names_of(design)
    if isinstance(chosen, PolicyValue) and contrast is not None:
        raise InputError("a policy's value is no contrast: give PolicyValue a baseline instead")
    contrast = contrast or Contrast(names.arm_names[1], names.arm_names[0])
    design = for_estimators(design, [chosen] if isinstance(chosen, Estimator) else [])
    study = Study(design, chosen, contrast.matrix(names), contrast.null, level, intervals, seed)
    name = name_of(chosen) if isinstance(chosen, Estimator) else chosen.name
    if not (in_run := _fits_in_a_run(study)):
        refuse_in_limit(design, name)
    with reporting(progress, "Calibrating") as report, choice.chosen(backend) as used:
        numbers = np.arange(runs)
        if fill:
            numbers, spans, notices = _choose_runs(design, runs, seed, groups, fill)
        seen = _on_device(study, in_run, numbers, report)
        endings = _Endings(seen["stop_batch"], *map(seen.pop, _Endings._fields[1:]))
        if not fill:
            spans, notices = endings.groups(groups, design.max_batches), endings.notices
        if not endings.usable.all():
            numbers = numbers[endings.usable]
            seen = {key: column[endings.usable] for key, column in seen.items()}
        if not in_run:
            seen |= seen_in_logs(study, numbers, seen, report)
        elif isinstance(chosen, Replay):
            seen = _settled(study, numbers, seen)
    columns, checks = judged(seen, contrast.null, level, intervals), None
    if in_run and not isinstance(chosen, PolicyValue):
        affordable = min(_CHECKED_RUNS, _CHECKED_UNITS // int(design.sizes.sum()))
        checked = numbers[: 0 if design.large_batch else affordable].copy()
        checks = functools.partial(checks_of_logs, study, checked)
    if invalid := int(columns["invalid"].sum()):
        notices += (invalid_intervals(name, invalid, len(numbers)),)
    notices += tuple(limit_notices(design))
    label = "the policy" if isinstance(chosen, PolicyValue) else contrast.label(names)
    return Calibration(name, level, label, intervals, columns, spans, notices, checks, used.name)
