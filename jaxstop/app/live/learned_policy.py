"""The policy that an experiment has learned, and the arms that it gives to new units."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxstop.app.files import coding
from jaxstop.app.files.blanks import like_codes, stands_apart
from jaxstop.app.files.table import Sheet
from jaxstop.app.files.values import NumberReader
from jaxstop.app.live import sentences
from jaxstop.app.live.contexts import context_values, log_coding
from jaxstop.app.live.result import Analysis
from jaxstop.base.checks import InputError, check_choice, listed
from jaxstop.logs.provenance import Column
from jaxstop.show.notice import Notice, notice
from jaxstop.show.phrases import setting

_NUMBERS_AT_A_TIME = 2**21


class Seen(NamedTuple):
    """The values that a numeric context had in the log, in its own units."""

    lowest: float
    highest: float
    yes_no: bool

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        ends = float(np.nanmin(values)), float(np.nanmax(values))
        return cls(*ends, ends == (0, 1) and not ((values > 0) & (values < 1)).any())

    def compare(self, units: Sheet, name: str, values: np.ndarray) -> list[Notice]:
        """Refuse new values that cannot be meant, and warn of others that lie far out."""
        margin, advice = (self.highest - self.lowest) / 2, "Correct such units, or leave them out."
        if self.yes_no and (other := ~np.isin(values, (0, 1)) & ~np.isnan(values)).any():
            found = f"{values[other][0]:g} ({units.rows_at(other)})"
            raise InputError(f"context {name!r} is yes or no, but has {found}. {advice}")
        if not (far := (values < self.lowest - margin) | (values > self.highest + margin)).any():
            return []
        was = f"context {name!r} was {self.lowest:.4g} to {self.highest:.4g} in the log, but has"
        if codes := [int(c) for c in like_codes(values[far]) if stands_apart(c, *self[:2])]:
            found = f"{listed(codes)} ({units.rows_at(np.isin(values, codes))})"
            raise InputError(f"{was} {found}, which may be a code for no answer. {advice}")
        return [context_out_of_range(f"{was} {values[far][0]:g} ({units.rows_at(far)})")]


@dataclasses.dataclass(frozen=True, eq=False)
class LearnedPolicy:
    """Each unit gets the open arm with the best fitted mean or, if not personalised, ``arm``."""

    personalised: bool
    reason: str
    arm: str | None
    """None if the analysis withheld its advice."""
    arms: tuple[str, ...]
    dropped_arms: tuple[str, ...]
    lower_is_better: bool
    contexts: tuple[Column, ...]
    coefficients: Float[np.ndarray, "K d"]  # with the intercept first
    decision: str | None
    compared: bool
    """Whether ``arm`` has an interval against another arm. If not, it is a guess."""
    clear: bool
    """Whether the log gives a clear reason to follow the policy."""
    seen: Mapping[str, Seen]
    learned_from: str | None
    """The ``digest`` of the log. Files of earlier releases have none."""

    @classmethod
    def of(cls, analysis: Analysis) -> Self:
        log, contexts, advice = analysis.log, log_coding(analysis.log), analysis._advice
        by_term = dict(zip(log.term_names, analysis.policy_coefficients.T, strict=True))
        by_term.setdefault("intercept", np.zeros(len(log.arm_names)))
        arm = analysis.winner or analysis.best_arm
        return cls(
            personalised=advice.kind == "personalise",
            reason=advice.reason if arm is None else sentences.gain(log, analysis.gain),
            arm=arm,
            arms=log.arm_names,
            dropped_arms=analysis.dropped_arms,
            lower_is_better=analysis.lower_is_better,
            contexts=contexts,
            coefficients=np.column_stack([by_term[term] for term in coding.term_names(contexts)]),
            decision=analysis.decision,
            compared=advice.kind not in ("withheld", "unknown"),
            clear=advice.kind in ("personalise", "one_arm"),
            seen={c.name: Seen.of(context_values(log, c)) for c in contexts if c.levels is None},
            learned_from=log.digest,
        )

    @property
    def context_names(self) -> list[str]:
        return [column.name for column in self.contexts]

    def best_places(self, terms: np.ndarray) -> np.ndarray:
        """The best open arm for each row of terms. Of equal arms, the first is taken."""
        scores = terms @ self.coefficients.T * (-1 if self.lower_is_better else 1)
        scores[:, [arm in self.dropped_arms for arm in self.arms]] = -np.inf
        return np.asarray(scores.argmax(1))

    def choose(
        self, units: Sheet, decimal: str | None, unseen: str
    ) -> tuple[np.ndarray, list[Notice]]:
        """Each unit's place among the arms, and any doubts about that."""
        check_choice("choice for unseen levels", unseen, ("error", "default"))
        if self.arm is None:
            raise InputError(f"the policy gives no arms. {self.reason}")
        places, doubts = np.full(len(units.row_numbers), self.arms.index(self.arm)), []
        if not self.personalised:
            doubt = lead_is_unclear if self.compared else policy_is_a_guess
            return places, [] if self.clear else [doubt(self.arm)]
        reader, values = NumberReader(units, self.context_names, decimal), []
        remedy = f"Give such units one of those, or the best arm ({setting('unseen', 'default')})."
        advice = remedy if unseen == "error" else None
        is_new = np.zeros(len(places), bool)
        for column in self.contexts:
            values.append(given := coding.read_column(reader, column.name, column, advice)[1])
            if column.fill is None:
                coding.check_complete(units, column.name, np.isnan(given), ": fill them in")
            if column.levels is None:
                doubts += self.seen[column.name].compare(units, column.name, given)
            else:
                is_new |= given < 0
        step = _NUMBERS_AT_A_TIME // max(self.coefficients.shape)
        for rows in (slice(start, start + step) for start in range(0, len(places), step)):
            part, count = [given[rows] for given in values], len(places[rows])
            places[rows] = self.best_places(coding.build_terms(self.contexts, part, count))
        if is_new.any():
            places[is_new] = self.arms.index(self.arm)
            doubts.append(unseen_levels_defaulted(units.rows_at(is_new), self.arm))
        return places, doubts


@notice()
def context_out_of_range(finding: str) -> str:
    return f"{finding}. The policy's straight line was carried on to there."


@notice()
def policy_is_a_guess(arm: str) -> str:
    return f"the arms could not be compared, so {arm!r} is only a guess."


@notice()
def unseen_levels_defaulted(rows: str, arm: str) -> str:
    return f"the policy has not seen a level in {rows}. Such units get {arm!r}, the best overall."


@notice("info")
def lead_is_unclear(arm: str) -> str:
    return f"{arm!r} looked best, but was not clearly ahead of the other arms."
