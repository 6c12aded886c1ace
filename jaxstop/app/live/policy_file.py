"""A learned policy as ``policy.json``."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxstop.app.files.coding import term_names
from jaxstop.app.files.text import as_utf8, read_bytes
from jaxstop.app.live.learned_policy import LearnedPolicy, Seen
from jaxstop.base.checks import InputError, check_choice, check_number, check_numbers, check_whole
from jaxstop.base.storage import FORMAT_VERSION, check_format_version
from jaxstop.logs.provenance import Column
from jaxstop.show.results import plain

_PLAIN_KEYS = {
    **dict.fromkeys(("personalised", "lower_is_better", "compared", "clear"), bool),
    **dict.fromkeys(("arm", "decision", "learned_from"), str | None),
    "reason": str,
}


def policy_text(policy: LearnedPolicy) -> str:
    contexts = []
    for column in policy.contexts:
        own: dict[str, Any] = {"levels": column.levels, "merged": dict(column.merged)}
        if column.levels is None:
            own = {"centre": column.centre, "scale": column.scale}
            own |= policy.seen[column.name]._asdict()
        blanks = {} if column.fill is None else {"fill": column.fill, "flagged": column.flagged}
        contexts.append({"name": column.name, **own, **blanks})
    content = {"format_version": FORMAT_VERSION, **vars(policy), "contexts": contexts}
    del content["seen"]
    content["terms"] = term_names(policy.contexts)
    return json.dumps(plain(content), allow_nan=False, indent=2) + "\n"


@contextlib.contextmanager
def _refusing_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is damaged, or is no policy file: {cause}") from None


def load_policy(path: Path) -> LearnedPolicy:
    text = as_utf8(read_bytes(path), path)[0]
    with _refusing_damage(path):
        version = (content := json.loads(text))["format_version"]
    check_format_version(version, path)
    with _refusing_damage(path):
        # Files of earlier releases lack these two keys.
        return _policy({"clear": content["compared"], "learned_from": None} | content)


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
        flagged = record.get("flagged") is True
        return Column(name, None, record["centre"], record["scale"], fill=fill, flagged=flagged)
    levels, merged = _labels(record, "levels"), _entry(record, "merged", dict)
    for level in merged.values():
        check_choice(f"level of {name!r}", level, levels)
    if fill is not None:
        check_whole(f"the fill of {name!r}", fill, at_least=0, at_most=len(levels) - 1)
    return Column(name, levels, merged=tuple(merged.items()), fill=fill)


def _policy(content: dict[str, Any]) -> LearnedPolicy:
    fields = {key: _entry(content, key, kind) for key, kind in _PLAIN_KEYS.items()}
    arms, dropped = _labels(content, "arms"), _labels(content, "dropped_arms")
    for name in dropped:
        check_choice("dropped arm", name, arms)
    if fields["compared"] or fields["arm"] is not None:
        check_choice("open arm", fields["arm"], [name for name in arms if name not in dropped])
    contexts = tuple(map(_column, records := _entry(content, "contexts", list)))
    check_numbers("coefficients", content["coefficients"])
    terms, coefficients = _labels(content, "terms"), np.array(content["coefficients"], float)
    if terms != term_names(contexts) or coefficients.shape != (len(arms), len(terms)):
        raise InputError("its arms, contexts, terms and coefficients do not fit together")
    numeric = [own for own in records if "levels" not in own]
    seen = {c["name"]: Seen(c["lowest"], c["highest"], _entry(c, "yes_no", bool)) for c in numeric}
    fields |= {"arms": arms, "dropped_arms": dropped, "contexts": contexts, "seen": seen}
    return LearnedPolicy(coefficients=coefficients, **fields)
