"""The policy that an experiment has learned, and its file."""

import dataclasses
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from jaxstop.app.files import coding
from jaxstop.app.files.table import Sheet
from jaxstop.app.files.text import as_utf8, read_bytes
from jaxstop.app.files.values import NumberReader
from jaxstop.app.live.analysis import Analysis
from jaxstop.app.live.seen_values import Seen
from jaxstop.app.live.sentences import why_withheld
from jaxstop.app.live.units import log_coding
from jaxstop.base.checks import InputError, check_choice, check_number, check_whole, listed
from jaxstop.base.storage import FORMAT_VERSION, check_format_version
from jaxstop.logs.log import Log
from jaxstop.show.notice import Notice, notice
from jaxstop.show.phrases import setting
from jaxstop.show.results import plain

_NUMBERS_AT_A_TIME = 2**21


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
    contexts: tuple[coding.Column, ...]
    coefficients: Float[np.ndarray, "K d"]  # with the intercept first
    decision: str | None
    compared: bool
    """Whether ``arm`` has an interval against another arm. If not, it is a guess."""
    clear: bool
    """Whether the log gives a clear reason to follow the policy."""
    seen: Mapping[str, Seen]
    learned_from: str | None = None
    """The ``digest`` of the log. Files of earlier releases have none."""

    @classmethod
    def of(cls, analysis: Analysis) -> Self:
        log, contexts = analysis.log, log_coding(analysis.log)
        by_term = dict(zip(log.term_names, analysis.policy_coefficients.T, strict=True))
        by_term.setdefault("intercept", np.zeros(len(log.arm_names)))
        advice = analysis._advice
        return cls(
            personalised=advice.kind == "personalise",
            reason=why_withheld(analysis.notices) or _about_personalising(analysis),
            arm=advice.arm,
            arms=log.arm_names,
            dropped_arms=tuple(analysis.dropped_arms or ()),
            lower_is_better=analysis.lower_is_better,
            contexts=contexts,
            coefficients=np.column_stack([by_term[term] for term in coding.term_names(contexts)]),
            decision=analysis.decision,
            compared=advice.kind not in ("withheld", "unknown"),
            clear=advice.kind in ("personalise", "one_arm"),
            seen={
                column.name: Seen.of(column, _given_values(log, column))
                for column in contexts
                if column.levels is None
            },
            learned_from=log.digest,
        )

    @property
    def context_names(self) -> list[str]:
        return [column.name for column in self.contexts]

    def best_places(self, means: np.ndarray) -> np.ndarray:
        """The best open arm for each row of fitted means. Of equal arms, the first is taken."""
        scores = means * (-1 if self.lower_is_better else 1)
        scores[:, [arm in self.dropped_arms for arm in self.arms]] = -np.inf
        return np.asarray(scores.argmax(1))

    def read_contexts(
        self, units: Sheet, decimal: str | None, unseen: str
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Each context's values, and which units have a level that the log did not."""
        reader, values = NumberReader(units, self.context_names, decimal), []
        is_new = np.zeros(len(units.row_numbers), bool)
        advice = (
            "The policy knows nothing of such units: give them one of its levels, or the arm that "
            f"is best overall ({setting('unseen', 'default')})."
        )
        for column in self.contexts:
            _, given = coding.read_column(
                reader, column.name, column, advice if unseen == "error" else None
            )
            if column.fill is None:
                coding.check_complete(units, column.name, np.isnan(given), ": fill them in")
            if column.name in self.seen:
                self.seen[column.name].check(units, column.name, given)
            else:
                is_new |= given < 0
            values.append(given)
        return values, is_new

    def choose(
        self, units: Sheet, decimal: str | None = None, unseen: str = "error"
    ) -> tuple[np.ndarray, list[Notice]]:
        """Each unit's place among the arms, and any doubts about that."""
        check_choice("choice for unseen levels", unseen, ("error", "default"))
        if self.arm is None:
            raise InputError(f"the policy gives no arms. {self.reason}")
        places, doubts = np.full(len(units.row_numbers), self.arms.index(self.arm)), []
        if not self.personalised:
            doubt = lead_is_unclear if self.compared else policy_is_a_guess
            return places, [] if self.clear else [doubt(self.arm)]
        values, is_new = self.read_contexts(units, decimal, unseen)
        step = _NUMBERS_AT_A_TIME // max(self.coefficients.shape)
        for rows in (slice(start, start + step) for start in range(0, len(places), step)):
            part, count = [given[rows] for given in values], len(places[rows])
            terms = coding.build_terms(self.contexts, part, count)
            places[rows] = self.best_places(terms @ self.coefficients.T)
        for name, given in zip(self.context_names, values, strict=True):
            doubts += self.seen[name].notices(units, name, given) if name in self.seen else []
        if is_new.any():
            places[is_new] = self.arms.index(self.arm)
            doubts.append(unseen_levels_defaulted(units.rows_at(is_new), self.arm))
        return places, doubts

    def to_json(self) -> str:
        content = {
            "format_version": FORMAT_VERSION,
            **{name: value for name, value in vars(self).items() if name != "seen"},
            "contexts": [_context_record(column, self.seen) for column in self.contexts],
            "terms": coding.term_names(self.contexts),
        }
        return json.dumps(plain(content), allow_nan=False, indent=2) + "\n"


def _given_values(log: Log, column: coding.Column) -> np.ndarray:
    """A numeric context's term, in the rows in which it was not blank."""
    term, *blank = (log.contexts[:, log.term_names.index(name)] for name in column.terms)
    return term[blank[0] == 0] if blank else term


def _about_personalising(analysis: Analysis) -> str:
    gain = analysis.gain
    if gain is None:
        return "The log has no contexts to personalise by."
    if not math.isfinite(gain.lower):
        return "The log is too short to show whether personalising helps."
    size = f"{gain.estimate:z.3g} a unit ({gain.lower:z.3g} to {gain.upper:z.3g})"
    if gain.lower > 0:
        return f"Personalising does better than one arm for everyone, by {size}."
    return f"Personalising has not been shown to help: its gain is {size}."


def _context_record(column: coding.Column, seen: Mapping[str, Seen]) -> dict[str, Any]:
    blanks = {} if column.fill is None else {"fill": column.fill, "flagged": column.flagged}
    if column.levels is None:
        coded = {"name": column.name, "centre": column.centre, "scale": column.scale}
        return coded | seen[column.name]._asdict() | blanks
    return {"name": column.name, "levels": column.levels, "merged": dict(column.merged)} | blanks


def load_policy(path: Path) -> LearnedPolicy:
    text = as_utf8(read_bytes(path), path)[0]
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged, or is no policy file: bad JSON ({error})") from None
    if isinstance(content, dict) and isinstance(content.get("format_version"), int | float):
        check_format_version(content["format_version"], path)
    try:
        return _from_content(content)
    except InputError as error:
        raise InputError(
            f"{path} is damaged, or is no policy file: {error}. Write it again (analyze --out)."
        ) from None


def _entry(record: Any, key: str, kind: Any) -> Any:
    if not isinstance(record, dict) or key not in record:
        raise InputError(f"{key!r} is missing")
    if not isinstance(record[key], kind):
        raise InputError(f"{key!r} cannot be {json.dumps(record[key]):.40}")
    return record[key]


def _labels(record: Any, key: str) -> tuple[str, ...]:
    labels = _entry(record, key, list)
    if not all(isinstance(label, str) for label in labels) or len(set(labels)) < len(labels):
        raise InputError(f"{key!r} must hold different labels, in quotation marks")
    return tuple(labels)


def _column(record: Any) -> coding.Column:
    name = _entry(record, "name", str)
    fill, flagged = record.get("fill"), record.get("flagged") is True
    if fill is not None:
        check_number(f"the fill of {name!r}", fill)
    if "levels" not in record:
        centre, scale = (_entry(record, key, int | float) for key in ("centre", "scale"))
        check_number(f"the centre of {name!r}", centre)
        check_number(f"the scale of {name!r}", scale, above=0)
        return coding.Column(name, None, centre, scale, fill=fill, flagged=flagged)
    levels, merged = _labels(record, "levels"), _entry(record, "merged", dict)
    for level in merged.values():
        check_choice(f"level of {name!r}", level, levels)
    if fill is not None:
        check_whole(f"the fill of {name!r}", fill, at_least=0, at_most=len(levels) - 1)
    return coding.Column(name, levels, merged=tuple(merged.items()), fill=fill)


def _seen(record: Any) -> Seen:
    lowest, highest = (_entry(record, key, int | float) for key in ("lowest", "highest"))
    for end in (lowest, highest):
        check_number("a context's lowest or highest value", end)
    return Seen(lowest, highest, _entry(record, "yes_no", bool))


def _from_content(content: Any) -> LearnedPolicy:
    _entry(content, "format_version", int | float)
    arms, dropped = _labels(content, "arms"), _labels(content, "dropped_arms")
    for name in dropped:
        check_choice("dropped arm", name, arms)
    arm = _entry(content, "arm", str | None if content.get("compared") is False else str)
    if arm is not None:
        check_choice("open arm", arm, [name for name in arms if name not in dropped])
    contexts = tuple(_column(record) for record in _entry(content, "contexts", list))
    terms = coding.term_names(contexts)
    if _labels(content, "terms") != terms:
        raise InputError(f"its contexts make other terms than it lists: {listed(terms, 20)}")
    coefficients = _entry(content, "coefficients", list)
    if not all(isinstance(row, list) and len(row) == len(terms) for row in coefficients):
        raise InputError(f"each arm needs {len(terms)} coefficients")
    if len(coefficients) != len(arms):
        raise InputError(f"{len(arms)} arms have {len(coefficients)} rows of coefficients")
    for coefficient in (number for row in coefficients for number in row):
        check_number("a coefficient", coefficient)
    return LearnedPolicy(
        personalised=_entry(content, "personalised", bool),
        reason=_entry(content, "reason", str),
        arm=arm,
        arms=arms,
        dropped_arms=dropped,
        lower_is_better=_entry(content, "lower_is_better", bool),
        contexts=contexts,
        coefficients=np.array(coefficients, float),
        decision=_entry(content, "decision", str | None),
        compared=_entry(content, "compared", bool),
        clear=_entry(content, "clear" if "clear" in content else "compared", bool),
        seen={
            record["name"]: _seen(record)
            for record in content["contexts"]
            if "levels" not in record
        },
        learned_from=_entry({"learned_from": None} | content, "learned_from", str | None),
    )


@notice()
def policy_is_a_guess(arm: str) -> str:
    return f"the arms could not be compared, so {arm!r} is only a guess."


@notice()
def unseen_levels_defaulted(rows: str, arm: str) -> str:
    return (
        f"the policy has not seen a level in {rows}. With {setting('unseen', 'default')}, such "
        f"units get {arm!r}, which is best overall."
    )


@notice("info")
def lead_is_unclear(arm: str) -> str:
    return f"{arm!r} looked best, but was not clearly ahead of the other arms."
