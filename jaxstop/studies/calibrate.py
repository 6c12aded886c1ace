"""``calibrate``: how a method of inference really behaves on a design."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxstop.base import drawing
from jaxstop.base.checks import InputError, check_number, check_whole
from jaxstop.base.figures import Figure
from jaxstop.base.results import Result, Table
from jaxstop.data.log import Log
from jaxstop.engine import chunks
from jaxstop.engine.history import follow
from jaxstop.engine.step import Status
from jaxstop.inference.contrasts import Contrast
from jaxstop.inference.infer import as_method
from jaxstop.inference.method import Answer, Method, Question
from jaxstop.inference.replay.method import Replay
from jaxstop.inference.truncated.method import Truncated
from jaxstop.inference.wald import Wald
from jaxstop.parts.design import Design
from jaxstop.studies.simulate import check_request, simulate
from jaxstop.studies.unit_logs import simulate_logs

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure as Plot

MOST_RUNS_SEARCHED = 2_000_000
_LIGHTER: dict[str, Method] = {
    "replay": Replay(kept=400, max_runs=50_000),
    "truncated": Truncated(draws=1024),
}
"""Monte Carlo error in single intervals averages out over many logs."""


class Trials(NamedTuple):
    """One entry for each analysed run."""

    stop_batch: Any
    truth: Any
    estimate: Any
    width: Any
    wald_width: Any
    covered: Any
    rejected: Any
    unresolved: Any
    warned: Any


class Group(NamedTuple):
    """The runs that stop in batches ``first`` to ``last``, which are ``share`` of all runs."""

    first: int
    last: int
    share: float

    def holds(self, stop_batch: np.ndarray) -> np.ndarray:
        return (stop_batch >= self.first) & (stop_batch <= self.last)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Calibration(Result):
    """A method's record over simulated runs. An unbounded interval counts as covering."""

    method: str
    level: float
    contrast: str
    intervals: bool
    _trials: Trials
    _groups: tuple[Group, ...]
    _warnings: tuple[str, ...]

    def _figures(self, weights: np.ndarray) -> dict[str, Figure]:
        trials, strata = (
            self._trials,
            [group.holds(self._trials.stop_batch) for group in self._groups],
        )
        shares = {
            "coverage": trials.covered,
            "unresolved": trials.unresolved,
            "warned": trials.warned,
        }
        if self.intervals:
            shares |= {"rejection_rate": trials.rejected, "bias": trials.estimate - trials.truth}
        figures = {
            name: _stratified_mean(values, weights, strata) for name, values in shares.items()
        }
        if self.intervals:
            figures["width"] = _median(trials.width, weights)
            with np.errstate(invalid="ignore"):
                figures["width_over_wald"] = _median(trials.width / trials.wald_width, weights)
        return figures

    def summary(self) -> dict[str, Figure]:
        """Figures over all runs. A group that was filled counts only with its true share."""
        weights = np.zeros(len(self._trials.truth))
        for group in self._groups:
            inside = group.holds(self._trials.stop_batch)
            weights[inside] = group.share / max(inside.sum(), 1)
        return self._figures(weights)

    @property
    def coverage(self) -> Figure:
        return self.summary()["coverage"]

    @property
    def by_stop_batch(self) -> list[dict[str, Any]]:
        rows = []
        for group in self._groups:
            inside = group.holds(self._trials.stop_batch)
            head = {
                "from": group.first,
                "to": group.last,
                "runs": int(inside.sum()),
                "share": group.share,
            }
            rows.append({**head, **self._figures(inside * 1.0)})
        return rows

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._warnings

    def to_dict(self) -> dict[str, Any]:
        head = {
            name: getattr(self, name)
            for name in ("method", "level", "contrast", "by_stop_batch", "warnings")
        }
        return {"runs": len(self._trials.truth), **self.summary(), **head}

    def to_frame(self) -> "pd.DataFrame":
        """One row for each analysed run."""
        import pandas as pd

        return pd.DataFrame(self._trials._asdict())

    def _blocks(self) -> list[str | Table]:
        names = [name for name in self.summary() if name != "warned"]
        rows = [["all", len(self._trials.truth), *(self.summary()[name] for name in names)]]
        for row in self.by_stop_batch:
            rows.append(
                [f"{row['from']} to {row['to']}", row["runs"], *(row[name] for name in names)]
            )
        header = ["stop batch", "runs", *(name.replace("_", " ") for name in names)]
        return [
            f"{100 * self.level:g}% intervals by {self.method} for {self.contrast}",
            Table(header, rows),
        ]

    def plot(self) -> "Plot":
        rows = [self.summary(), *self.by_stop_batch]
        names = [name for name in ("coverage", "width_over_wald", "bias") if name in rows[0]]
        figure, axes = drawing.panels(len(names))
        labels = ["all", *(f"{row['from']} to {row['to']}" for row in rows[1:])]
        for axis, name, ideal in zip(axes, names, (self.level, 1, 0), strict=False):
            means, errors = np.array([row[name] for row in rows]).T
            axis.errorbar(
                labels, np.where(np.isfinite(means), means, np.nan), 2 * errors, fmt="o", capsize=3
            )
            axis.axhline(ideal, color="0.6", linewidth=0.8)
            axis.set(xlabel="stop batch", ylabel=f"{name.replace('_', ' ')} ± 2 se")
        figure.suptitle(f"{self.method} for {drawing.text(self.contrast)}")
        return figure


