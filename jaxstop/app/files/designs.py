"""Reading a design file."""

import copy
import dataclasses
import json
import os
import tomllib
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxstop.app.files.text import as_utf8, plain_name, read_bytes
from jaxstop.base.checks import InputError, check_choice, unknown
from jaxstop.base.component import Component, fields_of
from jaxstop.base.storage import FORMAT_VERSION, check_format_version
from jaxstop.core import policies, top_two
from jaxstop.core.design import Design
from jaxstop.core.model import Model
from jaxstop.core.problems import noise
from jaxstop.core.problems.pilot import PilotNoise
from jaxstop.core.problems.problem import Problem
from jaxstop.core.problems.trial import Trial
from jaxstop.core.problems.world import World
from jaxstop.core.rules import base, identification, online, predetermined, trials
from jaxstop.core.schedules import Decay
from jaxstop.show.notice import in_source

KINDS: dict[str, dict[str, type[Component]]] = {
    "policy": {
        "thompson": policies.Thompson,
        "epsilon_greedy": policies.EpsilonGreedy,
        "ucb": policies.UCB,
        "uniform": policies.UniformPolicy,
        "exp3": policies.EXP3,
        "top_two": top_two.TopTwo,
        "exploration": top_two.ExplorationSampling,
    },
    "stop": {
        "threshold": online.Threshold,
        "opportunity_cost": online.OpportunityCost,
        "expected_regret": online.ExpectedRegret,
        "predetermined_threshold": predetermined.PredeterminedThreshold,
        "predetermined_opportunity_cost": predetermined.PredeterminedOpportunityCost,
        "superiority": trials.Superiority,
        "equivalence": trials.Equivalence,
        "futility": trials.Futility,
        "glr": identification.GLR,
        "fixed": predetermined.Fixed,
        "any": base.AnyOf,
        "all": base.AllOf,
    },
}
_TRIAL: dict[str, Any] = {
    **dict.fromkeys(("data", "arm", "reward", "decimal", "encoding", "sheet"), str),
    **{"context": list | str, "as_is": list | str, "missing_code": list | int | float},
    **{"levels": dict, "standardise": bool, "drop_missing": bool, "seed": int},
}


def _keys(*kinds: type[Component]) -> dict[str, bool]:
    """Each key of these components, and whether it is required."""
    fields = (field for kind in kinds for field in fields_of(kind) if field.name[0] != "_")
    return {field.name: field.default is dataclasses.MISSING for field in fields}


def _section(name: str, content: Any, keys: Mapping[str, bool]) -> dict[str, Any]:
    """A table's entries, all of them among the ``keys``, and none missing that is required."""
    if not isinstance(content, dict):
        raise InputError(f"{name} must be a table of keys, got {content!r}")
    prefix = f"{name}." if name else ""
    for key in [*content, *keys]:
        if key not in keys:
            raise unknown("key", prefix + key, (prefix + own for own in keys))
        if keys[key] and key not in content:
            raise InputError(f"the key {prefix}{key} is missing")
    return dict(content)


def _plain_keys(content: object) -> Any:
    if isinstance(content, list):
        return [_plain_keys(item) for item in content]
    if not isinstance(content, dict):
        return content
    # The keys under these are the user's own names of columns and arms.
    kept = "levels", "shares"
    plain = {plain_name(key): value for key, value in content.items()}
    if len(plain) < len(content):
        raise InputError(f"two keys differ only in case or spaces, among {', '.join(content)}")
    return {key: value if key in kept else _plain_keys(value) for key, value in plain.items()}


def _word(value: Any) -> Any:
    return plain_name(value).replace("-", "_") if isinstance(value, str) else value


def _construct(name: str, kind: type[Component], content: Any) -> Any:
    values = _section(name, content, _keys(kind))
    for key, value in values.items():
        if key == "rules" and isinstance(value, list):
            values[key] = tuple(_by_kind(f"{name}.rules.{n}", own) for n, own in enumerate(value))
        elif isinstance(value, dict) and key != "shares":
            values[key] = _construct(f"{name}.{key}", Decay, value)
    try:
        return kind(**{key: _word(value) for key, value in values.items()})
    except InputError as error:
        raise InputError(f"in {name}, {error}") from None


def _by_kind(name: str, content: Any) -> Any:
    kinds = KINDS[name.split(".")[0]]
    if not isinstance(content, dict) or "kind" not in content:
        _section(name, content, dict.fromkeys(_keys(*kinds.values()), False) | {"kind": True})
    values = dict(content)
    check_choice(f"{name}.kind", kind := _word(values.pop("kind")), kinds)
    return _construct(name, kinds[kind], values)


