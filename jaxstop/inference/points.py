"""A context that the user names, such as age=30 or country=US, as a row of the log's terms."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxstop.base.checks import InputError, check_number, unknown
from jaxstop.logs.log import Log
from jaxstop.show.wording import YES_NO


def label_of(shown: Mapping[str, Any]) -> str:
    texts = {name: f"{v}" if isinstance(v, str) else f"{v:g}" for name, v in shown.items()}
    pairs = (f"{name}={text}" for name, text in texts.items() if name != "intercept")
    return f"at {', '.join(pairs) or '1'}"


def categories(log: Log) -> dict[str, Any]:
    """The coding of each context that is a category."""
    return {column.name: column for column in log.coding or () if column.levels is not None}


def _level(column: Any, value: Any) -> str:
    spelled = f"{value:g}" if isinstance(value, float) else str(value)
    alike = [level for level in column.levels if level.casefold() == spelled.casefold()]
    if spelled in column.levels or len(alike) == 1:
        return spelled if spelled in column.levels else str(alike[0])
    raise unknown(f"level of {column.name!r}:", spelled, column.levels)


def _is_an_answer(value: object, term: np.ndarray) -> bool:
    return str(value).casefold() in YES_NO and bool(np.isin(term, (0, 1)).all())


def named_point(log: Log, at: Mapping[str, Any]) -> tuple[np.ndarray, str]:
    """Its terms, and its label."""
    known, names = categories(log), log.term_names
    values, shown = {"intercept": 1.0}, {}
    alike = np.ones(len(log.arms), bool)
    for name, value in at.items():
        if name in known:
            shown[name] = _level(known[name], value)
            for term in known[name].terms:
                values[term] = float(term == f"{name}[{shown[name]}]")
                alike &= log.contexts[:, names.index(term)] == values[term]
        elif name in names and _is_an_answer(value, log.contexts[:, names.index(name)]):
            values[name], shown[name] = YES_NO[str(value).casefold()], str(value)
            alike &= log.contexts[:, names.index(name)] == values[name]
        elif name in names:
            check_number(f"the value of {name!r} in at", value)
            scaling = log.standardised.get(name, {"centre": 0, "scale": 1})
            values[name], shown[name] = (value - scaling["centre"]) / scaling["scale"], value
            values.setdefault(f"{name}[missing]", 0.0)
        else:
            raise unknown("term", name, [*known, *names])
    lacking = [name for name in names if name not in values]
    if lacking and not (any(isinstance(value, str) for value in shown.values()) and alike.any()):
        raise InputError(f"at gives no value for the term {lacking[0]!r}")
    if lacking:
        means = np.average(log.contexts[alike], axis=0, weights=log.weights[alike])
        values = dict(zip(names, means, strict=True)) | values
    order = [column.name for column in log.coding or ()] + list(names)
    shown = {name: shown[name] for name in order if name in shown}
    remark = ", the rest as usual there" if lacking else ""
    return np.array([values[name] for name in names]), label_of(shown) + remark
