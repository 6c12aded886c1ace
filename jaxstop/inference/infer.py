"""``infer``: intervals and tests from a log, by the method that fits it or by one named."""

import math
from collections.abc import Collection, Hashable
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
from jaxtyping import Float

from jaxstop.base.checks import (
    InputError,
    check_choice,
    check_number,
    check_numbers,
    check_seed,
    listed,
)
from jaxstop.base.machine import check_fits
from jaxstop.base.progress import ProgressOption, Report, reporting
from jaxstop.data.log import Log
from jaxstop.data.rows import possible
from jaxstop.inference.advice import default_method, method_warnings
from jaxstop.inference.aipw.aipw import AIPW
from jaxstop.inference.anytime import Anytime
from jaxstop.inference.bols import BOLS
from jaxstop.inference.contrasts import Contrast, Wanted, choose_contrasts
from jaxstop.inference.evidence import Evidence
from jaxstop.inference.method import Method, Question, check_log
from jaxstop.inference.replay.replay import Replay
from jaxstop.inference.result import Inference, Interval
from jaxstop.inference.truncated.truncated import Truncated
from jaxstop.inference.uneven_noise import understated
from jaxstop.inference.users import UsersMethod
from jaxstop.inference.wald import Wald
from jaxstop.parts.design import Design, check_design
from jaxstop.parts.estimator import Estimator

METHODS: dict[str, type[Method]] = {
    kind.name: kind for kind in (AIPW, Replay, Wald, Anytime, BOLS, Truncated)
}


_COPIES = 8
"""The methods hold about so many arrays of the size of all contrasts' weights."""


def as_method(method: str | Method | Estimator) -> Method:
    is_built_in = isinstance(method, Method)
    if isinstance(method, Estimator):
        is_built_in &= method.interval.__module__.startswith("jaxstop.")
        if not is_built_in:
            return UsersMethod(method)
    if isinstance(method, Method):
        return method
    check_choice("method", method, METHODS)
    return METHODS[str(method)]()


def _joint_point(joint: npt.ArrayLike | None, log: Log) -> np.ndarray | None:
    if joint is None:
        return None
    check_numbers("joint", joint)
    if np.shape(joint) not in ((), log.shape):
        raise InputError(
            f"joint must be one number or have shape {log.shape}, got {np.shape(joint)}"
        )
    return np.broadcast_to(joint, log.shape).astype(float)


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
        return cls(wanted, weights, _joint_point(joint, log), level, seed)

    def question(self, evidence: Evidence, method: Method, **options: Any) -> Question:
        return Question(
            evidence.log,
            self.weights,
            np.array([contrast.null for contrast in self.contrasts]),
            1 - self.level,
            self.joint,
            evidence.design,
            evidence.history if method.needs_design else None,
            self.seed,
            evidence=evidence,
            **options,
        )


def conclude(
    evidence: Evidence,
    request: Request,
    method: str | Method | Estimator | None,
    report: Report | None = None,
) -> Inference:
    """The answer to ``request`` by ``method``, or by the default if that is None."""
    log, reason = evidence.log, None
    if method is None:
        method, reason = default_method(
            evidence, len(request.weights) + (request.joint is not None)
        )
        if method == "wald":
            method = Wald(robust=bool(understated(log, request.weights).any()))
    chosen = as_method(method)
    question = request.question(evidence, chosen, progress=report)
    answers = chosen.answer(question)
    intervals = tuple(
        Interval(
            *contrast.labels(log),
            *(float(possible(log, value, weights)) for value in answer[:3]),
            float(answer.p_value),
            contrast.null,
            answer.details,
        )
        for contrast, weights, answer in zip(
            request.contrasts, request.weights, answers.contrasts, strict=True
        )
    )
    labels = [interval.label for interval in intervals]
    assumes = answers.assumes or f"a linear mean, {answers.noise}, and {chosen.assumes}"
    if evidence.design is not None and evidence.design.model.changes_fit:
        assumes += "; it rests on the rewards as observed, and not on the design's model"
    return Inference(
        chosen.name,
        request.level,
        intervals,
        None if answers.joint_p_value is None else float(answers.joint_p_value),
        assumes,
        reason,
        answers.diagnostics,
        (*answers.notices, *method_warnings(question, chosen, answers, labels)),
        answers.draws,
    )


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
    method: str | Method | Estimator | None = None,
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
