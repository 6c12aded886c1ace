"""``policy.json``: what an analysis says to roll out, and the policy that is read from that."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxstop.app.files.coding import term_names
from jaxstop.app.files.text import as_utf8, read_bytes
from jaxstop.app.live import sentences
from jaxstop.app.live.contexts import context_values, log_coding
from jaxstop.app.live.result import Analysis
from jaxstop.base.checks import InputError, check_choice, check_number, check_numbers, check_whole
from jaxstop.base.storage import FORMAT_VERSION, check_format_version
from jaxstop.logs.log import Log
from jaxstop.logs.provenance import Column
from jaxstop.show.results import plain


def policy_content(analysis: Analysis) -> Any:
    """The file's keys, as the manual lists them, in the types of JSON."""
    log, advice, arm = analysis.log, analysis._advice, analysis._recommended
    by_term = dict(zip(log.term_names, analysis.policy_coefficients.T, strict=True))
    by_term.setdefault("intercept", np.zeros(len(log.arm_names)))
    terms = term_names(log_coding(log))
    content = {
        "format_version": FORMAT_VERSION,
        "personalised": advice.kind == "personalise",
        "reason": advice.reason if arm is None else sentences.gain(log, analysis.gain),
        "arm": arm,
        "arms": log.arm_names,
        "dropped_arms": analysis.dropped_arms,
        "lower_is_better": analysis.lower_is_better,
        "contexts": [_record(log, column) for column in log_coding(log)],
        "coefficients": np.column_stack([by_term[term] for term in terms]),
        "decision": analysis.decision,
        "compared": advice.kind not in ("withheld", "unknown"),
        "clear": advice.kind in ("personalise", "one_arm"),
        "learned_from": log.digest,
        "terms": terms,
    }
    return plain(content)


def _record(log: Log, column: Column) -> dict[str, Any]:
    """A context's coding and, for a number, the values that the log had."""
    own: dict[str, Any] = {"levels": column.levels, "merged": dict(column.merged)}
    if column.levels is None:
        values = context_values(log, column)
        lowest, highest = np.nanmin(values), np.nanmax(values)
        own = {"centre": column.centre, "scale": column.scale, "lowest": lowest, "highest": highest}
        own["yes_no"] = (lowest, highest) == (0, 1) and not ((values > 0) & (values < 1)).any()
    blanks = {} if column.fill is None else {"fill": column.fill, "flagged": column.flagged}
    return {"name": column.name, **own, **blanks}


class LearnedPolicy:
    """Each unit gets the open arm with the best fitted mean or, if not personalised, ``arm``."""

    def __init__(self, content: Any) -> None:
        self.personalised = _entry(content, "personalised", bool)
        self.reason = _entry(content, "reason", str)
        self.decision = _entry(content, "decision", str | None)
        self.compared = _entry(content, "compared", bool)
        # Files of earlier releases lack these two keys.
        content = {"clear": self.compared, "learned_from": None} | content
        self.clear = _entry(content, "clear", bool)
        self.learned_from = _entry(content, "learned_from", str | None)

        self.arm, self.arms = content["arm"], _labels(content, "arms")
        for arm in (dropped := _labels(content, "dropped_arms")):
            check_choice("dropped arm", arm, self.arms)
        self._open = np.flatnonzero([arm not in dropped for arm in self.arms])
        if self.compared or self.arm is not None:
            check_choice("open arm", self.arm, [self.arms[place] for place in self._open])

        self.seen = {record["name"]: record for record in _entry(content, "contexts", list)}
        self.contexts = tuple(map(_column, self.seen.values()))
        self.context_names = list(self.seen)
        check_numbers("coefficients", content["coefficients"])
        sign = -1 if _entry(content, "lower_is_better", bool) else 1
        self._gains = sign * np.array(content["coefficients"], float)
        terms = _labels(content, "terms")
        if terms != term_names(self.contexts) or self._gains.shape != (len(self.arms), len(terms)):
            raise InputError("its arms, contexts, terms and coefficients do not fit together")

    def best_places(self, terms: np.ndarray) -> np.ndarray:
        """The best open arm for each row of terms. Of equal arms, the first is taken."""
        return np.asarray(self._open[(terms @ self._gains[self._open].T).argmax(1)])


def load_policy(source: Analysis | str | os.PathLike[str]) -> LearnedPolicy:
    if isinstance(source, Analysis):
        return LearnedPolicy(policy_content(source))
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"policy must be an Analysis or a path, got {type(source).__name__}")
    text = as_utf8(read_bytes(path := Path(source)), path)[0]
    try:
        if (version := (content := json.loads(text))["format_version"]) == FORMAT_VERSION:
            policy = LearnedPolicy(content)
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is damaged, or is no policy file: {cause}") from None
    check_format_version(version, path)
    return policy


def _entry(record: Any, key: str, kind: Any) -> Any:
    if not isinstance(record[key], kind):
        raise InputError(f"{key!r} cannot be {json.dumps(record[key]):.40}")
    return record[key]


def _labels(record: Any, key: str) -> tuple[str, ...]:
    labels = _entry(record, key, list)
    if not all(isinstance(label, str) for label in labels) or len(set(labels)) < len(labels):
        raise InputError(f"{key!r} must hold different labels, in quotation marks")
    return tuple(labels)


def _column(record: Any) -> Column:
    name, fill = _entry(record, "name", str), record.get("fill")
    if "levels" not in record:
        for key in ["centre", "lowest", "highest"] + ["fill"] * (fill is not None):
            check_number(f"the {key} of {name!r}", record[key])
        check_number(f"the scale of {name!r}", record["scale"], above=0)
        _entry(record, "yes_no", bool)
        flagged = record.get("flagged") is True
        return Column(name, None, record["centre"], record["scale"], fill=fill, flagged=flagged)
    levels, merged = _labels(record, "levels"), _entry(record, "merged", dict)
    for level in merged.values():
        check_choice(f"level of {name!r}", level, levels)
    if fill is not None:
        check_whole(f"the fill of {name!r}", fill, at_least=0, at_most=len(levels) - 1)
    return Column(name, levels, merged=tuple(merged.items()), fill=fill)
