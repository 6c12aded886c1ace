"""``infer``: intervals and tests from a log, by the method that fits it or by one named."""

import math
from collections.abc import Collection, Hashable
from typing import NamedTuple, cast

import numpy as np
import numpy.typing as npt
from jaxtyping import Float

from jaxstop.base.checks import InputError, check_number, check_numbers, check_seed, listed
from jaxstop.base.component import is_built_in
from jaxstop.base.machine import check_fits
from jaxstop.core.design import Design, check_design
from jaxstop.core.estimator import Estimator, Setup, name_of, named, traits_of
from jaxstop.inference.advice import default_method, method_warnings
from jaxstop.inference.checks.uneven_noise import understated
from jaxstop.inference.contrasts import Contrast, Wanted, choose_contrasts
from jaxstop.inference.evidence import Evidence
from jaxstop.inference.method import Answers, Question, Unanswerable, answers_from, check_log
from jaxstop.inference.replay.replay import Replay
from jaxstop.inference.result import Inference, Interval
from jaxstop.inference.scanning import estimate_log
from jaxstop.inference.wald import Wald
from jaxstop.logs.log import Log
from jaxstop.logs.rows import possible
from jaxstop.show.notice import option
from jaxstop.show.progress import ProgressOption, Report, reporting

_COPIES = 8
"""The methods hold about so many arrays of the size of all contrasts' weights."""


def check_allows_for_people(estimator: Estimator, log: Log) -> None:
    if log.units is not None and not traits_of(estimator).honours_units:
        raise InputError(
            f"{name_of(estimator)} cannot honour {option('--unit', 'unit=')}: it takes every row "
            "for another person, so its intervals would be too narrow. Use aipw or wald."
        )


def answer(estimator: Estimator, question: Question) -> Answers:
    """By the estimator's own ``answer``. A user's has none, and gives intervals without tests."""
    check_allows_for_people(estimator, question.log)
    name, traits = name_of(estimator), traits_of(estimator)
    if (own := getattr(traits, "answer", None)) and is_built_in(own):
        return cast(Answers, own(estimator, question))
    if question.joint is not None:
        raise InputError(f"{name} gives intervals only, so it has no joint test")
    propensities = question.evidence.stated_propensities if estimator.needs_units else None
    ends, _ = estimate_log(estimator, Setup(pooled_rows=False), question, propensities)
    count = len(question.weights)
    if invalid := int((np.isnan(ends.estimate) | ~(ends.lower <= ends.upper)).sum()):
        cause = " Its probabilities were NaN, as the log has none and no design was given."
        raise Unanswerable(
            f"{name} gave NaN, or a lower end above the upper one, for {invalid} of {count} "
            f"contrasts.{cause * (estimator.needs_units and propensities is None)}"
        )
    return Answers(answers_from(ends, np.full(count, np.nan)), noise="", assumes=traits.assumes)


def answer_by_default(question: Question, replay: Replay) -> tuple[Estimator, str, Answers]:
    """The method that fits the log, why it does, and its answers."""
    name, reason = default_method(question)
    if name == "replay":
        try:
            return replay, reason, answer(replay, question)
        except Unanswerable as refusal:
            name, reason = "aipw", refusal.cause
    robust = name == "wald" and bool(understated(question.log, question.weights).any())
    chosen = Wald(robust=True) if robust else named(name)
    return chosen, reason, answer(chosen, question)


class Request(NamedTuple):
    """What the user wants to know of a log, checked, whichever method is to answer."""

    contrasts: list[Contrast]
    weights: Float[np.ndarray, "contrasts K d"]
    joint: np.ndarray | None
    level: float
    seed: int

    @classmethod
    def of(
        cls,
        log: Log,
        *,
        contrasts: Wanted = "differences",
        baseline: Hashable = None,
        null: float = 0.0,
        joint: npt.ArrayLike | None = None,
        level: float = 0.95,
        seed: int = 0,
    ) -> "Request":
        check_number("level", level, above=0, below=1)
        check_seed(seed)
        check_log(log)
        wanted = choose_contrasts(log, contrasts, baseline, null)
        advice = "Use fewer contexts, or ask for a few contrasts."
        check_fits("contrasts", len(wanted), 8 * _COPIES * math.prod(log.shape), advice)
        weights = np.reshape([contrast.matrix(log) for contrast in wanted], (-1, *log.shape))
        if joint is None:
            return cls(wanted, weights, None, level, seed)
        check_numbers("joint", joint)
        if (shape := np.shape(joint)) not in ((), log.shape):
            raise InputError(f"joint must be one number or have shape {log.shape}, got {shape}")
        return cls(wanted, weights, np.broadcast_to(joint, log.shape).astype(float), level, seed)


