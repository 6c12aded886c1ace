"""A user's estimator, applied to a log."""

from typing import ClassVar

import numpy as np

from jaxstop.base.checks import InputError
from jaxstop.inference.method import Answers, Method, Question, answers_from
from jaxstop.inference.scanning import estimate_log
from jaxstop.notices import inferring
from jaxstop.parts.estimator import Estimator, name_of


class UsersMethod(Method):
    """It has intervals but no tests, and jaxstop cannot know which checks bear on it."""

    estimator: Estimator

    assumes: ClassVar[str] = "whatever its own code does"
    undermined_by: ClassVar[tuple[str, ...]] = ()

    @property
    def name(self) -> str:  # type: ignore[override]
        return name_of(self.estimator)

    def answer(self, question: Question) -> Answers:
        if question.joint is not None:
            raise InputError(f"{self.name} gives intervals only, so it has no joint test")
        propensities = question.known.stated_propensities if self.estimator.needs_units else None
        intervals, _ = estimate_log(
            self.estimator, question.log, question.weights, question.level, None, propensities
        )
        invalid = int((np.isnan(intervals.estimate) | ~(intervals.lower <= intervals.upper)).sum())
        count, lacking = len(question.weights), self.estimator.needs_units and propensities is None
        notices = (inferring.invalid_ends(self.name, invalid, count, lacking),) if invalid else ()
        answers = answers_from(intervals, np.full(count, np.nan))
        return Answers(answers, notices=notices, noise="", assumes=self.assumes)
