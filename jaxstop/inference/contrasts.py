"""Contrasts: the linear functions of β that intervals and tests are about."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

from jaxstop.base.checks import InputError, check_choice, check_number, check_numbers
from jaxstop.inference.points import label_of, named_point
from jaxstop.logs.log import Log


@dataclasses.dataclass(frozen=True, eq=False)
class Contrast:
    """One quantity to estimate, and the value ``null`` that its test is against.

    - ``Contrast("B", term="age")`` is one of arm B's coefficients.
    - ``Contrast("B", "A", term="age")`` is that coefficient less arm A's.
    - ``Contrast("B", "A", at={"age": 30})`` is B's effect over A at a context, given by name in
      the log's original units (the intercept is 1), or as a whole row of terms.
    - ``Contrast("B", "A", at={"country": "US"})`` names a category's level. Contexts that are left
      out are then at their mean among the rows with that level.
    - ``Contrast(weights=w)`` is Σ w·β, with one row of ``w`` for each arm.

    Without ``term`` or ``at``, the first term is meant. ``name`` is shown in place of the term.

    >>> import jaxstop as js
    >>> log = js.Log.from_arrays([[1]] * 4, ["A", "A", "B", "B"], [1, 2, 4, 5], [1] * 4)
    >>> js.Contrast("B", "A").matrix(log).tolist()
    [[-1.0], [1.0]]
    """

    arm: Hashable = None
    baseline: Hashable = None
    _: dataclasses.KW_ONLY
    term: str | None = None
    at: Mapping[str, Any] | Sequence[float] | np.ndarray | None = None
    weights: npt.ArrayLike | None = None
    null: float = 0.0
    name: str | None = None

    def __post_init__(self) -> None:
        check_number("null", self.null)
        by_arm = any(part is not None for part in (self.arm, self.baseline, self.term, self.at))
        if by_arm if self.weights is not None else self.arm is None:
            raise InputError("a contrast takes either an arm, or weights alone")
        if self.term is not None and self.at is not None:
            raise InputError("a contrast takes either term or at, not both")

    def matrix(self, log: Log) -> np.ndarray:
        """The weight of every coefficient of ``log``, as (K, d)."""
        if self.weights is not None:
            weights = _shaped("weights", self.weights, log.shape)
        else:
            weights, (row, _) = np.zeros(log.shape), self._point(log)
            weights[log.arm_index(self.arm)] = row
            if self.baseline is not None:
                weights[log.arm_index(self.baseline)] -= row
        if not weights.any():
            raise InputError("the contrast is 0 whatever β is: its weights cancel or are all 0")
        return weights

    def _point(self, log: Log) -> tuple[np.ndarray, str]:
        terms = log.term_names
        if self.at is None:
            term = terms[0] if self.term is None else self.term
            check_choice("term", term, terms)
            return np.eye(len(terms))[terms.index(term)], term
        if isinstance(self.at, Mapping):
            return named_point(log, self.at)
        row = _shaped("at", self.at, (len(terms),))
        return row, label_of(dict(zip(terms, row, strict=True)))

    def labels(self, log: Log) -> tuple[str | None, str | None, str]:
        """The arm, the baseline and the term, as results show them."""
        term = "weights" if self.weights is not None else self._point(log)[1]
        arm, baseline = (None if part is None else str(part) for part in (self.arm, self.baseline))
        return arm, baseline, self.name or term

    def label(self, log: Log) -> str:
        return join_labels(*self.labels(log))


Wanted = str | Contrast | Sequence[str | Contrast]
"""``"differences"``, ``"coefficients"``, a contrast, or a list of those."""


def join_labels(arm: str | None, baseline: str | None, term: str) -> str:
    arms = " − ".join(name for name in (arm, baseline) if name is not None)
    return f"{arms}: {term}" if arms else term


def _shaped(name: str, values: npt.ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    check_numbers(name, values)
    if np.shape(values) != shape:
        raise InputError(f"{name} must have shape {shape}, got {np.shape(values)}")
    return np.array(values, float)


def choose_contrasts(log: Log, wanted: Wanted, baseline: Hashable, null: float) -> list[Contrast]:
    base = log.arm_names[0 if baseline is None else log.arm_index(baseline)]
    if isinstance(wanted, Contrast):
        return [wanted]
    if isinstance(wanted, list | tuple):
        return [one for part in wanted for one in choose_contrasts(log, part, baseline, null)]
    check_choice("contrasts", wanted, ["differences", "coefficients"])
    against = base if wanted == "differences" else None
    arms = [arm for arm in log.arm_names if arm != against]
    return [Contrast(arm, against, term=term, null=null) for arm in arms for term in log.term_names]