def conclude(
    evidence: Evidence,
    request: Request,
    method: str | Estimator | None,
    report: Report | None = None,
) -> Inference:
    """The answer to ``request`` by ``method``, or by the default if that is None."""
    log, (contrasts, weights, point, level, seed), reason = evidence.log, request, None
    nulls, intervals = np.array([contrast.null for contrast in contrasts]), []
    question = Question(evidence, weights, nulls, 1 - level, point, seed, progress=report)
    if method is None:
        chosen, reason, answers = answer_by_default(question, Replay())
    else:
        answers = answer(chosen := named(method), question)
    for contrast, own, found in zip(contrasts, weights, answers.contrasts, strict=True):
        figures = *possible(log, found[:3], own).tolist(), float(found.p_value), contrast.null
        intervals.append(Interval._make([*contrast.labels(log), *figures, found.details]))
    assumes = answers.assumes or f"a linear mean, {answers.noise}, and {chosen.assumes}"
    if evidence.design is not None and evidence.design.model.changes_fit:
        assumes += "; it rests on the rewards as observed, and not on the design's model"
    joint = None if answers.joint_p_value is None else float(answers.joint_p_value)
    warnings = method_warnings(question, chosen, answers, [one.label for one in intervals])
    remarks = reason, answers.diagnostics, tuple(dict.fromkeys([*answers.notices, *warnings]))
    name = name_of(chosen)
    return Inference(name, level, tuple(intervals), joint, assumes, *remarks, answers.draws)


def gather(
    log: Log, design: Design | None, baseline: Hashable, retired: Collection[Hashable] = ()
) -> Evidence:
    """The evidence of ``log``, under a design whose control, if it has one, is the baseline."""
    design = None if design is None else check_design(design).on_units().for_arms(log.arm_names)
    if design is not None and design.needs_control:
        if baseline is None:
            raise InputError(
                "the design has a control arm, and a log does not say which that is: name it with "
                f"--baseline, as one of {listed(log.arm_names, 20)}"
            )
        design = design.with_control(log.arm_index(baseline))
    names = {log.arm_names[log.arm_index(arm)] for arm in retired}
    if len(names) == len(log.arm_names):
        raise InputError("every arm is retired, so none is left to recommend")
    return Evidence(log, design, retired=names)


def infer(
    log: Log,
    method: str | Estimator | None = None,
    design: Design | None = None,
    *,
    contrasts: Wanted = "differences",
    baseline: Hashable = None,
    null: float = 0.0,
    joint: npt.ArrayLike | None = None,
    level: float = 0.95,
    seed: int = 0,
    progress: ProgressOption = None,
) -> Inference:
    """Intervals and tests from ``log``.

    Args:
        method: a name, a method with its options such as ``Wald(robust=True)``, or an
            :class:`Estimator` of your own. By default,
            ``replay`` if the experiment ended as ``design`` says and the log agrees with it and
            with linearity; ``wald`` if nothing in it adapted; and otherwise, or if ``replay``
            would take minutes, ``aipw``.
        contrasts: ``"differences"`` from ``baseline`` (by default the first arm), every arm's
            ``"coefficients"``, a :class:`Contrast`, or a list of these.
        null: the value that differences and coefficients are tested against.
        joint: also test that all of β equals this number or (K, d) array.

    >>> import jaxstop as js
    >>> log = js.Log.from_arrays([[1]] * 4, [0, 0, 1, 1], [1, 2, 4, 5], [1, 1, 1, 1])
    >>> round(js.infer(log, "wald").contrasts[0].estimate, 6)
    3.0
    """
    request = Request.of(
        log, contrasts=contrasts, baseline=baseline, null=null, joint=joint, level=level, seed=seed
    )
    with reporting(progress, "Analysing") as report:
        return conclude(gather(log, design, baseline), request, method, report)
