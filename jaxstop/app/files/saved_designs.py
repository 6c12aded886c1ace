"""Writing a design file."""

import json
import os
import re
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from jaxstop.app.files.designs import KINDS
from jaxstop.base.checks import InputError
from jaxstop.base.component import Component, fields_of
from jaxstop.base.storage import FORMAT_VERSION, write_results
from jaxstop.core.design import Design, check_design
from jaxstop.core.model import Model
from jaxstop.core.policies import UniformPolicy
from jaxstop.core.problems.environment import Environment
from jaxstop.core.problems.pilot import PilotNoise
from jaxstop.core.problems.problem import CONTEXTS, NOISES, Problem
from jaxstop.core.problems.trial import Trial
from jaxstop.core.schedules import Decay

# tomli_w gives each number of a list its own line, which makes a matrix hard to read.
_NUMBERS = re.compile(r"\[\n(?: +[-+.e\d]+,\n)+( *)\]")
_LINE = 80
_UNSET: tuple[object, ...] = (None, [], "identity")


def _name_of(value: object, names: Mapping[str, type]) -> str:
    for name, kind in names.items():
        if type(value) is kind:
            return name
    raise InputError(f"a design file cannot hold your own code, such as a {type(value).__name__}")


def _content(value: Any, kinds: Mapping[str, type]) -> Any:
    if isinstance(value, tuple):
        return [_content(item, kinds) for item in value]
    if not isinstance(value, Component) and not callable(value):
        return np.asarray(value).tolist()
    head = {} if isinstance(value, Decay | Model | PilotNoise) else {"kind": _name_of(value, kinds)}
    settings = {field.name: getattr(value, field.name) for field in fields_of(value)}
    if isinstance(value, UniformPolicy) and value.arms:
        shares = dict(zip(settings.pop("arms"), settings.pop("shares").tolist(), strict=True))
        head["shares"] = shares  # type: ignore[assignment]
    return head | {key: _content(part, kinds) for key, part in settings.items() if part is not None}


def _problem_content(problem: Environment, folder: Path) -> dict[str, Any]:
    if isinstance(problem, Trial) and problem.source:
        content: dict[str, Any] = json.loads(problem.source)
        path = Path(os.path.relpath(content["data"], folder.resolve()))
        return content | {"data": path.as_posix()}
    if type(problem) is not Problem:
        raise InputError(
            "a design file can hold no environment of your own, and only a trial that was read "
            "from one: save it with problem=None"
        )
    content = {own.name: getattr(problem, own.name) for own in fields_of(problem)}
    table, noise = getattr(content.pop("contexts"), "table", None), content.pop("noise")
    content |= {key: getattr(noise, key, None) for key in ("clip_means", "df")}
    content["contexts"] = _name_of(problem.contexts, CONTEXTS) if table is None else table
    content["noise"] = noise if isinstance(noise, PilotNoise) else _name_of(noise, NOISES)
    values = {key: _content(value, {}) for key, value in content.items() if key[0] != "_"}
    return {key: own for key, own in values.items() if own is not False and own not in _UNSET}


def save_design(design: Design, path: str | os.PathLike[str]) -> None:
    """Write a design file that :func:`load_design` reads back.

    Another design that the file held is kept beside it, as ``NAME.kept-1.toml``.

    >>> import jaxstop as js
    >>> js.save_design(js.Design(js.TopTwo(), js.GLR(delta=0.05), 100, 30), "design.toml")
    >>> js.load_design("design.toml").stop.threshold
    'proved'
    """
    write_results({Path(path): design_text(design, Path(path).parent).encode()})


def design_text(design: Design, folder: Path = Path()) -> str:
    """The TOML for a file in ``folder``, which a trial's path is relative to."""
    sizes = np.asarray(check_design(design).batch_size)  # Only large batches need not be whole.
    content = {
        "format_version": FORMAT_VERSION,
        "batch_size": (sizes if (sizes % 1).any() else sizes.astype(int)).tolist(),
        "max_batches": design.max_batches,
        "lower_is_better": design.lower_is_better,
        **{name: _content(getattr(design, name), kinds) for name, kinds in KINDS.items()},
    }
    if design.delay:
        content["delay"] = design.delay
    if design.model.batch_levels or design.model.changes_fit:
        content["model"] = _content(design.model, {})
    if design.problem is not None:
        content["problem"] = _problem_content(design.problem, folder)
    if design.is_priced:
        costs = {"unit": design.unit_cost, "batch": design.batch_cost}
        content["cost"] = {key: float(cost) for key, cost in costs.items() if cost is not None}
    return _NUMBERS.sub(_on_few_lines, tomli_w.dumps(content))


def _on_few_lines(match: re.Match[str]) -> str:
    indent, numbers = match[1], " ".join(match[0].split()[1:-1])
    if len(numbers) <= _LINE:
        return f"[{numbers.removesuffix(',')}]"
    lines = textwrap.indent(textwrap.fill(numbers, _LINE, break_on_hyphens=False), indent + "    ")
    return f"[\n{lines}\n{indent}]"
