"""``calibrate``: simulate a design, infer from each run, and compare with the truth."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from jaxstop.backend import choice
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
from jaxstop.studies.calibrate.calibration import Calibration, Columns, Groups, judged
from jaxstop.studies.calibrate.calibration_logs import Default, Study, seen_in_logs, warned
from jaxstop.studies.calibrate.calibration_recorders import calibrating, deciding
from jaxstop.studies.jobs import gathered
from jaxstop.studies.simulate import check_request, simulate
from jaxstop.studies.simulation import non_finite_runs
from jaxstop.studies.unit_logs import names_of

MOST_RUNS_SEARCHED = 2_000_000
_LONGEST_DECIDED = 128
"""On the device each rerun has a fixed effect for every batch up to the horizon."""


def _lighter(method: str | Estimator | Default) -> Estimator | Default:
    """Named methods take fewer draws: the error in single intervals averages out over the logs."""
    if isinstance(method, Estimator | Default):
        return method
    check_choice("method", method, [*BUILT_IN, "default"])
    if method == "truncated":
        return Truncated(draws=1024, reruns=4096)
    replay = Replay(kept=400, max_runs=50_000)
    if method == "default":
        return Default(replay)
    return replay if method == "replay" else named(method)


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


def _search(
    study: Study, runs: int, starts: Sequence[int] | None, fill: int
) -> tuple[np.ndarray, Groups]:
    """The numbers of the first ``runs``, and of as many more as fill each group."""
    searched = max(runs, 25 * fill)
    while True:
        found = simulate(study.design, searched, seed=study.seed)
        found._check_finite()
        stops = np.where(found.status == Status.SINGULAR, 0, found.stop_batch)
        groups = Groups.of(stops, starts, study.design.max_batches)
        starts, fewest = groups.edges[:-1].tolist(), groups.counts.min()
        if fewest >= fill or searched >= MOST_RUNS_SEARCHED or not stops.any():
            break
        wanted = int(searched * 1.2 * fill / (fewest + 1)) + searched // 5
        searched = min(wanted, MOST_RUNS_SEARCHED)
    places = groups.places(stops)
    filling = [np.flatnonzero(places == place)[:fill] for place in range(len(starts))]
    return np.unique(np.concatenate([np.arange(runs), *filling])), groups


def _on_device(study: Study, in_run: bool, numbers: np.ndarray, report: Report) -> Columns:
    """Where the method needs logs, these are Wald's intervals, with the truths."""
    method, asked = study.method, (study.weights[None], study.level, False)
    if not in_run:
        save = calibrating(Estimating(Wald(), *asked), isinstance(method, Default | AIPW))
    elif isinstance(method, Replay):
        save = deciding(method, Estimating(Wald(), *asked))
    else:
        save = calibrating(Estimating(method, *asked))
    seen: Columns = gathered(study.design, save, numbers, study.seed, report if in_run else None)
    if failed := int(seen["non_finite"].sum()):
        raise InputError(non_finite_runs(failed, len(numbers)))
    return seen


def _settled(study: Study, numbers: np.ndarray, seen: Columns) -> Columns:
    """Replay's tests at the truth. The few runs that the device could not settle become logs."""
    unsettled, unknown = ~seen["settled"], np.full(len(numbers), np.inf)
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
    backend: choice.Backend = "auto",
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
    if (is_value := isinstance(chosen, PolicyValue)) and contrast is not None:
        raise InputError("a policy's value is no contrast: give PolicyValue a baseline instead")
    contrast = contrast or Contrast(names.arm_names[1], names.arm_names[0])
    design = for_estimators(design, [chosen] if isinstance(chosen, Estimator) else [])
    study = Study(design, chosen, contrast.matrix(names), contrast.null, level, intervals, seed)
    name = name_of(chosen) if isinstance(chosen, Estimator) else chosen.name
    if not (in_run := _fits_in_a_run(study)):
        refuse_in_limit(design, name)
    with reporting(progress, "Calibrating") as report, choice.chosen(backend) as used:
        numbers, by_stop = _search(study, runs, groups, fill) if fill else (np.arange(runs), None)
        seen = _on_device(study, in_run, numbers, report)
        if not (stops := seen["stop_batch"]).any():
            raise InputError("no run can be analysed: each ends with an arm that has no fit")
        by_stop = by_stop or Groups.of(stops, groups, design.max_batches)
        if not stops.all():
            numbers, seen = numbers[stops > 0], {key: own[stops > 0] for key, own in seen.items()}
        if not in_run:
            seen |= seen_in_logs(study, numbers, seen, report)
        elif isinstance(chosen, Replay):
            seen = _settled(study, numbers, seen)
    columns = judged(seen, contrast.null, level, intervals)
    notices = (*_notices(name, columns["invalid"], by_stop, fill), *limit_notices(design))
    checks = functools.partial(warned, study, numbers) if in_run and not is_value else None
    label = "the policy" if is_value else contrast.label(names)
    return Calibration(name, level, label, intervals, used.name, columns, by_stop, checks, notices)


def _notices(method: str, invalid: np.ndarray, groups: Groups, fill: int) -> Iterator[Notice]:
    if singular := groups.searched - int(groups.counts.sum()):
        yield runs_without_fit(groups.searched, singular)
    if (fewest := int(groups.counts.min())) < fill:
        yield group_unfilled(fewest, groups.searched)
    if invalid.any():
        yield invalid_intervals(method, int(invalid.sum()), len(invalid))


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