class DesignFile:
    """A design file's keys, from which designs are built with some of them changed."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        text = as_utf8(read_bytes(self.path), self.path)[0].decode()
        try:
            self.content = _plain_keys(tomllib.loads(text))
        except tomllib.TOMLDecodeError as error:
            advice = "Numbers take a decimal point, and text takes straight quotes."
            raise InputError(f"{path} is not valid TOML: {error}. {advice}") from None
        check_format_version(self.content.get("format_version", FORMAT_VERSION), self.path)
        self._problems: dict[str, World] = {}

    def _beside(self, name: str) -> Path:
        return self.path.parent / name.replace("\\", "/")

    @property
    def inputs(self) -> list[Path]:
        """This file and its trial's, once a design has been built."""
        data = self.content.get("problem", {}).get("data")
        return [self.path, self._beside(data)] if data else [self.path]

    def build(self, changes: Mapping[str, Any] | None = None, with_trial: bool = True) -> Design:
        """Without ``with_trial``, a trial's keys are still checked, but its file is not read."""
        keys = {key: required for key, required in _keys(Design).items() if "_cost" not in key}
        keys |= {"cost": False, "format_version": False}
        try:
            values = _section("", _changed(self.content, changes or {}), keys)
            values.pop("format_version", None)
            if "problem" in values:
                values["problem"] = self._problem(values["problem"], with_trial)
            costs = _section("cost", values.pop("cost", {}), {"unit": False, "batch": False})
            values |= {f"{name}_cost": cost for name, cost in costs.items()}
            values |= {name: _by_kind(name, values[name]) for name in KINDS}
            values["model"] = _construct("model", Model, values.get("model", {}))
            return Design(**values)
        except InputError as error:
            raise InputError(f"{self.path.name}: {error}") from None

    def _problem(self, content: Any, with_trial: bool) -> World | None:
        linear = {key: False for key in [*_keys(Problem), "df", "clip_means"] if key != "mean"}
        _section("problem", content, linear | dict.fromkeys(_TRIAL, False))
        if "data" not in content:
            _section("problem", content, linear | {"beta": True})
        elif mixed := [key for key in content if key in linear]:
            raise InputError(f"problem.{mixed[0]} does not go with problem.data, a trial's table")
        elif not with_trial:
            return None
        if (key := repr(content)) not in self._problems:
            self._problems[key] = self._trial(content) if "data" in content else _linear(content)
        return self._problems[key]

    def _trial(self, content: dict[str, Any]) -> Trial:
        # Arrow is slow to load, and most designs need none.
        from jaxstop.app.files.logs import read_log

        for key, value in content.items():
            if "\0" in str(value) or not isinstance(value, _TRIAL[key]):
                raise InputError(f"problem.{key} cannot be {value!r}")
        data = self._beside(content["data"]).resolve()
        options = {key: value for key, value in content.items() if key not in ("data", "seed")}
        try:
            log = read_log(data, **options)
        except InputError:  # Batches serve only to take out drift, and a trial need have none.
            log = read_log(data, batch_size=2**31 - 1, **options)
        if log.pending_rows:
            cause = f"{log.pending_rows:,} rewards are missing in {data.name}"
            raise InputError(f"{cause}: fill them in, or set problem.drop_missing = true")
        for note in log.reading_warnings:
            warnings.warn(in_source(data.name, note), stacklevel=1)
        trial = Trial.from_log(log, content.get("seed", 0))
        return trial.replace(source=json.dumps({**content, "data": str(data)}))


def _linear(content: dict[str, Any]) -> Problem:
    values = {key: _word(value) for key, value in content.items()}
    if "clip_means" in values:
        if values.get("noise") != "bernoulli" or not isinstance(values["clip_means"], bool):
            raise InputError('problem.clip_means is true or false, and needs noise = "bernoulli"')
        values["noise"] = noise.BernoulliNoise(values.pop("clip_means"))
    if "df" in values:
        if values.get("noise") != "student_t":
            raise InputError('problem.df needs noise = "student_t"')
        values["noise"] = noise.StudentT(values.pop("df"))
    if isinstance(values.get("noise"), dict):
        values["noise"] = _construct("problem.noise", PilotNoise, values["noise"])
    return Problem(**values)


def _changed(content: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    content = copy.deepcopy(content)
    for path, value in changes.items():
        *parents, key = path.split(".")
        table: Any = content
        try:
            for step in parents:
                table = table[int(step)] if isinstance(table, list) else table.setdefault(step, {})
            table[int(key) if isinstance(table, list) else key] = value
        except (ValueError, IndexError, TypeError, AttributeError):
            raise InputError(f"the design has no place for the key {path}") from None
    for name, kinds in KINDS.items():
        if isinstance(kind := _word(changes.get(f"{name}.kind")), str) and kind in kinds:
            # In a grid over kinds, each takes its own keys and passes over the other kinds'.
            foreign = _keys(*kinds.values()).keys() - _keys(kinds[kind])
            content[name] = {key: own for key, own in content[name].items() if key not in foreign}
    return content


def load_design(path: str | os.PathLike[str]) -> Design:
    """Read a design file (TOML).

    >>> import jaxstop as js
    >>> js.save_design(js.Design(js.Thompson(), js.Threshold(0.02), 100, 30), "design.toml")
    >>> js.load_design("design.toml").stop.k
    0.02
    """
    return DesignFile(path).build()
