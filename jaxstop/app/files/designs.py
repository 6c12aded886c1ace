"""Reading a design file."""

import copy
import dataclasses
import json
import os
import tomllib
import warnings
from collections.abc import Collection, Mapping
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
_TOP = (
    "batch_size",
    "max_batches",
    "policy",
    "stop",
    "problem",
    "cost",
    "lower_is_better",
    "format_version",
    "delay",
    "model",
)
_LINEAR = (
    "beta",
    "sigma",
    "contexts",
    "noise",
    "df",
    "prior",
    "prior_correlation",
    "clip_means",
    "arm_names",
    "term_names",
    "drift",
    "curvature",
    "link",
    "large_batch",
)
_TRIAL = {
    **dict.fromkeys(("data", "arm", "reward", "decimal", "encoding", "sheet"), str),
    **{
        "context": list | str,
        "as_is": list | str,
        "missing_code": list | int | float,
        "levels": dict,
        "standardise": bool,
        "drop_missing": bool,
        "seed": int,
    },
}


def _section(
    name: str, content: Any, known: Collection[str], required: Collection[str] = ()
) -> dict[str, Any]:
    """A table's entries under their plain names, all of them known and none missing."""
    if not isinstance(content, dict):
        raise InputError(f"{name} must be a table of keys, got {content!r}")
    prefix = f"{name}." if name else ""
    for key in content:
        if key not in known:
            raise unknown("key", prefix + key, (prefix + own for own in known))
    for key in required:
        if key not in content:
            raise InputError(f"the key {prefix}{key} is missing")
    return dict(content)


def _plain_keys(content: object) -> Any:
    if isinstance(content, list):
        return [_plain_keys(item) for item in content]
    if not isinstance(content, dict):
        return content
    # The keys under these are the user's own names of columns and arms.
    plain = {
        plain_name(k): v if plain_name(k) in ("levels", "shares") else _plain_keys(v)
        for k, v in content.items()
    }
    if len(plain) < len(content):
        raise InputError(f"two keys differ only in case or spaces, among {', '.join(content)}")
    return plain


def _word(value: Any) -> Any:
    return plain_name(value).replace("-", "_") if isinstance(value, str) else value


def _keys(kind: type[Component]) -> dict[str, bool]:
    """Each key of a component, and whether it is required."""
    return {
        field.name: field.default is dataclasses.MISSING
        for field in fields_of(kind)
        if field.name[0] != "_"
    }


def _construct(name: str, kind: type[Component], content: Any, extra: Collection[str] = ()) -> Any:
    keys = _keys(kind)
    values = _section(name, content, [*extra, *keys], [key for key in keys if keys[key]])
    for key, value in values.items():
        if key == "rules" and isinstance(value, list):
            values[key] = tuple(_by_kind(f"{name}.rules.{n}", own) for n, own in enumerate(value))
        elif isinstance(value, dict) and key != "shares":
            values[key] = _construct(f"{name}.{key}", Decay, value)
    try:
        return kind(**{key: _word(value) for key, value in values.items() if key in keys})
    except InputError as error:
        raise InputError(f"in {name}, {error}") from None


def _by_kind(name: str, content: Any) -> Any:
    kinds = KINDS[name.split(".")[0]]
    if not isinstance(content, dict) or "kind" not in content:
        _section(
            name,
            content,
            {"kind", *(key for kind in kinds.values() for key in _keys(kind))},
            ["kind"],
        )
    check_choice(f"{name}.kind", _word(content["kind"]), kinds)
    return _construct(name, kinds[_word(content["kind"])], content, ["kind"])


class DesignFile:
    """A design file's keys, from which designs are built with some of them changed."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        text = as_utf8(read_bytes(self.path), self.path)[0].decode()
        try:
            self.content = _plain_keys(tomllib.loads(text))
        except tomllib.TOMLDecodeError as error:
            raise InputError(
                f"{path} is not valid TOML: {error}. Numbers take a decimal point, and text takes "
                "straight quotes."
            ) from None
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
        try:
            content = _section("", _changed(self.content, changes or {}), _TOP, _TOP[:4])
            problem = content.get("problem")
            is_trial = isinstance(problem, dict) and "data" in problem
            if problem is not None:
                _section("problem", problem, [*_LINEAR, *_TRIAL])
                if is_trial and (linear := [key for key in problem if key in _LINEAR]):
                    raise InputError(
                        f"problem.{linear[0]} does not go with problem.data: a trial's units and "
                        "rewards come from its table"
                    )
                _section(
                    "problem",
                    problem,
                    _TRIAL if is_trial else _LINEAR,
                    [] if is_trial else ["beta"],
                )
            costs = _section("cost", content.get("cost", {}), ["unit", "batch"])
            return Design(
                policy=_by_kind("policy", content["policy"]),
                stop=_by_kind("stop", content["stop"]),
                batch_size=content["batch_size"],
                max_batches=content["max_batches"],
                problem=self._problem(problem)
                if problem and (with_trial or not is_trial)
                else None,
                unit_cost=costs.get("unit"),
                batch_cost=costs.get("batch"),
                lower_is_better=content.get("lower_is_better", False),
                delay=content.get("delay", 0),
                model=_construct("model", Model, content.get("model", {})),
            )
        except InputError as error:
            raise InputError(f"{self.path.name}: {error}") from None

    def _problem(self, content: dict[str, Any]) -> World:
        identity = repr(content)
        if identity not in self._problems:
            self._problems[identity] = (
                self._trial(content) if "data" in content else _linear(content)
            )
        return self._problems[identity]

    def _trial(self, content: dict[str, Any]) -> Trial:
        # Arrow is slow to load, and most designs need none.
        from jaxstop.app.files.logs import read_log

        for key, value in content.items():
            if "\0" in str(value) or not isinstance(value, _TRIAL[key]):  # type: ignore[arg-type]
                raise InputError(f"problem.{key} cannot be {value!r}")
        data = self._beside(content["data"]).resolve()
        options = {key: value for key, value in content.items() if key not in ("data", "seed")}
        try:
            log = read_log(data, **options)
        except InputError:  # Batches serve only to take out drift, and a trial need have none.
            log = read_log(data, batch_size=2**31 - 1, **options)
        if log.pending_rows:
            raise InputError(
                f"{log.pending_rows:,} rewards are missing in {data.name}: fill them in, or set "
                "problem.drop_missing = true"
            )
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
            for parent in parents:
                table = (
                    table[int(parent)] if isinstance(table, list) else table.setdefault(parent, {})
                )
            table[int(key) if isinstance(table, list) else key] = value
        except (ValueError, IndexError, TypeError, AttributeError):
            raise InputError(f"the design has no place for the key {path}") from None
    for name, kinds in KINDS.items():
        if isinstance(kind := _word(changes.get(f"{name}.kind")), str) and kind in kinds:
            # In a grid over kinds, each takes its own keys and passes over the other kinds'.
            foreign = {key for other in kinds.values() for key in _keys(other)} - set(
                _keys(kinds[kind])
            )
            content[name] = {
                key: value for key, value in content[name].items() if key not in foreign
            }
    return content


def load_design(path: str | os.PathLike[str]) -> Design:
    """Read a design file (TOML).

    >>> import jaxstop as js
    >>> js.save_design(js.Design(js.Thompson(), js.Threshold(0.02), 100, 30), "design.toml")
    >>> js.load_design("design.toml").stop.k
    0.02
    """
    return DesignFile(path).build()