def _stratified_mean(values: np.ndarray, weights: np.ndarray, strata: list[np.ndarray]) -> Figure:
    weights = weights * np.isfinite(values)
    used = weights > 0
    if not used.any() or np.allclose(weights[used], weights[used][0], atol=0):
        return Figure.of(values[used])
    parts = [
        (weights[inside].sum() / weights.sum(), Figure.of(values[inside & used]))
        for inside in strata
    ]
    mean = sum(share * part.mean for share, part in parts if share)
    return Figure(
        mean, float(np.sqrt(np.nansum([(share * part.se) ** 2 for share, part in parts])))
    )


def _median(values: np.ndarray, weights: np.ndarray) -> Figure:
    used = (weights > 0) & ~np.isnan(values)
    if not used.any():
        return Figure(np.nan, np.nan)
    weights = weights[used] / weights[used].sum()
    # The quantiles one binomial standard error either side are two standard errors apart.
    levels = np.clip(0.5 + np.array([-0.5, 0, 0.5]) * np.sqrt(weights @ weights), 0, 1)
    low, median, high = np.quantile(values[used], levels, weights=weights, method="inverted_cdf")
    return Figure(float(median), float(high - low) / 2 if np.isfinite(high) else np.nan)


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


def _assess(question: Question, method: Method, truth: float) -> Trials:
    if not question.intervals:
        question = dataclasses.replace(question, nulls=np.array([truth]))
    log = question.log
    if log.unvarying_arms and method.needs_design:
        answer, warned = Answer(np.nan), True
    else:
        answers = method.answer(question)
        answer, warned = answers.contrasts[0], bool(answers.warnings)
    wald = Wald().answer(question).contrasts[0]
    width, rejected = answer.upper - answer.lower, answer.p_value <= question.alpha
    covered, unresolved = answer.lower <= truth <= answer.upper, np.isinf(width)
    if not question.intervals:
        covered, unresolved, width = not rejected, np.isnan(answer.p_value), np.nan
    sizes = (width, wald.upper - wald.lower)
    return Trials(
        len(log.batch_names), truth, answer.estimate, *sizes, covered, rejected, unresolved, warned
    )


def calibrate_together(
    design: Design,
    methods: Sequence[str | Method],
    runs: int = 1000,
    *,
    contrast: Contrast | None = None,
    level: float = 0.95,
    groups: Sequence[int] | None = None,
    fill: int = 0,
    intervals: bool = True,
    seed: int = 0,
    workers: int | None = None,
    progress: chunks.Report | None = None,
) -> list[Calibration]:
    """:func:`calibrate` for several methods on the same logs."""
    check_request(design, runs, seed)
    check_number("level", level, above=0, below=1)
    check_whole("fill", fill, at_least=0, at_most=MOST_RUNS_SEARCHED // 25)
    for start in groups or ():
        check_whole("the first batch of a group", start, at_most=design.max_batches)
    chosen = [
        _LIGHTER.get(m, as_method(m)) if isinstance(m, str) else as_method(m) for m in methods
    ]
    names = design.world.arm_names or ("0", "1")
    wanted = contrast or Contrast(names[1], names[0])
    numbers, found, warnings = _choose_runs(design, runs, seed, groups, fill)

    def assess(job: tuple[int, tuple[Log, np.ndarray]]) -> tuple[str, list[Trials]]:
        number, (log, beta) = job
        history = follow(design, log) if any(method.needs_design for method in chosen) else None
        if history and history.overrun:
            # Double precision can tip a verdict that was within rounding of its threshold.
            log = log.first(history.stop_batch or 0)
            history = follow(design, log)
        weights, own_seed = wanted.matrix(log), (seed * 1_000_003 + int(number)) % 2**32
        nulls = np.array([wanted.null])
        question = Question(
            log, weights[None], nulls, 1 - level, None, design, history, own_seed, intervals, 1
        )
        truth = float((weights * beta).sum())
        return wanted.label(log), [_assess(question, method, truth) for method in chosen]

    rows = []
    jobs = zip(numbers, simulate_logs(design, numbers, seed), strict=True)
    for row in chunks.in_threads(assess, jobs, workers):
        rows.append(row)
        if progress:
            progress(len(rows), len(numbers))
    results = []
    for index, method in enumerate(chosen):
        trials = Trials(
            *(np.array(column) for column in zip(*(row[1][index] for row in rows), strict=True))
        )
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
    progress: chunks.Report | None = None,
) -> Calibration:
    """Simulate ``design``, analyse each run's log by ``method``, and compare with the truth.

    Args:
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
