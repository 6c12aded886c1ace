"""A method's answers on simulated logs, where it cannot run inside the scan, and their checks."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxstop.backend.chunks import in_threads
from jaxstop.core.design import Design
from jaxstop.core.estimator import Estimator, traits_of
from jaxstop.inference.advice import method_warnings
from jaxstop.inference.aipw.aipw import AIPW
from jaxstop.inference.aipw.comparison import Comparison
from jaxstop.inference.aipw.effects import average_effects
from jaxstop.inference.evidence import Evidence
from jaxstop.inference.infer import answer, answer_by_default
from jaxstop.inference.method import Answer, Question, Unanswerable
from jaxstop.inference.replay.replay import Replay
from jaxstop.logs.log import Log
from jaxstop.show.progress import Report
from jaxstop.studies.calibrate.calibration import Columns
from jaxstop.studies.unit_logs import simulate_logs

Record = dict[str, Any]

_CHECKED_RUNS, _CHECKED_UNITS = 100, 5_000_000
"""A log's checks cost hundreds of times its run, so beside the device only so many get them."""


@dataclasses.dataclass(frozen=True)
class Default:
    """Whichever method ``infer`` would choose for each log, with these options for replay."""

    replay: Replay
    name: ClassVar[str] = "default"


class Study(NamedTuple):
    """What is to be calibrated."""

    design: Design
    method: Estimator | Default
    weights: Float[np.ndarray, "K d"]
    null: float
    level: float
    intervals: bool
    seed: int


def _running_mean(truths: np.ndarray, comparison: Comparison) -> np.ndarray:
    """After each batch, under its weights, or under the units if it has used no batch."""
    weights = (comparison.batch_weights + 1e-30) * comparison.log.batch_sizes
    return np.asarray((weights * truths[: len(weights)]).cumsum() / weights.cumsum())


def _question(study: Study, number: int, log: Log, null: float) -> Question:
    evidence = Evidence(log, study.design)
    follows = isinstance(study.method, Default) or traits_of(study.method).needs_design
    if follows and evidence.history and evidence.history.overrun:
        # Double precision can tip a verdict that was within rounding of its threshold.
        evidence = Evidence(log.first(evidence.history.stop_batch or 0), study.design)
    seed = (study.seed * 1_000_003 + int(number)) % 2**32
    asked = study.weights[None], np.array([null], float), 1 - study.level
    return Question(evidence, *asked, None, seed, study.intervals, workers=1)


def _seen(study: Study, question: Question, run: Record) -> Record:
    """What a run would have kept on the device, had the method run there.

    The average effects are judged if the ``run`` has their ``truths``.
    """
    method: Any = study.method
    try:
        if isinstance(method, Default):
            method, _, answers = answer_by_default(question, method.replay)
        else:
            answers = answer(method, question)
    except Unanswerable:
        method, found, has_warning = None, Answer(np.nan), True
    else:
        found = answers.contrasts[0]
        has_warning = bool(answers.notices or method_warnings(question, method, answers, [""]))
    is_test = isinstance(method, Replay) and not study.intervals
    # An end that replay could not resolve lies on its cap, and has no Monte Carlo error.
    figures = [*found[:3], *(found.details.get(name, 0) for name in ("lower_se", "upper_se"))]
    record: Record = dict(zip(("estimate", "lower", "upper"), found, strict=False)) | {
        "truth": run["truth"],
        "warned": has_warning,
        "rejects": is_test and found.p_value <= question.alpha,
        "unresolved": not np.isfinite(found.p_value if is_test else figures).all(),
    }
    if "truths" not in run:
        return record
    evidence = question.evidence
    for check in (evidence.drift, evidence.curvature, evidence.policy):
        record[f"failed_{check.name}"] = check.failed
    scores = evidence.scores(isinstance(study.method, AIPW) and study.method.estimate_probabilities)
    if isinstance(method, AIPW):
        arms = np.flatnonzero(study.weights.any(1)).tolist()
        record["truth"] = _running_mean(run["truths"][:, 0], Comparison.of_arms(scores, arms))[-1]
    if isinstance(study.method, AIPW):
        record["se"] = found.details.get("se", np.inf)
    else:
        record["by_replay"] = isinstance(method, Replay)
    effects = []
    for effect in average_effects(scores, 0, question.alpha):
        truths, path = _running_mean(run["truths"][:, effect.arm], effect.comparison), effect.path
        missed = ((truths < path.lower) | (truths > path.upper)).any()
        effects.append((missed, path.estimate[-1] - truths[-1], path.se[-1]))
    names = "effects_missed", "effects_error", "effects_se"
    return record | dict(zip(names, zip(*effects, strict=True), strict=True))


def seen_in_logs(
    study: Study, numbers: np.ndarray, runs: Columns, report: Report | None = None
) -> Columns:
    """From the logs of the numbered ``runs``, whose truths the device has found."""

    def assess(job: tuple[int, Any]) -> Record:
        place, (log, _) = job
        run = {name: column[place] for name, column in runs.items()}
        null = study.null if study.intervals else run["truth"]
        return _seen(study, _question(study, numbers[place], log, null), run)

    records = []
    for record in in_threads(assess, enumerate(simulate_logs(study.design, numbers, study.seed))):
        records.append(record)
        if report:
            report(len(records), len(numbers))
    return {name: np.array([record[name] for record in records]) for name in records[0]}


def warned(study: Study, numbers: np.ndarray) -> np.ndarray:
    """Whether each numbered run's log would have had a warning; NaN if it was not checked."""
    found, design = np.full(len(numbers), np.nan), study.design
    checked = numbers[: min(_CHECKED_RUNS, _CHECKED_UNITS // int(design.sizes.sum()))]
    if len(checked) and not design.large_batch:
        as_asked = {"truth": np.full(len(checked), study.null)}
        found[: len(checked)] = seen_in_logs(study, checked, as_asked)["warned"]
    return found
